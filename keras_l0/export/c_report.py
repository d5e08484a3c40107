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

_SWEEPS = "The layers of a sweep run together, a few rows at a time, which saves RAM."


@dataclass(frozen=True, repr=False)
class CReport(Tabular):
    """Written C source, and what it costs. It prints as a table.

    Attributes:
        path: The source.
        header: The header beside it.
        flash_bytes: Weights and code, with what they need from the C library. Without `cpu`, the
            code's share is an estimate for a Cortex-M4.
        ram_bytes: The arena, the stack and any state, without the caller's inputs and outputs.
        arena_bytes: The arena alone.
        stack_bytes: The stack alone. Without `cpu`, it is an ample allowance.
        instructions: Those of one run on the emulated `cpu`, or None without it.
        cycles: An estimate from those instructions, for an M0+, M3 or M4 with no wait states.
        cpu: The emulated core.
        loops: Which variant of the kernels that core gets, in words.
        compiler: The compiler that the figures are from, or None without `cpu`.
        layers: The same figures for each layer, and which layers run together.
        is_exact: Whether the C was run, and gave TFLite Micro's outputs byte for byte.
        inputs: The shape and the type of each input, and any scale and zero point.
        outputs: The same for each output.
        agreement: If export quantized the model, how well each output does the model's job.
        layer_errors: The error that this quantizing adds in each layer.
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
            layers=costs.layers
            if cpu
            else [replace(x, instructions=None, cycles=None) for x in costs.layers],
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
        counted = f"{self.instructions:,} instructions"
        if self.cycles:
            milliseconds = f"{self.cycles / 1e5:,.{0 if self.cycles >= 1e7 else 2}f} ms at 100 MHz"
            counted = f"an estimated {self.cycles:,} cycles, or {milliseconds}, from {counted}"
        caveat = "Wait states would add to that" if self.cycles else "Instructions are not cycles"
        return (
            f"On an emulated {self.cpu}, with {self.compiler} and {self.loops}: {counted}. "
            f"{caveat}, and this has not run on a board."
        )

    def table(self) -> Table:
        totals = {"Flash": self.flash_bytes, "RAM": self.ram_bytes}
        times = {"Cycles": self.cycles, "Instructions": self.instructions}
        totals |= {title: count for title, count in times.items() if count is not None}
        fields = {"Flash": "flash_bytes", "RAM": "ram_bytes"}
        columns: dict[str, list[Value]] = {
            "Layer": [*(x.name for x in self.layers), "Code and stack", "Total"],
            "Kernel": [*(x.kind for x in self.layers), "", ""],
        }
        if has_sweeps := any(x.sweep for x in self.layers):
            columns["Sweep"] = [*(x.sweep or "" for x in self.layers), "", ""]
        for title, field in (("Weights", "weights"), ("Non-zero", "nonzero")):
            counts = [getattr(x, field) for x in self.layers]
            columns[title] = [*counts, "", sum(counts)]
        for title, total in totals.items():
            counts = [getattr(x, fields.get(title, title.lower())) for x in self.layers]
            rest = self.stack_bytes if title == "RAM" else total - sum(counts)
            columns[title] = [*counts, rest, total]
        notes = [
            self._time(),
            f"{self.path} and {self.header}: {self.flash_bytes:,} bytes of flash, and "
            f"{self.ram_bytes:,} of RAM, of which the arena takes {self.arena_bytes:,}",
            *[_SWEEPS] * has_sweeps,
            *judgement(self.agreement, self.layer_errors),
            *(f"Input {end}" for end in self.inputs),
            *(f"Output {end}" for end in self.outputs),
            *self.notes,
        ]
        return Table(list(columns), list(zip(*columns.values(), strict=True)), notes)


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
