"""Keras models as C, directly and through our own files and the stock converter's."""

import re
import subprocess
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from c import runs
from export.tools import few_bits
from helpers import randomize
from keras import layers

import keras_l0
from keras_l0 import ExportError, ir
from keras_l0.tflite import micro

MAIN = """#include <stdio.h>
#include <stdlib.h>
#include "model.h"
int main(void) {
    TYPE x[MODEL_INPUT_BYTES], y[MODEL_OUTPUT_BYTES];
    void *arena = malloc(ARENA);
    while (fread(x, sizeof x, 1, stdin)) RUN(x, y, arena), fwrite(y, sizeof y, 1, stdout);
    free(arena);
    return 0;
}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    runs.need("gcc", "tflite_micro")
    monkeypatch.chdir(tmp_path)


def call(x):
    """Runs the written model.c as a user would: on floats, or on int8."""
    is_float = x.dtype == np.float32
    macros = [
        f"-DTYPE={'float' if is_float else 'int8_t'}",
        f"-DRUN=model_run{'_float' * is_float}",
        f"-DARENA=MODEL{'_FLOAT' * is_float}_ARENA_BYTES",
    ]
    Path("main.c").write_text(MAIN)
    subprocess.run(
        ["gcc", *runs.SANITIZED, *runs.WARNINGS, *macros, "main.c", "model.c"], check=True
    )
    found = subprocess.check_output(["./a.out"], input=x.tobytes())
    return np.frombuffer(found, x.dtype).reshape(len(x), -1)


def assert_near(got, model, x, share=0.03):
    wanted = model.predict(x, verbose=0).reshape(len(x), -1)
    assert np.abs(got - wanted).mean() < share * np.ptp(wanted)


def pruned(inputs, outputs, sparsity=0.6):
    model = randomize(keras.Model(inputs, outputs))
    keras_l0.prune(model, sparsity=sparsity, method="layerwise")
    return model


def mobile():
    image = keras.Input((13, 11, 3))
    x = layers.Conv2D(8, 3, 2, "same")(layers.Rescaling(0.5, -1)(image))
    x = skip = layers.ReLU(6)(layers.BatchNormalization()(x))
    x = layers.DepthwiseConv2D(3, depth_multiplier=2, activation="hard_swish")(
        layers.ZeroPadding2D(1)(x)
    )
    gate = layers.Dense(16, "sigmoid")(layers.GlobalAveragePooling2D(keepdims=True)(x))
    x = layers.Conv2D(8, 1, groups=2)(x * gate) + skip
    x = layers.UpSampling2D()(layers.MaxPooling2D()(x))
    x = layers.Concatenate()([x, layers.Cropping2D(((1, 0), (0, 0)))(skip)])
    return pruned(image, layers.Dense(5)(layers.Flatten()(layers.AveragePooling2D(3)(x))))


def sequence():
    signal = keras.Input((40, 3))
    x = layers.Conv1D(8, 3, padding="causal", dilation_rate=4, activation="relu")(signal)
    x = layers.SeparableConv1D(8, 5, 2, "same", activation="tanh")(x)
    x = layers.LeakyReLU()(layers.Dense(12)(layers.Permute((2, 1))(layers.MaxPooling1D()(x))))
    first, second = keras.ops.split(layers.UpSampling1D()(x), 2, axis=-1)
    x = layers.RepeatVector(2)(layers.GlobalMaxPooling1D()(first - second))
    return pruned(signal, layers.Dense(4, "softmax")(x))


def perceptron(sparsity=0.93):
    row = keras.Input((200,))
    return pruned(row, layers.Dense(8)(layers.Dense(100, "relu")(row)), sparsity)


def samples(model, count=60):
    return np.random.default_rng(0).normal(size=(count, *model.input_shape[1:])).astype("float32")


@pytest.mark.parametrize("build", [mobile, sequence, perceptron])
def test_a_model_gives_c_that_does_its_job_and_a_file_with_the_same_bytes(build):
    model = build()
    x, weights = samples(model), model.get_weights()
    report = keras_l0.export_c(model, "model.c", samples=x, tflite="twin.tflite", tolerance=0.05)
    assert report.is_exact and report.agreement
    assert all(map(np.array_equal, weights, model.get_weights()))
    weighted = {layer.name for layer in model.layers if "kernel" in str(layer.weights)}
    assert weighted <= {layer.name for layer in report.layers}
    assert_near(call(x), model, x)
    twin = Path("twin.tflite").read_bytes()
    inputs = runs.noise(ir.read(twin))
    np.testing.assert_array_equal(call(*inputs), *runs.in_micro(twin, inputs))


def test_a_model_of_few_bits_takes_less_flash():
    model = perceptron(0.7)
    x = samples(model)
    before = keras_l0.export_c(model, "model.c", samples=x)
    few_bits(model, 3)
    after = keras_l0.export_c(model, "model.c", samples=x)
    assert after.is_exact and after.flash_bytes < 0.5 * before.flash_bytes
    assert_near(call(x), model, x)


@pytest.mark.parametrize(
    "form",
    [
        {"target": "micro", "sparse": True},
        {"target": "size", "sparse": True},
        {"target": "latency"},
    ],
    ids=str,
)
def test_our_own_files(form):
    model = perceptron() if "sparse" in form else mobile()
    x = samples(model)
    file = keras_l0.export_tflite(model, "in.tflite", quantize="int8", samples=x, **form)
    assert "sparse" not in form or {"DENSIFY", "TFLM_DECODE"} & set(file.operators)
    report = keras_l0.export_c("in.tflite", "model.c", samples=x)
    assert report.is_exact == ("TILE" not in file.operators)  # TFLite Micro lacks that one.
    assert_near(call(x), model, x)


@pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
@pytest.mark.parametrize("build", [mobile, sequence])
def test_the_stock_converters_files(build):
    model = build()
    x, converter = samples(model), tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([row[None]] for row in x)
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    Path("in.tflite").write_bytes(converter.convert())
    report = keras_l0.export_c("in.tflite", "model.c")
    assert re.search("LiteRT rounds|equal LiteRT's", str(report))  # TFLite Micro has no TILE.
    assert_near(call(x), model, x)


def test_the_function_on_floats_equals_tflite_micro():
    model = perceptron()
    x = samples(model)
    keras_l0.export_tflite(model, "in.tflite", target="micro", quantize="int8", samples=x)
    report = keras_l0.export_c("in.tflite", "model.c")
    x[0], x[1] = 100 * x[0], (np.arange(200) - 99.5) * np.float32(report.inputs[0].scale)
    ((wanted,),), _ = micro.run([ir.read(Path("in.tflite").read_bytes())], [[r[None]] for r in x])
    np.testing.assert_array_equal(call(x), wanted[:, 0])


def test_a_camera_model_takes_its_pixels_less_128():
    image = keras.Input((8, 8, 1), dtype="uint8")
    x = layers.Conv2D(4, 3, activation="relu")(layers.Rescaling(1 / 255)(image))
    model = pruned(image, layers.Dense(3)(layers.Flatten()(x)))
    x = np.random.default_rng(0).integers(0, 256, (60, 8, 8, 1), np.uint8)
    (end,) = keras_l0.export_c(model, "model.c", samples=x).inputs
    assert (end.scale, end.zero_point) == (1, -128)
    assert_near(call(x.astype("float32")), model, x)


@pytest.mark.parametrize("activation", [None, "sigmoid"])
def test_columns_of_unlike_ranges_are_scaled_as_floats(activation):
    spread = np.float32([1e-3, 1, 30, 1e4, 0.1, 5])
    row = keras.Input((6,))
    x = layers.Normalization(mean=3 * spread, variance=spread**2)(row)
    model = keras.Model(row, layers.Dense(2, activation)(layers.Dense(16, "relu")(x)))
    x = (samples(model, 200) + 3) * spread
    report = keras_l0.export_c(model, "model.c", samples=x, tflite="twin.tflite")
    assert report.is_exact and "scales its input in float32" in str(report)
    assert not re.search(r"model_run\(|_SCALE", Path("model.h").read_text())
    assert_near(got := call(x), model, x, share=0.01)
    np.testing.assert_array_equal(got, *runs.in_micro(Path("twin.tflite").read_bytes(), [x]))


@pytest.mark.parametrize("gain", [0.02, 1, 60])
@pytest.mark.parametrize(("units", "activation"), [(3, "softmax"), (1, "sigmoid"), (4, "sigmoid")])
def test_a_file_that_ends_in_float32_chances_compiles(units, activation, gain):
    runs.need("unicorn", "arm-none-eabi-gcc")
    parts = [layers.Dense(units), layers.Activation(activation, name="last")]
    model = keras.Sequential([keras.Input((6,)), *parts])
    parts[0].kernel.assign(parts[0].kernel * gain)
    x, form = samples(model, 200), {"target": "micro", "quantize": "int8", "tolerance": 1}
    keras_l0.export_tflite(model, "in.tflite", samples=x, keep_float=["last"], **form)
    keras_l0.export_c("in.tflite", "model.c", cpu="cortex-m4")
    assert "FLOAT_ONLY" in Path("model.h").read_text()
    (wanted,) = runs.in_micro(Path("in.tflite").read_bytes(), [x])
    np.testing.assert_allclose(call(x), wanted, rtol=2e-6, atol=2e-7)


def test_a_budget_counts_the_function_on_floats():
    runs.need("unicorn", "arm-none-eabi-gcc")
    spread = np.float32([1e-3, 1, 30, 1e4, 0.1, 5])
    scaling = layers.Normalization(mean=3 * spread, variance=spread**2)
    parts = [layers.Dense(64, "relu"), layers.Dense(64, "relu"), layers.Dense(2)]
    model = keras.Sequential([keras.Input((6,)), scaling, *parts])
    x = (samples(model, 200) + 3) * spread
    budget = keras_l0.Budget(bytes=7500, target="c", cpu="cortex-m0plus")
    keras_l0.prune(model, budget=budget, samples=x)
    report = keras_l0.export_c(model, "model.c", samples=x, cpu="cortex-m0plus")
    assert "FLOAT_ONLY" in Path("model.h").read_text()
    assert runs.linked_bytes("model_run_float", "cortex-m0plus") <= report.flash_bytes <= 7500


@pytest.mark.filterwarnings("ignore:The file's output")
def test_float32_ends_give_way_to_a_limit_only_if_they_gain_little():
    def export(ratio, **limits):
        keras.utils.set_random_seed(0)
        spread = np.repeat(np.float32([1, ratio]), 256)
        scaling = layers.Normalization(mean=0 * spread, variance=spread**2)
        model = keras.Sequential([keras.Input((512,)), scaling, layers.Dense(4, "softmax")])
        x = np.random.default_rng(0).uniform(-1, 1, (512, 512)).astype("float32") * spread
        return keras_l0.export_c(model, "model.c", samples=x, **limits)

    export(16)
    assert "FLOAT_ONLY" in Path("model.h").read_text()
    report = export(16, ram=700)
    assert report.ram_bytes <= 700 and "have no room for them" in str(report)
    assert "FLOAT_ONLY" not in Path("model.h").read_text()
    assert report.agreement["output_0"].same_decisions > 0.95
    with pytest.raises(ExportError, match="`ram` is 700"):
        export(100, ram=700)


def with_a_relu6_of_its_own():
    """The sum reads the convolution too, so that cannot absorb the activation."""
    image = keras.Input((6, 6, 2), batch_size=1)
    x = layers.Conv2D(4, 3, padding="same")(image)
    model = keras.Model(image, x + layers.Conv2D(4, 1)(layers.ReLU(6.0)(x)))
    return model, 4 * samples(model)


@pytest.mark.parametrize("quantize", ["int8", "int16x8"])
def test_our_relu6_is_right_in_tflite_micro(quantize):
    model, x = with_a_relu6_of_its_own()
    file = keras_l0.export_tflite(model, "m.tflite", target="micro", quantize=quantize, samples=x)
    assert "RELU6" in file.operators
    assert_near(*runs.in_micro(Path("m.tflite").read_bytes(), [x]), model, x, share=0.005)


@pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
def test_the_c_of_a_stock_relu6_gives_what_the_file_means():
    model, x = with_a_relu6_of_its_own()
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([row[None]] for row in x)
    Path("in.tflite").write_bytes(converter.convert())
    report = keras_l0.export_c("in.tflite", "model.c")
    assert report.is_exact and "TFLite Micro gives other outputs" in str(report)
    assert_near(call(x), model, x, share=0.005)


def test_several_inputs_and_outputs_are_pointers_in_order():
    a, b = keras.Input((4,), name="zeta"), keras.Input((7,), name="alpha")
    x = layers.Dense(9, "relu")(layers.Concatenate()([a, b]))
    model = pruned([a, b], [layers.Dense(3)(x), layers.Dense(2)(x)], 0.3)
    x = [np.random.default_rng(size).normal(size=(60, size)) for size in (4, 7)]
    report = keras_l0.export_c(model, "model.c", samples=x)
    assert [end.shape[1] for end in report.inputs + report.outputs] == [4, 7, 3, 2]
    header = Path("model.h").read_text()
    assert "const int8_t *input1, int8_t *output0, int8_t *output1, void *arena" in header
    assert report.is_exact and "MODEL_INPUT1_BYTES 7\n" in header


def running_sum(name):
    return layers.Lambda(lambda x: keras.ops.cumsum(x, 1), name=name)


def test_refusals_name_the_layer_or_the_argument():
    row = keras.Input((8,))
    model = keras.Model(row, running_sum("sums")(layers.Dense(8)(row)))
    with pytest.raises(ExportError, match=r"Layer 'sums' .* target=\"micro\""):
        keras_l0.export_c(model, "model.c", samples=samples(model))
    with pytest.raises(ValueError, match="needs `samples`"):
        keras_l0.export_c(model, "model.c")
    model = perceptron()
    with pytest.raises(ExportError, match="keep_float") as caught:
        keras_l0.export_c(model, "model.c", samples=samples(model), tolerance=1e-6, quantize="int8")
    assert not re.search("int8_io|dynamic", str(caught.value)) and not list(Path().iterdir())


def test_a_refusal_names_every_layer_in_the_way():
    row = keras.Input((8,))
    x = running_sum("sums")(layers.Dense(8, name="fine")(row))
    x = layers.Lambda(lambda x: keras.ops.mod(x, 20.0), name="rest")(
        layers.Dense(8, name="good")(x)
    )
    model = keras.Model(row, running_sum("more")(layers.Dense(4)(x)))
    with pytest.raises(ExportError) as caught:
        keras_l0.export_c(model, "model.c", samples=samples(model))
    assert re.findall(r"'(\w+)' \(", str(caught.value)) == ["sums", "rest", "more"]


def test_a_model_whose_weights_are_all_zero():
    model = perceptron()
    model.set_weights([w * (w.ndim == 1) for w in model.get_weights()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        keras_l0.export_c(model, "model.c", samples=samples(model))
    assert_near(call(samples(model)), model, samples(model))
