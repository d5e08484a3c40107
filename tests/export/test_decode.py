"""Sparse weights for TFLite Micro."""

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from export.tools import SHARES, pruned, run_micro
from helpers import assert_close, inputs_for, run_tflite
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from keras import layers

import keras_l0
from keras_l0.export.codecs import bitmask
from keras_l0.export.passes import decode
from keras_l0.export.verify import micro


def test_the_bitmask_has_the_layout_that_the_runtime_reads():
    mask, table = bitmask.encode(np.array([[3, 0, 0], [0, 0, 0], [0, -1, 5]], np.int8))
    assert list(mask) == [0b10000001, 0b10000000]
    assert list(table) == [2, 1, 0, 0, 1, *[0] * 11, 3, 255, 5]


@given(
    arrays(
        st.sampled_from([np.int8, np.float32]),
        array_shapes(max_dims=4),
        elements=st.sampled_from([0, 0, -127, 1]),
    )
)
def test_a_bitmask_decodes_and_has_the_bytes_foretold(array):
    mask, table = bitmask.encode(array)
    np.testing.assert_array_equal(bitmask.decode((mask, table), array.shape, array.dtype), array)
    foretold = bitmask.bytes_for(array, array.itemsize)
    assert mask.nbytes + table.nbytes == foretold


def convolutions():
    stack = [layers.Conv2D(32, 3, activation="relu"), layers.DepthwiseConv2D(5, padding="same")]
    model = pruned(*stack, layers.Flatten(), layers.Dense(8), shape=(5, 5, 24), sparsity=0.8)
    gains = np.geomspace(0.01, 1, 32)  # Channels this unlike need a scale each.
    first, second = model.layers[:2]
    first.set_weights([weight * gains for weight in first.get_weights()])
    second.kernel.assign(second.kernel / gains[:, None])
    return model


def dense_layer():
    """It reads every other input."""
    model = pruned(layers.Dense(96, "relu"), layers.Dense(16), shape=(600,), sparsity=0.8)
    model.layers[0].kernel.assign(model.layers[0].kernel * (np.arange(600) % 2)[:, None])
    return model


def embedding():
    return pruned(layers.Embedding(400, 32), layers.Flatten(), shape=(6,), dtype="int32")


@pytest.mark.parametrize(
    ("build", "quantize", "encoding"),
    [
        (dense_layer, None, "slices"),
        (dense_layer, "int8_weights", "slices"),
        (dense_layer, "int8", "slices), one scale"),
        (convolutions, "int8", "slices), per-channel scales"),
        (embedding, "int8", "slices"),
    ],
)
def test_the_file_is_smaller_and_gives_the_very_same_outputs(path, build, quantize, encoding):
    model, other = build(), path.with_name("dense.tflite")
    x = inputs_for(model, 16)
    x = x * 99 if build is embedding else x
    options = {"target": "micro", "quantize": quantize, "samples": x}
    report = keras_l0.export_tflite(model, path, sparse=True, **options)
    dense = keras_l0.export_tflite(model, other, sparse=False, **options)
    outputs = run_micro(path, x, arena=report.arena_bytes)
    np.testing.assert_array_equal(outputs, run_micro(other, x))
    assert_close(outputs, model(x), SHARES[quantize])
    assert report.bytes == path.stat().st_size < 0.7 * dense.bytes
    assert encoding in report.tensors[0].encoding
    assert report.oldest_runtime == "TFLite Micro of 2025-10-23" != dense.oldest_runtime
    assert "TFLM_DECODE" in report.operators and "TFLM_DECODE" not in dense.operators


def test_slices_save_much_of_the_arena(path, monkeypatch):
    model = pruned(layers.Dense(128), shape=(512,), sparsity=0.8)
    sliced = keras_l0.export_tflite(model, path, target="micro", sparse=True)
    assert int(sliced.tensors[0].encoding.split()[2]) > 10  # More than one CONCATENATION takes.
    assert_close(run_micro(path, x := inputs_for(model)), model(x))
    monkeypatch.setattr(decode, "_plan", lambda graph, found: [1] * len(found))
    whole = keras_l0.export_tflite(model, path, target="micro", sparse=True)
    assert whole.arena_bytes > 4 * 128 * 512 > 5 * sliced.arena_bytes
    assert sliced.bytes < 1.2 * whole.bytes


def test_only_tensors_that_get_smaller_are_encoded(path):
    model = pruned(layers.Dense(32, name="thin"), layers.Dense(32, name="full"), sparsity=0)
    report = keras_l0.export_tflite(model, path, target="micro", sparse=True)
    assert "TFLM_DECODE" not in report.operators and "none has enough zeros" in str(report)
    keras_l0.prune(model, sparsity=0.7, layers=["thin"])
    report = keras_l0.export_tflite(model, path, target="micro", sparse=True)
    assert [x.encoding.split()[0] for x in report.tensors] == ["sparse", "dense"]


def test_the_default_file_is_dense_loads_in_litert_and_names_the_option(path):
    model = pruned(layers.Dense(64))
    assert "sparse=True" in str(keras_l0.export_tflite(model, path, target="micro"))
    assert_close(run_tflite(path, x := inputs_for(model)), model(x))
    keras_l0.export_tflite(model, path, target="micro", sparse=True)
    with pytest.raises(RuntimeError, match="TFLM_DECODE"):
        Interpreter(str(path)).allocate_tensors()


def test_without_tflite_micro_the_same_file_is_written_and_the_report_says_so(path, monkeypatch):
    model = dense_layer()
    options = {"target": "micro", "quantize": "int8", "samples": inputs_for(model, 16)}
    measured = keras_l0.export_tflite(model, path, sparse=True, **options)
    content, source = path.read_bytes(), path.with_name("net.cc")
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    report = keras_l0.export_tflite(model, path, sparse=True, c_array=source, **options)
    assert path.read_bytes() == content and report.arena_bytes is None
    assert "Not run in TFLite Micro" in str(report) and "our own decoder" in str(report)
    header = source.with_suffix(".h").read_text()
    estimate = int(header.partition("_arena_size = ")[2].partition(";")[0])
    assert "estimate" in header and measured.arena_bytes <= estimate < 3 * measured.arena_bytes


@pytest.mark.parametrize("damage", [lambda mask: mask[::-1], lambda mask: mask | 1])
def test_without_tflite_micro_a_wrong_encoding_is_still_caught(path, monkeypatch, damage):
    encode = bitmask.encode
    monkeypatch.setattr(micro, "is_installed", lambda: False)
    monkeypatch.setattr(bitmask, "encode", lambda x: (damage(encode(x)[0]), encode(x)[1]))
    with pytest.raises(keras_l0.ExportError, match=r"encoded wrongly|does not compute"):
        keras_l0.export_tflite(pruned(layers.Dense(64)), path, target="micro", sparse=True)
    assert not path.exists()
