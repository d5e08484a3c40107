"""Each row of the table of exported layers: a model with all that it names, for each target."""

import re

import keras
import numpy as np
import pytest
from c import runs
from helpers import ROOT
from keras import layers, ops

import keras_l0
from keras_l0 import ExportError

PAGE = (ROOT / "docs/reference/layers.md").read_text().partition("## Export")[2]
ROWS = [line.strip("| ").split(" | ") for line in PAGE.splitlines() if line.startswith("| `")]
FLAT, SEQUENCE, IMAGE, VOLUME = (8,), (6, 4), (6, 6, 4), (4, 4, 4, 2)


def layer(shape, *arguments, **options):
    return shape, lambda name, x: getattr(layers, name)(*arguments, **options)(x)


def of_two(shape, *arguments, **options):
    return shape, lambda name, x: getattr(layers, name)(*arguments, **options)([x, _other(x)])


def _other(x):
    return layers.Dense(x.shape[-1], "sigmoid")(x)


def operation(call):
    return FLAT, lambda name, x: call(getattr(ops, name.removeprefix("ops.")), x)


ACTIVATION = FLAT, lambda name, x: layers.Activation(name)(x)
MAKERS = {
    "Dense": layer(FLAT, 4),
    "EinsumDense": layer(SEQUENCE, "abc,cde->abde", (6, 2, 3)),
    "Conv1D SeparableConv1D Conv1DTranspose": layer(SEQUENCE, 4, 3),
    "Conv2D SeparableConv2D Conv2DTranspose": layer(IMAGE, 4, 3),
    "Conv3D Conv3DTranspose": layer(VOLUME, 2, 2),
    "DepthwiseConv1D MaxPooling1D AveragePooling1D": layer(SEQUENCE, 2),
    "DepthwiseConv2D MaxPooling2D AveragePooling2D UpSampling2D": layer(IMAGE, 2),
    "GlobalAveragePooling2D GlobalMaxPooling2D Flatten ZeroPadding2D": layer(IMAGE),
    "Cropping2D": layer(IMAGE, 1),
    "Resizing": layer(IMAGE, 4, 9),
    "Reshape": layer(FLAT, (2, 4)),
    "Permute": layer(SEQUENCE, (2, 1)),
    "RepeatVector": layer(FLAT, 2),
    "Rescaling": layer(FLAT, 0.5, 1),
    "Normalization": layer(FLAT, mean=1, variance=2),
    "BatchNormalization LayerNormalization RMSNormalization UnitNormalization": layer(FLAT),
    "GroupNormalization": layer(IMAGE, 2),
    "ReLU LeakyReLU PReLU Softmax": layer(FLAT),
    "LSTM GRU SimpleRNN": layer(SEQUENCE, 4),
    "Bidirectional": (SEQUENCE, lambda name, x: layers.Bidirectional(layers.GRU(3))(x)),
    "Add Subtract Multiply Average Maximum Minimum Concatenate": of_two(FLAT),
    "Dot": of_two(FLAT, 1),
    "Attention AdditiveAttention": of_two(SEQUENCE),
    "MultiHeadAttention": (SEQUENCE, lambda name, x: layers.MultiHeadAttention(2, 4)(x, x)),
    "GroupQueryAttention": (SEQUENCE, lambda name, x: layers.GroupQueryAttention(2, 4, 2)(x, x)),
    "Embedding": layer("ids", 5, 4),
    "CategoryEncoding": layer("ids", 5, "one_hot"),
    "Discretization": layer(FLAT, [-0.5, 0.5]),
    "MelSpectrogram": layer((128,), 32, 16, num_mel_bins=4),
    "sigmoid tanh elu selu gelu silu hard_silu softplus softsign mish log_softmax": ACTIVATION,
    "ops.square ops.exp ops.sin ops.abs": operation(lambda f, x: f(x / 2)),
    "ops.sqrt ops.rsqrt ops.log": operation(lambda f, x: f(ops.abs(x) + 1)),
    "ops.sum ops.mean ops.std ops.max ops.min ops.cumsum": operation(lambda f, x: f(x, 1)),
    "ops.argmax ops.argmin": operation(lambda f, x: f(x, 1, keepdims=True)),
    "ops.divide": operation(lambda f, x: f(x, 1 + _other(x))),
    "ops.mod": operation(lambda f, x: f(x, 20.0)),
    "ops.arctan2": operation(lambda f, x: f(x, _other(x))),
    "ops.top_k": operation(lambda f, x: f(x, 2)[0]),
    "ops.erf": operation(lambda f, x: f(x)),
}
MAKERS = {name: maker for names, maker in MAKERS.items() for name in names.split()}


def model_with(names):
    """A branch for each, between two dense layers, so that it computes on integers."""
    shapes = dict.fromkeys(MAKERS[name][0] for name in names)
    inputs = {x: keras.Input((6,), dtype="int32") if x == "ids" else keras.Input(x) for x in shapes}
    starts = {key: x if key == "ids" else layers.Dense(key[-1])(x) for key, x in inputs.items()}
    branches = (MAKERS[name][1](name, starts[MAKERS[name][0]]) for name in names)
    outputs = [layers.Dense(1)(layers.Flatten()(ops.cast(y, "float32"))) for y in branches]
    random = np.random.default_rng(0)
    samples = [
        random.integers(0, 5, (64, 6), "int32") if x == "ids" else random.normal(size=(64, *x))
        for x in shapes
    ]
    return keras.Model([*inputs.values()], outputs), samples


def in_c(model, x):
    report = keras_l0.export_c(model, "model.c", samples=x, quantize="int8", tolerance=0.05)
    return "partly in float32" if any("in float32" in x.kind for x in report.layers) else "yes"


def in_tflite(model, x, target):
    keras_l0.export_tflite(
        model, "m.tflite", samples=x, quantize="int8", target=target, tolerance=0.05
    )
    return "yes"


def outcome(export, *arguments):
    try:
        return export(*arguments)
    except ExportError as error:
        assert re.search("no kernel|has no .*operator", str(error))
        return "no"


@pytest.mark.filterwarnings("ignore:The file's output")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0].split("`")[1])
def test_a_row(row, tmp_path, monkeypatch):
    runs.need("gcc", "tflite_micro")
    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)
    names = re.findall("`(.*?)`", row[0])
    # One layer that is refused, or that takes floats, would hide the others.
    for some in [names] if set(row[1:]) == {"yes"} else ([name] for name in names):
        model, x = model_with(some)
        found = [outcome(in_c, model, x)]
        found += [outcome(in_tflite, model, x, target) for target in ("micro", "size")]
        assert found == row[1:], some


def test_the_table_has_every_case():
    assert {name for row in ROWS for name in re.findall("`(.*?)`", row[0])} == set(MAKERS)
