"""From latent weights to those that the network runs on. Pure `keras.ops`, with no sort.

The network holds the largest latent values, drawn in a little toward zero. This is the threshold
of Feather (Georgoulakis, Retsinas and Maragos, 2023).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keras import ops

from keras_l0.budget import weight_cuts
from keras_l0.pruning.patterns import Block, NofM, Pattern

TINY = 1e-30
_ALIKE = 10.0
"""Kernels whose scales are within this factor of the typical one compete by plain magnitude."""
_TRIALS = (0.5, 0.96, 1.0, 1.04, 1.5, 6.0)
"""The multiples of the last threshold at which the weights are counted."""
FIRST, _LEAST = 0.05, 1e-3
"""The threshold at the start, and the least, in the kernels' units."""
_HIGHEST = 0.99
"""A kernel's threshold is at most this share of its peak, so that none is emptied."""


def scale(kernel: Any) -> Any:
    """The magnitude of the weights that carry a kernel: `sqrt(sum(w^4) / sum(w^2))`.

    Zeros and near-zeros do not move it, so pruning leaves it alone.
    """
    peak = ops.max(ops.abs(kernel)) + TINY
    squares = ops.square(kernel / peak)
    return peak * ops.sqrt(ops.sum(ops.square(squares)) / (ops.sum(squares) + TINY))


def units(scales: Any) -> Any:
    """What to divide each kernel's magnitudes by. The typical kernel's unit is its scale.

    Training leaves large weights where they matter, so a kernel's scale is worth heeding. One that
    is far from the others only has other units.
    """
    typical = ops.sort(scales)[scales.shape[0] // 2]
    return scales / ops.clip(scales / typical, 1 / _ALIKE, _ALIKE)


def drawn_in(latent: Any, sizes: Any, threshold: Any) -> Any:
    """A value near the threshold is near zero, and so can cross it unnoticed."""
    share = threshold / ops.maximum(sizes, TINY)
    factor = ops.exp(ops.log(ops.maximum(1 - share * share * share, TINY)) / 3)
    return ops.where(sizes <= threshold, 0.0, latent * factor)


def _sizes(latent: Any, pattern: Pattern, left: Any) -> Any:
    """The magnitudes that meet the threshold. Those that N:M has no room for fade with `left`."""
    sizes, shape = ops.abs(latent), tuple(latent.shape)
    if not isinstance(pattern, Block | NofM):
        return sizes
    runs = ops.reshape(sizes, (-1, pattern.span, shape[-1]))
    if isinstance(pattern, Block):
        return ops.reshape(ops.broadcast_to(ops.mean(runs, 1, keepdims=True), runs.shape), shape)
    places, rank = ops.arange(pattern.m)[:, None], 0.0
    for place in range(pattern.m):
        other = runs[:, place : place + 1]
        rank += ops.cast(ops.where(places > place, other >= runs, other > runs), "float32")
    return ops.reshape(ops.where(rank < pattern.n, runs, runs * left), shape)


def _fitted_steps(values: Any, most: int, input_axes: int) -> Any:
    """The steps that `Grids.fit` searches for, by a rule that holds for bells and for peaks."""
    sizes, bits = ops.abs(values), math.log2(most) + 1
    step = ops.minimum(0.3 * (bits + 1) * scale(values), ops.max(sizes)) / most
    if input_axes:
        finer = ops.max(sizes, tuple(range(input_axes))) / (most // 2)
        step = ops.where(finer > 0, ops.minimum(step, finer), step)
    return ops.maximum(step, TINY)


@dataclass(frozen=True)
class Thresholding:
    """One step's work, for kernels of these prices.

    Attributes:
        grids: With few bits, each kernel's largest multiple, and the input axes of its filters.
    """

    pattern: Pattern
    prices: tuple[float, ...]
    grids: tuple[tuple[int, int], ...]

    def __call__(
        self, latents: Sequence[Any], steps: Sequence[Any], now: dict[str, Any]
    ) -> tuple[list[Any], list[Any], dict[str, Any]]:
        """The values that the network holds, the new steps, and what was measured."""
        scales = ops.maximum(ops.stack([scale(x) for x in latents]), now["floors"])
        prices = ops.convert_to_tensor(self.prices, "float32")
        factors = ops.unstack(units(scales) * ops.power(prices, weight_cuts.PRICE_POWER))
        sizes = [_sizes(x, self.pattern, now["left"]) for x in latents]
        threshold = self._moved(now["threshold"], sizes, factors, now["wanted"]) * now["prunes"]
        values = [
            drawn_in(x, size, ops.minimum(threshold * factor, _HIGHEST * ops.max(size)))
            for x, size, factor in zip(latents, sizes, factors, strict=True)
        ]
        steps = list(steps)
        for index, (most, input_axes) in enumerate(self.grids):
            exact, was = values[index], steps[index]
            keeps = ops.logical_and(was > 0, now["has_settled"])
            steps[index] = step = ops.where(keeps, was, _fitted_steps(exact, most, input_axes))
            rounded = ops.clip(ops.round(exact / step), -most, most) * step
            values[index] = ops.where(now["rounds"], rounded, exact)
        counts = ops.stack([ops.sum(ops.cast(ops.not_equal(x, 0), "float32")) for x in values])
        return values, steps, {"scales": scales, "threshold": threshold, "counts": counts}

    def _moved(self, threshold: Any, sizes: list[Any], factors: list[Any], wanted: Any) -> Any:
        """The threshold at which the weights cost `wanted`, by interpolating on log scales."""
        threshold = ops.maximum(threshold, _LEAST)

        def excess(trial: float) -> Any:
            cost = sum(
                price * ops.sum(ops.cast(size > trial * threshold * factor, "float32"))
                for size, factor, price in zip(sizes, factors, self.prices, strict=True)
            )
            return ops.log((cost + 0.5) / (wanted + 1))

        move = math.log(_TRIALS[0])
        for (low, above), (high, below) in itertools.pairwise((x, excess(x)) for x in _TRIALS):
            move += math.log(high / low) * ops.clip(above / (above - below + 1e-9), 0, 1)
        return threshold * ops.exp(move)
