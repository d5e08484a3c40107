"""Decides whether surgery works on a model as it is, or on its unfolded view."""

import warnings
from typing import Any

import keras
import numpy as np

from keras_l0.model import compiling, internals, weights
from keras_l0.structure import liveness, rules, tracing, unfolding
from keras_l0.structure.channels import State
from keras_l0.structure.rebuilding import (
    LOST_METHODS,
    TRAINING_METHODS,
    Removal,
    has_own_predictions,
    lost_methods,
    warn_of_lost_methods,
)
from keras_l0.structure.unfolding import Unfolded, UnfoldError

_MUCH = 0.2
"""The share of a model's parameters from which unfolding is worth a mention."""


def check(unfold: Any) -> None:
    if unfold is not None and not isinstance(unfold, bool | np.bool_):
        raise ValueError(f"`unfold` must be True, False or None. Received: unfold={unfold!r}.")


def for_surgery(
    model: keras.Model,
    unfold: bool | None,
    *,
    by_default: bool = False,
    example: Any = None,
    exact: bool = False,
) -> Unfolded:
    """The graph to take channels from: `model`, or a view that shares its variables.

    A view is compiled as `model` is. With `unfold=None` a subclass is unfolded, as it has no other
    graph. The blocks of a graph then stay whole, with a warning if they hold much that could go.

    Args:
        model: The user's model, which is only read.
        unfold: The user's argument.
        by_default: Whether None means True, as it does beside `samples` and `budget`.
        example: A batch of inputs, to check the view on. Without one, inputs are made up.
        exact: Whether only dead units will go. The warning then counts only those.

    Raises:
        ValueError: If `model` is a subclass that may not or cannot be unfolded.
    """
    check(unfold)
    weights.require_built(model)
    if internals.is_keras_2(model) or (unfold is not None and not unfold):
        tracing.require_graph(model)
        return Unfolded(model)
    if not (unfold or by_default) and internals.is_graph(model):
        _hint(model, example, exact)
        return Unfolded(model)
    if not unfold and has_own_predictions(model):
        if internals.is_graph(model):
            return Unfolded(model)
        raise UnfoldError(
            f"Unfolding would lose the `predict_step` of {type(model).__name__}, and so change "
            "what it predicts. Move that code into `call`, or pass `unfold=True` to go without."
        )
    view = view_of(model, example)
    if view.model is not model:
        compiling.compile_like(view.model, model, [(weight, weight) for weight in model.weights])
        warn_of_lost_methods(model, view.model)
    return view


def for_training(model: keras.Model, unfold: bool | None, example: Any) -> keras.Model:
    """The graph that `compress` takes channels from before it trains. It unfolds by default."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LOST_METHODS)
        view = for_surgery(model, unfold, by_default=True, example=example).model
    if not (lost := lost_methods(model, view, TRAINING_METHODS)):
        if view is not model:
            warn_of_lost_methods(model, view)
        return view
    if internals.is_graph(model) and not unfold:
        return model
    raise ValueError(
        f"Channels have to go before training, and the unfolded model would train without the "
        f"`{'`, `'.join(lost)}` of {type(model).__name__}. Narrow its parts with `prune_neurons` "
        "and train them yourself, or pass a limit in bytes for a file with sparse weights."
    )


def for_inference(model: keras.Model, example: Any = None) -> keras.Model:
    """A view that predicts as `model` does and may train otherwise, or else `model` itself."""
    if internals.is_keras_2(model):
        return model
    try:
        return unfolding.unfold(model, example, inference=True, keep=rules.has_rule).model
    except UnfoldError:
        return model


def view_of(model: keras.Model, example: Any = None) -> Unfolded:
    """The view, not compiled, in which the layers that have a rule stay whole."""
    try:
        return unfolding.unfold(model, example, keep=rules.has_rule)
    except UnfoldError as error:
        raise UnfoldError(
            f"{error} So its graph cannot be read, and no unit can be removed. Write it as a "
            "Functional model, or pass its parts one by one. `prune` and `export_tflite` need no "
            "graph."
        ) from error


def _hint(model: keras.Model, example: Any, exact: bool) -> None:
    total = model.count_params()
    inside = {id(w): w for block in unfolding.blocks(model, rules.has_rule) for w in block.weights}
    # Unfolding runs the model several times, so a cheap count comes first.
    spare = sum(
        int((weights.read(w) == 0).sum()) if exact else weights.size(w) for w in inside.values()
    )
    if not spare or spare < _MUCH * total / 2:
        return
    view = view_of(model, example)
    gain = _removable(view.model, exact) - _removable(model, exact) if view.opened else 0
    if gain >= _MUCH * total:
        effect = "remove" if exact else "reach"
        warnings.warn(
            f"Custom blocks such as {view.opened[-1]!r} keep their shapes. `unfold=True` would "
            f"replace them by the plain layers that they run, and {effect} {gain:,} more of the "
            f"{total:,} parameters. `unfold=False` keeps them without this warning.",
            stacklevel=4,
        )


def _removable(model: keras.Model, exact: bool) -> int:
    """The parameters that belong to dead units, or to any unit that is free to go."""
    graph = tracing.trace(model)
    keep = liveness.needed_groups(graph, State(), legal=True) if exact else graph.pinned()
    return Removal(graph, keep).count_removed()
