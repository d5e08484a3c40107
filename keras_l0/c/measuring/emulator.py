"""Runs a built model on an emulated Cortex-M, and counts its instructions and its stack."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.c import thumb
from keras_l0.c.cpus import Cpu
from keras_l0.c.measuring import elf, end_values
from keras_l0.c.planning.arena import Plan
from keras_l0.c.writing import header, step_functions
from keras_l0.errors import ExportError

_RAM, _STACK_BYTES, _RETURN = 0x20000000, 0x4000, 0x100
_PAINT, _GUARD = b"\xa5", 64


@dataclass(frozen=True)
class Measurement:
    """One build on one processor. The counts are those of the first example.

    Attributes:
        outputs: A matrix for each output, with a row for each example.
        steps: The instructions of each step.
        cycles: An estimate from the instructions, for the cores that allow one.
    """

    outputs: list[np.ndarray]
    flash_bytes: int
    stack_bytes: int
    instructions: int
    steps: list[int]
    cycles: int | None


def _pages(size: int) -> int:
    return -(-size // 0x1000) * 0x1000


class _Machine:
    """Flash, and RAM with the stack, the ends, the arena and any state, set apart by guards."""

    def __init__(self, image: elf.Image, plan: Plan, cpu: Cpu) -> None:
        import unicorn
        from unicorn import arm_const

        self.image, self.arm = image, arm_const
        # In its mode for M-class cores, Unicorn ignores the model and runs any instruction.
        self.core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        self.core.ctl_set_cpu_model(getattr(arm_const, cpu.emulated))
        flash = _pages(image.start + len(image.content))
        self.core.mem_map(0, flash, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        self.core.mem_write(image.start, image.content)
        self.sizes = [*end_values.row_bytes(plan.network), plan.arena_bytes]
        self.sizes += [plan.state_bytes] * bool(plan.network.state)
        self.ends, self.state = len(plan.network.ends), b""
        self.entry = image.functions[header.entry("model", plan.network)]
        spans = (-(-size // 8) * 8 + _GUARD for size in self.sizes)
        *self.places, self.end = itertools.accumulate(spans, initial=_RAM + _STACK_BYTES + _GUARD)
        self.core.mem_map(
            _RAM, _pages(self.end - _RAM), unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
        )
        self.stack = _RAM + _STACK_BYTES - 8 * len(self.places)

    def run(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
        """The outputs' bytes for one example, and the bytes of stack that were written."""
        core, arm = self.core, self.arm
        core.mem_write(_RAM, _PAINT * (self.end - _RAM))
        for place, values in zip(self.places, inputs, strict=False):
            core.mem_write(place, values.tobytes())
        if self.state:
            core.mem_write(self.places[-1], self.state)
        for register, place in enumerate(self.places[:4]):
            core.reg_write(arm.UC_ARM_REG_R0 + register, place)
        core.mem_write(self.stack, np.array(self.places[4:], "<u4").tobytes())
        core.reg_write(arm.UC_ARM_REG_SP, self.stack)
        core.reg_write(arm.UC_ARM_REG_LR, _RETURN | 1)
        core.emu_start(self.entry | 1, _RETURN)
        for place, size in zip(self.places, self.sizes, strict=True):
            if core.mem_read(place - _GUARD, _GUARD) + core.mem_read(place + size, _GUARD) != (
                2 * _GUARD * _PAINT
            ):
                raise ExportError("The C wrote outside its memory. Please report this as a bug.")
        ends = list(zip(self.places, self.sizes, strict=True))[len(inputs) : self.ends]
        self.state = bytes(core.mem_read(self.places[-1], len(self.state))) if self.state else b""
        written = len(core.mem_read(_RAM, self.stack - _RAM).lstrip(_PAINT))
        outputs = b"".join(core.mem_read(*end) for end in ends)
        return np.frombuffer(outputs, np.int8), -(-written // 4) * 4


class _Tally:
    """Counts how often each block of code follows each other one, anew at each call of a step."""

    def __init__(self, machine: _Machine) -> None:
        names = machine.image.functions.items()
        entries = {address for name, address in names if step_functions.PREFIX in name}
        self.steps: list[Counter[tuple[int, int, bool]]] = [Counter()]
        self.lowest = machine.stack
        counts, expected = self.steps[0], 0

        def on_block(core: Any, address: int, size: int, _: Any) -> None:
            nonlocal counts, expected
            if address in entries:
                self.steps.append(counts := Counter())
            key = address, size, address != expected
            if key not in counts:  # A frame may be deeper than what is written in it.
                self.lowest = min(self.lowest, core.reg_read(machine.arm.UC_ARM_REG_SP))
            counts[key] += 1
            expected = address + size

        self.on_block = on_block

    def totals(self, image: elf.Image, cpu: Cpu) -> tuple[list[int], int]:
        """The instructions before the first step and in each call of one, and the cycles of all."""
        instructions, cycles, timing = [], 0, cpu.timing or thumb.M4
        for counts in self.steps:
            instructions.append(0)
            for (address, size, jumped), times in counts.items():
                at = address - image.start
                count, time = thumb.cost(image.content[at : at + size], timing)
                instructions[-1] += times * count
                cycles += times * (time + jumped * timing.taken_branch)
        return instructions, cycles


def _initial_state(plan: Plan) -> bytes:
    state = bytearray(plan.state_bytes)
    for buffer, at in plan.state_offsets.items():
        state[at : at + buffer.nbytes] = np.asarray(buffer.initial).tobytes()
    return bytes(state)


def measure(program: bytes, plan: Plan, cpu: Cpu, inputs: Sequence[np.ndarray]) -> Measurement:
    """Runs an ELF file of `toolchain.build_for` on each row of the inputs."""
    import unicorn

    image = elf.read(program)
    counted, plain = _Machine(image, plan, cpu), _Machine(image, plan, cpu)
    tally = _Tally(counted)
    counted.core.hook_add(unicorn.UC_HOOK_BLOCK, tally.on_block)
    try:
        first, *others = zip(*inputs, strict=True)
        counted.state = _initial_state(plan)
        runs = [counted.run(first)]
        plain.state = counted.state
        runs += map(plain.run, others)
    except unicorn.UcError as error:
        message = f"The C failed on the emulated {cpu.name}: {error}. Please report this as a bug."
        raise ExportError(message) from None
    instructions, cycles = tally.totals(image, cpu)
    steps = np.bincount(plan.order, instructions[1:]).astype(int).tolist()
    return Measurement(
        outputs=end_values.outputs_in(plan.network, np.stack([outputs for outputs, _ in runs])),
        flash_bytes=len(image.content),
        stack_bytes=max(counted.stack - tally.lowest, *(written for _, written in runs)),
        instructions=sum(instructions),
        steps=steps,
        cycles=cycles if cpu.timing else None,
    )
