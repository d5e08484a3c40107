"""Finds the plan for a program within its limits, and has it measured if a core is named."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.export.c import costs, emulator, examples, lowering, storage, toolchain
from keras_l0.export.c.costs import Costs
from keras_l0.export.c.ends import Core
from keras_l0.export.c.memory import Plan, Planner
from keras_l0.export.c.steps import Network
from keras_l0.export.errors import ExportError
from keras_l0.export.promise import Promise

_EMULATED = 3
"""How many examples the emulator runs. It counts the first."""


class OverLimit(ExportError):
    """No plan is within a limit. `nearest` has the costs of the one that comes closest."""

    def __init__(self, message: str, nearest: Costs) -> None:
        super().__init__(message)
        self.nearest = nearest


@dataclass(frozen=True)
class Fitted:
    """A plan and its costs. With a core, the compiler and the emulator's outputs too."""

    plan: Plan
    costs: Costs
    compiler: str | None = None
    outputs: list[np.ndarray] | None = None


def measured(plan: Plan, cpu: str | None, inputs: Sequence[np.ndarray]) -> Fitted:
    """Without a `cpu`, the costs are estimates."""
    if cpu is None:
        return Fitted(plan, costs.estimated(plan))
    built = toolchain.build_for_arm(plan, cpu, compiler := toolchain.arm_compiler())
    run = emulator.measure(built, plan, cpu, [x[:_EMULATED] for x in inputs])
    return Fitted(plan, costs.measured(plan, run), f"{compiler.name} -O2", run.outputs)


def _within(planner: Planner, ram: int, tried: Callable[[Plan], Fitted]) -> Fitted:
    """The RAM beside the steps' arena is known once a plan is tried, and it hardly changes."""
    plan = planner.within(ram)
    while plan is not None:
        if (found := tried(plan)).costs.ram_bytes <= ram:
            return found
        plan = planner.within(ram - (found.costs.ram_bytes - plan.arena))
    least = tried(planner.least())
    if least.costs.ram_bytes <= ram:
        return least
    raise OverLimit(
        f"The model needs at least {least.costs.ram_bytes:,} bytes of RAM, and `ram` is {ram:,}. "
        f"The most is in use at layer '{printable(least.plan.fullest.layer)}'. Allow that much, or "
        "make the model narrower there, as `prune_neurons` does.",
        least.costs,
    )


def _smallest(network: Network, limit: int, fit_one: Callable[[Network], Fitted]) -> Fitted:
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
        if found is not None and found.costs.instructions <= limit:
            best, high = found, at
        else:
            low = at + 1
        at = (low + high) // 2
    if best is not None:
        return best
    assert found is not None
    slowest = max(found.costs.layers, key=lambda layer: layer.instructions or 0)
    raise OverLimit(
        f"The model needs at least {found.costs.instructions:,} instructions, and `instructions` "
        f"is {limit:,}. Layer '{printable(slowest.name)}' takes the most. Allow that many, or "
        "prune the model further.",
        found.costs,
    )


def fit(
    network: Network,
    cpu: str | None,
    ram: int | None,
    inputs: Sequence[np.ndarray],
    instructions: int | None = None,
) -> Fitted:
    """`inputs` has a matrix for each input, with a row for each example."""
    tried = partial(measured, cpu=cpu, inputs=inputs)

    def fit_one(stored: Network) -> Fitted:
        planner = Planner(stored)
        if ram is not None:
            return _within(planner, ram, tried)
        found = tried(planner.usual())
        for share in (0.995, 0):  # RAM has no limit, so it is spent first: enough, and then all.
            if instructions is None or found.costs.instructions <= instructions:
                break
            wanted = share * instructions * found.plan.instructions / found.costs.instructions
            if (plan := planner.as_fast_as(wanted)) is not found.plan:
                found = min(found, tried(plan), key=lambda x: x.costs.instructions)
        return found

    return fit_one(network) if instructions is None else _smallest(network, instructions, fit_one)


def keeps(found: Costs, promise: Promise) -> bool:
    limits = promise.bytes, promise.ram, promise.instructions
    amounts = found.flash_bytes, found.ram_bytes, found.instructions
    return all(not limit or x <= limit for x, limit in zip(amounts, limits, strict=True))


def keeping(network: Network, promise: Promise, inputs: Sequence[np.ndarray]) -> Fitted | None:
    """The plan that `ram=` and `instructions=` give at a promise's limits, if that keeps it."""
    instructions = promise.instructions or (sys.maxsize if promise.bytes else None)
    with suppress(OverLimit):
        found = fit(network, promise.cpu, promise.ram, inputs, instructions)
        return found if keeps(found.costs, promise) else None
    return None


def cost(
    core: Core, cpu: str | None = None, ram: int | None = None, instructions: int | None = None
) -> Costs:
    """What an int8 program takes as C, in all and by layer, as `export_c` would write it.

    `core` is from `ends.core_of` for a file, and from `targets.c.core_of` for the pipeline's
    program. With `cpu` it is compiled and measured, which takes seconds. Without, it is estimated.

    Raises:
        OverLimit: No plan is within `ram` and `instructions`.
        ExportError: It cannot be compiled to C.
    """
    network = lowering.lower(core)
    return fit(network, cpu, ram, examples.made_up(network, 1), instructions).costs
