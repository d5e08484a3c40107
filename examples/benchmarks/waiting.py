"""What a user waits for: the processor time and the memory of planning and of exporting.

    python -m examples.benchmarks.waiting
    python -m examples.benchmarks.waiting first_step --beside OTHER_CHECKOUT

Each case runs in a fresh process, and its time includes that of the compilers which it starts.
With `--beside`, the same cases also run on the package in another checkout.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_l0

Figures = dict[str, float]


def seconds() -> float:
    return sum(os.times()[:4])


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def first_step() -> Figures:
    """`compress` takes a MobileNetV2 0.35 at 96 by 96 to 60,000 bytes of RAM, on 128 images."""
    model = keras.applications.MobileNetV2((96, 96, 3), 0.35, weights=None, classes=2)
    x, y = np.random.rand(128, 96, 96, 3).astype("float32"), np.arange(128) % 2
    model.compile("adam", "sparse_categorical_crossentropy")
    for layer in model.layers:  # So that a short training gives it real statistics.
        if isinstance(layer, keras.layers.BatchNormalization):
            layer.momentum = 0.0
    model.fit(x, y, verbose=0)

    class Began(Exception):
        pass

    def stop(batch: int, logs: Any) -> None:
        raise Began

    start, budget = seconds(), keras_l0.Budget(ram=60_000, target="c")
    callback = keras.callbacks.LambdaCallback(on_train_batch_begin=stop)
    try:
        keras_l0.compress(model, x, y, budget=budget, epochs=1, callbacks=[callback])
    except Began:
        return {"seconds until the first step": seconds() - start}
    raise RuntimeError("It did not train.")


def large_images() -> Figures:
    """`export_c` of a small network, with 100 images of 400 by 400 pixels."""
    stack = [keras.layers.Conv2D(8 * n, 3, 2, activation="relu") for n in (1, 2, 2)]
    stack += [keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(4)]
    model = keras.Sequential([keras.Input((400, 400, 3)), *stack])
    x = np.random.default_rng(0).random((100, 400, 400, 3), np.float32)
    x *= np.random.rand(100, 1, 1, 3).astype("float32")
    export = keras_l0.export_c
    start, before = seconds(), peak_megabytes()
    export(model, "model.c", samples=x)
    return {"added MB": peak_megabytes() - before, "seconds": seconds() - start}


def many_weights() -> Figures:
    """20 million weights, 80% of them pruned, as `"int8_weights"` and by the stock converter."""

    def network(width: int) -> keras.Model:
        stack = [keras.layers.Dense(width, "relu") for _ in range(5)]
        model = keras.Sequential([keras.Input((width,)), *stack])
        keras_l0.prune(model, sparsity=0.8)
        return model

    def stock(model: keras.Model) -> None:
        converter = tf.lite.TFLiteConverter.from_keras_model(model)
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        Path("stock.tflite").write_bytes(converter.convert())

    def ours(model: keras.Model) -> None:
        keras_l0.export_tflite(model, "ours.tflite", quantize="int8_weights")

    times: dict[Any, list[float]] = {stock: [], ours: []}
    for model in (network(64), *[network(2000)] * 3):
        for export, found in times.items():
            start = seconds()
            export(model)
            found.append(seconds() - start)
    theirs, own = (float(np.median(found[1:])) for found in times.values())  # The first warms up.
    return {"seconds": own, "over the stock converter's": own / theirs}


CASES = {case.__name__: case for case in (first_step, large_images, many_weights)}


def in_a_process(case: str, checkout: Path) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, Path(__file__).resolve(), case, "--here"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return dict(json.loads(Path(folder, "figures.json").read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="other checkouts")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        keras.utils.set_random_seed(0)
        Path("figures.json").write_text(json.dumps(CASES[args.cases[0]]()))
        return
    for case in args.cases or CASES:
        for checkout in (Path(__file__).parents[2], *args.beside):
            figures = in_a_process(case, checkout).items()
            print(
                case, checkout, *(f"{x:,.2f} {name}" for name, x in figures), sep="; ", flush=True
            )


if __name__ == "__main__":
    main()
