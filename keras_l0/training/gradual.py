"""The `Pruning` callback."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns, schedules
from keras_l0.pruning.cutting import Cutter, check_method
from keras_l0.pruning.schedules import Follower, Ramp, Target
from keras_l0.training.base import PruningCallback
from keras_l0.training.trainer import Recipe


class Pruning(PruningCallback):
    """Prunes by magnitude during `fit`, and then fine-tunes under the mask.

    By default it prunes gradually over the first three quarters of the `fit`. It logs the ratio
    reached as `"compression"`. The masks stay on the model afterwards.

    Args:
        compression: Trainable parameters over the non-zero ones to leave.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        schedule: A TF-MOT schedule, or a function from the step to a sparsity, instead.
        method: `"global"`, `"layerwise"` or `"random"`.
        begin_epoch: The epoch, counted from 0, at whose start pruning begins.
        end_epoch: The epoch at whose start it arrives. Equal to `begin_epoch` for one cut.
        layers: Layers, names or a predicate. By default, all that are not frozen.
        keep_l0: Whether the l0 term of an `L0L2` penalty stays on after the last cut.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(64, 10))
    >>> history = model.fit(x, x, epochs=4, verbose=0, callbacks=[Pruning(compression=5)])
    >>> history.history["compression"][-1]
    5.0
    """

    def __init__(
        self,
        *,
        compression: float | None = None,
        sparsity: float | None = None,
        schedule: Callable[[int], Any] | None = None,
        method: str = "global",
        begin_epoch: float = 0,
        end_epoch: float | None = None,
        layers: Layers = None,
        keep_l0: bool = False,
        pattern: str | None = None,
    ) -> None:
        super().__init__()
        self._pattern = patterns.parse(pattern)
        self._target = schedules.target_or_schedule(self._pattern, compression, sparsity, schedule)
        check_method(method)
        if schedule is not None and (begin_epoch or end_epoch is not None):
            raise ValueError("A `schedule` has its own steps: drop `begin_epoch` and `end_epoch`.")
        end = begin_epoch if end_epoch is None else end_epoch
        if not (all(isinstance(x, Real) for x in (begin_epoch, end)) and 0 <= begin_epoch <= end):
            raise ValueError(
                "Expected 0 <= begin_epoch <= end_epoch. "
                f"Received: begin_epoch={begin_epoch!r}, end_epoch={end_epoch!r}."
            )
        self.schedule: Callable[[int], Any] | None = schedule
        self.method: str = method
        self.begin_epoch: float = begin_epoch
        self.end_epoch: float | None = end_epoch
        self.layers: Layers = layers
        self.keep_l0: bool = keep_l0

    def _begin(self) -> None:
        epochs = self._clock.epochs
        if self.begin_epoch >= epochs:
            raise ValueError(
                f"begin_epoch={self.begin_epoch} is past the last epoch of this `fit`, which is "
                f"{epochs - 1}: it counts epochs from 0, not steps. Pass a smaller one, or "
                "more `epochs` to fine-tune in; `keras_l0.prune` cuts with no training."
            )
        if self.schedule is not None and self._clock.steps:
            begin, total = Follower(self.schedule).begin_step, epochs * self._clock.steps
            if begin >= total:
                raise ValueError(
                    f"The schedule begins at step {begin}, and this `fit` has only {total} steps. "
                    "Lower its `begin_step` or train for longer."
                )
        self._cutter = Cutter(self.model, self.method, self.layers, pattern=self._pattern)
        if self._target:
            self._cutter.check(self._target)

    def _start(self, epoch: int) -> Recipe:
        self._cutter.attach(self._target)
        begin, end = self.begin_epoch, self.end_epoch
        if end is None:
            if epoch > begin and not self._has_zeros():
                begin = epoch  # Not a resumed run but a first one, with `initial_epoch`.
            end = begin + schedules.DEFAULT_END * (self._clock.epochs - begin)
        self._ramp = Ramp(self._target, self.schedule, begin, end)
        self._l0_factor = DeviceValue(np.float32(1), self._cutter.kernels[0].variable)
        return Recipe(l0_factor=None if self.keep_l0 else self._l0_factor.get)

    def _advance(self, position: float, step: int, last: bool) -> None:
        arrives = last and (self.end_epoch or 0) <= self._clock.epochs
        if due := self._ramp.due(position, step, arrives):
            target, final = due
            with self._editing():
                self._cutter.cut(target, final=final)
            if final:
                self._l0_factor.set(0)

    def _goal(self) -> Target | None:
        return self._ramp.goal(self._clock.epochs * (self._clock.steps or 0))
