"""Kinds of model that people could not prune, convert or load with the stock tools."""

import json

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from export.tools import run_micro
from helpers import assert_close, randomize, run_tflite
from keras import layers, ops

import keras_l0


def graph(shape, body, api=keras, **options):
    return api.Model(x := api.Input(shape, **options), body(x))


def stack(shape, *parts, **options):
    return keras.Sequential([keras.Input(shape, **options), *parts])


def causal_groups(x):
    x = layers.Conv1D(4, 1, use_bias=False)(x)
    y = layers.LayerNormalization()(layers.LeakyReLU(0.01)(layers.Conv1D(8, 1)(x)))
    y = layers.Conv1D(8, 3, padding="causal", dilation_rate=2, groups=8)(y)
    return x + layers.Conv1D(4, 1, use_bias=False)(y)


def waveform(x):
    x = layers.Conv1D(6, 16, 4, use_bias=False)(ops.expand_dims(x, -1))
    return layers.Conv1DTranspose(1, 16, 4, use_bias=False)(x)


def super_resolution(x):
    return ops.image.resize(layers.Conv2D(4, 3, padding="same")(layers.Conv2D(8, 3)(x)), (9, 9))


def mixed_precision():
    keras.config.set_dtype_policy("mixed_float16")
    return stack((6,), layers.Dense(16, "relu"), layers.Dense(3, dtype="float32"))


MODELS = {
    "dilated causal groups": lambda: graph((12, 2), causal_groups),
    "a transposed waveform": lambda: graph((64,), waveform, batch_size=1),
    "free image sizes": lambda: graph((None, None, 1), super_resolution),
    "distributed depthwise": lambda: stack(
        (3, 6, 6, 4), layers.TimeDistributed(layers.DepthwiseConv2D(3)), layers.Dense(8)
    ),
    "a convolutional LSTM": lambda: stack((3, 5, 5, 2), layers.ConvLSTM2D(4, 3), layers.Dense(8)),
    "mixed precision": mixed_precision,
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_calibrated_and_exported(name, tmp_path):
    model, path = randomize(MODELS[name]()), tmp_path / "model.tflite"
    x = np.random.normal(size=[16, *(n or 7 for n in model.input_shape[1:])]).astype("float32")
    report = keras_l0.prune(model, sparsity=0.5, samples=x, verbose=False)
    assert report.sparsity == pytest.approx(0.5, abs=0.01)
    keras_l0.export_tflite(model, path, samples=x)
    wanted = model.predict(x, batch_size=1, verbose=0)
    assert_close(run_tflite(path, x), wanted, 1e-2 if "mixed" in name else 1e-4)


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_dilated_convolutions_on_a_microcontroller(quantize, tmp_path):
    parts = [layers.Conv1D(4, 3, padding=p, dilation_rate=4) for p in ("same", "causal", "valid")]
    model, path = randomize(stack((21, 1), *parts)), tmp_path / "model.tflite"
    x = np.random.normal(size=(16, 21, 1)).astype("float32")
    keras_l0.export_tflite(model, path, target="micro", quantize=quantize, samples=x)
    assert_close(run_micro(path, x), model(x), 0.05 if quantize else 1e-4)


def backbone(api):
    x = api.Input((8, 8, 3))
    y = api.layers.DepthwiseConv2D(3)(api.layers.Conv2D(8, 3)(api.layers.Rescaling(1 / 9, -1)(x)))
    return api.Model(x, api.layers.GlobalAveragePooling2D()(y))


def test_an_old_file_of_nested_sequentials_with_a_frozen_backbone(tmp_path):
    features = tf_keras.Sequential([backbone(tf_keras), tf_keras.layers.Flatten()])
    features.trainable = False
    old = tf_keras.Sequential([features, tf_keras.Sequential([tf_keras.layers.Dense(5)])])
    old.build((None, 8, 8, 3))
    old.compile("adam", "mse", metrics=["mae"])
    old.save(tmp_path / "old.h5")
    model, x = keras_l0.load_model(tmp_path / "old.h5"), np.random.random((8, 8, 8, 3))
    assert_close(model(x), old(x))
    small = keras_l0.compress(model, x, x[:, 0, :5, 0], compression=2, epochs=2, verbose=0)
    assert list(small.evaluate(x, x[:, 0, :5, 0], verbose=0, return_dict=True)) == ["loss", "mae"]
    assert keras_l0.report(small, baseline=model).compression >= 2


def test_an_old_file_with_operations_and_an_lstm(tmp_path):
    def body(x):
        x = tf_keras.layers.LSTM(4, time_major=False)(tf.expand_dims(x, -1) * 2)
        return tf_keras.layers.Dense(3)(tf.nn.relu(x) + tf.reduce_mean(x, -1, keepdims=True))

    (old := graph((5,), body, tf_keras)).save(tmp_path / "old.h5")
    model, x = keras_l0.load_model(tmp_path / "old.h5"), np.random.random((4, 5)).astype("float32")
    assert_close(model(x), old(x))
    keras_l0.prune(model, sparsity=0.5)
    keras_l0.export_tflite(model, tmp_path / "model.tflite")
    assert_close(run_tflite(tmp_path / "model.tflite", x), model(x))


def test_a_keras_3_file_with_a_nested_backbone(tmp_path):
    model = stack((8, 8, 3), backbone(keras), layers.Flatten(), layers.Dense(2))
    model.compile("adam", "mse", metrics=["mae"])
    x = np.random.random((2, 8, 8, 3))
    for name in ("model.keras", "model.h5"):
        model.save(tmp_path / name)
        loaded = keras_l0.load_model(tmp_path / name)
        assert_close(loaded(x), model(x))
        assert loaded.evaluate(x, x[:, 0, 0, :2], verbose=0)[1] > 0
    with h5py.File(tmp_path / "model.h5", "r+") as file:  # As Keras 3.10 and earlier write it.
        config = json.loads(file.attrs["model_config"])
        inner = config["config"]["layers"][1]["config"]
        inner["output_layers"] = [keras.tree.flatten(inner["output_layers"])]
        file.attrs.update(model_config=json.dumps(config), keras_version="3.10.0")
    assert_close(keras_l0.load_model(tmp_path / "model.h5")(x), model(x))
