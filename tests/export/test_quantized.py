"""Mends, refusals and their remedies. Every file is scored here, against the user's model."""

import ast
import json
import re

import keras
import numpy as np
import pytest
from export.tools import errors, normal, operators, run_batch, run_file, run_micro
from helpers import randomize
from keras import layers

import keras_l0
from keras_l0.export.frontend import float_program
from keras_l0.export.quantization import ranges

pytestmark = pytest.mark.filterwarnings("error:The file's output")
MICRO = {"target": "micro", "quantize": "int8"}
SPREAD, CENTER = np.float32([0.02, 40, 900]), np.float32([3.3, -10, 98_000])
RAW = normal(300, 3) * SPREAD + CENTER


def stack(shape, *parts):
    return keras.Sequential([keras.Input(shape, name="sensor"), *parts])


def thermometer():
    scale = layers.Normalization(mean=CENTER, variance=SPREAD**2)
    return stack((3,), scale, layers.Dense(8, "tanh"), layers.Dense(2))


def with_a_loud_channel():
    """One hidden unit is a thousand times the others, so one int8 scale wipes those out."""
    model = stack((6,), layers.Dense(16, "relu", name="a"), layers.Dense(16, "relu", name="loud"))
    model.add(layers.Dense(16, "relu", name="reader"))
    model.add(layers.Dense(3, name="last"))
    gains = np.where(np.arange(16) == 0, 1000, 1).astype("f")
    loud, reader = model.get_layer("loud"), model.get_layer("reader")
    loud.kernel.assign(np.abs(loud.kernel) * gains)
    reader.kernel.assign(reader.kernel / gains[:, None])
    return model


@pytest.mark.fast
@pytest.mark.parametrize(
    "scaling",
    [
        lambda x: layers.Normalization(mean=CENTER, variance=SPREAD**2)(x),
        lambda x: layers.Rescaling(1 / SPREAD, -CENTER / SPREAD)(x),
        lambda x: (x - CENTER) / SPREAD,
    ],
    ids=["Normalization", "Rescaling", "arithmetic"],
)
def test_raw_inputs_are_scaled_in_float32(path, scaling):
    start = keras.Input((3,))
    model = keras.Model(start, layers.Dense(2)(layers.Dense(8, "tanh")(scaling(start))))
    report = keras_l0.export_tflite(model, path, samples=RAW, quantize="int8")
    assert errors(run_file(path, RAW), model(RAW)).max() < 0.05
    assert {x.dtype for x in report.tensors} == {"int8"} and "float32" in " ".join(report.notes)


def test_an_outputs_offset_and_scale_are_added_in_float32(path):
    model, x = stack((4,), layers.Dense(8, "relu"), layers.Dense(2)), normal(200, 4)
    last = model.layers[-1]
    last.set_weights([last.kernel * np.float32([0.01, 50]), np.float32([36.6, -2000])])
    keras_l0.export_tflite(model, path, samples=x, quantize="int8")
    assert errors(run_file(path, x), model(x)).max() < 0.05


def test_an_ordinary_model_gets_no_mend(path):
    model, x = stack((4,), layers.Dense(8, "relu"), layers.Dense(2)), normal(200, 4)
    report = keras_l0.export_tflite(model, path, samples=x, **MICRO)
    assert report.operators == ["DEQUANTIZE", "FULLY_CONNECTED", "QUANTIZE"]
    found = json.loads(json.dumps(report.to_dict()))["agreement"]["output_0"]
    assert found["error"] == pytest.approx(errors(run_file(path, x), model(x)).max(), rel=1e-3)
    assert found["verdict"] == "good" and "sensor" in report.layer_errors


def test_int8_ends_cannot_be_mended_and_the_refusal_says_what_to_do(path):
    with pytest.raises(keras_l0.ExportError, match=r"at input 'sensor'.*leaving out `int8_io`"):
        keras_l0.export_tflite(thermometer(), path, samples=RAW, int8_io=True, **MICRO)
    assert not path.exists()


def test_a_tolerance_gets_the_useless_file_with_a_warning(path):
    with pytest.warns(UserWarning, match="The file's output"):
        report = keras_l0.export_tflite(
            thermometer(), path, samples=RAW, int8_io=True, tolerance=1, **MICRO
        )
    assert report.agreement["output_0"].verdict == "useless" and path.exists()


def test_a_still_output_is_refused_only_if_the_features_behind_it_move(path):
    model, x = stack((4,), layers.Dense(8, "tanh"), layers.Dense(2)), normal(100, 4)
    hidden, last = model.layers
    last.bias.assign([48.1, 1150.0])
    with pytest.raises(keras_l0.ExportError, match="of its spread"):
        keras_l0.export_tflite(model, path, samples=x, quantize="int8", int8_io=True)
    hidden.set_weights([1e-3 * hidden.kernel, normal(8)])
    last.bias.assign([-1.0, 2.0])
    with pytest.warns(UserWarning, match="hardly responds"):
        keras_l0.export_tflite(model, path, samples=x, quantize="int8", int8_io=True)


