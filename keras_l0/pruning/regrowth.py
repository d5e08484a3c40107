"""Pruning that lets a weight come back. Pure NumPy.

Every weight has a *latent* value, which follows the optimizer whether the weight is pruned or not.
The network holds the largest latent values, drawn in a little toward zero. This is straight-through
pruning, with the threshold of Feather (Georgoulakis, Retsinas and Maragos, 2023).
"""

import math
from collections.abc import Sequence

import numpy as np

ARRIVAL = 0.5
"""The share of the steps after which as many weights are left as will be in the end."""
CUT = 0.9
"""From here on no weight comes back."""
MOST_UPDATES = 4000

_WARM_UP = 0.03
_HIGHEST_BOOST = 2.0
_ALIKE = 10.0
"""Kernels whose scales are within this factor of the typical one compete by plain magnitude."""
_MOMENTUM_STEPS = 10
_UPDATES = 200, MOST_UPDATES
_ENTRIES_IN_ALL = 2e9
"""The updates of a `fit` go through about this many weights on the host, within `_UPDATES`."""


def kept(start: float, end: float, progress: float) -> int:
    """What the weights that are left may cost at this point. It falls geometrically, easing out."""
    left = 1 - min(max(progress, 0) / ARRIVAL, 1)
    return round(end * (max(start, end) / end) ** left**3)


def interval(steps: float, size: int) -> float:
    """The steps between two updates of `size` latent values, in a `fit` of this many.

    Every step is best. On ResNet-8 at 8x, one in ten lost more than a point of accuracy.
    """
    updates = min(max(_ENTRIES_IN_ALL / size, _UPDATES[0]), _UPDATES[1])
    return _MOMENTUM_STEPS if math.isinf(steps) else steps / updates


def rate_factor(progress: float, thinning: float) -> float:
    """What to multiply the learning rate by: a short rise, and a cosine to zero.

    A fresh optimizer's first steps would harm a trained network. One that is `thinning` times
    smaller has more to learn again.
    """
    rise = min((progress + _WARM_UP / 15) / _WARM_UP, 1)
    return min(math.sqrt(thinning), _HIGHEST_BOOST) * rise * (1 + math.cos(math.pi * progress)) / 2


def units(scales: Sequence[float]) -> list[float]:
    """What to divide each kernel's magnitudes by, given their scales.

    Training has left large weights where they matter, so a kernel's scale is worth heeding. One
    that is far from the others only has other units.
    """
    typical = float(np.median([scale for scale in scales if scale] or [1]))
    return [x / min(max(x, typical / _ALIKE), typical * _ALIKE) or 1.0 for x in scales]


def advanced(hidden: np.ndarray, values: np.ndarray, held: np.ndarray, steps: int) -> np.ndarray:
    """A kernel's latent values, after its pruned entries were free for the last of some steps.

    Momentum makes that step stand for those before it.

    Args:
        hidden: The part of the latent values that the network did not hold.
        values: The kernel after that step.
        held: The entries that were not pruned.
        steps: How many steps have passed.
    """
    return hidden + np.where(held, values, values * min(steps, 2 * _MOMENTUM_STEPS))


def threshold(latent: np.ndarray, keep: np.ndarray) -> float:
    """The largest magnitude that is pruned."""
    return float((np.abs(latent) * ~keep).max())


def drawn_in(latent: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept values, such that one near the threshold is near zero and can cross it unnoticed."""
    sizes, least = np.abs(latent), latent.dtype.type(threshold(latent, keep))
    share = np.divide(least, sizes, out=np.ones_like(sizes), where=sizes > least)
    return latent * np.cbrt(1 - share**3)
