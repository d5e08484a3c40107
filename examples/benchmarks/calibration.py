"""One cut with 512 unlabelled samples against one by magnitude, with no training after either.

    python -m examples.benchmarks.calibration --resnet8 pretrainedResnet.h5

ResNet-8 is MLPerf Tiny's, from `benchmark/training/image_classification` in mlcommons/tiny; without
the file its rows are left out. The other two networks are trained here, once. Each seed draws other
samples from the training set. The figures are test accuracies in percent.
"""

import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

import keras_l0
from examples import datasets, networks, recipes
from examples.datasets import Data
from examples.runner import Run, Runner, Setting

SAMPLES = 512
Cut = Callable[[keras.Model, Any], keras.Model]


def by_weights(model: keras.Model, samples: Any, **goal: Any) -> keras.Model:
    keras_l0.prune(model, samples=samples, verbose=False, **goal)
    return model


def by_channels(model: keras.Model, samples: Any) -> keras.Model:
    budget = keras_l0.Budget(flops=round(3 * (keras_l0.report(model).flops or 0) // 4, -4))
    return keras_l0.prune_neurons(model, budget=budget, samples=samples, verbose=False)


CUTS: dict[str, Cut] = {
    "2x": partial(by_weights, compression=2),
    "4x": partial(by_weights, compression=4),
    "2:4": partial(by_weights, pattern="2:4"),
    "75% of the FLOPs": by_channels,
}


def compare(runner: Runner, name: str, dense: Callable[[], keras.Model], data: Data) -> None:
    def attempt(cut: Cut | None, calibrated: bool, seed: int) -> Run:
        model = keras_l0.strip(dense())
        rows = np.random.default_rng(seed).permutation(len(data.x))[:SAMPLES]
        start = time.perf_counter()
        model = cut(model, data.x[rows] if calibrated else None) if cut else model
        seconds = time.perf_counter() - start
        run = recipes.score(model, data, baseline=dense())
        return run | {"accuracy": 100 - run["error"], "seconds to cut": seconds}

    runner.row(f"{name}, dense", partial(attempt, None, False), once=True)
    for label in runner.sweep(*CUTS):
        runner.row(f"{name}, {label}, magnitude", partial(attempt, CUTS[label], False), once=True)
        runner.row(f"{name}, {label}, samples", partial(attempt, CUTS[label], True))
    rounded = partial(by_weights, compression=2, bits=4)
    runner.row(f"{name}, 2x in 4 bits, samples", partial(attempt, rounded, True))


def trained(
    runner: Runner,
    name: str,
    build: Callable[[], keras.Model],
    data: Data,
    batch_size: int,
    seed: int = 0,
) -> keras.Model:
    def train(backup: Any) -> keras.Model:
        model, epochs = recipes.compiled(build(), 2 * recipes.RATE), runner.setting.epochs
        schedule = recipes.cosine(epochs, 0.3, 2 * recipes.RATE)
        model.fit(data.x, data.y, batch_size, epochs, 0, [schedule, backup])
        return model

    return runner.model(name, seed, train)


def mobilenet(runner: Runner) -> keras.Model:
    build = partial(networks.mobilenet, runner.data.x.shape[1:])
    return trained(runner, "MobileNet", build, runner.data, 128)


def main() -> None:
    runner = Runner(
        "calibration",
        __doc__,
        arguments={"--resnet8": {"type": Path, "help": "MLPerf Tiny's pretrainedResnet.h5"}},
        full=Setting("cifar10", epochs=6),
    )
    images = runner.data
    if runner.args.resnet8:
        pixels = images._replace(x=images.x * 255, x_test=images.x_test * 255)
        compare(
            runner, "ResNet-8", cache(partial(keras_l0.load_model, runner.args.resnet8)), pixels
        )
    text = runner.prepared(datasets.text())
    transformer = partial(trained, runner, "Transformer", networks.transformer, text, 32)
    compare(runner, "Transformer", cache(transformer), text)
    compare(runner, "MobileNet", cache(partial(mobilenet, runner)), images)
    runner.finish(["accuracy", "compression", "seconds to cut"])


if __name__ == "__main__":
    main()
