"""Finds how many kernel entries fit a budget in bytes, by exporting cuts of a copy."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np

from keras_l0.measure import budgets
from keras_l0.measure.budgets import Limits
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

    def __init__(self, model: keras.Model, budget: Limits, samples: Any) -> None:
        assert budget.bytes is not None
        self.limit, self._budget, self._samples = budget.bytes, budget, samples
        copier = copying.Copier()
        self._copy, self._pairs = copier.copy(model), copier.pairs

    def __call__(self, masks: MaskSet, values: Mapping[int, np.ndarray]) -> int:
        for old, new in self._pairs:
            array = values[id(old)] if id(old) in values else np.asarray(old.numpy())
            new.assign(np.where(masks[id(old)], array, 0) if id(old) in masks else array)
        return self._budget.file_bytes(self._copy, self._samples)

    def most(self, cutter: Cutter, cut: Callable[[int], Cut], first: int | None = None) -> int:
        """How many kernel entries to leave, given the cut that leaves each number of them.

        Raises:
            ValueError: If the fewest are too many.
        """
        low = len(cutter.kernels) * cutter.pattern.group_size
        high = round(cutter.size * (1 - (cutter.pattern.sparsity or 0)))
        if first is None:
            first = self.limit // (value_bytes(self._budget) + 1)
        count = budgets.largest_within(self.limit, low, high, lambda n: self(*cut(n)), first)
        if count is None:
            raise self._budget.unreachable(
                self(*cut(low)),
                "That is with one path left through the selected kernels. Allow more bytes, or "
                "choose a smaller form.",
            )
        return count


def value_bytes(budget: Limits) -> int:
    """What the value of one weight takes in the file, without its place."""
    return {None: 4, "float16": 2}.get(budget.quantize, 1)


def planner(cutter: Cutter, scores: list[np.ndarray] | None) -> Callable[..., Cut]:
    """The cut for each count, by these scores or by the cutter's own."""
    fixed = [np.maximum(score, 0) for score in cutter.scores(scores)]

    def plan(count: int, warn: bool = False) -> Cut:
        return cutter.plan(keeping(cutter, count), [x.copy() for x in fixed], warn=warn)

    return plan


def is_met(model: keras.Model, budget: Limits, samples: Any) -> bool:
    """Whether the model is within the budget. Refuses one that single zeros do nothing for."""
    if budget.flops is not None and (report(model).flops or np.inf) > budget.flops:
        raise ValueError(
            "Zeros do not lower the FLOPs at the stored shapes, and `prune` keeps the shapes. Use "
            "`prune_neurons` or `compress` for a limit in FLOPs."
        )
    if budget.bytes is None or budget.file_bytes(model, samples) <= budget.bytes:
        return True
    if budget.stores_zeros:
        raise ValueError(
            f"A file with {budget.form} stores zeros like any other weight, so `prune` cannot make "
            "it smaller. Pass sparse=True in the budget, or use `prune_neurons` or `compress`."
        )
    return False