def test_a_stray_sample_sets_no_range_and_a_long_tail_does(path):
    model, x = stack((8,), layers.Dense(16, "relu"), layers.Dense(2)), normal(300, 8)
    samples = x.copy()
    samples[5, 2] = -9999
    keras_l0.export_tflite(model, path, samples=samples, quantize="int8", int8_io=True)
    assert errors(run_file(path, x), model(x)).max() < 0.05
    x[::30] *= 4
    keras_l0.export_tflite(model, path, samples=x, quantize="int8", int8_io=True)
    assert errors(run_file(path, x[::30]), model(x[::30])).max() < 0.05


def test_a_refusal_names_the_layer_and_remedies_that_work(path):
    model, x = with_a_loud_channel(), normal(200, 6)
    with pytest.raises(keras_l0.ExportError, match="arises in layer 'loud'") as refusal:
        keras_l0.export_tflite(model, path, samples=x, quantize="int8")
    remedies = re.findall(r"(keep_float|quantize)=(\[.*?\]|'\w+')", str(refusal.value))
    assert remedies
    for name, value in remedies:
        options = {"quantize": "int8", name: ast.literal_eval(value)}
        keras_l0.export_tflite(model, path, samples=x, **options)
        assert errors(run_file(path, x), model(x)).max() < 0.25


