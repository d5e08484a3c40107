"""Gradual pruning by magnitude, on a ramp or by a schedule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.pruning import schedules
from keras_l0.pruning.schedules import Ramp, Target
from keras_l0.training.methods import Method
from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.trainer import Recipe


@dataclass
class Gradual(Method):
    """Its fields are the arguments of `Pruning`."""

    target: Target | None
    schedule: Callable[[int], Any] | None
    first_epoch: float
    last_epoch: float | None
    keep_l0: bool

    def start(self, run: Run) -> Recipe:
        run.cutter.attach(self.target)
        begin, end = self.first_epoch, self.last_epoch
        if end is None:
            begin = max(begin, run.clock.origin or 0)
            end = begin + schedules.DEFAULT_END * (run.clock.epochs - begin)
        self._ramp = Ramp(self.target, self.schedule, begin, end)
        self._l0_factor = DeviceValue(np.float32(1), run.cutter.kernels[0].variable)
        return Recipe(l0_factor=None if self.keep_l0 else self._l0_factor.get)

    def step(self, run: Run, now: Moment) -> None:
        arrives = now.is_last and (self.last_epoch or 0) <= run.clock.epochs
        if due := self._ramp.due(now.position, now.step, arrives):
            target, final = due
            with run.editing():
                run.cutter.cut(target, final=final)
            if final:
                self._l0_factor.set(0)

    def end_epoch(self, run: Run, logs: Logs) -> None:
        """A schedule's goal depends on how many steps there are."""
        if goal := self._ramp.goal(run.clock.epochs * (run.clock.steps or 0)):
            run.aim(goal)
