import gzip
import shutil
import subprocess

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from export.tools import SHARES, pruned
from helpers import (
    Subclassed,
    X,
    assert_close,
    assert_weights_equal,
    fit,
    inputs_for,
    mlp,
    randomize,
    run_tflite,
)
from keras import layers

import keras_l0
from keras_l0.ir.codecs import csr
from keras_l0.tflite import micro


def convnet():
    features = [layers.Conv2D(16, 3, name="stem"), layers.BatchNormalization(), layers.ReLU()]
    head = [layers.MaxPool2D(), layers.Flatten(), layers.Dense(24, name="head")]
    return pruned(*features, *head, shape=(8, 8, 8))


def test_a_sparse_model_gives_a_small_file_and_a_true_report(path, capfd):
    model = pruned(layers.Dense(200, "relu", name="a"), layers.Dense(50, name="a_1"), sparsity=0.95)
    before, x = model.get_weights(), inputs_for(model)
    report = keras_l0.export_tflite(model, path, samples=x)
    assert capfd.readouterr() == ("", "")
    assert report.bytes == path.stat().st_size < report.dense_bytes / 8
    assert report.gzip_bytes == len(gzip.compress(path.read_bytes(), 6))
    assert report.dense_bytes > 4 * model.count_params()
    assert [(t.name, t.encoding[:6]) for t in report.tensors] == [
        ("a", "sparse"),
        ("a_1", "sparse"),
    ]
    assert report.max_difference == pytest.approx(
        np.abs(run_tflite(path, x) - model(x)).max(), abs=1e-6
    )
    assert f"{report.bytes:,} bytes" in str(report)
    assert_weights_equal(model, before)
    assert list(path.parent.iterdir()) == [path]


def test_export_straight_after_fit_has_no_masks_and_takes_any_batch(path):
    model = mlp(regularizer=keras_l0.L0L2())
    fit(model, keras_l0.Pruning(sparsity=0.5))
    report = keras_l0.export_tflite(model, path, target="latency")
    assert report.operators == ["FULLY_CONNECTED", "TANH"]
    runner = Interpreter(str(path)).get_signature_runner()
    assert_close(runner(**{model.inputs[0].name: X})["output_0"], model(X))


@pytest.mark.parametrize("quantize", SHARES)
@pytest.mark.parametrize("target", ["size", "latency", "micro"])
def test_every_target_and_quantization(path, target, quantize):
    model = convnet()
    x = inputs_for(model, 50)
    options = {"target": target, "quantize": quantize, "samples": x}
    if (target, quantize) == ("micro", "float16"):
        with pytest.raises(ValueError, match="no float16"):
            keras_l0.export_tflite(model, path, **options)
        return
    report = keras_l0.export_tflite(model, path, **options)
    assert_close(run_tflite(path, x), model(x), SHARES[quantize])
    assert {t.dtype for t in report.tensors} == {(quantize or "float32").removesuffix("_weights")}
    small = keras_l0.report(keras_l0.shrink(model))
    assert [t.name for t in report.tensors] == ["stem", "head"]
    assert report.tensors[1].nonzero <= small.layers[1].nonzero
    if target == "size":
        assert ("DENSIFY" in report.operators) != any("dense" in note for note in report.notes)
    if target == "micro":
        from tflite_micro.python.tflite_micro import runtime

        interpreter = runtime.Interpreter.from_file(str(path))
        interpreter.set_input(x[:1], 0)
        interpreter.invoke()
        assert_close(interpreter.get_output(0), model(x[:1]), SHARES[quantize])
    if target == "latency":
        first = path.read_bytes()
        keras_l0.export_tflite(model, path, **options)
        assert path.read_bytes() == first


@pytest.mark.parametrize("quantize", ["float16", "int8_weights", "int8"])
def test_pruned_weights_stay_exactly_zero(path, quantize):
    model = pruned(layers.Dense(40, use_bias=False), sparsity=0.9)
    keras_l0.export_tflite(model, path, quantize=quantize, samples=np.eye(64))
    assert not run_tflite(path, np.eye(64, dtype="f"))[model.get_weights()[0] == 0].any()


@pytest.mark.parametrize("seed", range(24))
def test_no_shape_or_density_gives_a_wrong_file(path, seed):
    random = np.random.default_rng(seed)
    # Widths of 1, odd ones, and ones on each side of the limits of the index types.
    shapes = [
        (1, 1),
        (1, 300),
        (30, 1),
        (30, 1001),
        (255, 257),
        (256, 256),
        (70_001, 2),
        (3, 66_000),
    ]
    wide, units = shapes[seed % 8]
    density = random.choice([0, 0.001, 0.01, 0.01, 0.1, 0.5, 1])
    target, quantize = [
        *(("size", quantize) for quantize in (None, "float16", "int8_weights", "int8")),
        *(("latency", quantize) for quantize in (None, None, "float16", "int8")),
        *(("micro", quantize) for quantize in (None, "int8_weights", "int8")),
    ][seed % 11]
    layer = layers.Conv1D(units, 2) if seed % 5 == 4 else layers.Dense(units)
    model = randomize(
        keras.Sequential([keras.Input((2, wide) if seed % 5 > 2 else (wide,)), layer])
    )
    layer.kernel.assign(layer.kernel * (random.random(layer.kernel.shape) < density))
    x = inputs_for(model, 16)
    keras_l0.export_tflite(model, path, target=target, quantize=quantize, samples=x)
    assert_close(run_tflite(path, x), model(x), SHARES[quantize])


