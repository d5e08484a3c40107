"""Chooses the sweeps, and each step's form of weights and way, within an amount of RAM.

A schedule costs its bytes of flash, and its time at a rate. A level is the most bytes of arena that
any one step may need. For each level there is a cheapest schedule, and lower levels cost more.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from keras_l0.c import kernel_files
from keras_l0.c.planning.arena import Plan
from keras_l0.c.planning.options import Menu, Option, SweepOption
from keras_l0.c.planning.sweeps import Sweep
from keras_l0.c.steps import Pace, Step, WeightForm

_RATE, _FEW_BITS_RATE = 100, 400
"""The multiply-adds that a byte is worth. Whoever rounds weights to few bits is short of flash."""
_TIME_FOR_RAM, _FLASH_FOR_RAM = 5, 3
"""With no limit given, 1% more time or flash is worth it for this many percent less RAM."""
_LITTLE_RAM = 1024
_COARSE, _FINE = 1.04, 1.01
"""How far apart the levels are that are tried, without a limit and with one."""
_LITTLE_TIME = 1.05
"""With no limit given, a plan is at most so many times as slow as with all the RAM it could use."""
_FAR_SLOWER = 1.1
"""Below a level that is this much slower than the best, none is faster."""
_FINALISTS, _SIZES_TRIED = 3, 3

Kernels = frozenset[str]


@dataclass(frozen=True)
class _Schedule:
    """For the steps up to some point. `cost` and `nbytes` leave out the kernels' code."""

    cost: float = 0
    time: float = 0
    nbytes: int = 0
    need: int = 0
    options: tuple[Option, ...] = ()
    sweeps: tuple[Sweep, ...] = ()

    def then(self, other: "_Schedule") -> "_Schedule":
        sums = self.cost + other.cost, self.time + other.time, self.nbytes + other.nbytes
        rest = self.options + other.options, self.sweeps + other.sweeps
        return _Schedule(*sums, max(self.need, other.need), *rest)

    @property
    def kernels(self) -> Kernels:
        """Those that read weights."""
        return frozenset(kernel for option in self.options for kernel in option.kernels)

    @property
    def code_bytes(self) -> int:
        macros = {macro for option in self.options for macro in option.way.macros}
        return kernel_files.code_bytes([*self.kernels, *["sweep"] * bool(self.sweeps)], macros)


