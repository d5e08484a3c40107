"""Chooses a way for each step, which trades RAM against time."""

import math

from keras_l0.c.planning.arena import Lifetimes, Plan
from keras_l0.c.steps import Network, Way
from keras_l0.c.work import Prices

_TIME_FOR_RAM, _WITH_FEW_BITS = 5, 2.5
"""With no limit given, 1% more time is worth it for this many percent less RAM. Coded weights make
short strips dearer, and a model of few bits is for a device with little memory."""
_LITTLE_RAM = 1024
_MOST_PLANS = 10


class Scheduler:
    """Makes plans for a network whose weights have their forms.

    A level is the most bytes that any one step may need.
    """

    def __init__(self, network: Network, prices: Prices) -> None:
        self.network, self.prices, self.lifetimes = network, prices, Lifetimes(network)
        self._options = [
            sorted(
                ((prices.of(way.work), self.lifetimes.need(at, way), way) for way in step.ways),
                key=lambda option: option[0],
            )
            for at, step in enumerate(network.steps)
        ]
        needs = [[need for _, need, _ in options] for options in self._options]
        floor = max(map(min, needs))
        self._levels = [floor]
        """From the highest to the lowest, at least a hundredth apart."""
        for level in sorted(need for row in needs for need in row):
            if level > 1.01 * self._levels[0]:
                self._levels.insert(0, level)
        self._plans: dict[int, Plan] = {}

    def usual(self) -> Plan:
        """The plan for when there is no limit, which gives up a little time for much RAM."""
        has_few_bits = any(x.weights and x.weights.has_few_bits for x in self.network.steps)
        weight = _WITH_FEW_BITS if has_few_bits else _TIME_FOR_RAM

        def price(arena: int, level: int) -> float:
            return math.log(arena + _LITTLE_RAM) + weight * math.log(self._time(level))

        best, *others = sorted(self._levels, key=lambda level: price(level, level))[:_MOST_PLANS]
        for level in others:  # Gaps can make an arena larger than its level.
            if price(level, level) < price(self._plan(best).arena, best):
                best = min(best, level, key=lambda x: price(self._plan(x).arena, x))
        return self._plan(best)

    def as_fast_as(self, time: float) -> Plan:
        """The plan with the least RAM that is estimated to be so fast, or else the fastest."""
        fast = (level for level in self._levels if self._time(level) <= time)
        return self._plan(min(fast, default=self._levels[0]))

    def within(self, arena: int) -> Plan | None:
        """The fastest plan with an arena of at most this size."""
        plans = (self._plan(level) for level in self._levels if level <= arena)
        return next((plan for plan in plans if plan.arena <= arena), None)

    def least(self) -> Plan:
        """The plan with the smallest arena."""
        best = self._plan(self._levels[-1])
        while smaller := self.within(best.arena - 1):
            best = smaller
        return self.within(best.arena) or best

    def _fastest(self, level: int) -> list[tuple[float, int, Way]]:
        return [next(x for x in options if x[1] <= level) for options in self._options]

    def _time(self, level: int) -> float:
        return sum(time for time, _, _ in self._fastest(level))

    def _plan(self, level: int) -> Plan:
        if level not in self._plans:
            self._plans[level] = self.lifetimes.lay_out([way for *_, way in self._fastest(level)])
        return self._plans[level]
