"""The flash, the RAM and the instructions that a plan takes, by layer: estimated, or measured."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from keras_l0.c import emitter, kernel_files
from keras_l0.c.emulator import Measurement
from keras_l0.c.memory import Plan
from keras_l0.c.steps import CHANCES, Network

_CALL_BYTES = 32
"""The code of a step's function and of its call."""
_FLOAT_BYTES, _FLOAT_STACK = 1400, 80
"""The routines for float32 that a compiler links where no FPU is used, and their callers."""
_FLOAT_INSTRUCTIONS = {"input": 290, "output": 75, "+": 70, "*": 55, "/": 150, ">": 50, "<": 50}
_FLOAT_INSTRUCTIONS[CHANCES], _CHANCES_BYTES = 2300, 600


@dataclass(frozen=True)
class LayerCost:
    """One layer's share.

    Attributes:
        kind: What it computes, and how its weights are stored.
        flash_bytes: Its weights, scales and tables, without the kernels that layers share.
        ram_bytes: The bytes of the arena that are in use while it runs.
    """

    name: str
    kind: str
    weights: int
    nonzero: int
    flash_bytes: int
    ram_bytes: int
    instructions: int | None


@dataclass(frozen=True)
class Detail:
    """A model's totals. Estimates are for a Cortex-M4 and gcc at -O2, and their stack is ample.

    A model's only coded dense layer is up to a third faster than estimated, as gcc then folds its
    tables into the kernel.
    """

    layers: list[LayerCost]
    flash_bytes: int
    arena_bytes: int
    stack_bytes: int
    instructions: int
    cycles: int | None = None

    @property
    def ram_bytes(self) -> int:
        return self.arena_bytes + self.stack_bytes


def _layers(plan: Plan, instructions: Sequence[float]) -> list[LayerCost]:
    """A layer that takes several steps gets one entry."""
    found, steps = [], plan.network.steps
    for name, group in itertools.groupby(range(len(steps)), lambda at: steps[at].layer):
        indices = list(group)
        counts = [steps[at].weights or (0, 0) for at in indices]
        found.append(
            LayerCost(
                name,
                "; ".join(dict.fromkeys(plan.ways[at].kind or steps[at].kind for at in indices)),
                sum(weights for weights, _ in counts),
                sum(nonzero for _, nonzero in counts),
                sum(plan.ways[at].constant_bytes for at in indices),
                max(plan.in_use[at] for at in indices),
                round(sum(instructions[at] for at in indices)),
            )
        )
    return found


def ample_stack(plan: Plan) -> int:
    """No less than any tested compiler takes at -O2, on any of the processors."""
    loops = max(sum(x > 1 for x in call.loops) for way in plan.ways for call in way.calls)
    pointers = len(plan.network.inputs) + len(plan.network.outputs)
    floats = _FLOAT_STACK * plan.network.is_scaled
    return kernel_files.stack_bytes(emitter.kernels_of(plan)) + 16 * loops + 8 * pointers + floats


def _of_floats(network: Network) -> tuple[int, int]:
    """The flash and the instructions that the function on floats adds, if it must be called."""
    if not network.is_scaled:
        return 0, 0
    flash, instructions = _FLOAT_BYTES, 0
    for role, ends in (("input", network.inputs), ("output", network.outputs)):
        for end in (end for end in ends if end.is_float):
            steps = end.scaling or ()
            flash += sum(_CHANCES_BYTES if x == CHANCES else 12 + y.nbytes for x, y in steps)
            each = sum(_FLOAT_INSTRUCTIONS[x] for x in (role, *(symbol for symbol, _ in steps)))
            instructions += each * end.buffer.size
    return flash, instructions


def estimated(plan: Plan) -> Detail:
    """Needs no compiler."""
    layers = _layers(plan, [way.instructions for way in plan.ways])
    code = kernel_files.code_bytes(emitter.kernels_of(plan), plan.macros)
    code += _CALL_BYTES * sum(len(way.calls) for way in plan.ways)
    flash, instructions = _of_floats(plan.network)
    flash += code + sum(layer.flash_bytes for layer in layers)
    instructions += round(plan.instructions)
    return Detail(layers, flash, plan.arena_bytes, ample_stack(plan), instructions)


def measured(plan: Plan, run: Measurement) -> Detail:
    layers = _layers(plan, run.steps)
    return Detail(
        layers, run.flash_bytes, plan.arena_bytes, run.stack_bytes, run.instructions, run.cycles
    )
