"""What each step could be computed as, and which steps could run together.

Both are worked out only when a search asks for them, as most never matter.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from keras_l0.c.network import Network
from keras_l0.c.planning.arena import Lifetimes, Occupancy
from keras_l0.c.planning.placement import aligned
from keras_l0.c.planning.sweeps import Sweep
from keras_l0.c.steps import Pace, Way, WeightForm
from keras_l0.c.work import Prices

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024, 4096)
"""How many times its fewest rows a sweep may take in a turn."""
_FEWEST_TURNS = 2


class Option(NamedTuple):
    """A way, with its form's kernels and bytes.

    Attributes:
        need: The bytes of arena that its step then needs. In a sweep, only its scratch space.
    """

    way: Way
    time: float
    need: int
    nbytes: int
    kernels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SweepOption:
    """A sweep, with the time that it adds to its steps, and the least arena that it needs."""

    sweep: Sweep
    occupancies: list[Occupancy]
    time: float
    need: int


class Menu:
    """The options of one network at one processor's prices."""

    def __init__(self, network: Network, prices: Prices) -> None:
        self.network, self.prices, self.lifetimes = network, prices, Lifetimes(network)
        self.spans = _spans(network, self.lifetimes.cuts())
        """For each number of steps, the spans that end there and may be worth a sweep."""
        self.of_form = functools.cache(self._of_form)
        self._sweep = functools.cache(self._make_sweep)

    def forms(self, at: int) -> tuple[WeightForm, ...]:
        """A step without weights gets one that stands for its own ways."""
        step = self.network.steps[at]
        if step.weights:
            return step.weights.forms
        first, paced = step.ways[0], list(step.rows.ways or step.ways) if step.rows else []
        ways = (lambda prices: step.ways), (lambda prices, pace: paced)
        return (WeightForm(step.kind, (), first.constant_bytes, {}, *ways),)

    def sweeps(self, span: range, level: float) -> list[SweepOption]:
        """Those that may fit in so many bytes, from the most rows in a turn to the fewest."""
        found = []
        for size in _SIZES:
            option = self._sweep(span, size)
            if option is None or option.need > level:
                break
            found.append(option)
        return found[::-1]

    def _of_form(self, at: int, form: WeightForm, pace: Pace | None) -> list[Option]:
        """For the whole step, or for a sweep at this pace. The fastest comes first."""
        if pace is None:
            ways = form.ways(self.prices)
        else:
            ways = form.paced(self.prices, pace) if form.paced else []
        found = []
        for way in ways:
            need = aligned(way.scratch) if pace else self.lifetimes.need(at, way)
            named = way if way.kind else replace(way, kind=form.kind)
            found.append(Option(named, self.prices.of(way.work), need, form.nbytes, form.kernels))
        return sorted(found, key=lambda option: option.time)

    def _make_sweep(self, span: range, size: int) -> SweepOption | None:
        sweep = self.lifetimes.sweep(span, size)
        if sweep is None or sweep.turns < _FEWEST_TURNS:
            return None
        occupancies = self.lifetimes.occupancies(sweep)
        time = sum(map(self.prices.of, sweep.works))
        return SweepOption(sweep, occupancies, time, max(x.least_bytes for x in occupancies))


def _spans(network: Network, cuts: list[int]) -> list[list[range]]:
    found: list[list[range]] = [[] for _ in cuts]
    for start in range(len(network.steps)):
        for stop in _stops(network, cuts, start):
            found[stop].append(range(start, stop))
    return found


def _stops(network: Network, cuts: list[int], start: int) -> Iterator[int]:
    """A sweep pays only if less is held at its ends than anywhere between them.

    Where less is held inside, two sweeps that meet there do as well.
    """
    inside = None
    for stop, step in enumerate(network.steps[start:], start + 1):
        if step.rows is None:
            return
        low, high = sorted((cuts[start], cuts[stop]))
        if inside is not None and low < inside >= high:
            yield stop
        inside = cuts[stop] if inside is None else min(inside, cuts[stop])
        if inside < cuts[start]:
            return
