"""What the l2 + l0 penalty adds to the recipe, on a trained LeNet-300-100.

    python -m examples.benchmarks.penalty --mnist mnist.npz

It trains on the first five sixths of the training set, and the errors are in percent on the rest.
The file is the one that `keras.datasets.mnist` downloads, with the images in their original order.
Without it they come in the order of tensorflow-datasets, whose last sixth is harder.
"""

from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import keras
import numpy as np

import keras_l0
from examples import recipes
from examples.datasets import Data
from examples.lenets import LENET300
from examples.runner import Run, Runner, Setting
from keras_l0.budget.planner import Planner
from keras_l0.training import schedule

BUDGET = keras_l0.Budget(bytes=8_000, quantize="int8_weights")


def split(runner: Runner) -> Data:
    if runner.args.mnist:
        with np.load(runner.args.mnist) as file:
            x, y = file["x_train"].astype("float32") / 255, file["y_train"]
    else:
        x, y = runner.data[:2]
    cut = len(x) * 5 // 6
    return Data(x[:cut], y[:cut], x[cut:], y[cut:]).shaped(LENET300.shape)


def pruned(runner: Runner, goal: dict[str, Any], strength: float, stride: int, seed: int) -> Run:
    data, epochs = split(runner), LENET300.epochs(runner)

    def train(backup: Any) -> keras.Model:
        return recipes.fit(recipes.compiled(LENET300.build()), data, epochs, backup)

    dense = recipes.compiled(runner.model(LENET300.name, seed, train), steps_per_execution=stride)
    options: dict[str, Any] = {"epochs": epochs, "batch_size": recipes.BATCH_SIZE, "verbose": 0}
    with mock.patch.object(schedule, "STRENGTH", strength):
        small = keras_l0.compress(dense, data.x, data.y, **goal, **options)
    size = Planner(BUDGET, None).costs(small).bytes
    return recipes.score(small, data, baseline=dense) | {"bytes": size}


def main() -> None:
    arguments = {"--mnist": {"type": Path, "help": "Keras's mnist.npz"}}
    runner = Runner("penalty", __doc__, arguments=arguments, full=Setting("mnist", epochs=5))
    for ratio in runner.sweep(10, 120):
        for title, strength in {"": schedule.STRENGTH, ", no penalty": 0.0}.items():
            job = partial(pruned, runner, {"compression": ratio}, strength, 1)
            runner.row(f"{ratio}x{title}", job)
    for stride in runner.sweep(32, 1):
        job = partial(pruned, runner, {"budget": BUDGET}, schedule.STRENGTH, stride)
        runner.row(f"{BUDGET.bytes:,} bytes, steps_per_execution={stride}", job)
    runner.finish(["error", "compression", "bytes"])


if __name__ == "__main__":
    main()
