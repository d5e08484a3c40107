"""Finds how many kernel entries fit a budget, by measuring cuts of a copy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_l0.budget import Meter
from keras_l0.measure.reports import report
from keras_l0.model import copying
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Goal

PRICE_POWER = 0.25
"""Magnitudes are divided by this power of their price, and losses by twice that power."""
_NEEDS_CHANNELS = "Use `prune_neurons` or `compress` for a limit in RAM."


def keeping(cutter: Cutter, count: int) -> Goal:
    """The target that leaves this many of the cutter's kernel entries."""
    return Goal(sparsity=1 - min(max(count, 1), cutter.size) / cutter.size)


def priced(scores: Sequence[np.ndarray], prices: Sequence[float], power: float) -> list[np.ndarray]:
    return [np.maximum(x, 0) / np.float32(p**power) for x, p in zip(scores, prices, strict=True)]


class Weigher:
    """Measures what a model would cost after a cut. The model itself is only read."""

    def __init__(self, model: keras.Model, meter: Meter) -> None:
        copier, self._meter = copying.Copier(), meter
        self._copy, self._pairs = copier.copy(model), copier.pairs

    def after(self, cut: Cut) -> keras.Model:
        """A copy of the model with this cut. The next call changes it."""
        masks, values = cut
        for old, new in self._pairs:
            array = values[id(old)] if id(old) in values else np.asarray(old.numpy())
            new.assign(np.where(masks[id(old)], array, 0) if id(old) in masks else array)
        return self._copy

    def most(self, cutter: Cutter, cut: Callable[[int], Cut], first: int | None = None) -> int:
        """How many kernel entries to leave, given the cut that leaves each number of them.

        Raises:
            ValueError: If the fewest are too many.
        """
        budget = self._meter.budget
        low = len(cutter.kernels) * cutter.pattern.group_size
        high = round(cutter.size * (1 - (cutter.pattern.sparsity or 0)))
        if first is None:
            first = budget.bytes // (budget.form.value_bytes + 1) if budget.bytes else high // 3
        return self._meter.largest(
            budget.by_weights,
            range(low, high + 1),
            lambda count: self.after(cut(count)),
            first,
            "That is with one path left through the selected kernels. Allow more"
            + (" bytes, or choose a smaller form." if budget.by_weights == ["bytes"] else "."),
        )


def planner(cutter: Cutter, scores: list[np.ndarray] | None) -> Callable[..., Cut]:
    """The cut for each count, by these scores or by the cutter's own."""
    fixed = [np.maximum(score, 0) for score in cutter.scores(scores)]

    def plan(count: int, warn: bool = False) -> Cut:
        return cutter.plan(keeping(cutter, count), [x.copy() for x in fixed], warn=warn)

    return plan


def cut_within(
    model: keras.Model, cutter: Cutter, meter: Meter, losses: Any = None, calibrator: Any = None
) -> Cut:
    """The cut that leaves the most within a budget, by these `losses` or by the cutter's scores."""
    over = meter.exceeded(model, meter.budget.by_weights)
    prices, weigher = meter.prices(model, cutter.kernels, over, None), Weigher(model, meter)
    power = PRICE_POWER * (1 if losses is None else 2)
    plan = planner(cutter, priced(cutter.scores(losses), prices, power))
    count = weigher.most(cutter, plan)

    @functools.lru_cache(2)
    def refitted(count: int) -> Cut:
        masks, folded = plan(count)
        return masks, calibrator.refit(masks, folded)

    if calibrator:  # Other values can need other scales, or round to zero.
        count = weigher.most(cutter, refitted, first=count)
    cut = plan(count, warn=True)
    return refitted(count) if calibrator else cut


def require_ram(model: keras.Model, meter: Meter, cut: Cut) -> None:
    """Single weights seldom free any, and expanding them takes more."""
    if meter.budget.ram and meter.exceeded(after := Weigher(model, meter).after(cut), ["ram"]):
        raise meter.unreachable(after, ["ram"], _NEEDS_CHANNELS)


def is_met(model: keras.Model, meter: Meter) -> bool:
    """Whether the model is within the budget. Refuses one that single zeros do nothing for."""
    budget = meter.budget
    if budget.flops is not None and (report(model).flops or np.inf) > budget.flops:
        raise ValueError(
            "Zeros do not lower the FLOPs at the stored shapes, and `prune` keeps the shapes. Use "
            "`prune_neurons` or `compress` for a limit in FLOPs."
        )
    if (over := meter.exceeded(model)) == ["ram"]:
        raise meter.unreachable(model, over, _NEEDS_CHANNELS)
    if over and budget.stores_zeros:
        raise ValueError(
            f"A file with {budget.form} stores zeros like any other weight, so `prune` cannot make "
            "it smaller. Pass sparse=True in the budget, or use `prune_neurons` or `compress`."
        )
    return not over
