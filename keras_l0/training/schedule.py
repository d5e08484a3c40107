"""The recipe's constants, and its curves as `keras.ops`.

Every constant is a pure number: a share of the training steps, of the loss, or of a kernel's own
scale. `docs/internals/recipe.md` says how they were chosen.
"""

import math
from dataclasses import dataclass
from typing import Any

from keras import ops

ROUNDING = 0.3
"""The progress from which the network runs on rounded weights."""
AIMS = (0.35, 0.7)
"""Where the host works out again how many weights the goal has room for."""
SETTLING = 0.8
"""From here on, the steps of the rounding stay as they are."""
CUT = 0.9
"""Where the final cut falls. After it no weight comes back, and the penalty is off."""
FEW_STEPS = 500

PRUNED_PENALTY = 4.0
"""How many times the penalty acts on a pruned weight."""
L2_SHARE = 0.1
"""l2, over `l0 * beta^2`."""

STRENGTH = 0.1
"""What the l0 term costs at the goal, as a share of the loss, where nothing has to go."""
_STRENGTH_POWER = 0.5
_HIGHEST_STRENGTH = 1.5
_CROWDED = 0.1
_LEAST_EASE = 0.02
_DECAY = 15.0
_HIGHEST_DECAY = 0.02
_WARM_UP = 0.03
_ANNEALING = 0.5


@dataclass(frozen=True)
class Profile:
    """What differs between a model with random weights and a trained one.

    Attributes:
        arrival: The progress at which as many weights are left as will be in the end.
        highest_boost: The most that the learning rate is multiplied by.
        pruned_update: The share of its update that a pruned weight gets.
    """

    arrival: float
    highest_boost: float
    pruned_update: float


NEW = Profile(arrival=0.6, highest_boost=4.0, pruned_update=0.6)
TRAINED = Profile(arrival=0.45, highest_boost=6.0, pruned_update=0.25)


def left(progress: Any, profile: Profile) -> Any:
    """How much of the way to the goal is still to go, on a log scale. It eases out."""
    return (1 - ops.clip(progress / profile.arrival, 0, 1)) ** 3


def wanted(first: Any, room: Any, left: Any) -> Any:
    """What the weights that are left may cost at this point."""
    return room * ops.power(ops.maximum(first / room, 1), left)


def strength(loss: Any, wanted: Any, thinning: Any, margin: Any) -> Any:
    """The l0 of a weight of price 1.

    Args:
        loss: The training loss, which gives the penalty its units.
        wanted: What the weights that are left may cost.
        thinning: How many times more the dense ones cost.
        margin: The threshold over the kernels' scale. Where the penalty alone leaves too few
            weights, that falls toward zero, and the penalty eases.
    """
    share = ops.minimum(STRENGTH * ops.power(thinning, _STRENGTH_POWER), _HIGHEST_STRENGTH)
    return share * ops.clip(margin / _CROWDED, _LEAST_EASE, 1) * ops.abs(loss) / wanted


def decay(progress: Any, pace: Any, growth: Any) -> Any:
    """The share that a new model's latent weights lose in a step of this `pace`.

    Random weights that are too large for the inputs give huge first gradients, after which Adam
    hardly moves them. They would then outrank what is learned. So until the goal is reached, they
    decay in each step in which the optimizer shrinks them as a whole, and `growth` is negative.
    """
    applies = ops.logical_and(growth < 0, progress < NEW.arrival)
    return ops.where(applies, ops.minimum(_DECAY * pace, _HIGHEST_DECAY), 0.0)


def boost(thinning: Any, profile: Profile) -> Any:
    """Adam's steps keep their size as the weights that are left grow, so they need to be larger."""
    return ops.minimum(ops.sqrt(thinning), profile.highest_boost)


def rate_factor(progress: Any) -> Any:
    """What to multiply the learning rate by: a short rise, and a cosine over the second half.

    A fresh optimizer's first steps would harm a trained network.
    """
    rise = ops.minimum((progress + _WARM_UP / 15) / _WARM_UP, 1)
    late = ops.clip((progress - _ANNEALING) / (1 - _ANNEALING), 0, 1)
    return rise * (1 + ops.cos(math.pi * late)) / 2
