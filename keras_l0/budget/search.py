"""The search for the largest model within a limit. No Keras here."""

import itertools
import math
from collections.abc import Callable

_CLOSE = 0.975
"""A search ends once it has found this share of its limit."""
_ENOUGH = 0.92
"""Below this share, it looks for a larger count beyond a bump in the cost."""
_JUMP = 0.02
"""Between counts as close as this share, the cost jumps over what is left of the limit."""
_ATTEMPTS = 20
_PROBES = 10
_CORRECTIONS = 4
_CLOSE_MEASURED = 0.95
"""What is close enough where the estimates that a search ran on are not exact."""


def largest(
    limit: int,
    counts: range,
    cost: Callable[[int], int],
    first: int | None = None,
    estimate: Callable[[int], int] | None = None,
) -> int | None:
    """One of `counts` whose `cost` is within `limit`, and close to it. None if none is.

    With an `estimate`, the search runs on that, and only its results are measured. The estimate is
    expected to learn from each of those.
    """
    low, high = counts.start, counts.stop - 1
    for attempt in range(_CORRECTIONS if estimate else 0):
        first = _past_bumps(limit, low, high, estimate or cost, first) or low
        if (real := cost(first)) <= limit:
            if first == high or real >= _CLOSE_MEASURED * limit:
                return first
            if high < counts.stop - 1:  # The estimates have missed on both sides.
                low = first
                break
            if attempt:
                return first
        elif first == low:
            break
        else:
            high = first - 1
    return _past_bumps(limit, low, high, cost, first)


def _past_bumps(
    limit: int, low: int, high: int, cost: Callable[[int], int], first: int | None
) -> int | None:
    """A count in [low, high] whose cost is within `limit`, and close to it if any is.

    Each cost takes seconds to measure, and only mostly rises with the count: a narrow convolution
    that is widened for speed takes more bytes than a larger one. So this interpolates, from the
    count to try `first`, and if that ends short it tries the widest gaps between its guesses.
    It returns None if no count that it tried fits. It has then tried `low`.
    """
    known: dict[int, int] = {}

    def measured(count: int) -> int:
        if count not in known:
            known[count] = cost(count)
        return known[count]

    best = _interpolated(limit, low, high, measured, first)
    for _ in range(_PROBES):
        if best is not None and (best == high or known[best] >= _ENOUGH * limit):
            break
        # No count is likely to fit beyond the one that does at the best rate seen.
        top = min(high, max(first or 0, *(n * limit // max(size, 1) for n, size in known.items())))
        edges = sorted({n for n in known if (best or low) <= n <= top} | {top + 1})
        if not (gaps := [(a, b) for a, b in itertools.pairwise(edges) if b - a > 1]):
            break
        start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
        if measured(guess := (start + end) // 2) <= limit:
            best = _interpolated(limit, guess, high, measured, guess)
    return best


def _interpolated(
    limit: int, low: int, high: int, cost: Callable[[int], int], first: int | None
) -> int | None:
    """The same for a cost that rises steadily."""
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
            if over[0] - under[0] < max(2, _JUMP * under[0]):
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
