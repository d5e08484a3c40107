"""Searches for the highest ratio that passes a test, in few trials. No Keras here."""

import math
from dataclasses import dataclass

MOST_TRIALS = 6
_STRIDE = 4.0
_CLOSE_ENOUGH = 1.25


@dataclass(frozen=True)
class Trial:
    """One ratio that `compress(max_drop=...)` trained, and its validation metric."""

    compression: float
    value: float
    passed: bool


def next_ratio(trials: list[Trial], highest: float) -> float | None:
    """Strides up from 8x while trials pass, then bisects on a log scale. None when done."""
    low = max((trial.compression for trial in trials if trial.passed), default=1.0)
    failed = [x.compression for x in trials if not x.passed and x.compression > low]
    if len(trials) >= MOST_TRIALS or min(failed, default=highest) / low < _CLOSE_ENOUGH:
        return None
    ratio = math.sqrt(low * min(failed)) if failed else min(max(low, 2) * _STRIDE, highest)
    return math.floor(ratio * 100) / 100
