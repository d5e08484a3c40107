"""Runs a built model on an emulated core, and counts its instructions, cycles and stack."""

import functools
import importlib
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
        instructions: Those of each step, and last those before the first step.
        cycles: The same for an estimate from the instructions, on the cores that allow one.
    """

    outputs: list[np.ndarray]
    flash_bytes: int
    stack_bytes: int
    instructions: list[int]
    cycles: list[int] | None


def _pages(size: int) -> int:
    return -(-size // 0x1000) * 0x1000


class _Machine:
    """Flash, and RAM with the stack, the ends, the arena and any state, set apart by guards."""

    def __init__(self, image: elf.Image, plan: Plan, cpu: Cpu) -> None:
        import unicorn

        self.image, self.family = image, (family := cpu.architecture)
        self._names = importlib.import_module(f"unicorn.{family.name.lower()}_const")
        kind = (
            getattr(unicorn, f"UC_ARCH_{family.name}"),
            getattr(unicorn, f"UC_MODE_{family.mode}"),
        )
        self.core = unicorn.Uc(*kind)
        self.core.ctl_set_cpu_model(getattr(self._names, f"UC_CPU_{cpu.emulated}"))
        self.stack_pointer = self._register(family.stack_pointer)
        flash = _pages(image.start + len(image.content))
        self.core.mem_map(0, flash, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        self.core.mem_write(image.start, image.content)
        self.sizes = [*end_values.row_bytes(plan.network), plan.arena_bytes]
        self.sizes += [plan.state_bytes] * bool(plan.network.state)
        self.ends, self.state = len(plan.network.ends), b""
        self.entry = image.functions[header.entry("model", plan.network)]
        spans = (-(-size // 8) * 8 + _GUARD for size in self.sizes)
        pointers = 16 * len(self.sizes)  # Both the caller and the callee may keep them there.
        self.stack = _RAM + _STACK_BYTES + pointers
        *self.places, self.end = itertools.accumulate(spans, initial=self.stack + pointers + _GUARD)
        self.core.mem_map(
            _RAM, _pages(self.end - _RAM), unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
        )

    def run(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
        """The outputs' bytes for one example, and the bytes of stack that were written."""
        core, family = self.core, self.family
        core.mem_write(_RAM, _PAINT * (self.end - _RAM))
        for place, values in zip(self.places, inputs, strict=False):
            core.mem_write(place, values.tobytes())
        if self.state:
            core.mem_write(self.places[-1], self.state)
        for name, place in zip(family.arguments, self.places, strict=False):
            core.reg_write(self._register(name), place)
        core.mem_write(self.stack, np.array(self.places[len(family.arguments) :], "<u4").tobytes())
        core.reg_write(self.stack_pointer, self.stack)
        core.reg_write(self._register(family.return_address), _RETURN + family.code_mark)
        core.emu_start(self.entry + family.code_mark, _RETURN)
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

    def _register(self, name: str) -> int:
        return int(getattr(self._names, f"UC_{self.family.name}_REG_{name}"))


class _Tally:
    """Counts how often each block of code follows each other one, anew at each call of a step."""

    def __init__(self, machine: _Machine) -> None:
        names = machine.image.functions.items()
        entries = {address for name, address in names if step_functions.PREFIX in name}
        self.steps: list[Counter[tuple[int, int, bool]]] = [Counter()]
        self._image, self.lowest = machine.image, machine.stack
        counts, expected = self.steps[0], 0

        def on_block(core: Any, address: int, size: int, _: Any) -> None:
            nonlocal counts, expected
            if address in entries:
                self.steps.append(counts := Counter())
            key = address, size, address != expected
            if key not in counts:  # A frame may be deeper than what is written in it.
                self.lowest = min(self.lowest, core.reg_read(machine.stack_pointer))
            counts[key] += 1
            expected = address + size

        self.on_block = on_block

    def totals(self, plan: Plan, cost: Callable[[bytes], int], taken_branch: int) -> list[int]:
        """For each step, and last for what comes before the first."""
        found, of_block = [0] * (len(plan.ways) + 1), functools.cache(cost)
        for index, counts in zip([-1, *plan.order], self.steps, strict=True):
            for (address, size, jumped), times in counts.items():
                at = address - self._image.start
                each = of_block(self._image.content[at : at + size]) + jumped * taken_branch
                found[index] += times * each
        return found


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
    rules = cpu.timing
    return Measurement(
        outputs=end_values.outputs_in(plan.network, np.stack([outputs for outputs, _ in runs])),
        flash_bytes=len(image.content),
        stack_bytes=max(counted.stack - tally.lowest, *(written for _, written in runs)),
        instructions=tally.totals(plan, cpu.architecture.count, 0),
        cycles=tally.totals(plan, rules.cycles, rules.taken_branch) if rules else None,
    )
