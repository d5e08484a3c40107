"""The search for the largest model within a limit. No Keras here."""

import math
from collections.abc import Callable

_CLOSE = 0.975
"""A search ends once it has found this share of its limit."""
_ATTEMPTS = 20


def largest_within(
    limit: int, low: int, high: int, cost: Callable[[int], int], first: int | None = None
) -> int | None:
    """A count in [low, high] whose cost is within `limit`, and close to it if any is.

    The cost mostly rises with the count, and each one takes seconds to measure. So this
    interpolates, from the count to try `first`. It returns None if even `low` costs too much.
    """
    under: tuple[int, int] | None = None
    over: tuple[int, int] | None = None
    guess, aim = min(max(high if first is None else first, low), high), limit * (1 + _CLOSE) / 2
    for attempt in range(_ATTEMPTS):
        if (found := cost(guess)) <= limit:
            under = guess, found
            if found >= _CLOSE * limit or guess == high:
                break
        elif guess == low:
            return None
        else:
            over = guess, found
        if under and over:
            if over[0] - under[0] < 2:
                break
            share = (aim - under[1]) / (over[1] - under[1])
            guess = under[0] + round(share * (over[0] - under[0]))
            if attempt > 2 and attempt % 2:  # This gets past a cost that bends or jumps.
                guess = math.isqrt(under[0] * over[0])
            guess = min(max(guess, under[0] + 1), over[0] - 1)
        elif under:
            guess = min(max(round(guess * (aim / found) ** 2 ** (attempt + 1)), guess + 1), high)
        else:
            guess = max(min(round(guess * (aim / found) ** 2 ** (attempt + 1)), guess - 1), low)
    if under is None:
        return low if cost(low) <= limit else None
    return under[0]