def test_a_directly_run_sparse_kernel_is_right_with_and_without_xnnpack(path):
    """The stock converter gives wrong answers when the width is no multiple of 4."""
    model = pruned(layers.Dense(1000), shape=(301,), sparsity=0.995)
    report = keras_l0.export_tflite(model, path, target="latency")
    assert "sparse" in report.tensors[0].encoding and "DENSIFY" not in report.operators
    x = inputs_for(model)
    for resolver in (OpResolverType.AUTO, OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES):
        runner = Interpreter(
            str(path), experimental_op_resolver_type=resolver
        ).get_signature_runner()
        assert_close(runner(**{model.inputs[0].name: x})["output_0"], model(x))


def test_neighbouring_weights_run_as_blocks(path):
    model = pruned(layers.Dense(64), shape=(512,), sparsity=0)
    runs = np.random.default_rng(0).random((128, 64)) < 0.02
    model.layers[0].kernel.assign(model.layers[0].kernel * runs.repeat(4, axis=0))
    report = keras_l0.export_tflite(model, path, target="latency")
    assert report.tensors[0].encoding == "sparse (0:dense 1:csr 2:dense)"
    assert_close(run_tflite(path, x := inputs_for(model)), model(x))


@pytest.mark.parametrize("quantize", [None, "int8"])
@pytest.mark.parametrize(("padding", "stride"), [("valid", 1), ("same", 1), ("same", 2)])
def test_narrow_convolutions_are_folded_for_latency(path, padding, stride, quantize):
    model = pruned(layers.Conv2D(3, 5, stride, padding), shape=(9, 16, 1), sparsity=0.3)
    x = inputs_for(model)
    report = keras_l0.export_tflite(model, path, target="latency", quantize=quantize, samples=x)
    assert report.tensors[0].shape[0] > 3
    runner = Interpreter(str(path)).get_signature_runner()
    assert_close(runner(**{model.inputs[0].name: x})["output_0"], model(x), SHARES[quantize])


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_micro_stores_no_weights_for_unread_inputs(path, quantize):
    model = pruned(layers.Dense(32), shape=(200,), sparsity=0)
    model.layers[0].kernel.assign(model.layers[0].kernel * (np.arange(200) % 4 == 1)[:, None])
    x = inputs_for(model)
    report = keras_l0.export_tflite(model, path, target="micro", quantize=quantize, samples=x)
    assert [tensor.shape for tensor in report.tensors] == [(32, 50)]
    assert report.bytes < report.tensors[0].bytes + 2000
    assert_close(run_tflite(path, x), model(x), SHARES[quantize])


def attention():
    tokens = keras.Input((6,), dtype="int32")
    x = layers.Embedding(200, 16)(tokens)
    x = layers.LayerNormalization()(x + layers.MultiHeadAttention(2, 16)(x, x))
    model = keras.Model(tokens, layers.Dense(3)(layers.GlobalAveragePooling1D()(x)))
    keras_l0.prune(model, sparsity=0.8, method="layerwise")
    return model


def recurrent(layer, length=5, **embedding):
    stack = [layers.Embedding(300, 16, **embedding), layer, layers.Dense(3)]
    return pruned(*stack, shape=(length,), dtype="int32", sparsity=0.8)


KINDS = {
    "attention": attention,
    "lstm": lambda: recurrent(layers.Bidirectional(layers.LSTM(16))),
    "gru": lambda: recurrent(layers.GRU(24, return_sequences=True), mask_zero=True),
    "convolutions": lambda: pruned(
        layers.SeparableConv2D(16, 3),
        layers.Conv2DTranspose(16, 3),
        layers.DepthwiseConv2D(3),
        layers.Conv2D(16, 1, groups=2),
        shape=(7, 7, 8),
        sparsity=0.7,
    ),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"quantize": "int8_weights"}, {"quantize": "int8", "target": "latency"}],
    ids=lambda options: options.get("quantize", "float32"),
)
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_layer(path, kind, options):
    model = KINDS[kind]()
    x = inputs_for(model, 20)
    report = keras_l0.export_tflite(model, path, samples=x, **options)
    assert_close(run_tflite(path, x), model(x), SHARES[options.get("quantize")])
    assert report.bytes < report.dense_bytes or options.get("quantize") == "int8"
    assert "CUSTOM" not in report.operators


def test_a_sequence_of_any_length(path):
    model = pruned(layers.Conv1D(8, 2), layers.GlobalMaxPool1D(), shape=(None, 4), sparsity=0.5)
    keras_l0.export_tflite(model, path)
    x = X[:, :4].reshape(4, 16, 4)
    assert_close(run_tflite(path, x), model(x))


