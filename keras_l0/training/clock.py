"""Where a `fit` stands."""

import math
from dataclasses import dataclass
from typing import NamedTuple

_ASSUMED_STEPS = 100
"""The length assumed for the only epoch of a data set that does not know its own."""


class Moment(NamedTuple):
    """A training call: its `position` in epochs, and its `progress` from 0 to 1."""

    position: float
    step: int
    progress: float
    is_last: bool


@dataclass
class Clock:
    """The `steps` of an epoch may be unknown until one has ended.

    Attributes:
        stride: The steps of one training call.
        origin: The epoch that progress counts from.
        batches: The steps that this epoch has taken.
    """

    epochs: int
    steps: int | None
    stride: int = 1
    origin: int = 0
    epoch: int = 0
    batches: int = 0

    @property
    def length(self) -> float:
        """The steps of the whole run, if they are known yet."""
        return (self.epochs - self.origin) * (self.steps or math.inf)

    def at(self, batch: int) -> Moment:
        is_final = self.epoch == self.epochs - 1
        steps = self.steps or (_ASSUMED_STEPS if is_final else math.inf)
        position = self.epoch + min(batch / steps, 1)
        progress = (position - self.origin) / (self.epochs - self.origin)
        is_last = is_final and self.steps is not None and batch + self.stride >= self.steps
        return Moment(position, self.epoch * (self.steps or 0) + batch, progress, is_last)

    def end(self) -> Moment:
        return Moment(self.epochs, self.epochs * (self.steps or 1) - 1, 1, True)
