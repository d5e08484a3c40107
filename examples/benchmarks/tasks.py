"""`compress` against gradual global magnitude pruning, on three unlike tasks.

    python -m examples.benchmarks.tasks

Both get the same epochs, and a cosine decay over the second half. As `compress` raises its rate
while the network thins, the rival also runs at twice the rate. The error is the percentage of
wrong answers, or for the regression that of unexplained variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pydoc_data.topics import topics

import keras
import numpy as np
from keras import layers

import keras_l0
from examples import datasets, recipes
from examples.datasets import Data
from examples.runner import Run, Runner, Setting


@dataclass(frozen=True)
class Task:
    data: Data
    layers: Callable[[], list[keras.Layer]]
    compression: float
    batch_size: int
    epochs: int
    regression: bool = False


def images(name: str, epochs: int) -> Task:
    def stack() -> list[keras.Layer]:
        features = []
        for filters in (16, 32, 64):
            convolution = layers.Conv2D(filters, 3, 2, "same", use_bias=False)
            features += [convolution, layers.BatchNormalization(momentum=0.9), layers.ReLU()]
        return [*features, layers.Flatten(), layers.Dense(64, "relu"), layers.Dense(10)]

    return Task(datasets.load(name), stack, 20, 128, epochs)


def regression(epochs: int) -> Task:
    """Friedman's first synthetic function, with 15 useless inputs and targets near 430."""
    random = np.random.default_rng(0)
    x = random.random((12_000, 20), np.float32)
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    # With much larger targets, even the dense network stays at the linear fit.
    y = 30 * (y + random.normal(size=len(y)) / 2).astype("float32")[:, None]
    x = (x - x.mean()) / x.std()

    def stack() -> list[keras.Layer]:
        return [layers.Dense(128, "relu"), layers.Dense(128, "relu"), layers.Dense(1)]

    return Task(Data(x[2000:], y[2000:], x[:2000], y[:2000]), stack, 40, 32, 3 * epochs, True)


def text(epochs: int) -> Task:
    """The next character of the language reference that Python ships."""
    words = " ".join(topics.values()).encode("ascii", "ignore").split()
    codes = np.frombuffer(b" ".join(words), np.uint8).astype("int32") - 32
    lines = np.unique(codes[: len(codes) // 17 * 17].reshape(-1, 17), axis=0)
    test, train = np.split(np.random.default_rng(0).permutation(lines)[:18_000], [2000])

    def stack() -> list[keras.Layer]:
        return [layers.Embedding(95, 32), layers.GRU(96, return_sequences=True), layers.Dense(95)]

    data = Data(train[:, :-1], train[:, 1:], test[:, :-1], test[:, 1:])
    return Task(data, stack, 10, 64, epochs)


def unexplained_variance(model: keras.Model, data: Data) -> float:
    residuals = np.asarray(model(data.x_test)) - data.y_test
    return 100 * float(np.square(residuals).mean() / data.y_test.var())


def attempt(task: Task, data: Data, rival_rate: float | None, _: int) -> Run:
    rate = recipes.RATE * (rival_rate or 1) * (5 if task.regression else 1)
    model = keras.Sequential(
        [keras.Input(data.x.shape[1:], dtype=data.x.dtype.name), *task.layers()]
    )
    loss = "mse" if task.regression else keras.losses.SparseCategoricalCrossentropy(True)
    model.compile(keras.optimizers.Adam(rate), loss, steps_per_execution=8)
    if rival_rate:
        pruning = [keras_l0.Pruning(compression=task.compression)] if task.compression > 1 else []
        callbacks = [*pruning, recipes.cosine(task.epochs, 0.5, rate)]
        model.fit(data.x, data.y, task.batch_size, task.epochs, 0, callbacks)
        small = model
    else:
        small = keras_l0.compress(
            model,
            data.x,
            data.y,
            compression=task.compression,
            epochs=task.epochs,
            batch_size=task.batch_size,
            verbose=0,
        )
    measure = unexplained_variance if task.regression else recipes.error
    return recipes.score(small, data, baseline=model, measure=measure)


def main() -> None:
    runner = Runner("tasks", __doc__, full=Setting("cifar10", epochs=10))
    epochs = runner.setting.epochs
    tasks = {"Regression": regression(epochs), "Text": text(epochs)}
    for name, task in (tasks | {"Images": images(runner.setting.data, epochs)}).items():
        data = runner.prepared(task.data)
        runner.row(f"{name}, dense", partial(attempt, replace(task, compression=1), data, 1))
        job = partial(attempt, task, data)
        runner.row(f"{name}, compress", partial(job, None))
        runner.row(f"{name}, magnitude", partial(job, 1))
        runner.row(f"{name}, magnitude at twice the rate", partial(job, 2))
    runner.finish(["error", "compression"])


if __name__ == "__main__":
    main()
