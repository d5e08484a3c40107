"""Chooses a way for each step, and places its buffers and scratch space in one arena."""

import math
import random
from dataclasses import dataclass

from keras_l0.c.steps import Buffer, Network, Step, Way

_TIME_FOR_RAM, _WITH_FEW_BITS = 5, 2.5
"""With no limit given, 1% more time is worth it for this many percent less RAM. Coded weights make
short strips dearer, and a model of few bits is for a device with little memory."""
_LITTLE_RAM = 1024
_TRIES, _MOST_PLANS = 200, 10


@dataclass(frozen=True)
class Plan:
    """Where everything is.

    Attributes:
        scratch: Each step's scratch space. It has an offset unless it is empty.
        in_use: For each step, the bytes of the arena that hold something while it runs.
    """

    network: Network
    ways: list[Way]
    offsets: dict[Buffer, int]
    scratch: list[Buffer]
    in_use: list[int]
    arena: int

    @property
    def float_arena(self) -> int:
        """With room for the int8 forms of the ends, which the function on floats keeps there."""
        ends = self.network.inputs + self.network.outputs
        return -(-(self.arena + sum(end.buffer.size for end in ends if end.is_float)) // 8) * 8

    @property
    def arena_bytes(self) -> int:
        """What the caller has to provide."""
        return self.float_arena if self.network.is_scaled else self.arena

    @property
    def instructions(self) -> float:
        return sum(way.instructions for way in self.ways)

    @property
    def macros(self) -> list[str]:
        return sorted({macro for way in self.ways for macro in way.macros})

    @property
    def fullest(self) -> Step:
        return self.network.steps[self.in_use.index(max(self.in_use))]


def _aligned(size: int) -> int:
    return int(-(-size // 4) * 4)


class Planner:
    """Makes plans for one network. A level is the most bytes that any one step may need."""

    def __init__(self, network: Network) -> None:
        self.network = network
        steps, outputs = network.steps, {end.buffer for end in network.outputs}
        born = {step.writes: at for at, step in enumerate(steps) if step.writes not in outputs}
        dies = {buffer: at for at, step in enumerate(steps) for buffer in step.reads}
        self._live = [[x for x in born if born[x] <= at <= dies[x]] for at in range(len(steps))]
        self._dying = [
            [x for x in step.reads if x in born and dies[x] == at and x not in step.whole]
            if step.writes in born
            else []
            for at, step in enumerate(steps)
        ]
        self._needs = [[self._need(at, way) for way in x.ways] for at, x in enumerate(steps)]
        floor = max(map(min, self._needs))
        self._levels = sorted({max(need, floor) for needs in self._needs for need in needs})
        self._plans: dict[int, Plan] = {}

    def _need(self, at: int, way: Way) -> int:
        shared, written = 0, _aligned(self.network.steps[at].writes.size)
        if way.lead is not None and self._dying[at]:
            largest = max(_aligned(buffer.size) for buffer in self._dying[at])
            shared = max(min(written - _aligned(way.lead), largest), 0)
        return sum(_aligned(x.size) for x in self._live[at]) + _aligned(way.scratch) - shared

    def _ways(self, level: int) -> list[Way]:
        return [
            min(
                (way for way, need in zip(step.ways, needs, strict=True) if need <= level),
                key=lambda way: way.instructions,
            )
            for step, needs in zip(self.network.steps, self._needs, strict=True)
        ]

    def _plan(self, level: int) -> Plan:
        if level not in self._plans:
            self._plans[level] = self.place(self._ways(level))
        return self._plans[level]

    def place(self, ways: list[Way]) -> Plan:
        """The plan with this way for each step."""
        scratch = [Buffer(way.scratch) for way in ways]
        together = [
            [*live, x] if x.size else live for live, x in zip(self._live, scratch, strict=True)
        ]
        # clear[a][b]: b must start this far after a, if it does not start before it.
        clear: dict[Buffer, dict[Buffer, int]] = {}
        for buffers in together:
            for a in buffers:
                clear.setdefault(a, {}).update({b: _aligned(a.size) for b in buffers if b is not a})
        for step, way, dying in zip(self.network.steps, ways, self._dying, strict=True):
            for buffer in dying if way.lead is not None else ():
                clear[step.writes][buffer] = _aligned(min(way.lead or 0, step.writes.size))
        bound = max(self._need(at, way) for at, way in enumerate(ways))
        offsets = _search(clear, bound)
        in_use = [_covered(buffers, offsets) for buffers in together]
        return Plan(self.network, ways, offsets, scratch, in_use, -(-_top(offsets) // 8) * 8)

    def _ladder(self) -> list[int]:
        """Levels from the highest to the lowest, at least a hundredth apart."""
        levels = self._levels[:1]
        for level in self._levels:
            if level > 1.01 * levels[-1]:
                levels.append(level)
        return levels[::-1]

    def _time(self, level: int) -> float:
        return sum(way.instructions for way in self._ways(level))

    def usual(self) -> Plan:
        """The plan for when there is no limit, which gives up a little time for much RAM."""
        has_few_bits = any(step.has_few_bits for step in self.network.steps)
        weight = _WITH_FEW_BITS if has_few_bits else _TIME_FOR_RAM

        def price(arena: int, instructions: float) -> float:
            return math.log(arena + _LITTLE_RAM) + weight * math.log(instructions)

        levels = sorted(self._ladder(), key=lambda level: price(level, self._time(level)))
        best = self._plan(levels[0])
        for level in levels[1:_MOST_PLANS]:  # Gaps can make an arena larger than its level.
            if price(level, self._time(level)) < price(best.arena, best.instructions):
                best = min(best, self._plan(level), key=lambda x: price(x.arena, x.instructions))
        return best

    def as_fast_as(self, instructions: float) -> Plan:
        """The plan with the least RAM that is estimated to be so fast, or else the fastest."""
        levels = self._ladder()
        fast = (level for level in levels if self._time(level) <= instructions)
        return self._plan(min(fast, default=levels[0]))

    def within(self, arena: int) -> Plan | None:
        """The fastest plan with an arena of at most this size."""
        plans = (self._plan(level) for level in self._ladder() if level <= arena)
        return next((plan for plan in plans if plan.arena <= arena), None)

    def least(self) -> Plan:
        """The plan with the smallest arena."""
        best = self._plan(self._levels[0])
        while smaller := self.within(best.arena - 1):
            best = smaller
        return self.within(best.arena) or best


def _top(offsets: dict[Buffer, int]) -> int:
    return max((offset + _aligned(buffer.size) for buffer, offset in offsets.items()), default=0)


def _covered(buffers: list[Buffer], offsets: dict[Buffer, int]) -> int:
    total = end = 0
    for start, size in sorted((offsets[buffer], buffer.size) for buffer in buffers):
        total, end = total + max(start + size - max(start, end), 0), max(end, start + size)
    return int(total)


def _stack_up(order: list[Buffer], clear: dict[Buffer, dict[Buffer, int]]) -> dict[Buffer, int]:
    """Puts each buffer in turn as low as it can go."""
    offsets: dict[Buffer, int] = {}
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


def _search(clear: dict[Buffer, dict[Buffer, int]], bound: int) -> dict[Buffer, int]:
    """Tries orders, by moving a buffer near the arena's top, until none could be better."""

    def badness(offsets: dict[Buffer, int]) -> tuple[int, int]:
        excess = (max(at + x.size - bound, 0) for x, at in offsets.items())
        return _top(offsets), sum(excess)

    by_time = list(clear)
    orders = [by_time[::-1], sorted(by_time, key=lambda buffer: -buffer.size), by_time]
    best = min((_stack_up(order, clear) for order in orders), key=badness)
    chance = random.Random(0)
    for _ in range(_TRIES):
        if _top(best) <= bound:
            break
        order = list(best)
        high = chance.choice([x for x in order if best[x] + _aligned(x.size) > bound])
        for moved in chance.sample([high, *clear[high]], min(len(clear[high]) + 1, 2)):
            order.remove(moved)
            order.insert(chance.choice([0, len(order), chance.randint(0, len(order))]), moved)
        best = min(_stack_up(order, clear), best, key=badness)
    return best
