"""Keras's recurrent layers and the stock converter's files of them, through `export_c`."""

import contextlib
import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from c import runs
from keras import layers

import keras_l0
from keras_l0 import ExportError
from keras_l0._utils.quiet import converter_silenced
from keras_l0.model import internals
from keras_l0.tflite import micro


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    runs.need("gcc", "tflite_micro")
    monkeypatch.chdir(tmp_path)


def signal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


def with_biases(model):
    random = np.random.default_rng(1)
    for bias in (x for x in model.weights if x.name == "bias"):
        bias.assign(bias + random.normal(0, 0.2, bias.shape).astype("float32"))
    return model


def stack(shape, *parts, **options):
    return with_biases(keras.Sequential([keras.Input(shape, **options), *parts]))


class Firmware:
    """Calls model.c as a user's program would."""

    def __init__(self):
        built = Path(tempfile.mkdtemp(dir="."), "model.so").resolve()  # A path loads only once.
        subprocess.run([*"gcc -O1 -shared -fPIC model.c -o".split(), built], check=True)
        self._library, header = ctypes.CDLL(str(built)), Path("model.h").read_text()
        sizes = [
            x
            for name in ("FLOAT_ARENA", "STATE")
            for x in re.findall(rf"{name}_BYTES (\d+)", header)
        ]
        self._memory = [np.full(int(size) // 8, -1, np.int64) for size in sizes]

    def reset(self):
        self._library.model_reset(self._memory[1].ctypes)

    def __call__(self, x, like):
        found = np.zeros_like(like)
        for row, result in zip(x, found, strict=True):
            self._library.model_run_float(*(y.ctypes for y in (row, result, *self._memory)))
        return found


def error(got, wanted):
    return np.sqrt(np.mean((got - wanted) ** 2)) / wanted.std()


LAYERS = {
    "LSTM": lambda: [layers.LSTM(7, dropout=0.3)],
    "GRU": lambda: [layers.GRU(7, return_sequences=True), layers.GRU(4, reset_after=False)],
    "SimpleRNN": lambda: [layers.SimpleRNN(5, return_sequences=True, go_backwards=True)],
    "both ways": lambda: [layers.Bidirectional(layers.LSTM(4, return_sequences=True))],
    "stacked cells": lambda: [layers.RNN([layers.LSTMCell(5), layers.GRUCell(4, use_bias=False)])],
    "other curves": lambda: [layers.LSTM(6, "relu", "hard_sigmoid", unroll=True)],
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_too_long_to_unroll_gives_the_models_outputs(name):
    model, x = stack((40, 3), *LAYERS[name]()), signal(32, 40, 3)
    report = keras_l0.export_c(model, "model.c", samples=x)
    wanted = np.asarray(model(x))
    assert error(Firmware()(x, wanted), wanted) < 0.03
    assert report.is_exact
    assert "STATE" not in Path("model.h").read_text()
    assert sum(x.weights for x in report.layers) < 1.1 * model.count_params()
    assert not any("inner_loop" in vars(layer) for layer in internals.walk(model))


@pytest.mark.filterwarnings("ignore:.*does not support masking")
def test_masked_steps_are_skipped():
    both = layers.Bidirectional(layers.GRU(4, return_sequences=True))
    parts = layers.Embedding(9, 4, mask_zero=True), both, layers.LSTM(5, go_backwards=True)
    model = stack((40,), *parts, dtype="int32")
    model.layers[0].embeddings.assign(signal(9, 4))
    x = np.random.default_rng(0).integers(-6, 9, (32, 40)).clip(0).astype("int32")
    keras_l0.export_c(model, "model.c", samples=x)
    wanted = np.asarray(model(x))
    assert error(Firmware()(x.astype("float32"), wanted), wanted) < 0.04


@pytest.mark.parametrize("options", [{"quantize": "int16x8"}, {"keep_float": ["cell"]}], ids=str)
def test_the_finest_form_of_a_recurrent_layer_is_int16(options):
    model, x = stack((40, 3), layers.LSTM(6, name="cell")), signal(32, 40, 3)
    report = keras_l0.export_c(model, "model.c", samples=x, **options)
    assert report.is_exact
    assert any(note.startswith("In int16: 'cell'") for note in report.notes)


def test_a_decoder_starts_from_an_encoders_state():
    source = keras.Input((35, 3))
    _, *state = layers.LSTM(6, return_state=True)(source)
    model = with_biases(
        keras.Model(
            source, layers.LSTM(6, return_sequences=True)(source, initial_state=state)[:, :3]
        )
    )
    x = signal(32, 35, 3)
    assert keras_l0.export_c(model, "model.c", samples=x).is_exact
    wanted = np.asarray(model(x))
    assert error(Firmware()(x, wanted), wanted) < 0.03


@pytest.mark.parametrize("activation", ["tanh", "elu"])
def test_a_state_lasts_until_it_is_reset(activation):
    """With ELU the second layer is made of ordinary operators, and its state is a variable."""
    first = layers.LSTM(5, stateful=True, return_sequences=True)
    model = stack((1, 3), first, layers.GRU(4, activation, stateful=True), batch_size=1)
    x = signal(100, 1, 3)
    report = keras_l0.export_c(model, "model.c", samples=x, tflite="twin.tflite")
    wanted = np.vstack([model(frame[None]) for frame in x])
    firmware = Firmware()
    firmware.reset()
    got = firmware(x, wanted)
    assert error(got, wanted) < (0.03 if activation == "tanh" else 0.1)
    assert not np.array_equal(firmware(x[:2], wanted[:2]), got[:2])
    firmware.reset()
    np.testing.assert_array_equal(firmware(x, wanted), got)
    assert report.is_exact
    assert report.layers[0].kind.startswith("LSTM")
    assert any("one sequence" in note for note in report.notes)


def test_a_stateful_layer_that_is_called_twice_is_refused():
    source, layer = keras.Input((1, 3), batch_size=1), layers.GRU(2, stateful=True)
    model = keras.Model(source, layer(source) + layer(source + 1))
    with pytest.raises(ExportError, match="two calls of a stateful layer"):
        keras_l0.export_c(model, "model.c", samples=signal(8, 1, 3))


def test_a_slow_memory_does_not_drift():
    """It forgets a thousandth at each step, which a state of 8 bits would round away."""
    model = keras.Sequential([keras.Input((1, 1), batch_size=1), layers.GRU(1, stateful=True)])
    model.set_weights([np.float32([[0, 0, 1]]), np.zeros((1, 3)), np.float32([[7, 0, 0], [0] * 3])])
    x = 1 + 0.1 * signal(1000, 1, 1)
    keras_l0.export_c(model, "model.c", samples=x)
    kept = 1 / (1 + np.exp(-7.0))
    firmware = Firmware()
    firmware.reset()
    last = firmware(x, np.zeros((1000, 1), "float32"))[-1, 0]
    assert last == pytest.approx(np.tanh(1) * (1 - kept**1000), abs=0.02)


def test_pruning_saves_flash_and_cycles():
    runs.need("unicorn", "arm-none-eabi-gcc")
    model, x = stack((16, 6), layers.LSTM(32), layers.Dense(6)), signal(32, 16, 6)
    whole = keras_l0.export_c(model, "model.c", samples=x, cpu="cortex-m4")
    keras_l0.prune(model, sparsity=0.8, verbose=False)
    pruned = keras_l0.export_c(model, "model.c", samples=x, cpu="cortex-m4")
    assert whole.flash_bytes < 9_000
    assert pruned.flash_bytes < 0.7 * whole.flash_bytes
    assert pruned.cycles < 0.7 * whole.cycles
    estimate = keras_l0.export_c(model, "model.c", samples=x)
    assert estimate.flash_bytes == pytest.approx(pruned.flash_bytes, rel=0.05)


@pytest.mark.filterwarnings("ignore:The cut model agrees poorly")
def test_a_budget_for_c_is_met_with_few_bits():
    model, x = stack((8, 6), layers.LSTM(24), layers.Dense(3)), signal(64, 8, 6)
    budget = keras_l0.Budget(bytes=4_400, target="c")
    keras_l0.prune(model, budget=budget, samples=x, bits=4, verbose=False)
    report = keras_l0.export_c(model, "model.c", samples=x)
    assert report.flash_bytes <= 4_400
    assert report.layers[0].nonzero > 400
    assert "coded" in report.layers[0].kind
    wanted = np.asarray(model(x))
    assert error(Firmware()(x, wanted), wanted) < 0.05


def test_another_activation_is_unrolled_with_its_weights_once_or_refused_with_its_cause():
    model = stack((4, 6), layers.LSTM(16, "elu"))
    report = keras_l0.export_c(model, "model.c", samples=signal(64, 4, 6))
    assert sum(x.weights for x in report.layers) == 4 * 16 * (16 + 6)
    with pytest.raises(ExportError, match=r"'odd' \(WHILE\).*an activation of tanh, ReLU or none"):
        keras_l0.export_c(
            stack((33, 2), layers.GRU(2, "elu", name="odd")), "model.c", samples=signal(8, 33, 2)
        )


def stock_file(model, x):
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([row[None]] for row in x)
    with converter_silenced(), contextlib.redirect_stdout(None):
        Path("stock.tflite").write_bytes(converter.convert())
    return "stock.tflite"


@pytest.mark.skipif(tf.__version__ < "2.20", reason="Its converter can take a model for Keras 2.")
def test_the_stock_converters_unrolled_lstm():
    model, x = stack((4, 6), layers.LSTM(16, unroll=True)), signal(32, 4, 6)
    report = keras_l0.export_c(stock_file(model, x), "model.c", samples=x)
    assert report.is_exact
    assert sum(x.weights for x in report.layers) == 4 * 16 * (16 + 6)


def test_the_stock_converters_fused_lstm(monkeypatch):
    old = pytest.importorskip("tf_keras")
    model = old.Sequential([old.Input((9, 3), batch_size=1), old.layers.LSTM(4)])
    x = signal(32, 9, 3)
    report = keras_l0.export_c(stock_file(model, x), "model.c", samples=x)
    assert report.is_exact
    assert any("starts its LSTMs from zero" in note for note in report.notes)
    wanted = np.vstack([model(row[None]) for row in x])
    assert error(Firmware()(x, wanted), wanted) < 0.1
    with converter_silenced():
        Path("float.tflite").write_bytes(tf.lite.TFLiteConverter.from_keras_model(model).convert())
    assert keras_l0.export_c("float.tflite", "model.c", samples=x).is_exact
    assert error(Firmware()(x, wanted), wanted) < 0.03
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    assert "LiteRT" in keras_l0.export_c("stock.tflite", "model.c", samples=x).notes[-1]


def test_a_stream_is_followed_layer_by_layer_where_only_litert_is_there(monkeypatch):
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    parts = (
        layers.GRU(24, "elu", stateful=True, return_sequences=True),
        layers.GRU(8, stateful=True),
    )
    model = stack((2, 8), *parts, layers.Dense(30), batch_size=1)
    report = keras_l0.export_c(model, "model.c", samples=signal(64, 2, 8))
    assert re.search("LiteRT rounds in another way|equal LiteRT's", report.notes[-1])
