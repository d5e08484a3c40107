"""Files for TFLite Micro avoid the forms that some vendor's kernel gets wrong."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from export.tools import errors, normal, operators, pruned, run_micro
from keras import layers

import keras_l0
from keras_l0.ir import Graph, Op, Program, Quantization, Tensor
from keras_l0.tflite import arena

pytest.importorskip("tflite_micro")
MICRO = {"target": "micro", "quantize": "int8"}


def exported(model, path, **options):
    x = normal(64, *model.input_shape[1:])
    report = keras_l0.export_tflite(model, path, samples=x, **MICRO | options)
    assert errors(run_micro(path, x), model(x)).mean() < 0.1
    return report, operators(path)


@pytest.mark.parametrize("options", [{}, {"quantize": "int16x8"}, {"sparse": True}])
def test_no_dense_layer_has_a_scale_for_each_channel(path, options):
    model = pruned(layers.Dense(32, "tanh", use_bias=False), layers.Dense(4), sparsity=0.7)
    model.layers[0].kernel.assign(model.layers[0].kernel * np.geomspace(0.03, 1, 32))
    report, ops = exported(model, path, **options)
    assert "per-channel" in report.tensors[0].encoding and "CONV_2D" in report.operators
    assert all(len(x[1].quantization.scale) == 1 for op, x, _ in ops if op == "FULLY_CONNECTED")


def test_transposes_pads_and_extremes_have_four_axes(path):
    start = keras.Input((2, 3, 4, 2))
    x = layers.Permute((3, 1, 2, 4))(layers.Dense(4)(start))
    x = layers.Reshape((24, 4))(layers.Maximum()([x, layers.Dense(4)(x)]))
    _, ops = exported(
        keras.Model(start, layers.Dense(2)(layers.Flatten()(layers.ZeroPadding1D()(x)))), path
    )
    ranks = {op: len(inputs[0].shape) for op, inputs, _ in ops}
    assert ranks["TRANSPOSE"] <= 4 and ranks["MAXIMUM"] <= 4 and ranks["PAD"] == 4


def test_a_maximum_whose_axes_cannot_merge_is_broadcast_first(path):
    start = keras.Input((12,), batch_size=1)
    a = keras.ops.reshape(layers.Dense(24)(start), (2, 1, 3, 1, 4))
    b = keras.ops.reshape(layers.Dense(6)(start), (1, 2, 1, 3, 1))
    model = keras.Model(start, keras.ops.reshape(keras.ops.maximum(a, b), (1, 144)))
    x = normal(64, 12)
    keras_l0.export_tflite(model, path, samples=x, **MICRO)
    wanted = np.concatenate([model(row[None]) for row in x])
    assert errors(run_micro(path, x), wanted).mean() < 0.1
    assert [len(x[0].shape) for op, x, _ in operators(path) if op == "MAXIMUM"] == [4]


def test_a_grouped_convolution_becomes_plain_ones(path):
    model = keras.Sequential([keras.Input((5, 5, 6)), layers.Conv2D(9, 3, groups=3)])
    convolutions = [x for op, x, _ in exported(model, path)[1] if op == "CONV_2D"]
    assert [(x[0].shape[3], x[1].shape[3]) for x in convolutions] == [(2, 2)] * 3


def test_each_reader_of_a_shared_kernel_has_its_own_decode(path):
    start, shared = keras.Input((64,)), layers.Dense(64, "tanh")
    model = keras.Model(start, shared(shared(start)))
    keras_l0.prune(model, sparsity=0.8)
    report, ops = exported(model, path, sparse=True)
    readers = [place for place, (op, _, _) in enumerate(ops) if op == "FULLY_CONNECTED"]
    assert len(readers) == 2
    assert all(ops[x - 1][0] == "TFLM_DECODE" and ops[x][1][1] in ops[x - 1][2] for x in readers)
    assert "18 KB of code" in str(report) and "Ethos-U" in str(report)
    assert report.oldest_runtime.endswith("2025-10-31")  # Its kernel is Huffman-coded.


def test_a_saving_above_the_decoders_code_gets_no_note_on_it(path):
    report, _ = exported(pruned(layers.Dense(256), shape=(256,)), path, sparse=True)
    assert "TFLM_DECODE" in report.operators and "18 KB" not in str(report)


def test_the_oldest_runtime_is_that_of_the_newest_operator(path):
    start = keras.Input((3,))
    model = keras.Model(start, keras.ops.cast(keras.ops.all(start > 0, -1, True), "float32"))
    report = keras_l0.export_tflite(model, path, target="micro")
    assert "REDUCE_ALL" in report.operators and report.oldest_runtime.endswith("2026-01-08")


def test_the_arena_has_room_for_the_columns_of_cmsis_nn(path):
    model = keras.Sequential([keras.Input((5, 5, 64)), layers.Conv2D(2, 5)])
    report, _ = exported(model, path)
    # With the DSP instructions, its kernel widens two patches to int16.
    run_micro(path, normal(1, 5, 5, 64), arena=report.arena_bytes - 2 * 2 * 5 * 5 * 64)


@pytest.mark.parametrize(("shape", "each"), [((3, 64), 4), ((1, 3, 64), 8)])
def test_the_arena_has_room_for_the_scales_of_a_dense_layer(shape, each):
    """Above rank 2, CMSIS-NN keeps a multiplier and a shift for each output."""
    scale = Quantization.of(0.1)
    x, y = (Tensor(shape, np.int8, quantization=scale) for _ in "xy")
    dense = Op("FULLY_CONNECTED", [x, Tensor((64, 64), np.int8, quantization=scale)], [y])
    assert arena.for_cmsis_nn(Program([Graph([x], [y], [dense])])) == 64 * each


def test_every_missing_operator_is_named(path):
    start = keras.Input((6,))
    x = layers.Lambda(lambda x: tf.math.top_k(x, 3).values, name="best")(start)
    x = layers.Lambda(lambda x: tf.linalg.diag(x), name="square")(x)
    with pytest.raises(keras_l0.ExportError, match=r"TOPK_V2.*'best'.*MATRIX_DIAG.*'square'"):
        keras_l0.export_tflite(keras.Model(start, x), path, target="micro")
    assert "TOPK_V2" in keras_l0.export_tflite(keras.Model(start, x), path).operators
