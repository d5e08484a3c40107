"""Training against int8's rounding, on a model that int8 ruins, beside `"int16x8"`.

    pip install seglearn
    python -m examples.benchmarks.rounding

The model reads the power spectra of the `smartwatch` benchmark's recordings, whose values span
many orders of magnitude. Every row has the same `compress`, under a limit in bytes that needs no
pruning, and its accuracy is that of the file in TFLite Micro. It needs the `micro` extra.
"""

import warnings
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import layers

import keras_l0
from examples import recipes
from examples.benchmarks import calibration, smartwatch
from examples.datasets import Data
from examples.deployed import accuracy_in_micro
from examples.runner import Run, Runner, Setting

BINS, BYTES = 24, 16_000
INT8_ENDS = {"quantize": "int8", "int8_io": True}
# The form of the file, and `round_activations`.
ROWS: dict[str, tuple[dict[str, Any], bool | None]] = {
    "int8 ends, not rounded": (INT8_ENDS, False),
    "int8 ends, the default": (INT8_ENDS, None),
    "float32 ends, the default": ({"quantize": "int8"}, None),
    "int16x8": ({"quantize": "int16x8"}, None),
}


def power(windows: np.ndarray) -> np.ndarray:
    spectra = np.abs(np.fft.rfft(windows, axis=1)[:, :BINS]) ** 2
    return np.asarray(spectra / smartwatch.WINDOW, "float32")


def network() -> keras.Model:
    start = [keras.Input((BINS, 6)), layers.Flatten(), layers.BatchNormalization(momentum=0.9)]
    return keras.Sequential([*start, layers.Dense(64, "relu"), layers.Dense(7)])


def attempt(runner: Runner, data: Data, label: str, seed: int) -> Run:
    form, rounds = ROWS[label]
    form, size = form | {"target": "micro", "sparse": True}, smartwatch.BATCH_SIZE
    dense = recipes.compiled(calibration.trained(runner, "Dense", network, data, size, seed))
    small = keras_l0.compress(
        dense,
        data.x,
        data.y,
        budget=keras_l0.Budget(bytes=BYTES, **form),
        round_activations=rounds,
        epochs=runner.setting.epochs,
        batch_size=size,
        verbose=0,
    )
    path = runner.path(label, seed, ".tflite")
    file = keras_l0.export_tflite(small, path, samples=data.x[:512], tolerance=1, **form)
    return {
        "dense accuracy": 100 - recipes.error(dense, data),
        "accuracy": 100 - recipes.error(small, data),
        "file's accuracy": accuracy_in_micro(path, data),
        "bytes": file.bytes,
        "arena": file.arena_bytes,
        "ranges": sum(layer.name.startswith("int8_range") for layer in small.layers),
    }


def main() -> None:
    runner = Runner("rounding", __doc__, full=Setting("watch", epochs=15, seeds=2))
    warnings.filterwarnings("ignore", "The file's output|.* is within the budget")
    data = runner.prepared(smartwatch.recordings())
    data = data._replace(x=power(data.x), x_test=power(data.x_test))
    for label in ROWS:
        runner.row(label, partial(attempt, runner, data, label))
    runner.finish(["dense accuracy", "accuracy", "file's accuracy", "bytes", "arena", "ranges"])


if __name__ == "__main__":
    main()
