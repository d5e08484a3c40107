"""Exports a model for `compress -o FILE.tflite`, and measures the real file on held-out data."""

import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

import keras_l0
from keras_l0._utils.tables import Table, Value
from keras_l0.cli import timing
from keras_l0.cli.data import Data
from keras_l0.export.tflite_report import ExportReport
from keras_l0.model import internals
from keras_l0.model.samples import Samples

FORM = ("target", "quantize", "sparse", "int8_io")
_EXPORT_ONLY = ("keep_float", "c_array", "tolerance")


@dataclass(frozen=True)
class Measured:
    """One file. Its `metrics` are on `examples` of the held-out set."""

    bytes: int
    arena_bytes: int | None
    flops: int | None
    milliseconds: float
    runtime: str
    examples: int
    metrics: dict[str, float]


def export(args: Namespace, model: keras.Model, samples: Any) -> ExportReport:
    options = {name: getattr(args, name) for name in (*FORM, *_EXPORT_ONLY)}
    return keras_l0.export_tflite(model, args.output, samples=samples, **options)


def before(args: Namespace, model: keras.Model, sets: Data) -> Measured:
    """The given model in the same form. What does not export fails here, before any training."""
    with tempfile.TemporaryDirectory() as folder:
        # How far the dense file is from Keras shows in its metrics.
        scratch = {"output": Path(folder, "dense.tflite"), "c_array": None, "tolerance": np.inf}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The file's output|.* was never cut")
            report = export(Namespace(**vars(args) | scratch), model, sets.train.inputs())
        return measure(args, model, sets, report)


def measure(args: Namespace, model: keras.Model, sets: Data, report: ExportReport) -> Measured:
    name, split = sets.held_out()
    size = Samples(model, split.first(1)[0], 1).signature.shapes[0][0] or 1
    count = min(len(split), args.examples or len(split)) // size
    if not count:
        raise ValueError(f"The model takes batches of {size}, and the {name} set has fewer.")
    print(f"Running the file of {report.bytes:,} bytes on {count * size:,} {name} examples.")
    targets = []

    def batches() -> Iterator[list[np.ndarray]]:
        for x, y in split.batches(size, count):
            targets.append(y)
            yield [x.astype(np.float32) if x.dtype.kind == "f" else x]

    run = timing.run(Path(report.path).read_bytes(), args.target, batches())
    scores = metrics(model, np.concatenate(run.outputs[0]), np.concatenate(targets))
    flops = keras_l0.report(model).flops
    milliseconds = 1000 * run.seconds
    return Measured(
        report.bytes, report.arena_bytes, flops, milliseconds, run.runtime, count * size, scores
    )


def metrics(model: keras.Model, outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
    """The model's loss and metrics on these outputs. A classifier without any gets accuracy."""
    given = internals.compile_arguments(keras_l0.strip(model))
    (loss, *_), listed = (
        keras.tree.flatten(given["loss"]),
        [given["metrics"], given["weighted_metrics"]],
    )
    chosen = [x for x in keras.tree.flatten(listed) if x is not None]
    if not chosen and "categorical_crossentropy" in (internals.builtin_loss_name(loss) or ""):
        chosen = ["accuracy"]
    judge = keras.Sequential([keras.Input(outputs.shape[1:]), keras.layers.Identity()])
    judge.compile(loss=loss, metrics=chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = judge.evaluate(outputs, targets, 1024, verbose=0, return_dict=True)
    return {key: float(np.mean(value)) for key, value in found.items()}


def compared(dense: Measured, small: Measured, name: str) -> tuple[str, dict[str, Any]]:
    """The table of before and after, as text and as data."""
    rows: list[list[Value]] = [
        [f"{key} on {small.examples:,} {name} examples", dense.metrics[key], value]
        for key, value in small.metrics.items()
    ]
    rows.append(["Bytes", dense.bytes, small.bytes])
    if small.arena_bytes:
        rows.append(["Arena, bytes", dense.arena_bytes, small.arena_bytes])
    rows.append(["FLOPs", dense.flops, small.flops])
    rows.append(["Milliseconds a call", dense.milliseconds, small.milliseconds])
    note = f"Both files have the same form, and ran in {small.runtime} on this computer."
    data = {"set": name, "before": asdict(dense), "after": asdict(small)}
    return Table(["", "Before", "After"], rows, [note]).text(), data
