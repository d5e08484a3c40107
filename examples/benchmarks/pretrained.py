"""What a cut with samples does to a large image classifier, and the time and memory that it takes.

    python -m examples.benchmarks.pretrained
    python -m examples.benchmarks.pretrained --preset hf://timm/resnet18.a1_in1k --files

With no preset the network is ResNet-50 with random weights, which shows only time and memory. A
preset needs `keras-hub` and `safetensors`. The samples are CIFAR-10's training images enlarged
to 224x224, and the
agreement is measured on its test images. The peak memory is the whole process's, on Linux.
"""

import argparse
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow_datasets as tfds

import keras_l0
from examples import latency
from keras_l0._utils.tables import Table, Value

SIDE = 224
CUTS = ("2x", "2x by magnitude", "75% of the FLOPs", "75% of the FLOPs by magnitude")


def classifier(preset: str | None) -> tuple[keras.Model, Any]:
    """The network, and what prepares pixels from 0 to 255 for it."""
    if preset is None:
        return keras.applications.ResNet50(weights=None), lambda x: x / 255
    import keras_hub

    task = keras_hub.models.ImageClassifier.from_preset(preset)
    images = keras.Input((SIDE, SIDE, 3))
    return keras.Model(images, task(images)), task.preprocessor


def enlarged(split: str, count: int, prepare: Any) -> Iterator[np.ndarray]:
    for batch in tfds.load("cifar10", split=f"{split}[:{count}]").batch(16):
        yield np.asarray(prepare(keras.ops.image.resize(batch["image"], (SIDE, SIDE))), "float32")


def cut(model: keras.Model, how: str, samples: Any) -> keras.Model:
    samples = None if how.endswith("magnitude") else samples
    if how.startswith("2x"):
        keras_l0.prune(model, compression=2, samples=samples)
        return model
    budget = keras_l0.Budget(flops=3 * (keras_l0.report(model).flops or 0) // 4)
    return keras_l0.prune_neurons(model, budget=budget, samples=samples, multiple_of=8)


def exported(model: keras.Model, images: np.ndarray) -> list[Value]:
    """The bytes of the float32 file for size, and the milliseconds of a call of it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.tflite")
        size = keras_l0.export_tflite(model, path, samples=images).bytes
        interpreter, times = latency.load(path.read_bytes()), []
    for _ in range(20):
        start = time.perf_counter()
        interpreter.invoke()
        times.append(1000 * (time.perf_counter() - start))
    return [size, statistics.median(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", help="a KerasHub image classifier")
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--tests", type=int, default=256, help="the images to compare on")
    parser.add_argument("--cuts", nargs="+", choices=CUTS, help="by default, all for a preset")
    parser.add_argument("--files", action="store_true", help="also export and time each result")
    args = parser.parse_args()
    dense, prepare = classifier(args.preset)

    def classes(model: keras.Model) -> np.ndarray:
        batches = enlarged("test", args.tests, prepare)
        return np.concatenate([np.argmax(model(batch), -1) for batch in batches])

    def described(model: keras.Model) -> list[Value]:
        report = keras_l0.report(model)
        images = next(enlarged("train", 4, prepare))
        return [report.nonzero, report.flops, *(exported(model, images) if args.files else [])]

    wanted, rows = classes(dense) if args.preset else None, []
    for how in args.cuts or (CUTS if args.preset else CUTS[:1]):
        model, start = keras_l0.strip(dense) if args.preset else dense, time.perf_counter()
        model = cut(model, how, lambda: enlarged("train", args.samples, prepare))
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        same = f"{np.mean(classes(model) == wanted):.1%}" if args.preset else None
        rows.append([how, seconds, peak, same, *described(model)])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows += [["dense", "", "", "", *described(dense)]] if args.preset else []
    header = ["Cut", "Seconds", "Peak GB so far", "Same class", "Non-zero parameters", "FLOPs"]
    print(Table(header + ["Bytes", "ms a call"] * args.files, rows).text())


if __name__ == "__main__":
    main()
