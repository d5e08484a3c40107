"""The file for a device that -o names: TFLite or C. Writes it, and runs what was written."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

import keras_l0
from keras_l0._utils.arrays import Batch
from keras_l0._utils.tables import printable
from keras_l0.cli import timing
from keras_l0.export import export_c
from keras_l0.export.verify import c_runner
from keras_l0.model.samples import Samples

FORM = ("target", "quantize", "sparse", "int8_io")
_EXPORT_ONLY = ("keep_float", "c_array", "tolerance")
_FOR_C = ("cpu", "tflite", "tolerance", "quantize", "keep_float")

Figures = dict[str, Any]
"""What is known of one file, by its names in the JSON."""


@dataclass(frozen=True)
class TfliteFile:
    report: Any
    model: keras.Model
    target: str

    FOOTNOTE = "Both files have the same form, and ran in {runtime} on this computer."

    def __str__(self) -> str:
        return f"the file of {self.report.bytes:,} bytes"

    def summary(self) -> list[str]:
        return list(map(printable, self.report.notes))

    def batch_size(self, example: np.ndarray) -> int:
        return Samples(self.model, example, 1).signature.shapes[0][0] or 1

    def run(self, batches: Iterable[Batch]) -> tuple[np.ndarray, Figures]:
        narrowed = ([x.astype(np.float32) if x.dtype.kind == "f" else x] for (x,) in batches)
        run = timing.run(Path(self.report.path).read_bytes(), self.target, narrowed)
        return np.concatenate(run.outputs[0]), {
            "bytes": self.report.bytes,
            "arena_bytes": self.report.arena_bytes,
            "flops": keras_l0.report(self.model).flops,
            "milliseconds": 1000 * run.seconds,
            "runtime": run.runtime,
        }


@dataclass(frozen=True)
class CFile:
    report: Any
    compiled: Any

    FOOTNOTE = "Both were compiled to C, and the metrics are from {runtime} on this computer."

    def __str__(self) -> str:
        return f"the C of {self.report.flash_bytes:,} bytes"

    def summary(self) -> list[str]:
        return [str(self.report), ""]

    def batch_size(self, example: np.ndarray) -> int:
        return self.report.inputs[0].shape[0]

    def run(self, batches: Iterable[Batch]) -> tuple[np.ndarray, Figures]:
        outputs = []
        for some in timing.in_parts(batches):
            found, runtime = c_runner.run(self.compiled, some)
            outputs += list(found[0])
        names = ("flash_bytes", "ram_bytes", "instructions", "cycles", "cpu")
        figures = {name: getattr(self.report, name) for name in names}
        return np.concatenate(outputs), figures | {"runtime": runtime}


DeviceFile = TfliteFile | CFile


def is_c(path: str | Path) -> bool:
    return Path(path).suffix.lower() in export_c.SUFFIXES


def write(args: Namespace, source: keras.Model | str, samples: Any) -> DeviceFile:
    """Only C can have the path of a .tflite file for its `source`."""
    if is_c(args.output):
        options = {name: getattr(args, name) for name in _FOR_C}
        options |= {
            name: getattr(args, f"max_{name}") for name in ("ram", "instructions", "cycles")
        }
        written = export_c.write(source, args.output, samples=samples, **options)
        return CFile(written.report, written.compiled)
    options = {name: getattr(args, name) for name in (*FORM, *_EXPORT_ONLY)}
    report = keras_l0.export_tflite(source, args.output, samples=samples, **options)
    return TfliteFile(report, source, args.target)
