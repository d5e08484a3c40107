"""What `export_c` returns."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any

from keras_l0._utils.files import PathLike
from keras_l0._utils.tables import Table, Tabular, Value
from keras_l0.agreement.outputs import Agreement
from keras_l0.c import Compiled, refusals
from keras_l0.c.breakdown import LayerCost
from keras_l0.export.tflite_report import EndReport, judgement


@dataclass(frozen=True, repr=False)
class CReport(Tabular):
    """Written C source, and what it costs. It prints as a table.

    Attributes:
        path: The source.
        header: The header beside it.
        flash_bytes: Weights and code, with what they need from the C library. Without `cpu`, the
            code's share is an estimate for a Cortex-M4.
        ram_bytes: The arena and the stack, without the caller's inputs and outputs.
        arena_bytes: The arena alone.
        stack_bytes: The stack alone. Without `cpu`, it is an ample allowance.
        instructions: Those of one run on the emulated `cpu`, or None without it.
        cycles: An estimate from those instructions, for an M4 or an M0+ with no wait states.
        cpu: The emulated core.
        loops: Which variant of the kernels that core gets, in words.
        compiler: The compiler that the figures are from, or None without `cpu`.
        layers: The same figures for each layer.
        is_exact: Whether the C was run, and gave TFLite Micro's outputs byte for byte.
        inputs: The shape and the type of each input, and the scale and zero point of an integer one.
        outputs: The same for each output.
        agreement: For a Keras model, how well each output does the model's job.
        layer_errors: For a Keras model, the error that quantizing adds in each layer.
        notes: What was run, and what was not and why.
    """

    path: str
    header: str
    flash_bytes: int
    ram_bytes: int
    arena_bytes: int
    stack_bytes: int
    instructions: int | None
    cycles: int | None
    cpu: str | None
    loops: str | None
    compiler: str | None
    layers: list[LayerCost]
    is_exact: bool
    inputs: list[EndReport]
    outputs: list[EndReport]
    agreement: dict[str, Agreement]
    layer_errors: dict[str, float]
    notes: list[str]

    @classmethod
    def of(
        cls,
        compiled: Compiled,
        path: PathLike,
        header: PathLike,
        is_exact: bool,
        agreement: dict[str, Agreement],
        layer_errors: dict[str, float],
        notes: list[str],
    ) -> "CReport":
        """Estimates of time are left out: only what was counted is shown."""
        costs, cpu, graph = compiled.breakdown, compiled.cpu, compiled.plan.network.program.main
        return cls(
            os.fspath(path),
            os.fspath(header),
            costs.flash_bytes,
            costs.ram_bytes,
            costs.arena_bytes,
            costs.stack_bytes,
            instructions=costs.instructions if cpu else None,
            cycles=costs.cycles if cpu else None,
            cpu=cpu.name if cpu else None,
            loops=cpu.loops if cpu else None,
            compiler=compiled.compiler,
            layers=costs.layers if cpu else [replace(x, instructions=None) for x in costs.layers],
            is_exact=is_exact,
            inputs=list(map(EndReport.of, graph.inputs)),
            outputs=list(map(EndReport.of, graph.outputs)),
            agreement=agreement,
            layer_errors=layer_errors,
            notes=[*_on_wide_layers(compiled), *notes],
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON."""
        return asdict(self)

    def _time(self) -> str:
        if self.instructions is None:
            return (
                "Not run on an emulated core, so instructions are not counted, and the code's size "
                "and the stack are estimates. Name a `cpu` to measure them."
            )
        cycles = f", or an estimated {self.cycles:,} cycles" if self.cycles else ""
        return (
            f"On an emulated {self.cpu}, with {self.compiler} and {self.loops}: "
            f"{self.instructions:,} instructions{cycles}. "
            "Instructions are not cycles, and this has not run on a board."
        )

    def table(self) -> Table:
        rows: list[tuple[Value, ...]] = [
            (x.name, x.kind, x.weights, x.nonzero, x.flash_bytes, x.ram_bytes, x.instructions)
            for x in self.layers
        ]
        code = self.flash_bytes - sum(x.flash_bytes for x in self.layers)
        calls = self.instructions and self.instructions - sum(
            x.instructions or 0 for x in self.layers
        )
        weights, nonzero = (
            sum(getattr(x, key) for x in self.layers) for key in ("weights", "nonzero")
        )
        rows.append(("Code and stack", "", "", "", code, self.stack_bytes, calls))
        rows.append(
            ("Total", "", weights, nonzero, self.flash_bytes, self.ram_bytes, self.instructions)
        )
        notes = [
            f"{self.path} and {self.header}: {self.flash_bytes:,} bytes of flash, and "
            f"{self.ram_bytes:,} of RAM, of which the arena takes {self.arena_bytes:,}",
            self._time(),
            *judgement(self.agreement, self.layer_errors),
            *(f"Input {end}" for end in self.inputs),
            *(f"Output {end}" for end in self.outputs),
            *self.notes,
        ]
        header = ["Layer", "Kernel", "Weights", "Non-zero", "Flash", "RAM", "Instructions"]
        shown = len(header) - (self.instructions is None)
        return Table(header[:shown], [row[:shown] for row in rows], notes)


def _on_wide_layers(compiled: Compiled) -> list[str]:
    """Which layers compute in int16 or in float32, and what they take."""
    costs, notes = compiled.breakdown, []
    for dtype in ("int16", "float32"):
        if not (layers := [x for x in costs.layers if f" in {dtype}" in x.kind]):
            continue
        share = sum(x.instructions or 0 for x in layers) / costs.instructions
        text = (
            f"In {dtype}: {refusals.listed([x.name for x in layers])}. That takes "
            f"{sum(x.flash_bytes for x in layers):,} bytes of weights and tables, and "
            f"{'' if compiled.cpu else 'an estimated '}{share:.0%} of the instructions."
        )
        software = " Float32 is counted as done in software, with its routines in the flash."
        notes.append(text + software * (dtype == "float32"))
    return notes
