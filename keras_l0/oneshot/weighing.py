"""Finds how many kernel entries fit a budget in bytes, by exporting cuts of a copy."""

from collections.abc import Callable, Mapping

import keras
import numpy as np

from keras_l0.budget import Meter, largest_within
from keras_l0.measure.reports import report
from keras_l0.model import copying
from keras_l0.pruning.costs import MaskSet
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target

Cut = tuple[MaskSet, dict[int, np.ndarray]]
"""Masks, and new values for some weights."""


def keeping(cutter: Cutter, count: int) -> Target:
    """The target that leaves this many of the cutter's kernel entries."""
    return Target(sparsity=1 - min(max(count, 1), cutter.size) / cutter.size)


class Weigher:
    """Measures the file that a model would have after a cut. The model itself is only read."""

    def __init__(self, model: keras.Model, meter: Meter) -> None:
        assert meter.budget.bytes is not None
        self.limit, self._budget, self._meter = meter.budget.bytes, meter.budget, meter
        copier = copying.Copier()
        self._copy, self._pairs = copier.copy(model), copier.pairs

    def __call__(self, masks: MaskSet, values: Mapping[int, np.ndarray]) -> int:
        for old, new in self._pairs:
            array = values[id(old)] if id(old) in values else np.asarray(old.numpy())
            new.assign(np.where(masks[id(old)], array, 0) if id(old) in masks else array)
        return self._meter.file_bytes(self._copy)

    def most(self, cutter: Cutter, cut: Callable[[int], Cut], first: int | None = None) -> int:
        """How many kernel entries to leave, given the cut that leaves each number of them.

        Raises:
            ValueError: If the fewest are too many.
        """
        low = len(cutter.kernels) * cutter.pattern.group_size
        high = round(cutter.size * (1 - (cutter.pattern.sparsity or 0)))
        if first is None:
            first = self.limit // (self._budget.form.value_bytes + 1)
        count = largest_within(self.limit, low, high, lambda n: self(*cut(n)), first)
        if count is None:
            raise self._budget.unreachable(
                self(*cut(low)),
                "That is with one path left through the selected kernels. Allow more bytes, or "
                "choose a smaller form.",
            )
        return count


def planner(cutter: Cutter, scores: list[np.ndarray] | None) -> Callable[..., Cut]:
    """The cut for each count, by these scores or by the cutter's own."""
    fixed = [np.maximum(score, 0) for score in cutter.scores(scores)]

    def plan(count: int, warn: bool = False) -> Cut:
        return cutter.plan(keeping(cutter, count), [x.copy() for x in fixed], warn=warn)

    return plan


def is_met(model: keras.Model, meter: Meter) -> bool:
    """Whether the model is within the budget. Refuses one that single zeros do nothing for."""
    budget = meter.budget
    if budget.flops is not None and (report(model).flops or np.inf) > budget.flops:
        raise ValueError(
            "Zeros do not lower the FLOPs at the stored shapes, and `prune` keeps the shapes. Use "
            "`prune_neurons` or `compress` for a limit in FLOPs."
        )
    if not meter.is_too_large(model):
        return True
    if budget.stores_zeros:
        raise ValueError(
            f"A file with {budget.form} stores zeros like any other weight, so `prune` cannot make "
            "it smaller. Pass sparse=True in the budget, or use `prune_neurons` or `compress`."
        )
    return False
