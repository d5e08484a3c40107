"""Exports a few pruned models in every form, and runs each file in other runtimes.

    python -m examples.benchmarks.runtimes ENV/bin/python ...

Give the Python of one environment for each runtime, such as one with `tflite-runtime==2.14.0` and
`numpy<2`, or with `ai-edge-litert==1.4.0`. Each file is run at several batch sizes, with and
without XNNPACK. The command fails if a file is wrong in a runtime that its report allows.
"""

import argparse
import itertools
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers

import keras_l0
from examples.forms import FORMS, label
from keras_l0._utils.tables import Table, Value

ALLOWED = {None: 1e-4, "float16": 3e-3, "int8_weights": 0.05, "int8": 0.15}
ALLOWED |= {"dynamic": 0.05, "int16x8": 0.05}
RUNNER = Path(__file__).parent.parent / "run_files.py"


def stack(shape: tuple[int, ...], *parts: Any, dtype: str = "float32") -> keras.Model:
    return keras.Sequential([keras.Input(shape, dtype=dtype), *parts, layers.Dense(16)])


def attention() -> keras.Model:
    tokens, places = (keras.Input((6,), dtype="int32") for _ in range(2))
    x = layers.Embedding(50, 32)(tokens) + layers.Embedding(200, 32)(places)
    x = layers.LayerNormalization()(x + layers.MultiHeadAttention(4, 32)(x, x))
    return keras.Model([tokens, places], layers.Dense(16)(layers.GlobalAveragePooling1D()(x)))


MODELS: dict[str, Callable[[], keras.Model]] = {
    "dense": lambda: stack((512,), layers.Dense(16, "tanh"), layers.Dense(1024, "relu")),
    "blocks": lambda: stack((512,), layers.Dense(256, "relu"), layers.Dense(256)),
    "scales": lambda: stack((6, 6, 8), layers.Conv2D(32, 3), layers.Flatten(), layers.Dense(64)),
    "convolutions": lambda: stack(
        (8, 8, 8),
        layers.SeparableConv2D(32, 3, activation="relu"),
        layers.Conv2DTranspose(16, 3, 2),
        layers.Conv2D(16, 3, groups=2),
        layers.Flatten(),
    ),
    "embedding": lambda: stack(
        (12,), layers.Embedding(500, 32), layers.GlobalAveragePooling1D(), dtype="int32"
    ),
    "text": lambda: stack(
        (12,),
        layers.Embedding(50, 32, mask_zero=True),
        layers.Dense(128, "relu"),
        layers.GlobalAveragePooling1D(),
        dtype="int32",
    ),
    "attention": attention,
    "recurrent": lambda: stack((6, 8), layers.GRU(16, return_sequences=True), layers.LSTM(16)),
    "camera": lambda: stack(
        (8, 8, 3),
        layers.Rescaling(1 / 255),
        layers.Conv2D(16, 3, activation="softplus"),
        layers.UpSampling2D(),
        layers.Flatten(),
        dtype="uint8",
    ),
}


def prune(name: str, model: keras.Model) -> None:
    pattern = "1x4" if name == "blocks" else None
    keras_l0.prune(model, sparsity=0.95 if pattern else 0.9, method="layerwise", pattern=pattern)
    for bias in (weight for weight in model.weights if weight.name in ("bias", "beta")):
        bias.assign(keras.random.normal(bias.shape, stddev=0.02))  # Zeros would hide a misreading.
    for table in (weight for weight in model.weights if weight.name == "embeddings"):
        table.assign(np.maximum(table, 0.5 * table))  # A trained table's range is lopsided.
    if name == "scales":  # Channels this unlike each get an int8 scale of their own.
        kernels = [layer.kernel for layer in model.layers if layer.weights]
        for kernel, following in itertools.pairwise(kernels):
            gains = np.geomspace(0.1, 1, kernel.shape[-1])
            kernel.assign(kernel * gains)
            following.assign(following / np.resize(gains, following.shape[0])[:, None])


def export_all(name: str, folder: Path, only: str) -> dict[str, tuple[float, str]]:
    """For each file written, the difference to allow and its oldest runtime."""
    keras.utils.set_random_seed(0)
    model, random = MODELS[name](), np.random.default_rng(0)
    prune(name, model)
    shapes = [((32, *x.shape[1:]), x.dtype) for x in model.inputs]
    x = [
        (random.integers(0, 50, shape) if "int" in dtype else random.random(shape)).astype(dtype)
        for shape, dtype in shapes
    ]
    arrays: Any = {f"x{number}": array for number, array in enumerate(x)}
    arrays["y0"] = np.asarray(model(x if len(x) > 1 else x[0]))
    files = {}
    for form in FORMS:
        only_on_micro = form["target"] == "micro" and form["sparse"]
        if re.search(only, label(form)) and not only_on_micro:
            path = folder / f"{name}, {label(form)}.tflite"
            report = keras_l0.export_tflite(model, path, samples=x, **form)
            np.savez(path.with_suffix(".npz"), **arrays)
            files[str(path)] = ALLOWED[form["quantize"]], report.oldest_runtime
    return files


def age(runtime: str) -> tuple[bool, list[int]]:
    """Sorts runtimes. TensorFlow Lite came before LiteRT, which began again at version 1."""
    return runtime.startswith("LiteRT"), [int(part) for part in re.findall(r"\d+", runtime)[:2]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", help="this one is always used too")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--only", default="", help="a pattern for the forms to run")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the files")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        files: dict[str, Any] = {}
        for name in args.models:
            files |= export_all(name, folder, args.only)
        commands = ([python, RUNNER, *files] for python in [*args.pythons, sys.executable])
        runs = [json.loads(subprocess.check_output(x, stderr=subprocess.DEVNULL)) for x in commands]

    rows: list[list[Value]] = []
    wrong = 0
    for path, (allowed, oldest) in files.items():
        rows.append([Path(path).stem])
        for runtime, results in runs:
            found = results[path]
            right = not isinstance(found, str) and found <= allowed
            cell = found[:50] if isinstance(found, str) else f"{found:.0e}"
            if not right and age(runtime) < age(oldest):
                cell = f"needs {oldest}"
            elif not right:
                cell, wrong = f"WRONG: {cell}", wrong + 1
            rows[-1].append(cell)
    header = ["Largest difference from Keras", *(runtime for runtime, _ in runs)]
    print(Table(header, rows, [f"{len(files)} files, {wrong} wrong results"]).text())
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
