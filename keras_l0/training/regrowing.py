"""The callback that `compress` prunes a trained model with: Keras glue around `regrowth`."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from keras_l0.budget import (
    Meter,
)
from keras_l0.model import weights
from keras_l0.oneshot import weighing
from keras_l0.pruning import regrowth, selection
from keras_l0.pruning.patterns import SINGLE
from keras_l0.training import steering
from keras_l0.training.automatic import AutoPruning
from keras_l0.training.base import Logs, PruningCallback
from keras_l0.training.trainer import Recipe

_NEWCOMER = 0.25
"""The share of its latent value that a weight starts with if the final cut admits it."""


class Regrowing(AutoPruning):
    """Prunes gradually, and lets a pruned weight return if the optimizer keeps asking for it.

    The masks open for the step before each update, which shows where the optimizer would move the
    pruned weights. So it works with any optimizer, `train_step` and back end.

    Args:
        original: The model before any channel was removed. It is only read.
        meter: Has a limit in bytes, which the target is moved to meet.
        **goal: The arguments of `AutoPruning`.
    """

    def __init__(self, original: keras.Model, meter: Meter | None = None, **goal: Any) -> None:
        super().__init__(**goal)
        self._meter = meter
        self._dense = sum(kernel.size for kernel in weights.find_kernels(original)[0])
        self._parameters = weights.count_parameters(original)

    def _begin(self) -> None:
        super()._begin()
        self._cutter.parameters = self._parameters  # The logged ratio counts removed channels.

    def _start(self, epoch: int) -> Recipe:
        recipe = super()._start(epoch)
        self._hidden = [np.zeros_like(kernel) for kernel in self._kernels()]
        self._held: list[Any] | None = None
        self._calls, self._is_new, self._has_arrived = 0, True, False
        self._first = self._cutter.size - self._zeros()
        self._run.is_cut = self._target.sparsity == 0 and self._meter is None
        return dataclasses.replace(recipe, penalties=())

    def _advance(self, position: float, step: int, last: bool) -> None:
        run, clock = self._run, self._clock
        progress = (position - (run.origin or 0)) / (clock.epochs - (run.origin or 0))
        self._progress, self._calls = progress, self._calls + 1
        calls = math.ceil(regrowth.interval(self._length(), self._cutter.size) / clock.stride)
        # What follows an epoch, such as a validation, must not find the masks open.
        ends_epoch = clock.batches + clock.stride >= (clock.steps or math.inf)
        if self._is_new or last or self._calls >= calls:
            with self._editing():
                self._set_rate_factor(progress)
                if not run.is_cut:
                    self._update(final=last or progress >= regrowth.CUT)
            self._calls, self._is_new = 0, False
        if self._calls == calls - 1 and not run.is_cut and not ends_epoch:
            self._open()

    def _open(self) -> None:
        self.model  # noqa: B018  On JAX, reading this brings the variables up to date.
        cutter = self._cutter
        self._held = [cutter.masks.get(kernel.variable) for kernel in cutter.kernels]
        cutter.write(cutter.named(np.ones_like(mask) for mask in self._held), {})

    def _update(self, final: bool) -> None:
        cutter = self._cutter
        if self._held is None:
            self._open()
        parts = zip(self._hidden, self._kernels(), self._held or [], strict=True)
        latent = [regrowth.advanced(*part, self._calls) for part in parts]
        units = regrowth.units(list(map(steering.kernel_scale, latent)))
        scores = [np.abs(x) / np.float32(unit) for x, unit in zip(latent, units, strict=True)]
        arrives = not self._has_arrived and self._progress >= regrowth.ARRIVAL
        self._held, self._has_arrived = None, self._has_arrived or arrives
        count = regrowth.kept(self._first, self._count(), 1 if final else self._progress)
        masks, values = self._thresholded(latent, scores, count)
        if final or (arrives and self._meter):
            every = zip(masks, values, latent, strict=True)
            cutter.write({}, cutter.named(np.where(m, v, _NEWCOMER * x) for m, v, x in every))
            self._aim(scores)
        if final:
            self._cut(scores)
            self._hidden = []
        else:
            self._hidden = [x - value for x, value in zip(latent, values, strict=True)]
            cutter.write(cutter.named(masks), cutter.named(values))

    def _thresholded(
        self, latent: list[np.ndarray], scores: list[np.ndarray], count: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        cutter = self._cutter
        ranks = cutter.scores(score.copy() for score in scores)
        selection.protect_best(ranks)
        found = cutter.ranked(ranks, count, final=False)
        masks = [found[key] for key in cutter.keys]
        # A pattern keeps small weights beside large ones, so it has no threshold.
        apply = regrowth.drawn_in if self._pattern == SINGLE else np.multiply
        return masks, [apply(x, mask) for x, mask in zip(latent, masks, strict=True)]

    def _aim(self, scores: list[np.ndarray]) -> None:
        """Sets the target to the most weights that the file has room for as they are now."""
        if self._meter is not None:
            weigher = weighing.Weigher(self.model, self._meter)
            plan = weighing.planner(self._cutter, scores)
            count = weigher.most(self._cutter, plan, first=self._count())
            self._target = weighing.keeping(self._cutter, count)

    def _count(self) -> int:
        # Dead units give their biases back, so the kernels' share is not yet known to be small.
        return max(self._cutter.room(self._target), min(self._most(), self._cutter.size) // 2, 1)

    def _set_rate_factor(self, progress: float) -> None:
        run = self._run
        run.anneals = run.anneals and run.rates == self._rates()
        if self._is_new:
            dense = max(self._dense, self._cutter.size)
            self._thinning = dense / min(self._count(), dense) if self._is_like_adam() else 1
        self._factor.set(regrowth.rate_factor(progress, self._thinning) if run.anneals else 1)

    def _after_step(self, logs: dict[str, Any]) -> dict[str, float]:
        return PruningCallback._after_step(self, logs) | {"l0": 0.0}

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        if self._held is not None:  # The epoch has ended sooner than expected.
            with self._editing():
                self._update(final=False)
        super().on_epoch_end(epoch, logs)
