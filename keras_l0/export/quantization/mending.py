"""Finds the fewest mends that make a quantized file as good as it can be. No models here."""

from collections.abc import Callable
from typing import Protocol

from keras_l0.export.quantization.quantizer import CLIPS, TAILS, Mend, Mends

FINE = 0.5
"""A loss that is not worth another byte. From 1 on, a file is clearly worse than its model."""
AMPLE = 0.25
_WORTHWHILE = 0.7
"""Mends must bring the loss down to this share, or it may be chance."""


class Judged(Protocol):
    @property
    def loss(self) -> float: ...

    @property
    def is_refused(self) -> bool: ...

    @property
    def worst_class(self) -> float: ...


def choose(mends: Mends, trial: Callable[[Mends], Judged]) -> Mends:
    """The plan to use, of these mends. `trial` is asked about the same plan more than once."""

    def rank(plan: Mends) -> tuple[bool, float]:
        return trial(plan).is_refused, trial(plan).loss

    def better(plan: Mends, other: Mends) -> Mends:
        (is_refused, loss), (was_refused, before) = rank(plan), rank(other)
        return plan if (is_refused, loss) < (was_refused, _WORTHWHILE * before) else other

    def clipped(plan: Mends) -> Mends:
        best = plan
        for tail in (tail for tail in TAILS if tail in mends):
            if rank(best) <= (False, FINE):
                break
            # The large values may be all that tells a rare class, which hardly counts in the loss.
            if trial(plan | {tail}).worst_class >= _WORTHWHILE * trial(plan).worst_class:
                best = min(best, plan | {tail}, key=rank)
        return better(best, plan)

    strays = mends & {Mend.CLIP_STRAYS}
    free = clipped(plain := min(strays, frozenset[Mend](), key=rank))  # It costs no byte.
    if not mends or rank(plain) <= (False, FINE) or rank(free) <= (False, AMPLE):
        return free
    # One fault can hide the cure of another, so this starts from all and drops the needless.
    plan = min(mends - CLIPS | strays, mends - CLIPS, key=rank)
    least = rank(plan)
    for mend in (mend for mend in Mend if mend in plan - CLIPS):
        if rank(plan - {mend}) <= (least[0], max(AMPLE, 1.2 * least[1])):
            plan -= {mend}
            least = min(least, rank(plan))
    return better(clipped(plan), free)
