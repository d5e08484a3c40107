"""Weights of few bits reach the file exactly."""

import keras
import numpy as np
import pytest
from export.tools import errors, few_bits, normal, run_file
from helpers import randomize
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

import keras_l0
from keras_l0 import ir
from keras_l0.ir import kernels
from keras_l0.tflite import int8_weights, trained_scales


@given(st.integers(0, 999), st.sampled_from([1, 2, 8, 100, 127]), st.sampled_from([0.2, 1]))
def test_steps_are_found_through_folded_factors(seed, most, density):
    random = np.random.default_rng(seed)
    levels = random.integers(-most, most + 1, (40, 12)) * (random.random((40, 12)) < density)
    levels[:, 3] = 0
    array = levels.astype("float32")
    for _ in range(3):
        array *= random.normal(size=12).astype("float32")
    found = trained_scales.find(array, 1)
    stored = int8_weights.rounded(array, found)
    np.testing.assert_allclose(found.real(stored), array, rtol=2e-6)
    assert np.array_equal(abs(stored) * np.gcd.reduce(levels), abs(levels))


@pytest.mark.parametrize("density", [0.01, 0.05, 1])
def test_an_ordinary_kernel_has_none(density):
    array = normal(60, 50)
    assert (
        trained_scales.find(array * (np.random.default_rng(0).random(array.shape) < density), 0)
        is None
    )
    assert trained_scales.find(0 * array, 0) is None


def test_a_common_step_is_one_scale():
    array = np.float32(0.3) * np.float32([[2, 4, -6, 2], [3, 3, 0, -9], [0, 0, 0, 0]])
    assert trained_scales.find(array, 0).scales == pytest.approx([0.3])
    assert trained_scales.find(array, 0, each=True).scales[:2] == pytest.approx([0.6, 0.9])


def test_one_channel_without_a_step_gets_all_of_int8():
    array = np.rint(3 * normal(20, 30))
    array[5] = normal(30)
    found = trained_scales.find(array, 0)
    assert abs(int8_weights.rounded(array, found)[5]).max() == 127 and found.scales[6] == 1


def test_steps_are_bounded_for_the_sake_of_the_bias():
    array = np.float32([[1, -1, 1], [100, 1, 1], [1, 2, 3], [1, 2, 3]]) * np.float32(
        [[1], [1], [0.1], [1e-9]]
    )
    found = trained_scales.bounded(
        trained_scales.find(array, 0), array, 0, np.array([0, 0, 0, 1e-3]), most=0.25
    )
    assert found.scales == pytest.approx([0.125, 1, 0.1, 1e-3])


@pytest.mark.parametrize("quantize", ["int8", "int16x8", "int8_weights", "dynamic"])
def test_the_file_has_the_trained_levels(path, quantize):
    stack = [layers.Conv2D(32, 3), layers.BatchNormalization(), layers.ReLU(), layers.Flatten()]
    model = randomize(keras.Sequential([keras.Input((5, 5, 8)), *stack, layers.Dense(6)]))
    levels, x = few_bits(model, 4), normal(64, 5, 5, 8)
    keras_l0.export_tflite(model, path, quantize=quantize, samples=x, sparse=False)
    found = [x.tensor.values for x in kernels.find(ir.read(path.read_bytes()))]
    if quantize == "int8_weights":
        found = [op.inputs[0].values for _, op in ir.read(path.read_bytes()).ops("DEQUANTIZE")]
    for stored, trained in zip(sorted(found, key=np.size, reverse=True), levels, strict=True):
        rows = np.moveaxis(trained, -1, 0).reshape(len(stored), -1)
        np.testing.assert_array_equal(abs(stored).reshape(rows.shape), abs(rows))
    assert errors(run_file(path, x), model(x)).max() < (1e-4 if "weights" in quantize else 0.05)
