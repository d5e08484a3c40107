"""Decides the penalty's strengths and the pruning schedule. Pure NumPy.

Every constant is a pure number: a share of the training steps, of the loss, or of a kernel's
own scale. `docs/method.md` says how they were chosen.
"""

import math
from dataclasses import dataclass

import numpy as np

WARM_UP = 0.04
"""The share of the steps that train without a penalty, to find the scales."""
ARRIVAL = 0.68
"""Where the number of live weights should reach the budget."""
CUT = 0.8
"""Where the final cut falls. The rest fine-tunes."""
ANNEAL_FROM = 0.5
"""Where the learning rate starts its cosine decay, if the user has no schedule."""
BOOST_POWER = 0.3
"""How the learning rate of Adam and its kin follows the thinning of the network."""
UPDATES = 200
"""How many times in a `fit` the strengths may move."""

BETA = 1.0
"""beta, times the kernel's scale."""
L2_SHARE = 0.1
"""l2, over `l0 * beta^2`."""
LIVE = 0.15
"""The share of its kernel's scale above which a weight counts as live."""

DEAD = 0.05
"""A unit is removed once it depends only on weights below this share of their kernel's scale."""
SLACK = 3.0
"""How many times more weights the masks allow than should be live, until the arrival."""
FEW_STEPS = 500
"""A `fit` shorter than this is mostly magnitude pruning."""

_LEAST_SLACK = 1.1
_ENOUGH_STEPS = 2500
_HIGHEST_BOOST = 3.0
_FIRST_PRICE = 0.1
_HIGHEST_PRICE = 10.0
_INTEGRAL_GAIN = 37.5
_PROPORTIONAL_GAIN = 1.5
_CHANGE_PER_STEP = 0.01
_CHANGE_PER_UPDATE = 0.3


def kernel_scale(kernel: np.ndarray) -> float:
    """The magnitude of the weights that carry a kernel: `sqrt(sum(w^4) / sum(w^2))`.

    Zeros and near-zeros do not move it, so pruning and shrinking leave it alone.
    """
    peak = float(np.abs(kernel).max())
    if not peak:
        return 0.0
    squares = np.square(kernel / peak)
    return peak * math.sqrt(float(np.square(squares).sum() / squares.sum()))


def _descend(start: float, end: float, progress: float, arrival: float, power: float) -> float:
    """Falls geometrically from `start` at the end of the warm-up to `end` at `arrival`."""
    left = 1 - min(max((progress - WARM_UP) / (arrival - WARM_UP), 0), 1)
    return end * (max(start, end) / end) ** (left**power)


def wanted_live(size: int, budget: int, progress: float) -> float:
    """How many weights the penalty should leave live at this point."""
    return _descend(size / 2, budget, progress, ARRIVAL, 3)


def allowed(size: int, budget: int, progress: float, steps: float) -> int:
    """How many weights the masks allow in a `fit` of this many steps.

    They trail the penalty, and do its job if it is slow. In a short `fit` it always is, and slack
    would only leave the work to one damaging cut.
    """
    trust = min(max((steps - FEW_STEPS) / (_ENOUGH_STEPS - FEW_STEPS), 0), 1)
    closing = min(max((progress - ARRIVAL) / (CUT - ARRIVAL), 0), 1)
    slack = _LEAST_SLACK * (SLACK / _LEAST_SLACK) ** (trust * (1 - closing))
    return min(size, round(slack * wanted_live(size, budget, progress)))


def annealing(progress: float) -> float:
    """What to multiply the learning rate by, so that it ends at zero."""
    late = max(progress - ANNEAL_FROM, 0) / (1 - ANNEAL_FROM)
    return 0.5 + 0.5 * math.cos(math.pi * min(late, 1))


def boost(size: int, budget: int, progress: float) -> float:
    """What to multiply a rate like Adam's by. Its steps keep their size as the weights that are
    left grow, so a thinned network would learn ever more slowly.
    """
    thinning = max(size / 2 / wanted_live(size, budget, progress), 1)
    return float(min(thinning**BOOST_POWER, _HIGHEST_BOOST))


def strengths(l0: float, scale: float) -> tuple[float, float, float]:
    """l0, l2 and beta for a kernel of this scale."""
    beta = BETA / scale
    return l0, L2_SHARE * l0 * beta**2, beta


@dataclass
class Controller:
    """Steers the *price*, `l0 * wanted`: what the l0 term would add to the loss on schedule.

    The right price changes little while the count falls a hundredfold, and it has the units of
    the loss, from which it therefore takes its first value and its ceiling.
    """

    price: float = 0.0
    _error: float | None = None

    def update(self, live: int, wanted: float, loss: float, steps: int, share: float) -> float:
        """The next l0, after `steps` steps that were this `share` of the whole `fit`."""
        error = math.log(max(live, 1) / wanted)
        if not self.price:
            self.price = _FIRST_PRICE * abs(loss)
        change = _INTEGRAL_GAIN * share * error
        change += _PROPORTIONAL_GAIN * (error - (error if self._error is None else self._error))
        # Weights need some tens of steps to answer, however short the `fit` is.
        limit = min(_CHANGE_PER_STEP * steps, _CHANGE_PER_UPDATE * max(1, share * UPDATES))
        self.price *= math.exp(min(max(change, -limit), limit))
        self.price = min(self.price, _HIGHEST_PRICE * abs(loss))
        self._error = error
        return self.price / wanted
