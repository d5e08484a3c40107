"""Tells what each of a model's outputs is, from the operators that end in it and from its loss."""

from typing import Any

import keras

from keras_l0.agreement.outputs import OutputKind
from keras_l0.ir import Graph, Tensor, operators
from keras_l0.model import internals


def kinds_of(graph: Graph, model: keras.Model) -> dict[str, OutputKind]:
    """By the names of the outputs of `graph`, which is the model in float32."""
    sources: dict[Tensor, set[str]] = {}
    for op in graph.ops:
        found = {op.kind}
        if operators.moves(op.kind) or op.kind in ("CAST", "MEAN"):
            found = {kind for x in op.inputs for kind in sources.get(x, ())}
        sources.update(dict.fromkeys(op.outputs, found))

    def kind(tensor: Tensor, loss: Any) -> OutputKind:
        found = sources.get(tensor, set())
        if tensor.dtype == bool or (found and found <= {"ARG_MAX", "ARG_MIN"}):
            return OutputKind.LABELS
        if found & {"LOGISTIC", "SOFTMAX"}:
            return OutputKind.CHANCES
        return OutputKind.LOGITS if "LOG_SOFTMAX" in found else _trained_as(loss)

    pairs = zip(graph.outputs, _losses(model, len(graph.outputs)), strict=True)
    return {tensor.name: kind(tensor, loss) for tensor, loss in pairs}


def _losses(model: keras.Model, count: int) -> list[Any]:
    """Each output's loss, or None."""
    given = getattr(model, "loss", None)
    names = getattr(model, "output_names", None) or ()
    if isinstance(given, dict) and set(given) <= set(names):
        found = [given.get(name) for name in names]
    else:
        found = keras.tree.flatten(given) * (1 if keras.tree.is_nested(given) else count)
    return found if len(found) == count else [None] * count


def _trained_as(loss: Any) -> OutputKind:
    try:
        name = internals.builtin_loss_name(loss) or ""
    except ValueError:  # A name that only tf_keras knows.
        return OutputKind.VALUES
    if "categorical" in name:
        return OutputKind.LOGITS
    if name.startswith("binary"):
        return (
            OutputKind.ODDS
            if internals.loss_settings(loss).get("from_logits")
            else OutputKind.CHANCES
        )
    return OutputKind.ODDS if name.endswith("hinge") else OutputKind.VALUES
