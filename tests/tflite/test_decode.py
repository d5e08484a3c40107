"""Sparse weights for TFLite Micro."""

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from c.runs import in_micro
from export.tools import SHARES, few_bits, pruned, run_micro
from helpers import assert_close, inputs_for, run_tflite
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from keras import layers

import keras_l0
from keras_l0 import ir
from keras_l0.ir.codecs import bitmask, huffman
from keras_l0.tflite import micro
from keras_l0.tflite.passes import decode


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


def test_huffman_codes_have_the_layout_that_the_runtime_reads():
    stream, table = huffman.encode(np.array([0, -1, 0, 5, 0], np.int8))
    assert list(stream) == [0b0_11_0_10_0_0, 0, 0, 0]
    assert list(table[:16]) == [1, 1, 0, 0, 1, 0x10, *[0] * 10]
    assert list(table[16:].view("<u2")) == [0x8800, 0x8800, 0x9005, 0x90FF]
    with pytest.raises(ValueError, match="past the end"):
        huffman.decode((stream, table), (99,), np.dtype("int8"))


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([0, 0.3, 3, 200]), st.sampled_from([1, 32, 61, 9000]))
def test_tflite_micro_decodes_any_huffman_codes(seed, spread, size):
    values = (
        np.random.default_rng(seed).laplace(seed % 3, spread, size).clip(-128, 127).astype("i1")
    )
    x, decoded, y = (ir.Tensor((size,), np.int8, "", ir.Quantization.of(1.0)) for _ in range(3))
    strings = list(map(ir.Tensor.constant, huffman.encode(values)))
    ops = [ir.Op(bitmask.DECODE, strings, [decoded]), ir.Op("MAXIMUM", [x, decoded], [y])]
    content = ir.write(ir.Program([ir.Graph([x], [y], ops)], has_signature=False))
    np.testing.assert_array_equal(in_micro(content, [np.full((1, size), -128, "i1")])[0][0], values)


def test_the_longest_huffman_code_is_limited():
    counts = [1, 1]
    while len(counts) < 27:
        counts.append(sum(counts[-2:]))
    values = np.repeat(np.arange(27, dtype=np.int8), counts)
    assert np.array_equal(
        huffman.decode(huffman.encode(values), (999,), values.dtype), values[:999]
    )


def test_huffman_codes_are_taken_where_they_are_smaller(path):
    stack = [layers.Dense(8, name="small"), layers.Dense(512, name="few"), layers.Dense(128)]
    model = pruned(*stack, shape=(200,), sparsity=0)
    keras_l0.prune(model, sparsity=0.9, layers=["small"])
    options = {"target": "micro", "quantize": "int8", "samples": (x := inputs_for(model, 32))}
    before = keras_l0.export_tflite(model, path, sparse=True, **options)
    assert "bitmask" in before.tensors[0].encoding and "Huffman" in before.tensors[2].encoding
    few_bits(model, 3)
    after = keras_l0.export_tflite(model, path, sparse=True, **options)
    assert after.tensors[2].bytes < 3.25 / 8 * 512 * 128  # Nine values take 3.22 bits at most.
    assert after.bytes < 0.55 * before.bytes
    assert after.oldest_runtime == "TFLite Micro of 2025-10-31"
    assert_close(run_micro(path, x), model(x), SHARES["int8"])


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
    date = "2025-10-31" if any("Huffman" in x.encoding for x in report.tensors) else "2025-10-23"
    assert report.oldest_runtime == f"TFLite Micro of {date}" != dense.oldest_runtime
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
