"""The flash, the RAM and the instructions that a plan takes, by layer: estimated, or measured."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from keras_l0.c import kernel_files
from keras_l0.c.cpus import Cpu
from keras_l0.c.measuring.emulator import Measurement
from keras_l0.c.planning.arena import Plan
from keras_l0.c.steps import SOFTMAX, Network
from keras_l0.c.work import Work, total
from keras_l0.costs import Costs

_CALL_BYTES = 32
"""The code of a step's function and of its call."""
_FLOAT_BYTES, _FLOAT_STACK = 1400, 80
"""The routines for float32 that a compiler links where no FPU is used, and their callers."""
_SOFTMAX_BYTES = 600
_FLOAT_OPERATIONS = {"+": "add", "*": "multiply", "/": "divide", ">": "compare", "<": "compare"}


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
class Breakdown:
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
    state_bytes: int = 0

    @property
    def ram_bytes(self) -> int:
        return self.arena_bytes + self.stack_bytes + self.state_bytes

    @property
    def costs(self) -> Costs:
        busiest = {
            "ram": max(self.layers, key=lambda x: x.ram_bytes).name,
            "instructions": max(self.layers, key=lambda x: x.instructions or 0).name,
        }
        return Costs(self.flash_bytes, self.ram_bytes, self.instructions, busiest)


def estimated(plan: Plan, cpu: Cpu) -> Breakdown:
    """Needs no compiler."""
    layers = _layers(plan, [cpu.instructions.of(way.work) for way in plan.ways])
    code = kernel_files.code_bytes(plan.kernels, plan.macros)
    code += _CALL_BYTES * sum(len(way.calls) for way in plan.ways)
    float_bytes, float_work = _of_floats(plan.network)
    return Breakdown(
        layers,
        code + float_bytes + sum(layer.flash_bytes for layer in layers),
        plan.arena_bytes,
        ample_stack(plan),
        round(plan.time(cpu.instructions) + cpu.instructions.of(float_work)),
        state_bytes=plan.state_bytes,
    )


def measured(plan: Plan, run: Measurement) -> Breakdown:
    sizes = run.flash_bytes, plan.arena_bytes, run.stack_bytes
    layers = _layers(plan, run.steps)
    return Breakdown(layers, *sizes, run.instructions, run.cycles, plan.state_bytes)


def ample_stack(plan: Plan) -> int:
    """No less than any tested compiler takes at -O2, on any of the processors."""
    loops = max(sum(x > 1 for x in call.loops) for way in plan.ways for call in way.calls)
    pointers, floats = len(plan.network.ends), _FLOAT_STACK * plan.network.is_scaled
    return kernel_files.stack_bytes(plan.kernels) + 16 * loops + 8 * pointers + floats


def _layers(plan: Plan, instructions: Sequence[float]) -> list[LayerCost]:
    """A layer that takes several steps gets one entry."""
    found, steps = [], plan.network.steps
    for name, group in itertools.groupby(range(len(steps)), lambda at: steps[at].layer):
        indices = list(group)
        weights = [x for at in indices if (x := steps[at].weights)]
        found.append(
            LayerCost(
                name,
                "; ".join(dict.fromkeys(plan.ways[at].kind or steps[at].kind for at in indices)),
                sum(x.count for x in weights),
                sum(x.nonzero for x in weights),
                sum(plan.ways[at].constant_bytes for at in indices),
                max(plan.in_use[at] for at in indices),
                round(sum(instructions[at] for at in indices)),
            )
        )
    return found


def _of_floats(network: Network) -> tuple[int, Work]:
    """The flash and the work that the function on floats adds, if it must be called."""
    if not network.is_scaled:
        return 0, {}
    flash, works = _FLOAT_BYTES, []
    for conversion, ends in (("quantize", network.inputs), ("dequantize", network.outputs)):
        for end in (end for end in ends if end.is_float):
            names = [conversion]
            for symbol, values in end.scaling or ():
                flash += _SOFTMAX_BYTES if symbol == SOFTMAX else 12 + values.nbytes
                names.append("softmax" if symbol == SOFTMAX else _FLOAT_OPERATIONS[symbol])
            works += [{f"float_{name}": end.buffer.size} for name in names]
    return flash, total(*works)
