"""The processors that the C can be measured on and planned for. The C itself serves any."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources

from keras_l0.c import timing
from keras_l0.c.work import Prices


@dataclass(frozen=True)
class Architecture:
    """What the emulator must know of a family of processors. The strings are Unicorn's names.

    Attributes:
        arguments: The registers that a function gets its first arguments in.
        code_mark: What is added to the address of code in a pointer to it.
        count: Counts the instructions in machine code.
    """

    name: str
    mode: str
    arguments: tuple[str, ...]
    stack_pointer: str
    return_address: str
    code_mark: int
    count: Callable[[bytes], int]


# In its mode for M-class cores, Unicorn ignores the model and runs any instruction.
_ARM = Architecture(
    "ARM", "THUMB", ("R0", "R1", "R2", "R3"), "SP", "LR", 1, timing.thumb_instructions
)
_RISC_V = Architecture(
    "RISCV", "RISCV32", tuple(f"A{x}" for x in range(8)), "SP", "RA", 0, timing.riscv_instructions
)


@dataclass(frozen=True)
class Cpu:
    """A processor.

    Attributes:
        emulated: The name of Unicorn's model of it.
        gcc_flags: What arm-none-eabi-gcc needs to build for it. None if it cannot.
        zig_flags: The same for zig's clang.
        loops: Which variant of the kernels its compiler's macros choose, in words.
        priced_as: The processor whose columns of `prices.csv` it takes.
        timing: Its rules for cycles. None if it has a cache or issues two instructions at once, or
            if it is only an instruction set.
    """

    name: str
    architecture: Architecture
    emulated: str
    gcc_flags: tuple[str, ...] | None
    zig_flags: tuple[str, ...]
    loops: str
    priced_as: str
    timing: timing.Timing | None

    @property
    def instructions(self) -> Prices:
        return _PRICES[f"{self.priced_as} instructions"]

    @property
    def time(self) -> Prices:
        """What plans minimize: cycles, if its prices have them, and else instructions."""
        return _PRICES.get(f"{self.priced_as} cycles", self.instructions)


def _read_prices() -> dict[str, Prices]:
    lines = (resources.files(__package__) / "prices.csv").read_text("ascii").splitlines()
    rows = {row.pop("operation"): row for row in csv.DictReader(lines)}
    columns = lines[0].split(",")[1:]
    return {x: Prices({name: float(row[x]) for name, row in rows.items()}) for x in columns}


def _cortex(model: str, loops: str, rules: timing.Timing | None, priced_as: str = "") -> Cpu:
    name = f"cortex-{model}"
    emulated = f"ARM_CORTEX_{model.removesuffix('plus').upper()}"
    zig_flags = "-target", "thumb-freestanding-eabi", f"-mcpu=cortex_{model}"
    gcc_flags = "-mthumb", f"-mcpu={name}"
    return Cpu(name, _ARM, emulated, gcc_flags, zig_flags, loops, priced_as or name, rules)


_PRICES = _read_prices()
_DSP, _PLAIN = "DSP instructions", "plain C"
_RV32_FLAGS = "-target", "riscv32-freestanding-none", "-mcpu=generic_rv32+m+c"
CPUS = {
    cpu.name: cpu
    for cpu in (
        _cortex("m0plus", "assembly for the M0+", timing.M0_PLUS),
        _cortex("m3", _PLAIN, timing.M3),
        _cortex("m4", _DSP, timing.M4),
        _cortex("m7", _DSP, None, priced_as="cortex-m4"),
        _cortex("m33", _DSP, None, priced_as="cortex-m4"),
        Cpu("rv32imc", _RISC_V, "RISCV32_SIFIVE_E31", None, _RV32_FLAGS, _PLAIN, "rv32imc", None),
    )
}
USUAL = CPUS["cortex-m4"]
"""What is planned for and estimated when no processor is named."""
