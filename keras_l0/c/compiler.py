"""Finds the plan for a network within its limits, has it measured, and writes it."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.c import breakdown, cpus
from keras_l0.c.breakdown import Breakdown
from keras_l0.c.measuring import emulator, end_values, self_test_run, toolchain
from keras_l0.c.network import Network
from keras_l0.c.planning.arena import Plan
from keras_l0.c.planning.options import Menu
from keras_l0.c.planning.scheduler import Scheduler
from keras_l0.c.writing import emitter, header, self_test
from keras_l0.costs import Costs, Limits
from keras_l0.errors import ExportError

_EMULATED = 3
"""How many examples the emulator runs. It counts the first."""
_ONLY_FLASH, _RATES, _ONLY_TIME = 1e9, (4096.0, 1.0), 1e-9
"""The multiply-adds that a byte may be worth."""
_HALVINGS, _MOST_MIXTURES = 6, 5

Rates = tuple[float, ...] | None
"""One for each step, or the usual ones."""


class OverLimit(ExportError):
    """No plan is within a limit. `nearest` has the costs of the one that comes closest."""

    def __init__(self, message: str, nearest: Breakdown) -> None:
        super().__init__(message)
        self.nearest = nearest


@dataclass(frozen=True)
class Compiled:
    """A plan and its costs. If it was measured: on what, by which compiler, and what it gave."""

    plan: Plan
    breakdown: Breakdown
    cpu: cpus.Cpu | None = None
    compiler: str | None = None
    outputs: list[np.ndarray] | None = None

    @property
    def costs(self) -> Costs:
        return self.breakdown.costs


def compile(
    network: Network, limits: Limits, inputs: Sequence[np.ndarray] | None = None
) -> Compiled:
    """The fastest plan within `ram`, and the least flash within the limits on time or `bytes`.

    With no limit it is the usual balance of the three. With a `cpu` it is compiled and measured on
    `inputs`, or on noise, which takes seconds. Without, its costs are estimated.

    Raises:
        OverLimit: No plan is within the limits.
    """
    search = PlanSearch(network, limits, inputs)
    found = search.least_flash() if limits.times or limits.bytes else search.usual()
    if limits.bytes and found.costs.bytes > limits.bytes:
        raise OverLimit(
            f"The model needs at least {found.costs.bytes:,} bytes of flash.", found.breakdown
        )
    return found


def measure(plan: Plan, cpu: str | None, inputs: Sequence[np.ndarray]) -> Compiled:
    """Without a `cpu`, the costs are estimates. `inputs` has a matrix for each input."""
    if cpu is None:
        return Compiled(plan, breakdown.estimated(plan, cpus.USUAL))
    core = cpus.CPUS[cpu]
    built = toolchain.build_for(plan, core, compiler := toolchain.cross_compiler(core))
    run = emulator.measure(built, plan, core, [x[:_EMULATED] for x in inputs])
    return Compiled(plan, breakdown.measured(plan, run), core, f"{compiler.name} -O2", run.outputs)


def files(compiled: Compiled, stem: str) -> tuple[str, str]:
    """The source and the header, for files called `stem.c` and `stem.h`."""
    name, plan = header.identifier(stem), compiled.plan
    test = self_test_run.recorded(plan)
    memory = self_test.offsets(plan)["end"] if test else 0
    return emitter.write(name, f"{stem}.h", plan, test), header.write(name, plan, memory)


class PlanSearch:
    """Tries plans until one is within the limits as measured, and not only as estimated."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        inputs: Sequence[np.ndarray] | None = None,
        is_measured: bool = True,
    ) -> None:
        self._limits, self._is_measured = limits, is_measured and limits.cpu is not None
        self._inputs = end_values.made_up(network, 1) if inputs is None else inputs
        self._cpu = cpu = cpus.CPUS[limits.cpu] if limits.cpu else cpus.USUAL
        self._prices = cpu.instructions if limits.times == ["instructions"] else cpu.time
        self._scheduler = functools.cache(functools.partial(Scheduler, Menu(network, self._prices)))
        self._step_count = len(network.steps)
        self._results: dict[tuple[object, ...], Compiled] = {}

    def usual(self) -> Compiled:
        """With no limit on time or on flash."""
        ram = self._limits.ram
        return self.within(ram) if ram else self._tried(self._scheduler(None).usual())

    def least_ram(self, rates: Rates = None) -> Compiled:
        return self._tried(self._scheduler(rates).least())

    def within(self, ram: int, rates: Rates = None) -> Compiled:
        """The RAM beside the steps' arena is known once a plan is tried, and it hardly changes."""
        scheduler = self._scheduler(rates)
        plan = scheduler.within(ram)
        while plan is not None:
            if (found := self._tried(plan)).breakdown.ram_bytes <= ram:
                return found
            plan = scheduler.within(ram - (found.breakdown.ram_bytes - plan.arena))
        least = self.least_ram(rates)
        if least.breakdown.ram_bytes <= ram:
            return least
        raise OverLimit(
            f"The model needs at least {least.breakdown.ram_bytes:,} bytes of RAM, and `ram` is "
            f"{ram:,}. The most is in use at layer '{printable(least.plan.fullest.layer)}'. Allow "
            "that much, or make the model narrower there, as `prune_neurons` does.",
            least.breakdown,
        )

    def least_flash(self) -> Compiled:
        """Within the limits on time. It bisects the rates, as a try may be emulated."""
        count = self._step_count
        if self._excess(found := self._at_rates((_ONLY_FLASH,) * count)) <= 1:
            return found
        tried = [usual := self._at_rates(None), found := self._at_rates((_ONLY_TIME,) * count)]

        def fits(rates: Iterable[float]) -> bool:
            tried.append(self._at_rates(tuple(rates)))
            return self._excess(tried[-1]) <= 1

        if self._excess(found) <= 1:
            slow, fast = _RATES
            for _ in range(_HALVINGS):
                rate = math.sqrt(slow * fast)
                slow, fast = (slow, rate) if fits([rate] * count) else (rate, fast)
            # Layers change their forms at nearly the same rate, so each gets to change back alone.
            rates = [fast] * count
            for at in self._steps_that_change(slow, fast)[:_MOST_MIXTURES]:
                rates[at] = slow
                rates[at] = slow if fits(rates) else fast
        fitting = [x for x in tried if self._excess(x) <= 1]
        if fitting:
            return min(fitting, key=lambda x: x.breakdown.flash_bytes)
        costs = min(found, usual, key=self._excess).breakdown
        unit = max(self._limits.times, key=lambda x: costs.costs[x] / self._limits[x])
        raise OverLimit(
            f"The model needs at least {costs.costs[unit]:,} {unit}, and `{unit}` is "
            f"{self._limits[unit]:,}. Layer '{printable(costs.busiest(unit).name)}' takes the "
            "most. Allow that many, or prune the model further.",
            costs,
        )

    def _steps_that_change(self, slow: float, fast: float) -> list[int]:
        """Those that take more flash at the second rate, by how much that is."""
        a, b = (self._at_rates((rate,) * self._step_count).plan.ways for rate in (slow, fast))
        growth = [y.constant_bytes - x.constant_bytes for x, y in zip(a, b, strict=True)]
        return sorted(
            (at for at, size in enumerate(growth) if size > 0), key=lambda at: -growth[at]
        )

    def _at_rates(self, rates: Rates) -> Compiled:
        """Within the limits on time, if that can be."""
        if self._limits.ram:
            return self.within(self._limits.ram, rates)
        scheduler = self._scheduler(rates)
        # RAM has no limit, so it is spent first: no sweep takes flash, and then strips grow.
        found = self._tried(scheduler.usual(may_sweep=False))
        for share in (0.995, 0):
            if (excess := self._excess(found)) > 1:
                plan = scheduler.as_fast_as(share * found.plan.time(self._prices) / excess)
                found = min(found, self._tried(plan), key=self._excess)
        return found

    def _excess(self, found: Compiled) -> float:
        """Its time as a share of the tightest limit."""
        shares = (found.costs[unit] / self._limits[unit] for unit in self._limits.times)
        return max(shares, default=0)

    def _tried(self, plan: Plan) -> Compiled:
        if not self._is_measured:
            return Compiled(plan, breakdown.estimated(plan, self._cpu))
        if (key := (*plan.ways, *plan.sweeps)) not in self._results:
            self._results[key] = measure(plan, self._limits.cpu, self._inputs)
        return self._results[key]