def test_several_inputs_and_outputs_keep_their_names(path):
    inputs = {"z": keras.Input((4,), name="z"), "ids": keras.Input((3,), dtype="int64", name="ids")}
    embedded = layers.Flatten()(layers.Embedding(9, 2)(inputs["ids"]))
    joined = layers.Concatenate()([inputs["z"], embedded])
    model = keras.Model(inputs, {"y": layers.Dense(2)(joined), "b": layers.Dense(2)(joined)})
    x = {"z": X[:, :4], "ids": np.arange(192).reshape(64, 3) % 9}
    samples = tf.data.Dataset.from_tensor_slices((x, X)).batch(10)
    keras_l0.export_tflite(model, path, quantize="int8", samples=samples)
    assert_close(Interpreter(str(path)).get_signature_runner()(**x), model(x), 0.05)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision(path, policy):
    plain = mlp()
    keras.config.set_dtype_policy(policy)
    model = mlp()
    model.set_weights(plain.get_weights())
    keras_l0.export_tflite(model, path)
    assert_close(run_tflite(path, X), plain(X))
    assert keras.config.dtype_policy().name == policy


def test_a_subclass_that_cannot_be_read_exports_and_says_that_it_did_not_shrink(path):
    class Branching(Subclassed):
        def call(self, x):
            y = super().call(x)
            return tf.cond(tf.reduce_max(x) > 100, lambda: -y, lambda: y)

    model = Branching()
    model(X)
    assert "Dead units stay" in str(keras_l0.export_tflite(model, path))
    assert_close(run_tflite(path, X), model(X))


def test_int8_inputs_and_outputs_on_request(path):
    keras_l0.export_tflite(mlp(), path, target="micro", quantize="int8", samples=X, int8_io=True)
    interpreter = Interpreter(str(path))
    details = interpreter.get_input_details() + interpreter.get_output_details()
    assert [x["dtype"] for x in details] == [np.int8, np.int8]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_array_compiles_and_holds_the_file(path, tmp_path):
    source = tmp_path / "9 é;x.c"
    keras_l0.export_tflite(mlp(), path, target="micro", c_array=source)
    main = "#include <stdio.h>\nint main(void) { fwrite(g_9_x, 1, g_9_x_len, stdout); }"
    (tmp_path / "main.c").write_text(source.read_text() + main)
    subprocess.run(["cc", "-std=c11", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "main"]) == path.read_bytes()


def test_micro_names_an_operator_that_it_lacks(path):
    with pytest.raises(keras_l0.ExportError, match="no TOPK_V2"):
        ranked = layers.Lambda(lambda x: keras.ops.top_k(x, 2)[0])
        keras_l0.export_tflite(pruned(layers.Dense(4), ranked), path, target="micro")


def test_micro_says_when_it_could_not_run_the_file(path, monkeypatch):
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    assert "Not run in TFLite Micro" in str(keras_l0.export_tflite(mlp(), path, target="micro"))


class Inverse(layers.Layer):
    def call(self, x):
        return tf.linalg.inv(x)


class Traitor(layers.Layer):
    """Converts to something other than what it computes."""

    def call(self, x):
        return x if tf.executing_eagerly() else 1.1 * x


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (lambda: Inverse(name="undo"), "MatrixInverse.*'undo'"),
        (Traitor, "differ from Keras"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_older_file(path, layer, message):
    path.write_bytes(b"\0\0\0\0TFL3 older")
    model = keras.Sequential([keras.Input((4, 4)), layers.Dense(4), layer()])
    with pytest.raises(keras_l0.ExportError, match=message):
        keras_l0.export_tflite(model, path, quantize="int8_weights")
    assert path.read_bytes() == b"\0\0\0\0TFL3 older"
    assert list(path.parent.iterdir()) == [path]


def test_a_sparse_form_that_runs_wrongly_gives_way_to_the_dense_one(path, monkeypatch):
    encode = csr.encode
    monkeypatch.setattr(csr, "encode", lambda array: encode(array[::-1]))
    model = pruned(layers.Dense(64, name="only"))
    assert "does not load or run correctly: only" in str(keras_l0.export_tflite(model, path))
    assert_close(run_tflite(path, x := inputs_for(model)), model(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "speed"}, "`target` must be"),
        ({"quantize": "int4"}, "`quantize` must be"),
        ({"quantize": "int8"}, "needs `samples`"),
        ({"int8_io": True}, "needs quantize='int8'"),
        ({"samples": X[:, :3]}, "must have shape"),
        ({"samples": X * np.nan}, "finite"),
        ({"c_array": "no/such/folder/x.c"}, "there is no folder"),
    ],
)
def test_bad_arguments_write_nothing(path, options, message):
    with pytest.raises((ValueError, OSError), match=message):
        keras_l0.export_tflite(mlp(), path, **options)
    assert not list(path.parent.iterdir())


def test_a_folder_is_not_overwritten(tmp_path):
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        keras_l0.export_tflite(mlp(), tmp_path)
