"""The cuts of single weights that a search chooses among, and what a weight is priced at."""

from collections.abc import Callable, Sequence
from functools import cached_property

import keras
import numpy as np

from keras_l0.export.budget import Budget
from keras_l0.measure import flops
from keras_l0.model import copying
from keras_l0.model.weights import Kernel
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Goal

PRICE_POWER = 0.25
"""Magnitudes are divided by this power of their price, and losses by twice that power."""
_CHEAPEST = 1 / 16
"""No weight's price is below this share of the highest: each also has its place to be read."""
_MULTIPLY_ADD = {"instructions": 1, "cycles": 1.5}
"""About the time that one takes in the C."""


def prices(
    model: keras.Model,
    kernels: Sequence[Kernel],
    budget: Budget,
    over: Sequence[str],
    bits: int | None = None,
) -> list[float]:
    """What one weight of each kernel takes of the limits that are `over`, relatively."""
    times = [name for name in budget.limits.times if name in over]
    if not times or (uses := flops.kernel_uses(model)) is None:
        return [1.0] * len(kernels)
    limits, value_bytes = budget.limits, bits / 8 if bits else budget.form.value_bytes
    stored = (value_bytes + 0.5) / limits["bytes"] if "bytes" in over else 0
    each_use = max(_MULTIPLY_ADD[name] / limits[name] for name in times)
    found = [stored + uses.get(id(x.variable), 0) * each_use for x in kernels]
    return [max(price / (max(found) * _CHEAPEST or 1), 1) for price in found]


def priced(
    scores: Sequence[np.ndarray], prices: Sequence[float], are_losses: bool = False
) -> list[np.ndarray]:
    """The scores to rank by, of which the dearer kernels' are lower."""
    power = PRICE_POWER * (2 if are_losses else 1)
    return [np.maximum(x, 0) / np.float32(p**power) for x, p in zip(scores, prices, strict=True)]


def goal_of(cutter: Cutter, count: int) -> Goal:
    """The goal that leaves this many of the cutter's kernel entries."""
    return Goal(sparsity=1 - min(max(count, 1), cutter.size) / cutter.size)


class Preview:
    """Shows a model as it would be after a cut. The model itself is only read."""

    def __init__(self, model: keras.Model) -> None:
        copier = copying.Copier()
        self._copy, self._pairs = copier.copy(model), copier.pairs

    def __call__(self, cut: Cut) -> keras.Model:
        """A copy of the model with this cut. The next call changes it."""
        masks, values = cut
        for old, new in self._pairs:
            array = values[id(old)] if id(old) in values else np.asarray(old.numpy())
            new.assign(np.where(masks[id(old)], array, 0) if id(old) in masks else array)
        return self._copy


class WeightCuts:
    """For each count, the cut that leaves that many of a cutter's kernel entries.

    Args:
        scores: What to rank the entries by, if not by the cutter's own scores.
        finish: Refits or rounds what a cut leaves.
    """

    def __init__(
        self,
        model: keras.Model,
        cutter: Cutter,
        scores: Sequence[np.ndarray] | None = None,
        finish: Callable[[Cut], Cut] = lambda cut: cut,
    ) -> None:
        self._model, self._cutter, self._finish = model, cutter, finish
        self._scores = [np.maximum(score, 0) for score in cutter.scores(scores)]
        self._finished: dict[int, Cut] = {}
        fewest = len(cutter.kernels) * cutter.pattern.group_size
        self.counts = range(fewest, round(cutter.size * (1 - (cutter.pattern.sparsity or 0))) + 1)

    def cut(self, count: int, warn: bool = False) -> Cut:
        if warn or count not in self._finished:
            scores = [score.copy() for score in self._scores]
            plain = self._cutter.plan(goal_of(self._cutter, count), scores, warn=warn)
        if count not in self._finished:  # A refit takes long, and a search returns to a count.
            self._finished = dict([*self._finished.items()][-1:]) | {count: self._finish(plain)}
        return self._finished[count]

    @cached_property
    def _preview(self) -> Preview:
        return Preview(self._model)

    def model(self, count: int) -> keras.Model:
        """A copy with that cut. The next call changes it."""
        return self._preview(self.cut(count))
