"""Finds the logits behind a classifier's outputs, and keeps them from growing."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
from keras import ops

from keras_l0 import _internals

LOGIT_DECAY = 2e-3
"""What the variance of an example's logits costs, beside its cross-entropy."""
_MASKED = 1e3
"""A logit this far below the best one is a masked class, not an opinion."""


class Output(NamedTuple):
    """One output that has a loss: where it is in the model's outputs, and its loss's weight."""

    path: tuple[Any, ...]
    loss: Any
    weight: float

    def of(self, nested: Any) -> Any:
        for key in self.path:
            nested = nested[key] if keras.tree.is_nested(nested) else nested
        return nested

    @property
    def loss_name(self) -> str:
        function = getattr(self.loss, "fn", self.loss)
        return str(getattr(function, "__name__", type(function).__name__)).lower()

    @property
    def is_classifier(self) -> bool:
        return "crossentropy" in self.loss_name or "kl_divergence" in self.loss_name

    def logits(self, values: Any, own: bool = True) -> Any:
        """Logits on the last axis; a yes-or-no output has two. A teacher's are not its `own`."""
        settings = _internals.loss_settings(self.loss)
        binary, axis = "binary" in self.loss_name, settings.get("axis", -1)
        behind = _internals.logits_behind(values)
        logits = ops.cast(values if behind is None else behind, "float32")
        if behind is None and not (own and settings.get("from_logits")):
            logits = _if_probabilities(logits, binary, axis)
        if binary:
            return ops.stack([ops.zeros_like(logits), logits], -1)
        return logits if axis == -1 else ops.moveaxis(logits, axis, -1)

    def reduce(self, values: Any, sample_weight: Any) -> Any:
        """Reduces values, as `logits` gives them less their last axis, like the output's loss."""
        values = values if "binary" in self.loss_name else values[..., None]
        mean = keras.losses.MeanAbsoluteError(reduction=self.loss.reduction, dtype="float32")
        return mean(ops.zeros_like(values), values, sample_weight)


def _if_probabilities(values: Any, binary: bool, axis: int) -> Any:
    logs = ops.log(ops.maximum(values, 1e-30))
    probable = ops.all(ops.logical_and(values >= 0, values <= 1))
    if binary:
        return ops.where(probable, logs - ops.log(ops.maximum(1 - values, 1e-7)), values)
    sums_to_one = ops.all(ops.abs(ops.sum(values, axis) - 1) < 1e-2)
    return ops.where(ops.logical_and(probable, sums_to_one), logs, values)


def outputs(model: keras.Model) -> Iterator[Output]:
    """The outputs that have a loss, once the model has computed one."""
    for path, loss, weight in _internals.output_losses(model):
        yield Output(path, loss, 1 if weight is None else weight)


def spread(logits: Any) -> Any:
    """The variance over the last axis."""
    best = ops.stop_gradient(ops.max(logits, -1, keepdims=True))
    return ops.var(ops.where(logits > best - _MASKED, logits, best), -1)


def decaying_loss(model: keras.Model) -> Callable[..., Any]:
    """A stand-in for `model.compute_loss` whose gradient, not its value, holds logits back.

    A very sparse classifier otherwise spends its few weights on being surer of easy examples.
    """
    plain = model.compute_loss
    if type(model).compute_loss is not keras.Model.compute_loss:
        return plain

    def compute_loss(
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Any:
        total = plain(x, y, y_pred, sample_weight, training)
        for output in outputs(model):
            if output.is_classifier:
                values = spread(output.logits(output.of(y_pred)))
                term = LOGIT_DECAY * output.weight * output.reduce(values, output.of(sample_weight))
                total += ops.cast(term - ops.stop_gradient(term), total.dtype)
        return total

    return compute_loss
