"""C in int16 and float32: where it is asked for, where a model needs it, and from other files."""

import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf
from c import runs
from keras import layers, ops

import keras_l0
from keras_l0 import ExportError, ir
from keras_l0.agreement.judge import Judge
from keras_l0.agreement.outputs import OutputKind
from keras_l0.export import wide_layers


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    runs.need("gcc", "tflite_micro")
    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


def error(model, x):
    """That of model.c on floats, as a share of the spread of the model's outputs."""
    wanted = np.asarray(model(x), "float32")
    got = runs.called("model_run_float", x.astype("float32"), wanted)
    return np.sqrt(np.mean((got - wanted) ** 2)) / wanted.std()


def widths(report):
    """The layers that the notes name, by their types."""
    found = (re.match(r"In (int16|float32): (.*)\. That takes", x) for x in report.notes)
    return {x[1]: re.findall("'(.*?)'", x[2]) for x in found if x}


def chain(*parts, shape=(6,), **options):
    return keras.Sequential([keras.Input(shape, **options), *parts])


def plain():
    names = zip("abc", (32, 32, 1), ("relu", "relu", None), strict=True)
    return chain(*(layers.Dense(units, activation, name=x) for x, units, activation in names))


def skewed():
    """Its inputs span decades, and it needs the small ones."""
    model = chain(layers.Dense(32, "tanh", name="a"), layers.Dense(32, name="b"), layers.Dense(1))
    return model, np.exp(2.1 * normal(300, 6)) * np.sign(normal(6, 300).T)


def with_one_loud_unit():
    """The weights that read it are too small for int8, beside the others in their rows."""
    model = chain(
        layers.Dense(16, "relu", name="first"),
        layers.Dense(16, name="loud"),
        layers.Dense(16, "relu", name="reader"),
        layers.Dense(1, name="last"),
    )
    gains, (loud, reader) = np.float32([300] + [1] * 15), model.layers[1:3]
    loud.kernel.assign(loud.kernel * gains)
    reader.kernel.assign(reader.kernel / gains[:, None])
    return model, normal(300, 6)


def test_a_model_that_is_good_in_int8_stays_so():
    model, x = plain(), normal(200, 6)
    keras_l0.export_c(model, "model.c", samples=x, quantize="int8")
    wanted = Path("model.c").read_text()
    assert not widths(keras_l0.export_c(model, "model.c", samples=x))
    assert Path("model.c").read_text() == wanted and "l0_wide" not in wanted


def test_int16x8_and_keep_float_are_finer():
    model, x = plain(), normal(200, 6)
    keras_l0.export_c(model, "model.c", samples=x)
    in_int8 = error(model, x)
    report = keras_l0.export_c(model, "model.c", samples=x, quantize="int16x8")
    assert report.is_exact and widths(report) == {"int16": ["a", "b", "c"]}
    assert error(model, x) < 0.7 * in_int8
    assert "model_run_int16(const int16_t *input, int16_t *output" in Path("model.h").read_text()
    report = keras_l0.export_c(model, "model.c", samples=x, keep_float=["b"])
    assert report.is_exact and widths(report) == {"float32": ["b"]}
    assert "done in software" in str(report) and "void model_run(" in Path("model.h").read_text()
    keras_l0.export_c(model, "model.c", samples=x, keep_float=lambda layer: True)
    assert error(model, x) < 1e-5 and "FLOAT_ONLY" in Path("model.h").read_text()


def test_skewed_inputs_widen_the_layer_that_reads_them():
    model, x = skewed()
    report = keras_l0.export_c(model, "model.c", samples=x)
    assert report.is_exact and widths(report) == {"int16": ["a"]} and error(model, x) < 0.06
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not widths(keras_l0.export_c(model, "model.c", samples=x, quantize="int8"))
    assert error(model, x) > 0.1


