"""The public callbacks."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from keras_l0._utils.device_values import DeviceValue
from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns, schedules
from keras_l0.pruning.cutting import Cutter, check_method
from keras_l0.pruning.schedules import Follower, Ramp
from keras_l0.training.clock import Moment
from keras_l0.training.driver import Driver
from keras_l0.training.recipe import Recipe, Request, goal_with_bits
from keras_l0.training.trainer import Additions


class Pruning(Driver):
    """Prunes by magnitude during `fit`, and then fine-tunes under the mask.

    By default it prunes gradually over the first three quarters of the `fit`. It logs the ratio
    reached as `"compression"`. The masks stay on the model afterwards. `EarlyStopping` and a
    checkpoint with `save_best_only` wait until it has arrived.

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
        self._final_goal = schedules.goal_or_schedule(
            self._pattern, compression, sparsity, schedule
        )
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

    def _plan(self) -> None:
        clock, epochs = self._clock, self._clock.epochs
        if self.begin_epoch >= epochs:
            raise ValueError(
                f"begin_epoch={self.begin_epoch} is past the last epoch of this `fit`, which is "
                f"{epochs - 1}: it counts epochs from 0, not steps. Pass a smaller one, or "
                "more `epochs` to fine-tune in; `keras_l0.prune` cuts with no training."
            )
        if self.schedule is not None and clock.steps:
            begin, total = Follower(self.schedule).begin_step, epochs * clock.steps
            if begin >= total:
                raise ValueError(
                    f"The schedule begins at step {begin}, and this `fit` has only {total} steps. "
                    "Lower its `begin_step` or train for longer."
                )
        self._cutter = Cutter(self.model, self.method, self.layers, pattern=self._pattern)
        self._goal = self._final_goal
        if self._final_goal:
            self._cutter.check(self._final_goal)

    def _start(self) -> Additions:
        begin, end, cutter = self.begin_epoch, self.end_epoch, self._cutter
        if end is None:
            begin = max(begin, self._clock.origin)
            end = begin + schedules.DEFAULT_END * (self._clock.epochs - begin)
        self._ramp, self._applied = Ramp(self._final_goal, self.schedule, begin, end), 0.0
        cutter.attach(self._final_goal)
        self._l0_factor = DeviceValue(np.float32(1), cutter.kernels[0].variable)
        self._ratio = cutter.parameters / max(cutter.masks.allowed(), 1)
        self._aim()
        factor = None if self.keep_l0 else self._l0_factor.get
        return Additions(l0_factor=factor, logs=lambda: {"compression": self._ratio})

    def _aim(self) -> None:
        """A schedule's goal depends on how many steps there are. One with no end may be at it."""
        clock = self._clock
        self._goal = goal = self._ramp.goal(clock.epochs * (clock.steps or 0)) or self._goal
        if self.schedule is not None and goal is not None and clock.steps:
            self._has_arrived |= self._applied >= (goal.sparsity or 0)

    def _end_epoch(self) -> None:
        self._aim()

    def _step(self, now: Moment) -> None:
        arrives = now.is_last and (self.end_epoch or 0) <= self._clock.epochs
        if due := self._ramp.due(now.position, now.step, arrives):
            goal, final = due
            self.model  # noqa: B018  JAX brings the variables up to date.
            self._cutter.cut(goal, final=final)
            self._ratio = self._cutter.parameters / max(self._cutter.masks.allowed(), 1)
            self._applied, self._has_arrived = goal.sparsity or 0, self._has_arrived or final
            self._aim()
            if final:
                self._l0_factor.set(0)


class AutoPruning(Recipe):
    """Reaches a ratio within one `fit`, with no strengths to tune. It is the recipe of `compress`.

    The optimizer trains latent weights under the l2 + l0 penalty, and the network runs on the
    largest of them. Their number falls to the goal, and the final cut is at 90% of the steps. A
    trained model is its own teacher, and a new classifier may get a little dropout and a small
    penalty on its logits. Unless you have a learning-rate schedule, it lowers the rate over the
    second half, and for Adam and its kin raises it up to sixfold as the network thins.

    It logs `"compression"` and the penalty's strength `"l0"`; the logged loss does not include
    the penalty. `EarlyStopping` and a checkpoint with `save_best_only` wait for the final cut.
    Afterwards the model keeps its zeros and its bits through more training.

    Args:
        compression: Trainable parameters over the non-zero ones to leave.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        layers: Layers, names or a predicate. By default, all that are not frozen.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`.
        bits: From 2 to 8, as on `compress`. It needs no other goal.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(64, 10))
    >>> _ = model.fit(x, x, epochs=4, verbose=0, callbacks=[AutoPruning(compression=5)])
    >>> keras_l0.report(model).compression
    5.0
    """

    def __init__(
        self,
        *,
        compression: float | None = None,
        sparsity: float | None = None,
        layers: Layers = None,
        pattern: str | None = None,
        bits: int | None = None,
    ) -> None:
        grouping = patterns.parse(pattern)
        goal = goal_with_bits(grouping, compression, sparsity, bits)
        super().__init__(Request(goal, grouping, layers, bits))
