"""Trains a model toward a teacher's outputs as well as the labels."""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_l0 import weights
from keras_l0.auto import logits

TEACHER_WEIGHT = 0.5
TEMPERATURE = 2.0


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
        for output in logits.outputs(model):
            term = _imitation(output, *map(output.of, (taught, y_pred, sample_weight)))
            total += TEACHER_WEIGHT * output.weight * ops.cast(term, total.dtype)
        return total

    return compute_loss


def _imitation(output: logits.Output, taught: Any, given: Any, sample_weight: Any) -> Any:
    """The distance from the teacher that suits an output's own loss."""
    if not output.is_classifier:
        # These losses take labels as their targets, never outputs.
        labels_only = any(word in output.loss_name for word in ("hinge", "sparse", "ctc"))
        loss = keras.losses.MeanSquaredError() if labels_only else output.loss
        return loss(ops.stop_gradient(taught), given, sample_weight)
    theirs = ops.log_softmax(ops.stop_gradient(output.logits(taught, own=False)) / TEMPERATURE)
    ours = ops.log_softmax(output.logits(given) / TEMPERATURE)
    divergence = ops.sum(ops.exp(theirs) * (theirs - ours), -1)
    return TEMPERATURE**2 * output.reduce(divergence, sample_weight)
