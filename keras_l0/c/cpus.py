"""The processors that the C can be measured on and planned for. The C itself serves any."""

import csv
from dataclasses import dataclass
from importlib import resources

from keras_l0.c import thumb
from keras_l0.c.work import Prices


@dataclass(frozen=True)
class Cpu:
    """A processor.

    Attributes:
        gcc_flags: What gcc needs to build for it.
        zig_flags: The same for zig's clang.
        emulated: The name of Unicorn's model of it.
        loops: Which variant of the kernels its compiler's macros choose, in words.
        instructions: The prices of operations, in instructions.
        timing: Its rules for cycles. None if it has a cache or issues two instructions at once.
    """

    name: str
    gcc_flags: tuple[str, ...]
    zig_flags: tuple[str, ...]
    emulated: str
    loops: str
    instructions: Prices
    timing: thumb.Timing | None = None


def _prices(column: str) -> Prices:
    lines = (resources.files(__package__) / "prices.csv").read_text("ascii").splitlines()
    return Prices({row["operation"]: float(row[column]) for row in csv.DictReader(lines)})


def _cortex(name: str, emulated: str, loops: str, timing: thumb.Timing | None = None) -> Cpu:
    return Cpu(
        name,
        gcc_flags=("-mthumb", f"-mcpu={name}"),
        zig_flags=("-target", "thumb-freestanding-eabi", f"-mcpu={name.replace('-', '_')}"),
        emulated=f"UC_CPU_ARM_CORTEX_{emulated}",
        loops=loops,
        instructions=_prices("cortex-m4 instructions"),
        timing=timing,
    )


CPUS = {
    cpu.name: cpu
    for cpu in (
        _cortex("cortex-m0plus", "M0", "assembly for the M0+", thumb.M0_PLUS),
        _cortex("cortex-m4", "M4", "DSP instructions", thumb.M4),
        _cortex("cortex-m7", "M7", "DSP instructions"),
        _cortex("cortex-m33", "M33", "DSP instructions"),
    )
}
USUAL = CPUS["cortex-m4"]
"""What is planned for and estimated when no processor is named."""
