"""Finds the plan for a program within its limits, and has it measured if a core is named."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.c import costs, emitter, emulator, examples, header, storage, toolchain
from keras_l0.c.costs import Detail
from keras_l0.c.memory import Plan, Planner
from keras_l0.c.steps import Network
from keras_l0.costs import Costs, Limits
from keras_l0.errors import ExportError

_EMULATED = 3
"""How many examples the emulator runs. It counts the first."""


class OverLimit(ExportError):
    """No plan is within a limit. `nearest` has the costs of the one that comes closest."""

    def __init__(self, message: str, nearest: Detail) -> None:
        super().__init__(message)
        self.nearest = nearest


@dataclass(frozen=True)
class Compiled:
    """A plan and its costs. With a core, the compiler and the emulator's outputs too."""

    plan: Plan
    detail: Detail
    compiler: str | None = None
    outputs: list[np.ndarray] | None = None

    @property
    def costs(self) -> Costs:
        found = self.detail
        busiest = {
            "ram": max(found.layers, key=lambda x: x.ram_bytes).name,
            "instructions": max(found.layers, key=lambda x: x.instructions or 0).name,
        }
        return Costs(found.flash_bytes, found.ram_bytes, found.instructions, busiest)


def measure(plan: Plan, cpu: str | None, inputs: Sequence[np.ndarray]) -> Compiled:
    """Without a `cpu`, the costs are estimates."""
    if cpu is None:
        return Compiled(plan, costs.estimated(plan))
    built = toolchain.build_for_arm(plan, cpu, compiler := toolchain.arm_compiler())
    run = emulator.measure(built, plan, cpu, [x[:_EMULATED] for x in inputs])
    return Compiled(plan, costs.measured(plan, run), f"{compiler.name} -O2", run.outputs)


def _within(planner: Planner, ram: int, tried: Callable[[Plan], Compiled]) -> Compiled:
    """The RAM beside the steps' arena is known once a plan is tried, and it hardly changes."""
    plan = planner.within(ram)
    while plan is not None:
        if (found := tried(plan)).detail.ram_bytes <= ram:
            return found
        plan = planner.within(ram - (found.detail.ram_bytes - plan.arena))
    least = tried(planner.least())
    if least.detail.ram_bytes <= ram:
        return least
    raise OverLimit(
        f"The model needs at least {least.detail.ram_bytes:,} bytes of RAM, and `ram` is {ram:,}. "
        f"The most is in use at layer '{printable(least.plan.fullest.layer)}'. Allow that much, or "
        "make the model narrower there, as `prune_neurons` does.",
        least.detail,
    )


def _smallest(network: Network, limit: int, fit_one: Callable[[Network], Compiled]) -> Compiled:
    """The least flash within a limit of instructions. It bisects, as a try may be emulated."""
    choices = storage.ladder(network)
    low, high, at, best = 0, len(choices), 0, None
    while low < high:
        try:
            found = fit_one(storage.applied(network, choices[at]))
        except OverLimit:
            if best is None and at == len(choices) - 1:
                raise
            found = None
        if found is not None and found.detail.instructions <= limit:
            best, high = found, at
        else:
            low = at + 1
        at = (low + high) // 2
    if best is not None:
        return best
    assert found is not None
    slowest = max(found.detail.layers, key=lambda layer: layer.instructions or 0)
    raise OverLimit(
        f"The model needs at least {found.detail.instructions:,} instructions, and `instructions` "
        f"is {limit:,}. Layer '{printable(slowest.name)}' takes the most. Allow that many, or "
        "prune the model further.",
        found.detail,
    )


def _fit(
    network: Network,
    cpu: str | None,
    ram: int | None,
    inputs: Sequence[np.ndarray],
    instructions: int | None = None,
) -> Compiled:
    """`inputs` has a matrix for each input, with a row for each example."""
    tried = partial(measure, cpu=cpu, inputs=inputs)

    def fit_one(stored: Network) -> Compiled:
        planner = Planner(stored)
        if ram is not None:
            return _within(planner, ram, tried)
        found = tried(planner.usual())
        for share in (0.995, 0):  # RAM has no limit, so it is spent first: enough, and then all.
            if instructions is None or found.detail.instructions <= instructions:
                break
            wanted = share * instructions * found.plan.instructions / found.detail.instructions
            if (plan := planner.as_fast_as(wanted)) is not found.plan:
                found = min(found, tried(plan), key=lambda x: x.detail.instructions)
        return found

    return fit_one(network) if instructions is None else _smallest(network, instructions, fit_one)


def compile(
    network: Network, limits: Limits, inputs: Sequence[np.ndarray] | None = None
) -> Compiled:
    """The fastest plan within `ram`, and the least flash within `instructions` or `bytes`.

    With no limit it is the usual balance of the three. With a `cpu` it is compiled and measured on
    `inputs`, or on noise, which takes seconds. Without, its costs are estimated.

    Raises:
        OverLimit: No plan is within the limits.
    """
    inputs = examples.made_up(network, 1) if inputs is None else inputs
    instructions = limits.instructions or (sys.maxsize if limits.bytes else None)
    found = _fit(network, limits.cpu, limits.ram, inputs, instructions)
    if limits.bytes and found.costs.bytes > limits.bytes:
        raise OverLimit(
            f"The model needs at least {found.costs.bytes:,} bytes of flash.", found.detail
        )
    return found


def files(compiled: Compiled, stem: str) -> tuple[str, str]:
    """The source and the header, for files called `stem.c` and `stem.h`."""
    name = header.identifier(stem)
    return emitter.write(name, f"{stem}.h", compiled.plan), header.write(name, compiled.plan)
