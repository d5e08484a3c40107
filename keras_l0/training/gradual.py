"""The `Pruning` callback."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model import internals
from keras_l0.model.weights import Layers
from keras_l0.pruning import regularizing, schedules
from keras_l0.pruning.cutting import Cutter, check_method
from keras_l0.pruning.schedules import Follower, Target
from keras_l0.training.base import PruningCallback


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
    ) -> None:
        super().__init__()
        schedules.exactly_one(compression=compression, sparsity=sparsity, schedule=schedule)
        check_method(method)
        self._target = Target(compression, sparsity) if schedule is None else None
        if schedule is not None:
            Follower(schedule)
            if begin_epoch or end_epoch is not None:
                raise ValueError(
                    "A `schedule` has its own steps: drop `begin_epoch` and `end_epoch`."
                )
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
        if self.begin_epoch >= self._epochs:
            raise ValueError(
                f"begin_epoch={self.begin_epoch} is past the last epoch of this `fit`, which is "
                f"{self._epochs - 1}: it counts epochs from 0, not steps. Pass a smaller one, or "
                "more `epochs` to fine-tune in; `keras_l0.prune` cuts with no training."
            )
        self._follower = None if self.schedule is None else Follower(self.schedule)
        if self._follower and self._steps:
            total = self._epochs * self._steps
            if self._follower.begin_step >= total:
                raise ValueError(
                    f"The schedule begins at step {self._follower.begin_step}, and this `fit` has "
                    f"only {total} steps. Lower its `begin_step` or train for longer."
                )
        self._cutter = Cutter(self.model, self.method, self.layers)
        if self._target:
            self._cutter.check(self._target)

    def _start(self, epoch: int) -> None:
        self._cutter.attach(self._target)
        self._applied: Target | None = None
        begin = self.begin_epoch
        if self.end_epoch is None and epoch > begin and not self._has_zeros():
            begin = epoch  # Not a resumed run but a first one, with `initial_epoch`.
        default_end = begin + schedules.DEFAULT_END * (self._epochs - begin)
        self._range = (begin, default_end if self.end_epoch is None else self.end_epoch)
        self._penalties = [] if self.keep_l0 else regularizing.penalties(self.model)
        self._gate = DeviceValue(np.float32(1), self._cutter.kernels[0].variable)

    def _advance(self, position: float, step: int, last: bool) -> None:
        if self._follower:
            sparsity = self._follower.sparsity(step, last)
            wanted = None if sparsity is None else Target(sparsity=sparsity)
        else:
            due = last and self._range[1] <= self._epochs
            progress = 1.0 if due else schedules.ramp(position, *self._range)
            wanted = (
                None if progress is None or not self._target else self._target.part_way(progress)
            )
        if wanted and wanted != self._applied:
            self._applied = wanted
            open_ended = self._follower is not None and self._follower.end_step is None
            final = wanted == self._goal() and (last or not open_ended)
            with self._editing():
                self._cutter.cut(wanted, final=final)
            if final:
                self._gate.set(0)

    def _goal(self) -> Target | None:
        if self.schedule is None or self._follower is None:
            return self._target
        end = self._follower.end_step
        if end is None and self._steps:
            end = self._epochs * self._steps - 1
        final = self._follower.peek(end) if end is not None else None
        return self._applied if final is None else Target(sparsity=final)

    @contextmanager
    def _during_step(self) -> Iterator[None]:
        with ExitStack() as stack:
            for penalty in self._penalties:
                stack.enter_context(internals.replaced(penalty, "gate", self._gate.get))
            yield
