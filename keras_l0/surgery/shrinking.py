"""Removes the units that no longer matter, and explains those that stay."""

from dataclasses import dataclass

import keras
import numpy as np

from keras_l0._utils.tables import Table, Tabular
from keras_l0.graph import liveness, tracing
from keras_l0.graph.channels import State
from keras_l0.model import weights
from keras_l0.surgery.rebuilding import Removal


def shrink(model: keras.Model) -> keras.Model:
    """Returns a model of smaller shapes that computes the same function at inference.

    It removes units that nothing reads, and constant units, whose value goes into the next bias.
    Inputs, outputs, layer names and the remaining zeros stay; `model` is not changed. The result
    has no masks, so call `keep_pruned` on it before training. `keras_l0.surgery.explain` says
    what was kept and why.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(8), keras.layers.Dense(2)])
    >>> _ = model.layers[1].kernel.assign(np.eye(8, 2))
    >>> shrink(model).layers[0].units
    2
    """
    graph = tracing.trace(model)
    weights.require_finite(model)
    state = State()
    return Removal(graph, liveness.needed_groups(graph, state, legal=True)).apply(model, state)[0]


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


def explain(model: keras.Model) -> Explanation:
    """For each dense or convolution layer, how many units `shrink` keeps and what holds them.

    `prune_neurons` is held back by the same layers.
    """
    graph = tracing.trace(model)
    state = State()
    used = liveness.needed_groups(graph, state, legal=False)
    keep = liveness.needed_groups(graph, state, legal=True)
    holds = [(graph.group[ids], reason) for ids, reason in graph.pins]
    for link in graph.links.values():
        constant = np.all([~np.isnan(state[call]) for call in link.calls], axis=0)
        stuck = constant & np.isnan(link.foldable(state)) & state.edges(link).any(axis=2).ravel()
        reason = f"a constant cannot be folded exactly into {link.layer.name!r}"
        holds.append((graph.group[link.inputs[stuck]], reason))
    holds.append((np.flatnonzero(keep & ~used), "no layer may be empty, nor its groups unequal"))
    plans = []
    for link in graph.links.values():
        groups = graph.group[link.outputs]
        reasons = dict.fromkeys(reason for held, reason in holds if np.isin(groups, held).any())
        plans.append(LayerPlan(link.layer.name, len(groups), int(keep[groups].sum()), (*reasons,)))
    return Explanation(plans)