class Scheduler:
    """Makes plans with a rate of time for flash for each step, or else at the usual rates."""

    def __init__(self, menu: Menu, rates: Sequence[float] | None = None) -> None:
        self._menu, self._has_usual_rates, steps = menu, rates is None, menu.network.steps
        multiply_add = menu.prices.of({"conv_entry": 1 / 8})
        self._worths = [multiply_add * rate for rate in rates or _usual_rates(steps)]
        """The time that a byte is worth in each step."""
        self._forms = [self._floors(at) for at in range(len(steps))]
        self._all = frozenset(y for forms in self._forms for *_, x in forms for y in x.kernels)
        self._cheapest = functools.cache(self._find_cheapest)
        self._plans: dict[tuple[int, ...], Plan] = {}

    def usual(self, may_sweep: bool = True) -> Plan:
        """The plan for when there is no limit, which gives up a little else for much RAM."""

        def price(arena: float, x: _Schedule) -> float:
            time, flash = math.log(x.time), math.log(x.nbytes + x.code_bytes + _LITTLE_RAM)
            return math.log(arena + _LITTLE_RAM) + _TIME_FOR_RAM * time + _FLASH_FOR_RAM * flash

        tried, level, longest = [], math.inf, math.inf
        while (found := self._search(level, self._all, may_sweep)) and found.time <= longest:
            tried.append((price(found.need, found), found.need))
            level, longest = (found.need - 1) / _COARSE, min(longest, _LITTLE_TIME * found.time)
        levels = [level for _, level in sorted(tried)[:_FINALISTS]]
        finalists = filter(None, (self._at(level, may_sweep) for level in (*levels, math.inf)))
        best, *others = sorted(finalists, key=lambda x: price(x.need, x))
        for other in others:  # Gaps can make an arena larger than its level.
            if price(other.need, other) < price(self._plan(best).arena, best):
                best = min(best, other, key=lambda x: price(self._plan(x).arena, x))
        return self._plan(best)

    def as_fast_as(self, time: float) -> Plan:
        """The plan with no sweep and the least RAM that should be so fast, or else the fastest."""
        best = self._at(math.inf, False)
        assert best is not None
        while (lower := self._at(_rung(best.need - 1), False)) and lower.time <= time:
            best = lower
        return self._plan(best)

    def within(self, arena: int) -> Plan | None:
        """The cheapest plan with an arena of at most this size. At the usual rates, a faster
        one that takes less RAM is preferred, so that more RAM is never slower."""
        best, level = None, _rung(arena)
        while found := self._at(level, True):
            if (not best or found.time < best.time) and self._plan(found).arena <= arena:
                best = found
            if best and (not self._has_usual_rates or found.time > _FAR_SLOWER * best.time):
                break
            level = _rung(found.need - 1)
        if best:
            return self._plan(best)
        return self._leanest if self._leanest.arena <= arena else None

    def least(self) -> Plan:
        """The plan with the smallest arena."""
        best = self._leanest
        while smaller := self.within(best.arena - 1):  # Gaps may spoil the lowest level.
            best = smaller
        return self.within(best.arena) or best

    @functools.cached_property
    def _leanest(self) -> Plan:
        """That of the lowest level, which is found by bisection."""
        low, found = -1, self._search(math.inf, self._all, True)
        assert found is not None
        while low + 1 < found.need:
            level = (low + found.need) // 2
            if lower := self._search(level, self._all, True):
                found = lower
            else:
                low = level
        return self._plan(self._at(found.need, True) or found)

    def _at(self, level: float, may_sweep: bool) -> _Schedule | None:
        """Layers share a kernel, so each one in use is dropped in turn while that pays."""
        best, allowed = self._search(level, self._all, may_sweep), self._all
        while best:
            tries = [
                (found.cost + found.code_bytes, kernel, found)
                for kernel in sorted(best.kernels)
                for rest in {best.kernels - {kernel}, allowed - {kernel}}
                if self._may_pay(best, rest) and (found := self._search(level, rest, may_sweep))
            ]
            if (
                not tries
                or (first := min(tries, key=lambda x: x[:2]))[0] >= best.cost + best.code_bytes
            ):
                break
            best, allowed = first[2], allowed - {first[1]}
        return best

    def _may_pay(self, schedule: _Schedule, allowed: Kernels) -> bool:
        """Whether the steps that lose their kernels could do without, for what all code takes."""
        dearer = 0.0
        for option, forms, worth in zip(schedule.options, self._forms, self._worths, strict=True):
            if not allowed.issuperset(option.kernels):
                floors = (floor for floor, _, form in forms if allowed.issuperset(form.kernels))
                dearer += max(
                    min(floors, default=math.inf) - option.nbytes - option.time / worth, 0
                )
        return dearer < schedule.code_bytes

    def _search(self, level: float, allowed: Kernels, may_sweep: bool) -> _Schedule | None:
        """The cheapest schedule for the first n steps ends in a step or a sweep, for n in turn."""
        best: list[_Schedule | None] = [_Schedule()]
        floors = [0.0]  # What the steps so far cost with no limit on RAM.
        for at in range(len(self._forms)):
            if (free := self._cheapest(at, None, math.inf, allowed)) is None:
                return None
            floors.append(floors[-1] + free.cost)
            whole = free if free.need <= level else self._cheapest(at, None, level, allowed)
            found = before.then(whole) if whole and (before := best[at]) else None
            for span in self._menu.spans[at + 1] if may_sweep else ():
                if (before := best[span.start]) is None:
                    continue
                floor = before.cost + floors[-1] - floors[span.start]
                if found and floor >= found.cost - 1:
                    continue
                worth_it = found.cost - floor if found else math.inf
                swept = self._best_sweep(span, level, allowed, worth_it)
                if swept and (not found or before.cost + swept.cost < found.cost):
                    found = before.then(swept)
            best.append(found)
        return best[-1]

    def _best_sweep(
        self, span: range, level: float, allowed: Kernels, most_overhead: float
    ) -> _Schedule | None:
        """Of the few with the most rows in a turn that fit. Fewer rows only cost more."""
        options = (x for x in self._menu.sweeps(span, level) if self._overhead(x) < most_overhead)
        fitting = filter(None, (self._swept(option, level, allowed) for option in options))
        return min(itertools.islice(fitting, _SIZES_TRIED), key=lambda x: x.cost, default=None)

    def _overhead(self, option: SweepOption) -> float:
        return option.sweep.code_bytes + option.time / self._worths[option.sweep.span.start]

    def _swept(self, option: SweepOption, level: float, allowed: Kernels) -> _Schedule | None:
        sweep, need = option.sweep, option.need
        found = _Schedule(self._overhead(option), option.time, sweep.code_bytes, sweeps=(sweep,))
        for at, pace, occupancy in zip(sweep.span, sweep.paces, option.occupancies, strict=True):
            # All that matters of a pace is where it cuts the rows.
            pace, held = Pace(pace.top % pace.height, pace.height), occupancy.running_bytes
            if (step := self._cheapest(at, pace, level - held, allowed)) is None:
                return None
            found, need = found.then(step), max(need, held + step.need)
        return found.then(_Schedule(need=need))

    def _find_cheapest(
        self, at: int, pace: Pace | None, room: float, allowed: Kernels
    ) -> _Schedule | None:
        best = None
        rows = self._menu.network.steps[at].rows
        further = -(-rows.axis.outputs // pace.height) - 1 if pace and rows else 0
        floors = ((first + further * each, form) for first, each, form in self._forms[at])
        for floor, form in sorted(floors, key=lambda pair: pair[0]):
            if best and floor >= best.cost:
                break
            options = self._menu.of_form(at, form, pace) if allowed.issuperset(form.kernels) else ()
            if x := next((option for option in options if option.need <= room), None):
                cost = x.nbytes + x.time / self._worths[at]
                if not best or cost < best.cost:
                    best = _Schedule(cost, x.time, x.nbytes, x.need, (x,))
        return best

    def _floors(self, at: int) -> list[tuple[float, float, WeightForm]]:
        """A step's forms, with the least that each can cost, and that each further turn adds."""
        time, worth = self._menu.prices.of, self._worths[at]
        forms = self._menu.forms(at)
        return [(x.nbytes + time(x.work) / worth, time(x.each_turn) / worth, x) for x in forms]

    def _plan(self, schedule: _Schedule) -> Plan:
        ways = [option.way for option in schedule.options]
        if (key := tuple(map(id, (*ways, *schedule.sweeps)))) not in self._plans:
            self._plans[key] = self._menu.lifetimes.lay_out(ways, schedule.sweeps)
        return self._plans[key]


def _usual_rates(steps: Sequence[Step]) -> list[float]:
    layers = [step.weights for step in steps]
    own = [_FEW_BITS_RATE if x.has_few_bits else x.rate for x in layers if x]
    rest, others = iter(own), max([_RATE, *own])
    return [next(rest) if weights else others for weights in layers]


def _rung(size: int) -> int:
    """The highest of a fixed ladder of levels that is within a size."""
    return min(size, math.ceil(_FINE ** math.floor(math.log(size, _FINE)))) if size > 0 else size
