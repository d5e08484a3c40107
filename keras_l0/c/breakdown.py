"""The flash, the RAM and the time that a plan takes, by layer: estimated, or measured."""

import itertools
from dataclasses import dataclass

from keras_l0.c import kernel_files
from keras_l0.c.cpus import Cpu
from keras_l0.c.measuring.emulator import Measurement
from keras_l0.c.network import SOFTMAX
from keras_l0.c.planning.arena import Plan
from keras_l0.c.work import Work, total
from keras_l0.costs import Costs

_FLOAT_BYTES, _CALLERS_BYTES, _FLOAT_STACK = 1400, 200, 80
"""The routines for float32 that a compiler links where no FPU is used, and their callers."""
_SOFTMAX_BYTES, _SWEEP_STACK = 600, 32
_FLOAT_OPERATIONS = {"+": "add", "*": "multiply", "/": "divide", ">": "compare", "<": "compare"}


@dataclass(frozen=True)
class LayerCost:
    """One layer's share.

    Attributes:
        kind: What it computes, and how its weights are stored.
        flash_bytes: Its weights, scales and tables, without the kernels that layers share.
        ram_bytes: The bytes of the arena that are in use while it runs.
        sweep: Layers with the same number here run together, a few rows at a time.
    """

    name: str
    kind: str
    weights: int
    nonzero: int
    flash_bytes: int
    ram_bytes: int
    instructions: int | None
    cycles: int | None
    sweep: int | None


@dataclass(frozen=True)
class Breakdown:
    """A model's totals. Estimates of flash are for a Cortex-M4, and those of the stack are ample.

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
        fields = {"ram": "ram_bytes", "instructions": "instructions", "cycles": "cycles"}
        busiest = {resource: self.busiest(field).name for resource, field in fields.items()}
        return Costs(self.flash_bytes, self.ram_bytes, self.instructions, busiest, self.cycles)

    def busiest(self, field: str) -> LayerCost:
        return max(self.layers, key=lambda layer: getattr(layer, field) or 0)


def estimated(plan: Plan, cpu: Cpu) -> Breakdown:
    """Needs no compiler."""
    float_bytes, float_work = _of_floats(plan)
    instructions, cycles = (
        [round(prices.of(work)) for work in (*plan.works, float_work)]
        for prices in (cpu.instructions, cpu.time)
    )
    flash = plan.flash_bytes + float_bytes
    return _breakdown(plan, flash, ample_stack(plan), instructions, cycles if cpu.timing else None)


def measured(plan: Plan, run: Measurement) -> Breakdown:
    return _breakdown(plan, run.flash_bytes, run.stack_bytes, run.instructions, run.cycles)


def ample_stack(plan: Plan) -> int:
    """No less than any tested compiler takes at -O2, on any of the processors."""
    loops = max(sum(x > 1 for x in call.loops) for way in plan.ways for call in way.calls)
    pointers, floats = len(plan.network.ends), _FLOAT_STACK * plan.network.is_scaled
    return (
        kernel_files.stack_bytes(plan.kernels)
        + 16 * loops
        + 8 * pointers
        + floats
        + _SWEEP_STACK * bool(plan.sweeps)
    )


def _breakdown(
    plan: Plan, flash: int, stack: int, instructions: list[int], cycles: list[int] | None
) -> Breakdown:
    """The times are those of each step, and last what is outside the steps."""
    layers, steps = [], plan.network.steps
    for name, group in itertools.groupby(range(len(steps)), lambda at: steps[at].layer):
        indices = list(group)  # A layer that takes several steps gets one entry.
        weights = [x for at in indices if (x := steps[at].weights)]
        sweeps = (plan.sweeps.index(x) + 1 for x in map(plan.sweep_at, indices) if x)
        layers.append(
            LayerCost(
                name,
                "; ".join(dict.fromkeys(plan.ways[at].kind or steps[at].kind for at in indices)),
                sum(x.count for x in weights),
                sum(x.nonzero for x in weights),
                sum(plan.constant_bytes[at] for at in indices),
                max(plan.in_use[at] for at in indices),
                sum(instructions[at] for at in indices),
                sum(cycles[at] for at in indices) if cycles else None,
                next(sweeps, None),
            )
        )
    times = sum(instructions), sum(cycles) if cycles else None
    return Breakdown(layers, flash, plan.arena_bytes, stack, *times, plan.state_bytes)


def _of_floats(plan: Plan) -> tuple[int, Work]:
    """The flash and the work that the function on floats adds, if it must be called."""
    if not (network := plan.network).is_scaled:
        return 0, {}
    is_linked = "soft_float" in kernel_files.in_order(plan.kernels)
    flash, works = _CALLERS_BYTES if is_linked else _FLOAT_BYTES, []
    for conversion, ends in (("quantize", network.inputs), ("dequantize", network.outputs)):
        for end in (end for end in ends if end.is_staged):
            names = [conversion]
            for symbol, values in end.scaling or ():
                flash += _SOFTMAX_BYTES if symbol == SOFTMAX else 12 + values.nbytes
                names.append("softmax" if symbol == SOFTMAX else _FLOAT_OPERATIONS[symbol])
            works += [{f"float_{name}": end.buffer.size} for name in names]
    return flash, total(*works)
