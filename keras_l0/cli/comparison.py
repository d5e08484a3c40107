"""What `compress` says of a model before and after: its own metrics, or those of its files."""

import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

import keras_l0
from keras_l0._utils.arrays import Batch
from keras_l0._utils.tables import Table, Value, printable
from keras_l0.cli import devices
from keras_l0.cli.data import Data
from keras_l0.cli.devices import DeviceFile, Figures
from keras_l0.measure import evaluation
from keras_l0.model import internals

_TITLES = {
    "bytes": "Bytes",
    "arena_bytes": "Arena, bytes",
    "flops": "FLOPs",
    "milliseconds": "Milliseconds a call",
    "flash_bytes": "Flash, bytes",
    "ram_bytes": "RAM, bytes",
    "instructions": "Instructions on an emulated {cpu}",
    "cycles": "Estimated cycles",
}


def of_models(
    args: Namespace, model: keras.Model, small: keras.Model, sets: Data
) -> tuple[str, dict[str, Any]]:
    """The metrics of both in Keras, as text and as data."""
    name, split = sets.held_out()
    data, lines = split.to_evaluate(args.batch_size), []
    scores = {
        when: evaluation.results(keras_l0.strip(which), data)
        for when, which in (("before", model), ("after", small))
    }
    for key, value in scores["after"].items():
        lines.append(
            f"{printable(key)} on the {name} set: {scores['before'][key]:.4g} -> {value:.4g}"
        )
    return "\n".join(lines), {"metrics": {"set": name, **scores}}


def dense_figures(args: Namespace, model: keras.Model, sets: Data) -> Figures:
    """The given model in the form of -o. What does not export fails here, before any training."""
    # It need meet no limit, and how far it is from Keras shows in its metrics.
    free = dict.fromkeys(("c_array", "tflite", "max_ram", "max_instructions", "max_cycles"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dense.c" if devices.is_c(args.output) else "dense.tflite")
        scratch = Namespace(**vars(args) | free | {"output": path, "tolerance": np.inf})
        with warnings.catch_warnings():
            expected = "" if devices.is_c(path) else "The file's output|.* was never cut"
            warnings.filterwarnings("ignore", expected)
            file = devices.write(scratch, model, sets.train.inputs())
        return _measure(args, file, model, sets)


def of_files(
    args: Namespace, before: Figures, file: DeviceFile, small: keras.Model, sets: Data
) -> tuple[str, dict[str, Any]]:
    """The dense file's figures beside those of `small`'s file, as text and as data."""
    name, after = sets.held_out()[0], _measure(args, file, small, sets)
    rows: list[list[Value]] = [
        [f"{key} on {after['examples']:,} {name} examples", before["metrics"][key], value]
        for key, value in after["metrics"].items()
    ]
    for key, title in _TITLES.items():
        if key in after and (after[key] or key == "flops"):  # Unknown FLOPs show as "?".
            rows.append([title.format_map(after), before[key], after[key]])
    table = Table(["", "Before", "After"], rows, [file.FOOTNOTE.format_map(after)])
    return "\n".join(["", *file.summary(), table.text()]), {
        "metrics": {"set": name, "before": before["metrics"], "after": after["metrics"]},
        "files": {"set": name, "before": before, "after": after},
        "export": file.report.to_dict(),
    }


def _measure(args: Namespace, file: DeviceFile, model: keras.Model, sets: Data) -> Figures:
    """Runs the file on the held-out set, and scores it with its model's loss and metrics."""
    name, split = sets.held_out()
    size = file.batch_size(split.first(1)[0])
    count = min(len(split), args.examples or len(split)) // size
    if not count:
        raise ValueError(f"The model takes batches of {size}, and the {name} set has fewer.")
    print(f"Running {file} on {count * size:,} {name} examples.")
    targets = []

    def batches() -> Iterator[Batch]:
        for x, y in split.batches(size, count):
            targets.append(y)
            yield [x]

    outputs, figures = file.run(batches())
    metrics = _metrics(model, outputs, np.concatenate(targets))
    return figures | {"examples": count * size, "metrics": metrics}


def _metrics(model: keras.Model, outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
    """The model's loss and metrics on these outputs. A classifier without any gets accuracy."""
    given = internals.compile_arguments(keras_l0.strip(model))
    loss = keras.tree.flatten(given["loss"])[0]
    listed = keras.tree.flatten([given["metrics"], given["weighted_metrics"]])
    chosen = [x for x in listed if x is not None]
    if not chosen and "categorical_crossentropy" in (internals.builtin_loss_name(loss) or ""):
        chosen = ["accuracy"]
    judge = keras.Sequential([keras.Input(outputs.shape[1:]), keras.layers.Identity()])
    judge.compile(loss=loss, metrics=chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return evaluation.results(judge, {"x": outputs, "y": targets, "batch_size": 1024})
