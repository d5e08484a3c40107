"""Finds the plan for a program within a limit of RAM, and has it measured if a core is named."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.export.c import costs, emulator, examples, lowering, toolchain
from keras_l0.export.c.costs import Costs
from keras_l0.export.c.ends import Core
from keras_l0.export.c.memory import Plan, Planner
from keras_l0.export.c.steps import Network
from keras_l0.export.errors import ExportError

_EMULATED = 3
"""How many examples the emulator runs. It counts the first."""


class TooLittleRam(ExportError):
    """No plan is within the limit. One is within `least`."""

    def __init__(self, message: str, least: int = 0) -> None:
        super().__init__(message)
        self.least = least


@dataclass(frozen=True)
class Fitted:
    """A plan and its costs. With a core, the compiler and the emulator's outputs too."""

    plan: Plan
    costs: Costs
    compiler: str | None = None
    outputs: list[np.ndarray] | None = None


def _within(planner: Planner, ram: int, tried: Callable[[Plan], Fitted]) -> Fitted:
    """The stack is known only once a plan has been tried, and it hardly changes with the plan."""
    plan = planner.within(ram)
    while plan is not None:
        if (found := tried(plan)).costs.ram_bytes <= ram:
            return found
        plan = planner.within(ram - found.costs.stack_bytes)
    least = tried(planner.least())
    if least.costs.ram_bytes <= ram:
        return least
    raise TooLittleRam(
        f"The model needs at least {least.costs.ram_bytes:,} bytes of RAM, and `ram` is {ram:,}. "
        f"The most is in use at layer '{printable(least.plan.fullest.layer)}'. Allow that much, or "
        "make the model narrower there, as `prune_neurons` does.",
        least.costs.ram_bytes,
    )


def fit(network: Network, cpu: str | None, ram: int | None, inputs: Sequence[np.ndarray]) -> Fitted:
    """`inputs` has an int8 matrix for each input, with a row for each example."""
    compiler = toolchain.arm_compiler() if cpu else None

    def tried(plan: Plan) -> Fitted:
        if cpu is None or compiler is None:
            return Fitted(plan, costs.estimated(plan))
        built = toolchain.build_for_arm(plan, cpu, compiler)
        run = emulator.measure(built, plan, cpu, [x[:_EMULATED] for x in inputs])
        return Fitted(plan, costs.measured(plan, run), f"{compiler.name} -O2", run.outputs)

    planner = Planner(network)
    return tried(planner.usual()) if ram is None else _within(planner, ram, tried)


def cost(core: Core, cpu: str | None = None, ram: int | None = None) -> Costs:
    """What an int8 program takes as C, in all and by layer.

    `core` is from `ends.core_of` for a file, and from `targets.c.core_of` for the pipeline's
    program. With `cpu` it is compiled and measured, which takes seconds. Without, it is estimated.

    Raises:
        TooLittleRam: No plan is within `ram`.
        ExportError: It cannot be compiled to C.
    """
    network = lowering.lower(core)
    return fit(network, cpu, ram, examples.made_up(network, 1)).costs
