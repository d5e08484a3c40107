"""Files that released versions wrote. Never rewrite one; add a new one for a new format."""

import numpy as np
import pytest
from helpers import ROOT, X, fit

import keras_l0
from keras_l0.curves import Curve, Point
from keras_l0.export import held_limits

SAVED = ROOT / "tests/saved"


def test_a_model_with_every_regularizer_from_0_1():
    model = keras_l0.load_model(SAVED / "regularizers-0.1.keras")
    assert keras_l0.report(model).sparsity == 0.5
    a, b, c = (np.abs(layer.kernel.numpy()) for layer in model.layers)
    expected = [
        0.1 * (1 - np.exp(-3 * a)).sum() + 0.2 * np.square(a).sum(),
        0.3 * (1 - np.exp(-4 * b)).sum(),
        0.4 * (1 - np.exp(-5 * c)).sum() + 0.5 * c.sum(),
    ]
    assert list(map(float, model.losses)) == pytest.approx(expected, rel=1e-5)


def test_a_curve_from_0_1():
    point = Point(ratio=2, compression=2.5, nonzero=10, metrics={"loss": 0.25})
    assert Curve.load(SAVED / "curve-0.1.json") == Curve("global", "loss", [point])


def test_norm_from_0_1_keeps_its_rule():
    model = keras_l0.load_model(SAVED / "norm-0.1.keras")
    # What that release gave for this file.
    assert list(map(float, model.losses)) == pytest.approx([1.5161916, 1.8499587], rel=1e-5)


def test_a_model_with_every_regularizer_from_0_2():
    model = keras_l0.load_model(SAVED / "regularizers-0.2.keras")
    assert keras_l0.report(model).sparsity == 0.5
    a, b, c, d = (np.abs(layer.kernel.numpy()) for layer in model.layers)
    expected = [
        0.1 * (1 - np.exp(-3 * a)).sum() + 0.2 * np.square(a).sum(),
        0.3 * (1 - np.exp(-4 * b)).sum(),
        0.4 * (1 - np.exp(-5 * c)).sum() + 0.6 * np.square(c).sum() + 0.5 * c.sum(),
        # Normalized: it has a quarter of the entries of `c`, so half of its l0.
        0.2 * (1 - np.exp(-5 * d)).sum() + 0.6 * np.square(d).sum(),
    ]
    assert list(map(float, model.losses)) == pytest.approx(expected, rel=1e-5)


def test_an_unfolded_subclass_from_0_2():
    model = keras_l0.load_model(SAVED / "unfolded-0.2.keras")
    # What the subclass itself gave.
    expected = [[3.007575, -2.9375722]]
    np.testing.assert_allclose(model(np.arange(4.0)[None]), expected, rtol=1e-5)


def test_a_curve_from_0_2():
    points = [
        Point(ratio=2, compression=2.5, nonzero=10, metrics={"loss": 0.25, "accuracy": 0.75}),
        Point(ratio=4, compression=5, nonzero=5, metrics={"loss": 0.5, "accuracy": 0.5}),
    ]
    assert Curve.load(SAVED / "curve-0.2.json") == Curve("layerwise", "accuracy", points)


def test_a_trained_range_and_priced_penalties_from_0_3():
    model = keras_l0.load_model(SAVED / "ranges-and-prices-0.3.keras")
    clip, convolution, _, dense = model.layers
    # Its range of -1 to 2 has been trained to half of that.
    np.testing.assert_allclose(clip(np.float32([-3, 0.25, 3])), [-0.5, 0.25, 1], rtol=1e-6)
    kernels = (np.abs(layer.kernel.numpy()) for layer in (convolution, dense))
    # The weights have 4 multiply-adds and 1, and their mean is 1.6.
    expected = [
        0.4 * uses / 1.6 * (1 - np.exp(-5 * x)).sum() + 0.6 * np.square(x).sum()
        for uses, x in zip((4, 1), kernels, strict=True)
    ]
    assert list(map(float, model.losses)) == pytest.approx(expected, rel=1e-5)


def test_an_unfolded_subclass_with_regularizers_from_0_3():
    model = keras_l0.load_model(SAVED / "unfolded-0.3.keras")
    # What the subclass itself gave.
    expected = [[0.04683399, -0.00186451, 0.05181547, 0.41927388]]
    np.testing.assert_allclose(model(np.arange(4.0)[None]), expected, atol=1e-6)
    a, b = (np.abs(model.get_layer(name).kernel.numpy()) for name in "ab")
    expected = [
        0.1 * (1 - np.exp(-3 * a)).sum() + 0.2 * np.square(a).sum(),
        0.3 * (1 - np.exp(-4 * b)).sum(),
    ]
    assert list(map(float, model.losses)) == pytest.approx(expected, rel=1e-5)


def test_a_curve_from_0_3():
    points = [
        Point(ratio=3, compression=3.5, nonzero=8, metrics={"loss": 0.125, "accuracy": 0.875}),
        Point(ratio=6, compression=7, nonzero=4, metrics={"loss": 0.75, "accuracy": 0.25}),
    ]
    assert Curve.load(SAVED / "curve-0.3.json") == Curve("random", "accuracy", points)


def test_a_model_with_every_class_from_0_4():
    model = keras_l0.load_model(SAVED / "classes-0.4.keras")
    # What the subclass itself gave, before it was unfolded.
    np.testing.assert_allclose(model(np.arange(4.0)[None]), [[-0.10437436, -0.16873701]], rtol=1e-5)
    np.testing.assert_allclose(model.get_layer("clip")(np.float32([-3, 0.25, 3])), [-1, 0.25, 2])
    a, b, c = (np.abs(model.get_layer(name).kernel.numpy()) for name in "abc")
    expected = [
        0.1 * (1 - np.exp(-3 * a)).sum() + 0.2 * np.square(a).sum(),
        0.3 * (1 - np.exp(-4 * b)).sum(),
        0.4 * (1 - np.exp(-5 * c)).sum() + 0.6 * np.square(c).sum(),
    ]
    assert list(map(float, model.losses)) == pytest.approx(expected, rel=1e-5)


def test_a_model_from_0_4_keeps_its_zeros_its_bits_and_its_budget():
    model = keras_l0.load_model(SAVED / "budget-and-bits-0.4.keras")
    expected = [[-0.16693926, 0.7870538, -0.39389125, -0.03341442]]
    np.testing.assert_allclose(model(X[:1]), expected, rtol=1e-5)
    form = keras_l0.Budget(bytes=1, quantize="int8_weights").form
    assert held_limits.of(model, form, None).bytes == 2_400
    fit(model)
    assert all(np.less_equal([x.nonzero for x in keras_l0.report(model).layers], [172, 64]))
    assert all(len(np.unique(layer.kernel.numpy())) <= 9 for layer in model.layers)


def test_a_curve_from_0_4():
    points = [
        Point(ratio=4, compression=4.5, nonzero=6, metrics={"loss": 0.375, "accuracy": 0.625}),
        Point(ratio=8, compression=9, nonzero=3, metrics={"loss": 0.875, "accuracy": 0.125}),
    ]
    assert Curve.load(SAVED / "curve-0.4.json") == Curve("global", "accuracy", points)