def test_weights_that_int8_wipes_out_stay_in_float32():
    model, x = with_one_loud_unit()
    report = keras_l0.export_c(model, "model.c", samples=x)
    assert {"reader"} <= set(widths(report)["float32"]) <= {"loud", "reader"} and error(
        model, x
    ) < 0.06
    with pytest.raises(ExportError, match=r"cured by keep_float=(.*)") as caught:
        keras_l0.export_c(model, "model.c", samples=x, quantize="int8")
    advice = re.findall(r"'(\w+)'", re.search(r"keep_float=\[.*?\]", str(caught.value))[0])
    keras_l0.export_c(model, "model.c", samples=x, quantize="int8", keep_float=advice)
    assert error(model, x) < 0.2


@pytest.mark.filterwarnings("ignore:The file's output")
def test_a_limit_that_only_int8_meets_gets_int8():
    model, x = skewed()
    keras_l0.export_c(model, "model.c", samples=x, quantize="int8")
    most = keras_l0.export_c(model, "model.c", samples=x).flash_bytes - 200
    budget = keras_l0.Budget(bytes=most, target="c")
    smallest = keras_l0.export_c(model, "model.c", samples=x, budget=budget)
    assert smallest.flash_bytes <= most and not widths(smallest)
    assert "have no room for them" in str(smallest)


@pytest.mark.parametrize("quantize", [None, "int16x8"])
def test_a_budget_pays_for_wide_layers(quantize):
    model, x = skewed()
    most = keras_l0.export_c(model, "model.c", samples=x, quantize=quantize).flash_bytes - 300
    budget = keras_l0.Budget(bytes=most, target="c", quantize=quantize)
    keras_l0.prune(model, budget=budget, samples=x)
    report = keras_l0.export_c(model, "model.c", samples=x)
    assert report.flash_bytes <= most and error(model, x) < 0.06
    assert len(widths(report)["int16"]) == (3 if quantize else 1)


def test_counts_take_no_floats():
    model = chain(layers.Rescaling(0.01), layers.Dense(8, "relu"), layers.Dense(2), dtype="int16")
    x = (100 * normal(100, 6)).astype("int16")
    report = keras_l0.export_c(model, "model.c", samples=x)
    (end,), stored = report.outputs, runs.called("model_run_int16", x, np.zeros((100, 2), "int8"))
    real = runs.called("model_run_float", x.astype("float32"), np.zeros((100, 2), "float32"))
    np.testing.assert_allclose((stored.astype(int) - end.zero_point) * end.scale, real, rtol=1e-6)
    assert report.is_exact and report.flash_bytes < 1500 and error(model, x) < 0.05


@pytest.mark.parametrize(("most", "options"), [(256, {}), (200, {}), (256, {"keep_float": "a"})])
def test_pixels_go_in_as_they_are(most, options):
    parts = layers.Rescaling(1 / 255), layers.Conv2D(4, 3, name="a"), layers.Flatten()
    model = chain(*parts, layers.Dense(3), shape=(6, 6, 1), dtype="uint8")
    x = np.random.default_rng(0).integers(0, most, (60, 6, 6, 1), np.uint8)
    (end,) = keras_l0.export_c(model, "model.c", samples=x, **options).outputs
    stored = runs.called("model_run_uint8", x, np.zeros((60, 3), "int8")).astype(int)
    real = runs.called("model_run_float", x.astype("float32"), np.zeros((60, 3), "float32"))
    np.testing.assert_allclose((stored - end.zero_point) * end.scale, real, rtol=1e-6)
    assert error(model, x) < 0.05


@pytest.mark.parametrize("quantize", ["int8", "int16x8"])
def test_an_embedding_takes_a_byte_for_each_weight(quantize):
    parts = layers.Embedding(1000, 8), layers.GlobalAveragePooling1D(), layers.Dense(3)
    model, x = chain(*parts, dtype="int32"), np.random.default_rng(0).integers(0, 1000, (100, 6))
    report = keras_l0.export_c(model, "model.c", samples=x, quantize=quantize)
    assert report.is_exact and report.flash_bytes < 10_500 and error(model, x) < 0.05


def test_a_score_that_spans_decades_keeps_its_small_values():
    row, x = keras.Input((6,)), normal(300, 6)
    model = keras.Model(row, ops.exp(4 * layers.Dense(1)(layers.Dense(16, "relu")(row))))
    keras_l0.export_c(model, "model.c", samples=x)
    wanted = np.asarray(model(x))
    np.testing.assert_allclose(runs.called("model_run_float", x, wanted), wanted, rtol=0.25)


