"""Dead units inside custom blocks and subclasses do not reach the file."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from helpers import X, assert_close, assert_weights_equal, randomize, run_tflite, subclassed
from keras import layers

import keras_l0
from keras_l0.structure import unfolded_view


class FeedForward(layers.Layer):
    def __init__(self):
        super().__init__()
        self.up, self.drop = layers.Dense(32, "relu"), layers.Dropout(0.5)
        self.down = layers.Dense(10)

    def call(self, x, training=None):
        return x + 0.5 * self.down(self.drop(self.up(x), training=training))


def with_block():
    """6 of the 8 units before the block matter, and 5 of the 32 inside it."""
    x, block, narrow = keras.Input((10,), name="row"), FeedForward(), layers.Dense(10)
    y = block(narrow(layers.Dense(8, "relu")(x)))
    model = randomize(keras.Model(x, {"score": layers.Dense(2)(y)}))
    for layer, kept in [(narrow, 6), (block.down, 5)]:
        layer.kernel.assign(layer.kernel * (np.arange(layer.kernel.shape[0]) < kept)[:, None])
    return model


def widths(report):
    return sorted(tensor.shape[0] for tensor in report.tensors)


def assert_right(path, model, share=1e-4):
    assert_close(Interpreter(str(path)).get_signature_runner()(row=X), model(X), share)


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_a_block_loses_its_dead_units_and_the_model_keeps_them(path, quantize):
    model = with_block()
    before = model.get_weights()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        report = keras_l0.export_tflite(model, path, target="latency", quantize=quantize, samples=X)
    assert widths(report) == [2, 5, 6, 10, 10]
    if tf.__version__.startswith("2.19.") and report.notes:  # It takes the residual for a bias.
        assert len(report.notes) == 1 and "batch size is fixed" in report.notes[0]
        run = Interpreter(str(path)).get_signature_runner()
        assert_close(run(row=X[:1]), model(X[:1]), 0.05 if quantize else 1e-4)
    else:
        assert not report.notes
        assert_right(path, model, 0.05 if quantize else 1e-4)
    assert_weights_equal(model, before)


def test_a_subclass_loses_its_dead_units(path):
    model = subclassed()
    model.out.kernel.assign(np.eye(20, 4))
    report = keras_l0.export_tflite(model, path)
    assert widths(report) == [4, 4] and not report.notes
    assert_close(run_tflite(path, X), model(X))


@pytest.mark.parametrize("view", [with_block, lambda: 1 / 0])
def test_a_view_that_is_wrong_or_fails_gives_way_to_the_model_itself(path, monkeypatch, view):
    model = with_block()
    monkeypatch.setattr(unfolded_view, "for_inference", lambda *_: view())
    report = keras_l0.export_tflite(model, path)
    assert widths(report) == [2, 6, 10, 10, 32]
    assert "Dead units stay in custom blocks" in str(report)
    assert_right(path, model)
