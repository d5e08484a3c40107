"""Follows a pruning schedule from a custom training loop."""

from collections.abc import Callable
from typing import Any

import keras

from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns, schedules
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Ramp


class Pruner:
    """Prunes in a custom loop: call `update(step)` before each training step.

    Make it before the training step is first traced, and call `update` outside `tf.function`
    and `strategy.run`. Any Keras optimizer then holds the zeros.

    Args:
        model: A built model.
        compression: The ratio to reach at `end_step`.
        sparsity: The sparsity to reach at `end_step`, instead.
        schedule: A TF-MOT schedule, or a function from the step to a sparsity, instead.
        method: `"global"`, `"layerwise"` or `"random"`.
        begin_step: Where pruning toward `compression` or `sparsity` begins.
        end_step: Where it arrives. Equal to `begin_step` for one cut.
        layers: Layers, names or a predicate.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10)])
    >>> pruner = Pruner(model, sparsity=0.8, end_step=5)
    >>> for step in range(8):
    ...     pruner.update(step)  # and then the training step
    >>> keras_l0.report(model).layers[0].nonzero
    20
    """

    def __init__(
        self,
        model: keras.Model,
        *,
        compression: float | None = None,
        sparsity: float | None = None,
        schedule: Callable[[int], Any] | None = None,
        method: str = "global",
        begin_step: int = 0,
        end_step: int | None = None,
        layers: Layers = None,
        pattern: str | None = None,
    ) -> None:
        grouping = patterns.parse(pattern)
        goal = schedules.goal_or_schedule(grouping, compression, sparsity, schedule)
        if goal and (end_step is None or not 0 <= begin_step <= end_step):
            raise ValueError(
                "Pass the step at which to arrive, with 0 <= begin_step <= end_step. "
                f"Received: begin_step={begin_step}, end_step={end_step}."
            )
        if not goal and (begin_step or end_step is not None):
            raise ValueError("A `schedule` has its own steps: drop `begin_step` and `end_step`.")
        self._ramp = Ramp(goal, schedule, begin_step, end_step or 0)
        self._cutter = Cutter(model, method, layers, pattern=grouping)
        if goal:
            self._cutter.check(goal)
        self._cutter.warn_of_misfits()
        self._cutter.masks.release_nonzero()
        self._cutter.attach(goal)

    def update(self, step: int) -> None:
        """Moves the masks to where the schedule stands at `step`, counted from 0."""
        if _tracing():
            raise RuntimeError("Call `Pruner.update` outside `tf.function`, before each step.")
        if due := self._ramp.due(int(step), int(step)):
            self._cutter.cut(due[0], final=due[1])
        self._cutter.masks.settle()


def _tracing() -> bool:
    if keras.backend.backend() != "tensorflow":
        return False
    import tensorflow as tf

    return not tf.executing_eagerly()