@pytest.mark.parametrize("quantize", ["float16", "int8_weights", "dynamic", "int8", "int16x8"])
def test_a_kept_block_stays_float32_in_every_form(path, quantize):
    block = keras.Sequential([layers.Dense(40), layers.BatchNormalization()], name="block")
    model = randomize(
        stack((40,), layers.Dense(40, "relu"), block, layers.ReLU(), layers.Dense(40))
    )
    report = keras_l0.export_tflite(
        model, path, samples=normal(64, 40), quantize=quantize, keep_float=[block]
    )
    assert [x.dtype == "float32" for x in report.tensors] == [False, True, False]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"keep_float": ["nothing"], "quantize": "int8"}, ValueError, "nothing"),
        ({"keep_float": lambda layer: False, "quantize": "int8"}, ValueError, "chose no layer"),
        ({"keep_float": ["drop"], "quantize": "int8"}, keras_l0.ExportError, "no operator"),
        ({"keep_float": ["drop"]}, ValueError, "needs `quantize`"),
        ({"quantize": "dynamic", "target": "micro"}, ValueError, "no dynamic"),
        ({"quantize": "int16x8", "int8_io": True}, ValueError, "needs quantize='int8'"),
        ({"quantize": "int8", "int8_io": "uint8"}, ValueError, "True or False"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(path, options, error, message):
    model = stack((4,), layers.Dropout(0.5, name="drop"), layers.Dense(2))
    with pytest.raises(error, match=message):
        keras_l0.export_tflite(model, path, samples=normal(32, 4), **options)


@pytest.mark.parametrize("target", ["size", "micro"])
def test_int16_activations_are_finer_than_int8(path, target):
    run = run_batch
    if target == "micro":
        pytest.importorskip("tflite_micro")
        run = run_micro
    parts = [layers.Conv2D(8, 3, activation="relu"), layers.DepthwiseConv2D(3), layers.MaxPool2D()]
    model = stack((10, 10, 2), *parts, layers.Flatten(), layers.Dense(5, "softmax"))
    x, found = normal(100, 10, 10, 2), {}
    for quantize in ("int8", "int16x8"):
        keras_l0.export_tflite(model, path, samples=x, quantize=quantize, target=target)
        found[quantize] = errors(run(path, x), model(x)).mean()
    assert found["int16x8"] < 0.6 * found["int8"]
    convolution = next(x for x in operators(path) if x[0] == "CONV_2D")
    assert [x.type for x in convolution[1]] == [7, 9, 4]  # int16 data, int8 kernel, int64 bias


@pytest.mark.fast
def test_dynamic_kernels_are_multiplied_as_int8_and_need_no_samples(path):
    start = keras.Input((6, 64))
    x = layers.LayerNormalization()(start + layers.MultiHeadAttention(2, 32)(start, start))
    model, x = keras.Model(start, layers.Dense(64)(x)), normal(20, 6, 64)
    report = keras_l0.export_tflite(model, path, quantize="dynamic")
    assert "DEQUANTIZE" not in report.operators
    assert [tensor.dtype for tensor in report.tensors] == ["int8"] * 5
    assert report.agreement["output_0"].verdict == "unjudged"
    assert np.std(run_batch(path, x) - model(x)) < 0.03 * np.std(model(x))


def test_a_long_recurrent_layer_is_not_unrolled_even_when_refused(path, monkeypatch):
    monkeypatch.setattr(float_program, "unrolled", lambda *_: pytest.fail("It was unrolled."))
    model = stack((40, 2), layers.GRU(4), layers.Dense(2))
    with pytest.raises(keras_l0.ExportError, match="1e-07 is allowed"):
        keras_l0.export_tflite(model, path, samples=normal(4, 40, 2), tolerance=1e-7, **MICRO)


def attended(mask):
    words = keras.Input((6, 8))
    if mask == "causal":
        return keras.Model(
            words, layers.MultiHeadAttention(2, 4)(words, words, use_causal_mask=True)
        )
    scores, hidden = 4 * layers.Dense(6)(words), np.triu(np.ones((6, 6), "f"), 1)
    if mask == "added":
        return keras.Model(words, keras.ops.softmax(scores - 1e4 * hidden) @ words)
    return keras.Model(words, layers.Softmax()(scores, mask=words[..., :6] > -1) @ words)


@pytest.mark.parametrize("mask", ["causal", "added", "computed"])
def test_the_constant_of_a_mask_sets_no_scale(path, mask):
    model, x = attended(mask), normal(100, 6, 8)
    keras_l0.export_tflite(model, path, samples=x, **MICRO)
    wanted = np.asarray(model(x))
    assert np.std(run_file(path, x) - wanted) < 0.1 * wanted.std()


@pytest.mark.parametrize(("low", "is_shared"), [(-0.5, False), (-0.5, True), (0.2, False)])
def test_a_clip_is_left_to_saturation_where_that_does_the_same(path, low, is_shared):
    start, x = keras.Input((4,)), normal(200, 4)
    hidden = layers.Dense(4)(start)
    result = layers.Dense(4)(keras.ops.clip(hidden, low, 0.7))
    model = keras.Model(start, result + hidden if is_shared else result)
    report = keras_l0.export_tflite(model, path, samples=x, **MICRO)
    # Every int8 range holds zero, so no saturation stops at 0.2.
    assert {"MINIMUM", "MAXIMUM"} & set(report.operators) == ({"MAXIMUM"} if low > 0 else set())
    assert errors(run_file(path, x), model(x)).max() < 0.05


def test_many_samples_are_judged_on_rows_that_set_no_range(path, monkeypatch):
    model, x = stack((4,), layers.Dense(8, "relu"), layers.Dense(2)), normal(900, 4)
    seen, observe = [], ranges.observe
    monkeypatch.setattr(ranges, "observe", lambda *args: seen.append(observe(*args)) or seen[-1])
    report = keras_l0.export_tflite(model, path, samples=x, quantize="int8")
    held = ~seen[0].used(with_strays=True)
    assert 280 < held.sum() <= 300 and not held[np.abs(x).argmax(axis=0)].any()
    wanted = errors(run_file(path, x[held]), model(x[held])).max()
    assert report.agreement["output_0"].error == pytest.approx(wanted, rel=1e-3)


def test_a_target_that_spans_decades_is_mended_or_told(path):
    model, x = stack((1,), layers.Dense(1, "exponential")), np.linspace(0, 9, 300, dtype="f")
    model.set_weights([np.ones((1, 1)), np.zeros(1)])
    report = keras_l0.export_tflite(model, path, samples=x, quantize="int8")
    assert np.abs(run_file(path, x[:, None])[:, 0] / np.exp(x) - 1).max() < 0.05
    assert "of their own size" in str(report)
    with pytest.warns(UserWarning, match="spans a wide range.*leaving out `int8_io`"):
        keras_l0.export_tflite(model, path, samples=x, quantize="int8", int8_io=True)


def comparing():
    """Says which of two positive readings is larger."""
    model = stack((2,), layers.Dense(2, "relu"), layers.Dense(2, "softmax"))
    model.set_weights([np.float32([[1, -1], [-1, 1]]), np.zeros(2), 8 * np.eye(2), np.zeros(2)])
    return model


def changed(path, model, x):
    return np.mean(run_file(path, x).argmax(axis=1) != np.argmax(model(x), axis=1))


def test_skewed_inputs_are_clipped_or_told(path):
    model, z = comparing(), normal(5000, 2)
    report = keras_l0.export_tflite(model, path, samples=np.exp(z[:1500]), quantize="int8")
    assert changed(path, model, np.exp(z[1500:])) < 0.015
    assert "clipped" in " ".join(report.notes)
    with pytest.warns(UserWarning, match=r"decision in (only )?9\d\.\d%"):
        keras_l0.export_tflite(model, path, samples=np.exp(2.5 * z[:300]), quantize="int8")


def test_ranges_from_a_handful_of_samples_are_told(path):
    with pytest.warns(UserWarning, match="come from 3 example"):
        keras_l0.export_tflite(comparing(), path, samples=normal(3, 2), quantize="int8")


@pytest.mark.filterwarnings("error:.*never cut")
@pytest.mark.parametrize("is_attached", [False, True])
def test_a_penalized_model_is_told_to_be_cut(path, is_attached):
    penalty = keras_l0.L0L2()
    model = stack((8,), layers.Dense(8, kernel_regularizer=None if is_attached else penalty))
    if is_attached:
        keras_l0.regularize(model, penalty)
    with pytest.warns(UserWarning, match="never cut: 0 of its 64"):
        keras_l0.export_tflite(model, path)
    keras_l0.prune(model, compression=2)
    assert "never cut" not in str(keras_l0.export_tflite(model, path))
