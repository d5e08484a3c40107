"""Chooses which entries to keep. Pure NumPy: a score for each entry goes in, masks come out."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from keras_l0.pruning.patterns import PRUNED, Pattern


class GlobalRanking:
    """Ranks the entries of several arrays together, for any `keep` up to `most`.

    Equal scores rank by position, earlier first. That keeps the count exact where a threshold
    would keep or drop all of them, and gives every worker the same answer.
    """

    def __init__(self, scores: Sequence[np.ndarray], most: int) -> None:
        self._scores = scores
        flat = np.concatenate([score.ravel() for score in scores])
        first = len(flat) - max(1, min(most, len(flat)))
        flat.partition(first)
        self._best = flat[first:].copy() if first > len(flat) // 2 else flat[first:]
        self._best.sort()

    def masks(self, keep: int) -> list[np.ndarray]:
        keep = min(keep, len(self._best))
        threshold = self._best[-keep] if keep else np.inf
        if threshold == PRUNED:
            return [score != PRUNED for score in self._scores]
        ties = keep - (len(self._best) - np.searchsorted(self._best, threshold, side="right"))
        masks = []
        for score in self._scores:
            mask = score > threshold
            if ties:
                tied = np.flatnonzero(score == threshold)[:ties]
                mask.flat[tied] = True
                ties -= len(tied)
            masks.append(mask)
        return masks


class LayerwiseRanking:
    """Keeps the same fraction of each array, and at least one entry of it."""

    def __init__(self, scores: Sequence[np.ndarray], most: int) -> None:
        self._sizes = np.array([score.size for score in scores])
        limits = np.ceil(self._sizes * most / self._sizes.sum()).astype(int) + 1
        self._rankings = [GlobalRanking([s], n) for s, n in zip(scores, limits, strict=True)]

    def masks(self, keep: int) -> list[np.ndarray]:
        counts = apportion(self._sizes, keep)
        return [r.masks(int(n))[0] for r, n in zip(self._rankings, counts, strict=True)]


class PatternRanking:
    """Ranks a pattern's groups, over all arrays or `layerwise`. Counts are still of entries."""

    def __init__(
        self,
        scores: Sequence[np.ndarray],
        most: int,
        pattern: Pattern,
        final: bool = True,
        layerwise: bool = False,
    ) -> None:
        self._scores, self._pattern = scores, pattern
        groups = [pattern.grouped(score, final) for score in scores]
        ranking = LayerwiseRanking if layerwise else GlobalRanking
        self._ranking = ranking(groups, self._groups(most))

    def _groups(self, entries: int) -> int:
        return max(entries // self._pattern.group_size, len(self._scores))

    def masks(self, keep: int) -> list[np.ndarray]:
        kept = self._ranking.masks(self._groups(keep))
        return list(map(self._pattern.spread, kept, self._scores))


def _running_costs(scores: Sequence[np.ndarray], prices: Sequence[float]) -> np.ndarray:
    """What the best entry costs, the best two, and so on, at a price for each array."""
    order = np.argsort(-np.concatenate([score.ravel() for score in scores]))
    return np.cumsum(np.repeat(prices, [score.size for score in scores])[order])


def count_within(scores: Sequence[np.ndarray], prices: Sequence[float], cost: float) -> int:
    """How many of the best entries this pays for."""
    if len(set(prices)) == 1:
        return int(cost / prices[0])
    return int(np.searchsorted(_running_costs(scores, prices), cost, side="right"))


def cost_of_best(scores: Sequence[np.ndarray], prices: Sequence[float], count: int) -> float:
    if len(set(prices)) == 1:
        return count * prices[0]
    return float(_running_costs(scores, prices)[:count][-1])


def apportion(sizes: np.ndarray, total: int) -> np.ndarray:
    """Splits `total` in proportion to `sizes`, by largest remainder, with at least 1 for each."""
    total = int(np.clip(total, len(sizes), sizes.sum()))
    quotas = sizes * (total / sizes.sum())
    counts = np.maximum(quotas.astype(int), 1)
    while counts.sum() < total:
        counts[np.argmax(quotas - counts)] += 1
    while counts.sum() > total:
        counts[np.argmax(np.where(counts > 1, counts - quotas, -np.inf))] -= 1
    return counts


def most_within(budget: int, low: int, high: int, cost: Callable[[int], int]) -> int:
    """A count in [low, high] whose rising `cost` comes closest to `budget` from below, or `low`.

    Each cost is a pass over all the weights. It grows by about 1 for each weight kept, so
    interpolation needs a few passes at any size, where bisection would need ever more.
    """
    at_low, at_high, high = cost(low), None, high + 1
    for attempt in itertools.count():
        if at_low >= budget or high - low < 2:
            break
        if at_high is None:
            step = (budget - at_low) * 2**attempt
        elif attempt > 6 and attempt % 2:
            step = (high - low) // 2
        else:
            step = (budget - at_low) * (high - low) // (at_high - at_low)
        guess = min(low + max(step, 1), high - 1)
        if (found := cost(guess)) <= budget:
            low, at_low = guess, found
        else:
            high, at_high = guess, found
    return low


def kept_at(sparsity: float, size: int) -> int:
    """How many of `size` entries stay at this sparsity."""
    return size - round(sparsity * size)


def protect_best(scores: Sequence[np.ndarray]) -> list[tuple[int, float]]:
    """Raises each array's best score to infinity, in place, so that no array is emptied.

    Returns each one's flat index and former score.
    """
    best = [(int(score.argmax()), float(score.max())) for score in scores]
    for score, (index, value) in zip(scores, best, strict=True):
        if value != PRUNED:
            score.flat[index] = np.inf
    return best
