"""Removes the units that no longer matter, and explains those that stay."""

from dataclasses import dataclass

import keras
import numpy as np

from keras_l0._utils.tables import Table, Tabular
from keras_l0.model import internals, weights
from keras_l0.pruning import held_zeros
from keras_l0.structure import liveness, rules, tracing, unfolded_view, unfolding
from keras_l0.structure.channels import State
from keras_l0.structure.rebuilding import Removal
from keras_l0.structure.unfolding import Unfolded


def shrink(model: keras.Model, *, unfold: bool | None = None) -> keras.Model:
    """Returns a model of smaller shapes that computes the same function at inference.

    It removes units that nothing reads, and constant units, whose value goes into the next bias.
    Inputs, outputs, layer names and the remaining zeros stay; `model` is not changed. A pruned
    model's result stays pruned through more training. `keras_l0.surgery.explain` says what was
    kept and why.

    Args:
        model: A built model.
        unfold: Whether custom blocks and subclasses may be replaced by the plain layers that they
            run, so that their units can go. By default a `Model` subclass is, and the blocks of a
            Sequential or Functional model are not.

    Raises:
        ValueError: If `model` is a subclass that cannot be unfolded, or a layer cannot be copied.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(8), keras.layers.Dense(2)])
    >>> _ = model.layers[1].kernel.assign(np.eye(8, 2))
    >>> shrink(model).layers[0].units
    2
    """
    weights.require_built(model)
    weights.require_finite(model)
    view, state = unfolded_view.for_surgery(model, unfold, exact=True).model, State()
    return held_zeros.kept_like(_dead_units(view, state).apply(view, state, exact=True)[0], model)


def for_inference(model: keras.Model) -> keras.Model | None:
    """`shrink` for a graph that will only predict, or None if it has no dead units.

    Nothing is unfolded, and nothing compiled.
    """
    removal = _dead_units(model, state := State())
    return None if removal.keep.all() else removal.copier(state).copy(model, exact=True)


def live_weights(model: keras.Model) -> list[np.ndarray] | None:
    """The weights of `for_inference`, without making the model. None if a layer gains a bias."""
    values, new_biases = _dead_units(model, state := State()).values(state)
    if new_biases:
        return None
    return [values[id(x)] if id(x) in values else weights.read(x) for x in model.weights]


def _dead_units(model: keras.Model, state: State) -> Removal:
    graph = tracing.trace(model)
    return Removal(graph, liveness.needed_groups(graph, state, legal=True))


@dataclass(frozen=True)
class LayerPlan:
    """A layer's units now and after `shrink`, and what holds any of them other than their use."""

    name: str
    units: int
    kept: int
    reasons: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    layers: list[LayerPlan]

    def table(self) -> Table:
        rows = [(x.name, x.units, x.kept, "; ".join(x.reasons)) for x in self.layers]
        return Table(["Layer", "Units", "Kept", "Held because"], rows)


def explain(model: keras.Model, *, unfold: bool | None = None) -> Explanation:
    """For each layer that has units, how many of them `shrink` keeps and what holds them.

    `prune_neurons` is held back by the same layers. `unfold` is as in `shrink`. Each custom block
    that keeps its shapes has a row too, with the reason.
    """
    unfolded_view.check(unfold)
    weights.require_built(model)
    by_itself = unfold is None and not internals.is_graph(model) and not internals.is_keras_2(model)
    view = unfolded_view.view_of(model) if unfold or by_itself else Unfolded(model)
    graph = tracing.trace(view.model)
    state = State()
    used = liveness.needed_groups(graph, state, legal=False)
    keep = liveness.needed_groups(graph, state, legal=True)
    holds = [(graph.group[ids], reason) for ids, reason in graph.pins]
    for link in graph.links.values():
        constant = np.all([~np.isnan(state[call]) for call in link.calls], axis=0)
        stuck = constant & np.isnan(link.foldable(state)) & state.edges(link).any(axis=2).ravel()
        reason = f"a constant cannot be folded exactly into {link.name!r}"
        holds.append((graph.group[link.inputs[stuck]], reason))
    holds.append((np.flatnonzero(keep & ~used), "no layer may be empty, nor its groups unequal"))
    plans = []
    for link in {id(link.layer): link for link in graph.links.values()}.values():
        groups = graph.group[link.units]
        reasons = dict.fromkeys(reason for held, reason in holds if np.isin(groups, held).any())
        plans.append(LayerPlan(link.name, len(groups), int(keep[groups].sum()), (*reasons,)))
    return Explanation(plans + _whole_blocks(view, tried=bool(unfold or by_itself)))


def _whole_blocks(view: Unfolded, tried: bool) -> list[LayerPlan]:
    """A row for each block with kernels that stays whole, with the units of all of them."""
    opaque = view.opaque if tried else unfolded_view.view_of(view.model).opaque
    plans = []
    for block in unfolding.blocks(view.model, rules.has_rule):
        if units := sum(kernel.variable.shape[-1] for kernel in weights.all_kernels(block)):
            reason = "it is a custom block, which `unfold=True` would open"
            if block.name in opaque:
                reason = f"it cannot be unfolded: it {opaque[block.name]}"
            plans.append(LayerPlan(block.name, units, units, (reason,)))
    return plans
