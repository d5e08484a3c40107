"""What the l2 + l0 penalty adds to the recipe, on a trained LeNet-300-100.

    python -m examples.benchmarks.penalty

It trains on five sixths of the training set, and the errors are in percent on the rest.
"""

from functools import partial
from typing import Any
from unittest import mock

import keras

import keras_l0
from examples import recipes
from examples.lenets import LENET300
from examples.runner import Run, Runner, Setting
from keras_l0.budget.planner import Planner
from keras_l0.training import schedule

BUDGET = keras_l0.Budget(bytes=8_000, quantize="int8_weights")


def pruned(runner: Runner, goal: dict[str, Any], strength: float, stride: int, seed: int) -> Run:
    data, epochs = LENET300.data(runner).for_validation(), LENET300.epochs(runner)

    def train(backup: Any) -> keras.Model:
        return recipes.fit(recipes.compiled(LENET300.build()), data, epochs, backup)

    dense = recipes.compiled(runner.model(LENET300.name, seed, train), steps_per_execution=stride)
    options: dict[str, Any] = {"epochs": epochs, "batch_size": recipes.BATCH_SIZE, "verbose": 0}
    with mock.patch.object(schedule, "STRENGTH", strength):
        small = keras_l0.compress(dense, data.x, data.y, **goal, **options)
    size = Planner(BUDGET, None).costs(small).bytes
    return recipes.score(small, data, baseline=dense) | {"bytes": size}


def main() -> None:
    runner = Runner("penalty", __doc__, full=Setting("mnist", epochs=5))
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
