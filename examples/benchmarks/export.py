"""Bytes, arena and time of every form of file, beside the stock converter's.

    python -m examples.benchmarks.export
    python -m examples.benchmarks.export MODEL.keras --data mnist

With no model it takes the two LeNets of `examples.benchmarks.compress`, and has that script train
them if the output folder lacks them. Times are for one example on one thread, and include the call
from Python. The files take turns in short bursts, so that a noisy machine slows them all alike.
"""

import argparse
import contextlib
import subprocess
import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_l0
from examples import datasets, latency
from examples.forms import FORMS, label
from keras_l0 import ir
from keras_l0._utils.quiet import converter_silenced, native_logs_filtered
from keras_l0._utils.tables import Table, Value
from keras_l0.tflite import micro

RIVAL = "stock sparse"
_SPARSE, _QUANTIZED = tf.lite.Optimize.EXPERIMENTAL_SPARSITY, tf.lite.Optimize.DEFAULT
STOCK = {
    "stock dense": [],
    "stock dense int8": [_QUANTIZED],
    RIVAL: [_SPARSE],
    "stock sparse float16": [_SPARSE, _QUANTIZED],
    "stock sparse int8": [_SPARSE, _QUANTIZED],
}
OURS = {label(form): form for form in FORMS}


def lenets(output: Path) -> list[Path]:
    names = ["LeNet-300-100-compress-90x", "LeNet-5-compress-359x"]
    paths = [output / "runs" / "lenets-full" / f"{name}-seed-0.keras" for name in names]
    if not all(path.exists() for path in paths):
        options = ["--seeds", "0", "--only", "compress, (90|359)x$", "--output", str(output)]
        subprocess.run([sys.executable, "-m", "examples.benchmarks.compress", *options], check=True)
    return paths


def write_stock(model: keras.Model, path: Path, samples: np.ndarray) -> None:
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = STOCK[path.stem]
    if path.stem.endswith("float16"):
        converter.target_spec.supported_types = [tf.float16]
    if path.stem.endswith("int8"):
        converter.representative_dataset = lambda: ([row[None]] for row in samples)
    with converter_silenced(), contextlib.redirect_stdout(None):
        path.write_bytes(converter.convert())


def files(model: keras.Model, samples: np.ndarray, folder: Path, reuse: bool) -> dict[str, bytes]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{name}.tflite" for name in (*STOCK, *OURS)}
    for name, path in paths.items():
        if reuse and path.exists():
            continue
        if name in STOCK:
            write_stock(model, path, samples)
        else:
            keras_l0.export_tflite(model, path, samples=samples, **OURS[name])
    return {name: path.read_bytes() for name, path in paths.items()}


def in_litert(contents: dict[str, bytes]) -> dict[str, Any]:
    loaded = {}
    for name, content in contents.items():
        try:
            with native_logs_filtered():
                loaded[name] = latency.load(content)
        except (RuntimeError, ValueError):
            continue
    return loaded


def in_micro(contents: dict[str, bytes], example: np.ndarray) -> dict[str, tuple[Any, int]]:
    """For the files that TFLite Micro runs, an interpreter and the arena that it needs."""
    loaded = {}
    for name, content in contents.items():
        if micro.is_installed() and name.startswith(("micro", "stock dense")):
            try:
                _, arena = micro.run([ir.read(content)], [[example]])
            except keras_l0.ExportError:
                continue
            loaded[name] = latency.load_micro(content, 2 * arena), arena
    return loaded


def measure(path: Path, args: argparse.Namespace) -> Table:
    model = keras_l0.load_model(path)
    shape = model.input_shape[1:]
    if args.data:
        data = datasets.load(args.data).shaped(shape)
        samples, x, y = data.x[:1000] * args.scale, data.x_test * args.scale, data.y_test
    else:
        samples = x = np.random.default_rng(0).random((200, *shape), np.float32) * args.scale
        y = None
    x = x[: args.examples]
    expected = model.predict(x, verbose=0)
    contents = files(model, samples, args.output / "export" / path.stem, args.reuse)
    litert, on_micro = in_litert(contents), in_micro(contents, x[:1])
    embedded = {name: interpreter for name, (interpreter, _) in on_micro.items()}
    outputs = {name: latency.predict(one, x) for name, one in (embedded | litert).items()}
    right = {name for name, got in outputs.items() if np.isfinite(got).all()}
    times = latency.medians({k: v for k, v in litert.items() if k in right}, args.seconds)
    micro_times = latency.medians(embedded, args.seconds, burst=3)

    rows: list[list[Value]] = []
    for name, content in contents.items():
        row: list[Value] = ["gives NaN" if name in outputs else "does not load", *[""] * 5]
        if name in right:
            got = outputs[name]
            row = [
                f"{np.abs(got - expected).max() / np.ptp(expected):.1e}",
                "" if y is None else f"{100 * np.mean(got.argmax(-1) != y[: len(x)]):.2f}",
                f"{times[name]:.2f}" if name in times else "",
                f"{times[RIVAL] / times[name]:.2f}" if {name, RIVAL} <= set(times) else "",
                on_micro[name][1] if name in on_micro else "",
                f"{micro_times[name]:.0f}" if name in on_micro else "",
            ]
        rows.append([name, len(content), *row])
    columns = ["Difference", "Test error", "LiteRT, us", f"Speed over {RIVAL}"]
    return Table([path.stem, "Bytes", *columns, "Arena", "TFLite Micro, us"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("models", nargs="*", type=Path, help="each with one input and one output")
    parser.add_argument("--data", help="a tensorflow-datasets image set; random inputs without it")
    parser.add_argument("--scale", type=float, default=1, help="255 for a model of raw pixels")
    parser.add_argument(
        "--examples", type=int, help="how many test examples to run; all by default"
    )
    parser.add_argument(
        "--seconds", type=float, default=5, help="how long to time each runtime for"
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--reuse", action="store_true", help="measure the last run's files again")
    args = parser.parse_args()
    if not args.models:
        args.models, args.data = lenets(args.output), "mnist"
    for path in args.models:
        print(measure(path, args).text(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
