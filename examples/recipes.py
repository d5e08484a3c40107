"""The training choices that the experiments and benchmarks have in common."""

import math
from dataclasses import replace
from typing import Any

import keras
import numpy as np

import keras_l0
from examples.datasets import Data
from keras_l0.training.recipe import without_teacher
from keras_l0.training.trainer import Additions

RATE, BATCH_SIZE = 2e-3, 256


class PruningWithExtras(keras_l0.Pruning):
    """Gradual magnitude pruning with the dropout and the penalty on logits that `compress` adds."""

    def _start(self) -> Additions:
        extras = without_teacher(self.model, self._cutter)
        return replace(super()._start(), patches=extras.patches, decays_logits=extras.decays_logits)


def compiled(model: keras.Model, rate: Any = RATE, **options: Any) -> keras.Model:
    """With Adam, for a classifier that gives logits."""
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(rate), loss, metrics=["accuracy"], **options)
    return model


def cosine(epochs: int, start: float, rate: float = RATE, api: Any = keras) -> Any:
    """Holds the rate until this share of the epochs, and then anneals it."""

    def at(epoch: int, _: float) -> float:
        late = max(epoch / epochs - start, 0) / (1 - start)
        return rate * (1 + math.cos(math.pi * late)) / 2

    return api.callbacks.LearningRateScheduler(at)


def fit(model: keras.Model, data: Data, epochs: int, *callbacks: Any) -> keras.Model:
    model.fit(data.x, data.y, BATCH_SIZE, epochs, verbose=0, callbacks=list(callbacks))
    return model


def error(model: keras.Model, data: Data) -> float:
    """The percentage of test examples that a classifier gets wrong."""
    batches = np.array_split(data.x_test, math.ceil(len(data.x_test) / 500))
    classes = (keras.ops.argmax(model(batch), -1) for batch in batches)
    guesses = np.concatenate([keras.ops.convert_to_numpy(x) for x in classes])
    return 100 * float(np.mean(guesses != data.y_test))


def score(model: keras.Model, data: Data, baseline: keras.Model | None = None) -> dict[str, Any]:
    report = keras_l0.report(model, baseline=baseline)
    return {
        "error": error(model, data),
        "compression": report.compression,
        "nonzero": [layer.nonzero for layer in report.layers],
    }
