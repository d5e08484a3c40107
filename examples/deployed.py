"""Scores what would go onto a device, and not the Keras model."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import keras_l0
from examples import recipes
from examples.datasets import Data
from examples.runner import Run, Runner
from keras_l0.cli import timing
from keras_l0.export import export_c
from keras_l0.export.verify import c_runner

CPU = "cortex-m4"


def accuracy_in_micro(path: Path, data: Data) -> float:
    """The percentage of test examples that a file gets right in TFLite Micro."""
    (outputs,) = timing.run(path.read_bytes(), "micro", [[x[None]] for x in data.x_test]).outputs
    return 100 * float(np.mean(outputs[:, 0].argmax(-1) == data.y_test))


def in_c(runner: Runner, label: str, data: Data, train: Any, seed: int) -> Run:
    """Compiles the model of `train(seed, backup)`, and runs the test set through the C."""
    model = keras_l0.load_model(runner.saved(label, seed, partial(train, seed)))
    written = export_c.write(model, runner.path(label, seed, ".c"), samples=data.x[:512], cpu=CPU)
    (outputs,), _ = c_runner.run(written.compiled, [[x[None]] for x in data.x_test])
    return {
        "accuracy": 100 - recipes.error(model, data),
        "accuracy in C": 100 * float(np.mean(outputs.argmax(-1).ravel() == data.y_test)),
        "instructions": written.report.instructions,
        "cycles": written.report.cycles,
        "flash": written.report.flash_bytes,
        "RAM": written.report.ram_bytes,
    }
