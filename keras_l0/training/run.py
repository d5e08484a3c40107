"""What the methods of one `fit` share: where it stands, the masks, and the goal."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_l0.model import weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target

Logs = dict[str, Any]


@dataclass
class Clock:
    """Where a `fit` stands. `steps` of an epoch may be unknown until one has ended.

    Attributes:
        stride: The steps of one training call.
        origin: The epoch that progress counts from.
    """

    epochs: int
    steps: int | None
    stride: int = 1
    origin: int | None = None
    epoch: int | None = None
    batches: int = 0

    @property
    def length(self) -> float:
        """The steps of the whole run, if they are known yet."""
        return (self.epochs - (self.origin or 0)) * (self.steps or math.inf)

    def at(self, position: float, step: int, is_last: bool) -> "Moment":
        origin = self.origin or 0
        return Moment(position, step, (position - origin) / (self.epochs - origin), is_last)


class Moment(NamedTuple):
    """A training call: its `position` in epochs, and its `progress` from 0 to 1."""

    position: float
    step: int
    progress: float
    is_last: bool


@dataclass
class Goal:
    """What the model should meet when `fit` ends, and whether the final cut has been made."""

    compression: float | None = None
    sparsity: float | None = None
    is_cut: bool = False


class Run:
    """One `fit`. Its `cutter` is replaced when training moves to a smaller model.

    Attributes:
        size: The entries of the selected kernels before any such move.
        ratio: The compression that the masks allow.
    """

    def __init__(
        self, model: Callable[[], keras.Model], clock: Clock, cutter: Cutter, target: Target | None
    ) -> None:
        self._model, self.clock, self.cutter = model, clock, cutter
        self.size, self.ratio, self.goal = cutter.size, 1.0, Goal()
        if target is not None:
            self.aim(target)

    @property
    def model(self) -> keras.Model:
        """On JAX, reading this brings the variables up to date."""
        return self._model()

    @property
    def target(self) -> Target:
        return Target(self.goal.compression, self.goal.sparsity)

    def aim(self, target: Target) -> None:
        self.goal.compression, self.goal.sparsity = target.compression, target.sparsity

    def cut(self, scores: Iterable[np.ndarray]) -> None:
        """The final cut."""
        self.cutter.cut(self.target, scores)
        self.goal.is_cut = True

    @contextmanager
    def editing(self, keeps_ratio: bool = False) -> Iterator[None]:
        """Surrounds any access to the weights between two steps."""
        self._model()
        yield
        if not keeps_ratio:
            self.ratio = self.cutter.parameters / max(self.cutter.masks.allowed(), 1)

    def kernels(self) -> Iterator[np.ndarray]:
        return (weights.read(kernel.variable) for kernel in self.cutter.kernels)

    def zeros(self) -> int:
        return sum(int((kernel == 0).sum()) for kernel in self.kernels())

    def has_zeros(self) -> bool:
        """Whether pruning has begun. A large dense kernel holds a few zeros by chance."""
        return self.zeros() > 1e-4 * self.cutter.size

    def most(self) -> int:
        """The most kernel entries that the target could leave."""
        return self.cutter.limit(self.target).most

    def room(self) -> int:
        """How many it is likely to leave. Dead units give their biases back to the kernels."""
        return max(self.cutter.room(self.target), min(self.most(), self.size) // 2, 1)
