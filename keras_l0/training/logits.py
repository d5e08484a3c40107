"""Keeps a classifier's logits from growing."""

from typing import Any

from keras import ops

from keras_l0.training import losses

LOGIT_DECAY = 2e-3
"""What the variance of an example's logits costs, beside its cross-entropy."""
_MASKED = 1e3
"""A logit this far below the best one is a masked class, not an opinion."""


def spread(logits: Any) -> Any:
    """The variance over the last axis."""
    best = ops.stop_gradient(ops.max(logits, -1, keepdims=True))
    return ops.var(ops.where(logits > best - _MASKED, logits, best), -1)


def decay(output: losses.TrainedOutput) -> Any:
    """A term whose gradient, not its value, holds a classifier's logits back.

    A very sparse classifier otherwise spends its few weights on being surer of easy examples.
    """
    term = LOGIT_DECAY * output.weight * output.reduce(spread(output.logits(output.values)))
    return term - ops.stop_gradient(term)
