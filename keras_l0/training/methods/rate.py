"""Moves the learning rate, unless the user has a schedule of any kind."""

from collections.abc import Callable
from dataclasses import dataclass

import keras
import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model import internals
from keras_l0.training.methods import Method, steering
from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.trainer import Recipe

_LIKE_ADAM = tuple(getattr(keras.optimizers, x) for x in ("Adam", "Adamax", "Nadam", "RMSprop"))

Shape = Callable[[Run, float, bool], float]
"""The factor at this progress, given whether the optimizer is like Adam."""


@dataclass
class RateState:
    """Whether the rate is ours to move.

    Attributes:
        rates: The learning rates that the run began with. Empty once the user has shown a schedule.
        knows_schedule: Whether one would have shown by now.
        updated: The progress at the last update.
    """

    rates: list[float]
    knows_schedule: bool
    updated: float | None = None


class Rate(Method):
    """Multiplies the rate by a `shape`, which it looks at up to `updates` times.

    Args:
        has_scheduler: Whether a callback of the user's moves the rate. None if that is unknown.
    """

    def __init__(
        self, model: keras.Model, shape: Shape, updates: int, has_scheduler: bool | None = None
    ) -> None:
        is_ours = not (has_scheduler or internals.has_rate_schedule(model.optimizer))
        self.state = RateState(_rates(model) if is_ours else [], has_scheduler is not None)
        self._shape, self._updates = shape, updates
        self._epoch_logs: Logs | None = None

    def start(self, run: Run) -> Recipe:
        self._factor = DeviceValue(np.float32(1), run.cutter.kernels[0].variable)
        if self.state.updated is not None:
            self._set(run, self.state.updated)
        return Recipe(rate_factor=self._factor.get if self.state.rates else None)

    def begin_epoch(self, run: Run) -> None:
        if self._epoch_logs is not None and not self.state.knows_schedule:
            self.state.knows_schedule = True
            if "learning_rate" in self._epoch_logs:  # Schedulers log it even while it holds still.
                self._give_up()

    def step(self, run: Run, now: Moment) -> None:
        last = self.state.updated
        if last is None or now.progress - last >= 1 / self._updates - 1e-9:
            self._set(run, now.progress)

    def end_epoch(self, run: Run, logs: Logs) -> None:
        self._epoch_logs = logs  # Callbacks that are listed later still write to it.

    def _set(self, run: Run, progress: float) -> None:
        state, model = self.state, run.model
        state.updated = progress
        # A rate that moves is under a schedule of the user's, whatever callback drives it.
        if state.rates and state.rates != _rates(model):
            self._give_up()
        if state.rates and (state.knows_schedule or progress > steering.ANNEAL_FROM):
            leaves = internals.leaf_optimizers(model.optimizer)
            like_adam = all(isinstance(leaf, _LIKE_ADAM) for leaf in leaves)
            self._factor.set(self._shape(run, progress, like_adam))

    def _give_up(self) -> None:
        self.state.rates = []
        self._factor.set(1)


def _rates(model: keras.Model) -> list[float]:
    return [float(np.asarray(x.learning_rate)) for x in internals.leaf_optimizers(model.optimizer)]
