"""Trains a model toward a teacher's outputs as well as the labels."""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_l0 import _internals, weights

TEACHER_WEIGHT = 0.9
TEMPERATURE = 4.0


def check_teacher(teacher: keras.Model, model: keras.Model) -> None:
    if not isinstance(teacher, keras.Model):
        raise TypeError(f"`teacher` must be a Keras 3 model. Received: {type(teacher).__name__}.")
    weights.require_built(teacher)
    weights.require_finite(teacher)
    if hasattr(teacher, "outputs") and hasattr(model, "outputs"):
        theirs, ours = ([tuple(y.shape[1:]) for y in m.outputs] for m in (teacher, model))
        if theirs != ours:
            raise ValueError(f"`teacher` gives outputs of shape {theirs}, and the model {ours}.")
    if not getattr(model, "loss", None):
        raise ValueError("`teacher` needs a model compiled with a `loss`.")


def distilling_loss(model: keras.Model, teacher: keras.Model) -> Callable[..., Any]:
    """A stand-in for `model.compute_loss`. Outside training it gives the plain loss."""
    plain = model.compute_loss

    def compute_loss(
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Any:
        if not training:
            return plain(x, y, y_pred, sample_weight, training)
        # Through the sample weights, which scale the labels' loss and not the regularizers.
        given = sample_weight
        if given is None:
            given = ops.ones(ops.shape(keras.tree.flatten(y_pred)[0])[:1])
        lessened = keras.tree.map_structure(
            lambda w: None if w is None else ops.cast(w, "float32") * (1 - TEACHER_WEIGHT), given
        )
        total = plain(x, y, y_pred, lessened, training)
        taught = keras.tree.pack_sequence_as(y_pred, keras.tree.flatten(teacher(x, training=False)))
        for path, loss, weight in _internals.output_losses(model):
            target, output, emphasis = (_at(path, part) for part in (taught, y_pred, sample_weight))
            term = _imitation(loss, target, output, emphasis)
            total += (
                TEACHER_WEIGHT * (1 if weight is None else weight) * ops.cast(term, total.dtype)
            )
        return total

    return compute_loss


def _at(path: tuple[Any, ...], nested: Any) -> Any:
    for key in path:
        nested = nested[key] if keras.tree.is_nested(nested) else nested
    return nested


def _imitation(loss: Any, target: Any, output: Any, sample_weight: Any) -> Any:
    """The distance from the teacher that suits an output's own loss."""
    function = getattr(loss, "fn", loss)
    name = getattr(function, "__name__", type(function).__name__).lower()
    if "crossentropy" not in name and "kl_divergence" not in name:
        if "hinge" in name or "sparse" in name or name == "ctc":
            loss = keras.losses.MeanSquaredError()  # Their targets are labels, never outputs.
        return loss(ops.stop_gradient(target), output, sample_weight)
    config = loss.get_config()
    from_logits = config.get("from_logits", False)
    if "binary" in name:
        soft = ops.sigmoid(ops.stop_gradient(_binary_logits(target, from_logits)) / TEMPERATURE)
        logits, soft_loss = (
            _binary_logits(output, from_logits),
            keras.losses.BinaryCrossentropy(True),
        )
    else:
        axis = config.get("axis", -1)
        soft = ops.softmax(ops.stop_gradient(_logits(target, axis)) / TEMPERATURE, axis)
        logits = ops.cast(output, "float32") if from_logits else _logits(output, axis)
        soft_loss = keras.losses.CategoricalCrossentropy(True, axis=axis)
    # Less the teacher's own entropy, so that a perfect copy scores zero and steering sees that.
    floor = soft_loss(soft, _inverse(soft, "binary" in name), sample_weight)
    return TEMPERATURE**2 * (soft_loss(soft, logits / TEMPERATURE, sample_weight) - floor)


def _inverse(probabilities: Any, binary: bool) -> Any:
    logs = ops.log(ops.maximum(probabilities, 1e-30))
    return logs - ops.log(ops.maximum(1 - probabilities, 1e-7)) if binary else logs


def _logits(outputs: Any, axis: int) -> Any:
    """Logits, from outputs that may be logits or probabilities."""
    if (logits := _internals.logits_behind(outputs)) is not None:
        return ops.cast(logits, "float32")
    outputs = ops.cast(outputs, "float32")
    sums_to_one = ops.all(ops.abs(ops.sum(outputs, axis) - 1) < 1e-2)
    probable = ops.logical_and(sums_to_one, ops.all(outputs >= 0))
    return ops.where(probable, _inverse(outputs, binary=False), outputs)


def _binary_logits(outputs: Any, from_logits: bool) -> Any:
    if (logits := _internals.logits_behind(outputs)) is not None:
        return ops.cast(logits, "float32")
    outputs = ops.cast(outputs, "float32")
    if from_logits:
        return outputs
    probable = ops.all(ops.logical_and(outputs >= 0, outputs <= 1))
    return ops.where(probable, _inverse(outputs, binary=True), outputs)
