"""`-o model.c`: compiles a model to C, and for `compress` measures that on held-out data."""

import itertools
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0._utils.tables import Table, Value
from keras_l0.cli import devices
from keras_l0.cli.data import Data
from keras_l0.export import c_sources, export_c, file_samples
from keras_l0.export.export_c import Written
from keras_l0.export.verify import c_runner

OPTIONS = ("cpu", "max_ram", "max_instructions", "tflite")
_AT_ONCE = 2000


def is_c(path: str) -> bool:
    return Path(path).suffix.lower() in export_c.SUFFIXES


def check(args: Namespace) -> None:
    """Fails now, before a model is opened or trained."""
    export_c.check_arguments(args.cpu, args.max_ram, args.tolerance, args.max_instructions)


def check_paths(args: Namespace) -> None:
    export_c.check_paths(args.model, Path(args.output), args.tflite)


def stand_in(path: str) -> keras.Model:
    """A model with the inputs of a .tflite file, to read data for."""
    return file_samples.stand_in(c_sources.from_file(Path(path), None).network.program)


def export(args: Namespace, source: keras.Model | str, samples: Any) -> Written:
    options = args.cpu, args.max_ram, args.tflite, args.tolerance, args.max_instructions
    return export_c.write(source, args.output, samples, *options)


def before(args: Namespace, model: keras.Model, sets: Data) -> dict[str, Any]:
    """The given model as C. What does not compile fails here, before any training."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # How far it is from Keras shows in its metrics.
        path, samples = Path(folder, "dense.c"), sets.train.inputs()
        written = export_c.write(model, path, samples, args.cpu, None, None, np.inf)
    return measure(args, model, sets, written)


def measure(args: Namespace, model: keras.Model, sets: Data, written: Written) -> dict[str, Any]:
    (name, split), report = sets.held_out(), written.report
    size = report.inputs[0].shape[0]
    count = min(len(split), args.examples or len(split)) // size
    if not count:
        raise ValueError(f"The model takes batches of {size}, and the {name} set has fewer.")
    print(f"Running the C of {report.flash_bytes:,} bytes on {count * size:,} {name} examples.")
    outputs, targets, rest = [], [], split.batches(size, count)
    while some := list(itertools.islice(rest, _AT_ONCE)):
        found, runtime = c_runner.run(written.compiled, [[x] for x, _ in some])
        outputs += list(found[0])
        targets += [y for _, y in some]
    figures = ("flash_bytes", "ram_bytes", "instructions", "cycles", "cpu")
    return {key: getattr(report, key) for key in figures} | {
        "runtime": runtime,
        "examples": count * size,
        "metrics": devices.metrics(model, np.concatenate(outputs), np.concatenate(targets)),
    }


def compared(dense: dict[str, Any], small: dict[str, Any], name: str) -> tuple[str, dict[str, Any]]:
    """The table of before and after, as text and as data."""
    rows: list[list[Value]] = [
        [f"{key} on {small['examples']:,} {name} examples", dense["metrics"][key], value]
        for key, value in small["metrics"].items()
    ]
    titles = {
        "flash_bytes": "Flash, bytes",
        "ram_bytes": "RAM, bytes",
        "instructions": f"Instructions on an emulated {small['cpu']}",
        "cycles": "Estimated cycles",
    }
    rows += [[title, dense[key], small[key]] for key, title in titles.items() if small[key]]
    note = f"Both were compiled to C, and the metrics are from {small['runtime']} on this computer."
    data = {"set": name, "before": dense, "after": small}
    return Table(["", "Before", "After"], rows, [note]).text(), data
