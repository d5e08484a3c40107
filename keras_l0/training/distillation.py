"""Trains a model toward a teacher's outputs as well as the labels."""

from typing import Any

import keras
from keras import ops

from keras_l0.model import internals, probing, weights
from keras_l0.training import losses

TEACHER_WEIGHT = 0.5
TEMPERATURE = 2.0
_TRAINING_METHODS = ("train_step", "compute_loss")


def check_teacher(teacher: keras.Model, model: keras.Model) -> None:
    if not isinstance(teacher, keras.Model):
        raise TypeError(f"`teacher` must be a Keras 3 model. Received: {type(teacher).__name__}.")
    weights.require_built(teacher)
    weights.require_finite(teacher)
    if hasattr(teacher, "outputs") and hasattr(model, "outputs"):
        theirs, ours = ([tuple(y.shape[1:]) for y in m.outputs] for m in (teacher, model))
        if len(theirs) != len(ours) or not all(map(_may_match, theirs, ours)):
            raise ValueError(f"`teacher` gives outputs of shape {theirs}, and the model {ours}.")
    if not getattr(model, "loss", None):
        raise ValueError("`teacher` needs a model compiled with a `loss`.")


def _may_match(a: tuple[Any, ...], b: tuple[Any, ...]) -> bool:
    return len(a) == len(b) and all(m == n or None in (m, n) for m, n in zip(a, b, strict=True))


def compiles(teacher: keras.Model) -> bool:
    """Whether XLA can run it. Keras's `jit_compile="auto"` looks only at the student."""
    if not all(layer.supports_jit for layer in internals.walk(teacher)):
        return False
    if keras.backend.backend() != "tensorflow" or (found := probing.probe(teacher)) is None:
        return True
    import tensorflow as tf

    run = tf.function(lambda x: teacher(x, training=False), jit_compile=True)
    try:
        run(probing.as_tensors(found.inputs))
    except tf.errors.OpError:
        return False
    return True


def can_teach_itself(model: keras.Model) -> bool:
    """Whether the model has learned something, and its compiled loss is all that it trains on."""
    plain = all(getattr(type(model), x) is getattr(keras.Model, x) for x in _TRAINING_METHODS)
    return plain and bool(model.loss) and weights.has_learned(model)


def terms(
    outputs: list[losses.TrainedOutput],
    model: keras.Model,
    teacher: keras.Model,
    doubted: bool = False,
) -> list[Any]:
    """Each output's distance from the teacher's, weighted.

    A `doubted` teacher gives way to the labels on a batch where it is worse than the model.
    """
    if not outputs or outputs[0].batch.get("x") is None:
        raise ValueError(
            "A teacher needs the model's `train_step` to call `compute_loss` with its inputs "
            "as `x`, and that to use the compiled loss."
        )
    batch = outputs[0].batch
    taught = _by_name(teacher(batch["x"], training=False), teacher)
    names = list(_by_name(batch["y_pred"], model))
    # Outputs pair by name where both models have the same names, and otherwise by position.
    flat = [taught[x] for x in names] if set(names) == set(taught) else list(taught.values())
    nested = keras.tree.pack_sequence_as(batch["y_pred"], flat)
    term = _imitation_of_the_better if doubted else _imitation
    return [TEACHER_WEIGHT * x.weight * term(x, x.of(nested)) for x in outputs]


def _imitation_of_the_better(output: losses.TrainedOutput, taught: Any) -> Any:
    own, theirs = (
        output.loss(output.labels, values, output.sample_weight)
        for values in (output.values, taught)
    )
    return ops.where(theirs < own, ops.cast(_imitation(output, taught), own.dtype), own)


def _by_name(outputs: Any, model: keras.Model) -> dict[Any, Any]:
    paths, values = zip(*keras.tree.flatten_with_path(outputs), strict=True)
    names = getattr(model, "output_names", None) or []
    if not isinstance(outputs, dict) and len(set(names)) == len(values):
        paths = tuple((name,) for name in names)
    return dict(zip(paths, values, strict=True))


def _imitation(output: losses.TrainedOutput, taught: Any) -> Any:
    """The distance from the teacher that suits an output's own loss."""
    if output.is_classifier:
        theirs = ops.log_softmax(ops.stop_gradient(output.logits(taught, own=False)) / TEMPERATURE)
        ours = ops.log_softmax(output.logits(output.values) / TEMPERATURE)
        return TEMPERATURE**2 * output.reduce(ops.sum(ops.exp(theirs) * (theirs - ours), -1))
    # Some losses take only labels as their targets, never outputs.
    labels_only = "hinge" in output.kind or output.kind == "ctc"
    if output.kind == "custom":
        labels_only = _sizes(output.labels) != _sizes(output.values)
    loss = keras.losses.MeanSquaredError(output.loss.reduction) if labels_only else output.loss
    return loss(ops.stop_gradient(taught), output.values, output.sample_weight)


def _sizes(tensor: Any) -> list[Any]:
    return [size for size in tuple(getattr(tensor, "shape", ()))[1:] if size != 1]
