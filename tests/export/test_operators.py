"""Operators that a runtime lacks, and that export makes of others."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from export.tools import normal, run_batch, run_file, run_micro
from helpers import assert_close, randomize
from keras import layers, ops

import keras_l0


def graph(shape, function):
    x = keras.Input(shape)
    return keras.Model(x, function(x))


@pytest.mark.parametrize("approximate", [False, True])
def test_gelu_in_float32_on_a_microcontroller(path, approximate):
    model = graph((101,), lambda x: ops.gelu(x, approximate))
    x = np.float32([np.linspace(-6, 6, 101), np.linspace(-60, 60, 101)])
    keras_l0.export_tflite(model, path, target="micro", samples=x)
    np.testing.assert_allclose(run_micro(path, x), model(x), atol=3e-5)


@pytest.mark.parametrize("quantize", [None, "int8"])
@pytest.mark.parametrize("name", ["argmax", "argmin"])
def test_a_model_may_end_in_the_number_of_its_class(path, name, quantize):
    model = graph((4,), lambda x: getattr(ops, name)(layers.Dense(4)(x), -1))
    model.set_weights([np.eye(4), np.zeros(4)])
    x = np.random.default_rng(0).permuted(np.tile(np.float32([-2, -1, 1, 2]), (32, 1)), axis=1)
    for target, run in {"size": run_batch, "micro": run_micro}.items():
        keras_l0.export_tflite(model, path, target=target, quantize=quantize, samples=x)
        np.testing.assert_array_equal(run(path, x), getattr(np, name)(x, -1))


def test_activations_with_no_int8_kernel_become_tables(path):
    names = ["gelu", "selu", "mish", "softsign", layers.ELU(0.5)]
    stack = [layers.Conv2D(8, 1, activation=name) for name in names]
    model = keras.Sequential([keras.Input((16, 16, 2)), *stack, layers.Conv2D(2, 1)])
    x = np.tanh(normal(16, 16, 16, 2))
    form = {"target": "micro", "quantize": "int8", "int8_io": True}
    report = keras_l0.export_tflite(model, path, samples=x, **form)
    assert "GATHER" in report.operators and "DEQUANTIZE" not in report.operators
    assert_close(run_file(path, x), model(x), 0.06)
    floats = keras_l0.export_tflite(model, path, samples=x, target="micro")
    assert report.arena_bytes < 0.6 * floats.arena_bytes


def test_pooling_in_three_dimensions(path):
    pools = [
        layers.MaxPooling3D((2, 1, 3), (1, 1, 2), "same"),
        layers.AveragePooling3D((3, 2, 2), 2, "same"),
        layers.MaxPooling3D((1, 2, 2)),
    ]
    model, x = keras.Sequential([keras.Input((5, 7, 8, 2)), *pools]), normal(3, 5, 7, 8, 2)
    keras_l0.export_tflite(model, path)
    assert_close(run_batch(path, x), model(x))


ARITHMETIC = {
    "roots": lambda x: ops.power(ops.relu(x), np.float32([0.3, 1.5, 0.7, 2.2])),
    "whole powers": lambda x: ops.power(x, 5.0) + ops.power(x + 9, -3.0),
    "a constant base": lambda x: ops.power(10.0, x),
    "sign": ops.sign,
    "product": lambda x: ops.prod(1 + x / 9, (1, -1)),
}


@pytest.mark.parametrize("case", ARITHMETIC)
def test_arithmetic_that_a_microcontroller_lacks(path, case):
    model, x = graph((7, 4), ARITHMETIC[case]), normal(4, 7, 4).round(1)
    x[:, 0, 0] = 0
    keras_l0.export_tflite(model, path, target="micro")
    np.testing.assert_allclose(run_micro(path, x), model(x), 1e-4, 1e-6)


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_a_network_in_three_dimensions_on_a_microcontroller(path, quantize):
    stack = [
        layers.Conv3D(4, (4, 3, 2), (2, 1, 2), "same", activation="relu"),
        layers.Conv3D(3, (3, 2, 2), use_bias=False),
        layers.Conv3D(3, (1, 2, 1), padding="same"),
        layers.Lambda(lambda x: x[:, ::-1, 1:, -1, ::2]),
        layers.Reshape((3, 2, 2, 2)),
        layers.TimeDistributed(layers.Conv2D(2, 2)),
    ]
    model = randomize(keras.Sequential([keras.Input((9, 6, 7, 2)), *stack]))
    x = normal(16, 9, 6, 7, 2)
    report = keras_l0.export_tflite(model, path, target="micro", quantize=quantize, samples=x)
    assert "CONV_3D" not in report.operators
    assert_close(run_micro(path, x), model(x), 0.05 if quantize else 1e-4)


def in_tensorflow(function):
    return lambda x: [layers.Lambda(function, x.shape[1:])(x)]


TRANSFORMS = {
    "padded": (90, lambda x: ops.rfft(x, 100)),
    "cut": (90, lambda x: ops.rfft(x, 21)),
    "large prime": (131, ops.rfft),
    "a second of audio": (16_000, ops.rfft),
    "there and back": (45, lambda x: [ops.irfft(ops.rfft(x), 45), ops.irfft(ops.rfft(x), 44)]),
    "no imaginary part": (30, lambda x: ops.fft((x, ops.zeros_like(x)))),
    "a constant real part": (30, lambda x: ops.fft((ops.ones_like(x), x))),
    "a whole spectrum": (32, in_tensorflow(lambda x: abs(tf.signal.fft(tf.cast(x, "complex64"))))),
    "cosines": (20, in_tensorflow(tf.signal.mfccs_from_log_mel_spectrograms)),
    "complex": (10, lambda x: ops.fft2((x, ops.square(x)))),
}


@pytest.mark.parametrize("case", TRANSFORMS)
def test_a_fourier_transform_of_any_length(path, case):
    length, function = TRANSFORMS[case]
    model, x = graph((3, length), lambda x: ops.concatenate(function(x), -1)), normal(2, 3, length)
    assert keras_l0.export_tflite(model, path, samples=x).bytes < 200_000
    assert_close(run_batch(path, x), model(x))


def test_cepstral_coefficients_on_a_microcontroller(path):
    function = in_tensorflow(tf.signal.mfccs_from_log_mel_spectrograms)
    model, x = graph((3, 16), lambda x: function(x)[0]), normal(2, 3, 16)
    keras_l0.export_tflite(model, path, target="micro")
    assert_close(run_micro(path, x), model(x))


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_a_spectrogram_on_a_microcontroller(path, quantize):
    front = layers.MelSpectrogram(128, 64, num_mel_bins=12)
    stack = [front, layers.Conv1D(4, 3, activation="relu"), layers.Dense(3)]
    model, x = keras.Sequential([keras.Input((640,)), *stack]), normal(16, 640).cumsum(1)
    keras_l0.export_tflite(model, path, target="micro", quantize=quantize, samples=x)
    assert_close(run_micro(path, x), model(x), 0.03 if quantize else 1e-3)


def test_a_layer_that_only_adds_a_loss_vanishes(path):
    class Aligner(keras.Layer):
        def call(self, scores, text):
            lengths = ops.ones_like(text[:, 0])
            self.add_loss(ops.sum(ops.ctc_loss(text, scores, 3 * lengths, 7 * lengths)))
            return scores

    frames, text = keras.Input((7, 4), name="frames"), keras.Input((3,), dtype="int32", name="text")
    model = keras.Model([frames, text], Aligner()(layers.Dense(6)(frames), text))
    report = keras_l0.export_tflite(randomize(model), path)
    x, labels = normal(2, 7, 4), np.ones((2, 3), "int32")
    got = Interpreter(str(path)).get_signature_runner()(frames=x, text=labels)["output_0"]
    assert_close(got, model([x, labels]))
    assert set(report.operators) <= {"FULLY_CONNECTED", "RESHAPE"}


def ragged_loop(x):
    def body(count, found):
        return count + 1, found.write(count, x[:, : count + 1])

    found = tf.TensorArray(x.dtype, 0, dynamic_size=True, infer_shape=False)
    return x + tf.reduce_sum(tf.while_loop(lambda i, _: i < 1, body, (0, found))[1].stack())


@pytest.mark.parametrize("function", [tf.math.bessel_i0, ragged_loop, lambda x: x + x.numpy()])
def test_what_does_not_convert_is_named(path, function):
    odd = layers.Lambda(function, (4,), name="culprit")
    model = keras.Sequential([keras.Input((4,)), layers.Dense(4, "sigmoid"), odd, layers.Dense(2)])
    with pytest.raises(keras_l0.ExportError, match="in layer 'culprit'") as caught:
        keras_l0.export_tflite(model, path)
    assert "} }" not in str(caught.value) and len(str(caught.value)) < 700


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_several_outputs_have_their_names_and_their_numbers(path, quantize):
    heads = [layers.Dense(2, name="price"), layers.Dense(3), layers.Dense(4, name="kind")]
    model, x = graph((5,), lambda x: [head(x) for head in heads]), normal(16, 5)
    keras_l0.export_tflite(model, path, quantize=quantize, samples=x)
    got = Interpreter(str(path)).get_signature_runner()(**{model.inputs[0].name: x})
    assert set(got) == {"output_0", "output_1", "output_2", "price", "kind"}
    for name, number in (("price", 0), ("kind", 2)):
        np.testing.assert_array_equal(got[name], got[f"output_{number}"])
        assert_close(got[name], model(x)[number], 0.05)
