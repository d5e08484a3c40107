"""Gives buffers their offsets in the arena, so that those in use together stay apart."""

import random
from collections.abc import Iterable

from keras_l0.c.steps import Buffer

_TRIES = 200

Clearances = dict[Buffer, dict[Buffer, int]]
"""`clear[a][b]`: b must start this many bytes after a, if it does not start before it."""
Offsets = dict[Buffer, int]


def aligned(size: int) -> int:
    return int(-(-size // 4) * 4)


def search(clear: Clearances, bound: int) -> Offsets:
    """Tries orders, by moving a buffer near the top, until that is down to a known `bound`."""
    sizes = {buffer: aligned(buffer.nbytes) for buffer in clear}

    def badness(offsets: Offsets) -> tuple[int, int]:
        excess = (max(at + x.nbytes - bound, 0) for x, at in offsets.items())
        return top(offsets), sum(excess)

    by_time = list(clear)
    orders = [by_time[::-1], sorted(by_time, key=lambda buffer: -buffer.nbytes), by_time]
    best = min((_stack_up(order, clear) for order in orders), key=badness)
    chance, worst = random.Random(0), badness(best)
    for _ in range(_TRIES):
        if worst[0] <= bound:
            break
        order = list(best)
        high = chance.choice([x for x in order if best[x] + sizes[x] > bound])
        for moved in chance.sample([high, *clear[high]], min(len(clear[high]) + 1, 2)):
            order.remove(moved)
            order.insert(chance.choice([0, len(order), chance.randint(0, len(order))]), moved)
        if (found := badness(offsets := _stack_up(order, clear))) <= worst:
            best, worst = offsets, found
    return best


def top(offsets: Offsets) -> int:
    return max((at + aligned(buffer.nbytes) for buffer, at in offsets.items()), default=0)


def covered(buffers: Iterable[Buffer], offsets: Offsets) -> int:
    """The bytes that these take together."""
    total = end = 0
    for start, size in sorted((offsets[buffer], buffer.nbytes) for buffer in buffers):
        total, end = total + max(start + size - max(start, end), 0), max(end, start + size)
    return int(total)


def _stack_up(order: list[Buffer], clear: Clearances) -> Offsets:
    """Puts each buffer in turn as low as it can go."""
    offsets: Offsets = {}
    for buffer in order:
        barred = [
            (offsets[other] - distance, offsets[other] + clear[other][buffer])
            for other, distance in clear[buffer].items()
            if other in offsets
        ]
        at = 0
        for low, high in sorted(barred):
            if low < at < high:
                at = high
        offsets[buffer] = at
    return offsets
