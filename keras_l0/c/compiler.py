"""Finds the plan for a network within its limits, has it measured, and writes it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.c import breakdown, cpus
from keras_l0.c.breakdown import Breakdown
from keras_l0.c.measuring import emulator, end_values, toolchain
from keras_l0.c.planning import weight_forms
from keras_l0.c.planning.arena import Plan
from keras_l0.c.planning.scheduler import Scheduler
from keras_l0.c.steps import Network
from keras_l0.c.writing import emitter, header
from keras_l0.costs import Costs, Limits
from keras_l0.errors import ExportError

_EMULATED = 3
"""How many examples the emulator runs. It counts the first."""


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
    """The fastest plan within `ram`, and the least flash within `instructions` or `bytes`.

    With no limit it is the usual balance of the three. With a `cpu` it is compiled and measured on
    `inputs`, or on noise, which takes seconds. Without, its costs are estimated.

    Raises:
        OverLimit: No plan is within the limits.
    """
    search = _Search(network, limits, end_values.made_up(network, 1) if inputs is None else inputs)
    if limits.instructions or limits.bytes:
        found = search.least_flash(limits.instructions or sys.maxsize)
    else:
        found = search.scheduled(weight_forms.usual(network, search.prices))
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
    built = toolchain.build_for(plan, core, compiler := toolchain.cross_compiler())
    run = emulator.measure(built, plan, core, [x[:_EMULATED] for x in inputs])
    return Compiled(plan, breakdown.measured(plan, run), core, f"{compiler.name} -O2", run.outputs)


def files(compiled: Compiled, stem: str) -> tuple[str, str]:
    """The source and the header, for files called `stem.c` and `stem.h`."""
    name = header.identifier(stem)
    return emitter.write(name, f"{stem}.h", compiled.plan), header.write(name, compiled.plan)


class _Search:
    """Tries plans until one is within the limits as measured, and not only as estimated."""

    def __init__(self, network: Network, limits: Limits, inputs: Sequence[np.ndarray]) -> None:
        self._network, self._limits, self._inputs = network, limits, inputs
        self.prices = (cpus.CPUS[limits.cpu] if limits.cpu else cpus.USUAL).instructions

    def least_flash(self, limit: int) -> Compiled:
        """Within a limit of instructions. It bisects, as a try may be emulated."""
        choices = weight_forms.ladder(self._network, self.prices)
        low, high, at, best = 0, len(choices), 0, None
        while low < high:
            try:
                found = self.scheduled(choices[at], limit)
            except OverLimit:
                if best is None and at == len(choices) - 1:
                    raise
                found = None
            if found is not None and found.breakdown.instructions <= limit:
                best, high = found, at
            else:
                low = at + 1
            at = (low + high) // 2
        if best is not None:
            return best
        assert found is not None
        slowest = max(found.breakdown.layers, key=lambda layer: layer.instructions or 0)
        raise OverLimit(
            f"The model needs at least {found.breakdown.instructions:,} instructions, and "
            f"`instructions` is {limit:,}. Layer '{printable(slowest.name)}' takes the most. Allow "
            "that many, or prune the model further.",
            found.breakdown,
        )

    def scheduled(self, forms: weight_forms.Forms, limit: int | None = None) -> Compiled:
        """With these forms of the weights, and within a limit of instructions if that can be."""
        scheduler = Scheduler(weight_forms.applied(self._network, forms, self.prices), self.prices)
        if self._limits.ram is not None:
            return self._within(scheduler, self._limits.ram)
        found = self._tried(scheduler.usual())
        for share in (0.995, 0):  # RAM has no limit, so it is spent first: enough, and then all.
            if limit is None or found.breakdown.instructions <= limit:
                break
            wanted = share * limit * found.plan.time(self.prices) / found.breakdown.instructions
            if (plan := scheduler.as_fast_as(wanted)) is not found.plan:
                found = min(found, self._tried(plan), key=lambda x: x.breakdown.instructions)
        return found

    def _within(self, scheduler: Scheduler, ram: int) -> Compiled:
        """The RAM beside the steps' arena is known once a plan is tried, and it hardly changes."""
        plan = scheduler.within(ram)
        while plan is not None:
            if (found := self._tried(plan)).breakdown.ram_bytes <= ram:
                return found
            plan = scheduler.within(ram - (found.breakdown.ram_bytes - plan.arena))
        least = self._tried(scheduler.least())
        if least.breakdown.ram_bytes <= ram:
            return least
        raise OverLimit(
            f"The model needs at least {least.breakdown.ram_bytes:,} bytes of RAM, and `ram` is "
            f"{ram:,}. The most is in use at layer '{printable(least.plan.fullest.layer)}'. Allow "
            "that much, or make the model narrower there, as `prune_neurons` does.",
            least.breakdown,
        )

    def _tried(self, plan: Plan) -> Compiled:
        return measure(plan, self._limits.cpu, self._inputs)
