"""Ordinary layers whose converted operators TFLite Micro lacks."""

import keras
import numpy as np
import pytest
from export.tools import SHARES, run_micro
from helpers import assert_close, randomize, run_tflite
from keras import layers

import keras_l0

CASES = {
    "upsampling": ((4, 5, 2), "float32", lambda: [layers.UpSampling2D((3, 2))]),
    "repeats": (
        (5,),
        "float32",
        lambda: [layers.Dense(4), layers.RepeatVector(3), layers.Dense(2), layers.UpSampling1D(2)],
    ),
    "camera": (
        (6, 7, 3),
        "uint8",
        lambda: [
            layers.Cropping2D(1),
            layers.Permute((2, 1, 3)),
            layers.Rescaling(1 / 255),
            layers.Conv2D(2, 3),
        ],
    ),
    "masked embedding": (
        (6,),
        "int32",
        lambda: [layers.Embedding(40, 4, mask_zero=True), layers.GlobalAveragePooling1D()],
    ),
    "stacked recurrent": (
        (6, 3),
        "float32",
        lambda: [layers.GRU(4, return_sequences=True), layers.LSTM(4)],
    ),
    "clipped": (
        (5,),
        "float32",
        lambda: [layers.ReLU(1.0), layers.Lambda(lambda x: keras.ops.log(1 + x) ** 3)],
    ),
}


def build(shape, dtype, stack):
    model = randomize(keras.Sequential([keras.Input(shape, dtype=dtype), *stack]))
    random, size = np.random.default_rng(0), (16, *shape)
    highest = 256 if dtype == "uint8" else 40
    x = random.integers(0, highest, size) if "int" in dtype else random.normal(size=size)
    return model, x.astype(dtype)


@pytest.mark.parametrize("quantize", [None, "int8"])
@pytest.mark.parametrize("case", CASES)
def test_it_runs_in_tflite_micro_and_in_litert(path, case, quantize):
    shape, dtype, stack = CASES[case]
    model, x = build(shape, dtype, stack())
    report = keras_l0.export_tflite(model, path, target="micro", quantize=quantize, samples=x)
    assert_close(run_micro(path, x, arena=report.arena_bytes), model(x), SHARES[quantize])
    assert_close(run_tflite(path, x), model(x), SHARES[quantize])
    assert ("WHILE" in report.operators) == ("recurrent" in case)


@pytest.mark.parametrize("extreme", [keras.ops.max, keras.ops.min])
def test_an_extreme_of_int16_values_runs(path, extreme):
    stack = [layers.Conv2D(4, 3), layers.Lambda(lambda x: extreme(x, (1, 2))), layers.Dense(3)]
    model, x = build((6, 6, 2), "float32", stack)
    report = keras_l0.export_tflite(model, path, target="micro", quantize="int16x8", samples=x)
    assert_close(run_micro(path, x, arena=report.arena_bytes), model(x), SHARES["int8_weights"])


def test_a_recurrent_file_does_not_grow_with_the_steps(path):
    model, x = build((40, 3), "float32", [layers.LSTM(16)])
    report = keras_l0.export_tflite(model, path, target="micro", samples=x)
    assert report.bytes < 4 * model.count_params() + 6000
    assert_close(run_micro(path, x), model(x))


def test_int64_ids_become_int32_and_the_report_says_so(path):
    model, x = build((6,), "int64", [layers.Embedding(40, 4)])
    report = keras_l0.export_tflite(model, path, target="micro", samples=x)
    assert f"{model.inputs[0].name!r} is int32" in str(report)
    assert_close(run_micro(path, x.astype("int32")), model(x))
