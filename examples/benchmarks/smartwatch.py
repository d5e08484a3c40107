"""From a trained model of a smartwatch's motion to C within a budget, beside the stock int8 file.

    pip install seglearn
    python -m examples.benchmarks.smartwatch

The data ships with seglearn (Burns and others, arXiv 1802.01489): ten people did seven shoulder
exercises, and a watch recorded six axes at 50 Hz. An example is two seconds. The last three people
are the test set. `compress` has its defaults, and nothing of the convolutional network was tuned on
this task. The LSTM's pooling and budget were chosen with people 6 and 7 held out, as `--validation`
does. It needs the `arm` and `micro` extras.
"""

import contextlib
from functools import cache, partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

import keras_l0
from examples import recipes
from examples.datasets import Data
from examples.deployed import CPU, accuracy_in_micro, in_c
from examples.runner import Run, Runner, Setting
from keras_l0._utils.quiet import converter_silenced

WINDOW, HOP, BATCH_SIZE = 100, 25, 64
BUDGET = keras_l0.Budget(bytes=12_000, instructions=300_000, target="c", cpu=CPU)
LSTM_BUDGET = keras_l0.Budget(bytes=8_000, instructions=500_000, target="c", cpu=CPU)


def recordings(for_validation: bool = False) -> Data:
    from seglearn.datasets import load_watch

    watch = load_watch()
    windows = [
        (series[start : start + WINDOW], exercise, person)
        for series, exercise, person in zip(watch["X"], watch["y"], watch["subject"], strict=True)
        for start in range(0, len(series) - WINDOW + 1, HOP)
    ]
    order = np.random.default_rng(0).permutation(len(windows))
    x, y, people = (np.array(column)[order] for column in zip(*windows, strict=True))
    last_trained, last_tested = (5, 7) if for_validation else (7, 10)
    trained, tested = people <= last_trained, (people > last_trained) & (people <= last_tested)
    x = x.astype("float32")
    return Data(x[trained], y[trained], x[tested], y[tested])


def network() -> keras.Model:
    stack: list[Any] = [keras.Input((WINDOW, 6))]
    for filters in (32, 64, 96):
        stack += [layers.Conv1D(filters, 5, 2, "same"), layers.BatchNormalization(), layers.ReLU()]
    return keras.Sequential([*stack, layers.GlobalAveragePooling1D(), layers.Dense(7)])


def lstm() -> keras.Model:
    stack = [layers.AveragePooling1D(2), layers.LSTM(64), layers.Dense(7)]
    return keras.Sequential([keras.Input((WINDOW, 6)), *stack])


def stock_int8(model: keras.Model, samples: np.ndarray) -> bytes:
    one = keras.Input(batch_shape=(1, *samples.shape[1:]))
    converter = tf.lite.TFLiteConverter.from_keras_model(keras.Model(one, model(one)))
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([x[None]] for x in samples)
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    with converter_silenced(), contextlib.redirect_stdout(None):
        return bytes(converter.convert())


def main() -> None:
    runner = Runner("smartwatch", __doc__, full=Setting("watch", epochs=25))
    # Windows overlap, so it takes other people to validate on, and not a share of the windows.
    data = recordings(for_validation=True) if runner.validation else runner.prepared(recordings())
    options: dict[str, Any] = {"batch_size": BATCH_SIZE, "epochs": runner.setting.epochs}

    @cache
    def dense(seed: int, is_lstm: bool = False) -> keras.Model:
        def train(backup: Any) -> keras.Model:
            model = recipes.compiled(lstm() if is_lstm else network())
            cosine = recipes.cosine(options["epochs"], 0.3)
            model.fit(data.x, data.y, verbose=0, callbacks=[cosine, backup], **options)
            return model

        return runner.model("LSTM" if is_lstm else "Dense", seed, train)

    def stock(seed: int) -> Run:
        path = runner.path("Stock", seed, ".tflite")
        path.write_bytes(stock_int8(dense(seed), data.x[:512]))
        return {
            "accuracy": 100 - recipes.error(dense(seed), data),
            "file's accuracy": accuracy_in_micro(path, data),
            "flash": path.stat().st_size,
        }

    def small(seed: int, _: Any, is_lstm: bool = False) -> keras.Model:
        model, budget = recipes.compiled(dense(seed, is_lstm)), LSTM_BUDGET if is_lstm else BUDGET
        return keras_l0.compress(model, data.x, data.y, budget=budget, verbose=0, **options)

    runner.row("The stock converter's int8 file, without its runtime", stock)
    for label, train in {
        "C, as it is": lambda seed, _: dense(seed),
        "C, compressed": small,
        "LSTM in C, as it is": lambda seed, _: dense(seed, is_lstm=True),
        "LSTM in C, compressed": partial(small, is_lstm=True),
    }.items():
        runner.row(label, partial(in_c, runner, label, data, train))
    runner.finish(["accuracy", "file's accuracy", "accuracy in C", "cycles", "flash", "RAM"])


if __name__ == "__main__":
    main()