def stock(model, x, kind):
    converter, sets = tf.lite.TFLiteConverter.from_keras_model(model), tf.lite.OpsSet
    converter.optimizations = [tf.lite.Optimize.DEFAULT] * (kind != "float32")
    if kind == "float16":
        converter.target_spec.supported_types = [tf.float16]
    if kind == "int16x8":
        converter.representative_dataset = lambda: ([row[None]] for row in x)
        wide = sets.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8
        converter.target_spec.supported_ops = [wide]
    Path("in.tflite").write_bytes(converter.convert())
    return "in.tflite"


def image_model():
    parts = layers.Conv2D(16, 3, activation="relu", name="conv"), layers.MaxPooling2D()
    return chain(*parts, layers.Flatten(), layers.Dense(16, "tanh"), shape=(8, 8, 8))


@pytest.mark.parametrize("kind", ["float32", "float16", "dynamic"])
def test_a_file_of_floats_is_quantized_on_samples(kind):
    model, x = image_model(), normal(100, 8, 8, 8)
    with pytest.raises(ExportError, match="needs `samples`"):
        keras_l0.export_c(stock(model, x, kind), "model.c")
    report = keras_l0.export_c("in.tflite", "model.c", samples=x)
    assert report.is_exact and report.agreement and error(model, x) < 0.05
    assert report.flash_bytes < 3 * model.count_params()
    name = report.layers[0].name
    report = keras_l0.export_c("in.tflite", "model.c", samples=x, keep_float=[name])
    assert widths(report) == {"float32": [name]}


@pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
def test_the_stock_converters_int16x8():
    model, x = image_model(), normal(30, 8, 8, 8)
    assert keras_l0.export_c(stock(model, x, "int16x8"), "model.c").is_exact
    assert error(model, x) < 0.02
    with pytest.raises(ValueError, match="quantized already"):
        keras_l0.export_c("in.tflite", "model.c", quantize="int8")
    with pytest.raises(ValueError, match="'int8', 'int16x8' or None"):
        keras_l0.export_c(model, "model.c", samples=x, quantize="float16")


def test_a_file_in_the_old_uint8_is_quantized_anew():
    random, before = np.random.default_rng(0), ir.Quantization.of(0.02, 120)
    stored = random.integers(0, 256, (4, 12), np.uint8)
    kernel = ir.Tensor(stored.shape, np.uint8, "", ir.Quantization.of(0.005, 140), stored)
    bias = ir.Tensor((4,), np.int32, "", ir.Quantization.of(1e-4), np.int32([9000, 0, -9000, 50]))
    x = ir.Tensor((1, 12), np.uint8, "x", before)
    y = ir.Tensor((1, 4), np.uint8, "y", ir.Quantization.of(0.08, 128))
    dense = ir.Op("FULLY_CONNECTED", [x, kernel, bias], [y], ir.Options("FullyConnected"))
    Path("in.tflite").write_bytes(ir.write(ir.Program([ir.Graph([x], [y], [dense])], False)))
    pixels = random.integers(0, 256, (100, 12), np.uint8)
    assert keras_l0.export_c("in.tflite", "model.c", samples=pixels).is_exact
    weights, offsets = kernel.quantization.real(stored).T, bias.quantization.real(bias.data)
    assert error(lambda real: real @ weights + offsets, before.real(pixels)) < 0.03


def test_a_few_close_decisions_are_worth_a_warning_and_no_wider_layer():
    logits = np.random.default_rng(0).normal(size=(1000, 1, 10)).astype("float32")
    rounded = np.round(logits * 12) / 12
    judge = Judge([logits], {"output": OutputKind.LOGITS}, True, set())
    verdict = judge([rounded], "int8")
    assert verdict.is_worse and verdict.agreement["output"].same_decisions > 0.95
    candidates = SimpleNamespace(judge=judge, trial=lambda candidate: verdict)
    assert wide_layers.widened(candidates, None) is None
