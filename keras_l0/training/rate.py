"""Moves the learning rate within a step, and leaves the optimizer's own as it was."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model import internals
from keras_l0.training import schedule
from keras_l0.training.trainer import Logs, Variables

_LIKE_ADAM = tuple(getattr(keras.optimizers, x) for x in ("Adam", "Adamax", "Nadam", "RMSprop"))
_SCHEDULERS = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)


def is_scheduled(optimizer: Any, callbacks: list[Any]) -> bool:
    has_scheduler = any(isinstance(callback, _SCHEDULERS) for callback in callbacks)
    return has_scheduler or internals.has_rate_schedule(optimizer)


class Rate:
    """A rate that moves is under a schedule of the user's, and is left alone from then on.

    Attributes:
        is_timed: 0 while the length of the run is unknown, and no factor is used.
    """

    def __init__(self, optimizer: Any, beside: Any) -> None:
        leaves = internals.leaf_optimizers(optimizer)
        self._rates = list(map(internals.given_rate, leaves))
        self._boosts = all(isinstance(leaf, _LIKE_ADAM) for leaf in leaves)
        self.first = DeviceValue(np.array([x.numpy() for x in self._rates], np.float32), beside)
        self.is_timed = DeviceValue(np.float32(0), beside)

    def around(
        self, step: Callable[[], Logs], variables: Variables, progress: Any, boost: Any
    ) -> Logs:
        given, first = list(map(variables.read, self._rates)), self.first.get()
        is_ours = ops.all(ops.equal(ops.cast(ops.stack(given), "float32"), first))
        self.first.assign(ops.where(is_ours, first, -1.0))
        factor = schedule.rate_factor(progress) * (boost if self._boosts else 1.0)
        factor = ops.where(ops.logical_and(is_ours, self.is_timed.get() > 0), factor, 1.0)
        for rate, value in zip(self._rates, given, strict=True):
            variables.write(rate, value * ops.cast(factor, rate.dtype))
        try:
            return step()
        finally:
            for rate, value in zip(self._rates, given, strict=True):
                variables.write(rate, value)
