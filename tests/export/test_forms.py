"""What `sparse=` does in LiteRT's files, and how every file is laid out."""

import json

import keras
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from export.tools import SHARES, parse, pruned, run_batch
from helpers import assert_close, inputs_for, run_tflite
from keras import layers

import keras_l0


def convnet():
    stack = [layers.Conv2D(32, 3, activation="relu"), layers.Flatten(), layers.Dense(24)]
    return pruned(*stack, shape=(5, 5, 16))


def test_full_int8_is_sparse_on_request(path):
    model = convnet()
    x = inputs_for(model, 16)
    dense = keras_l0.export_tflite(model, path, quantize="int8", samples=x)
    wanted = run_batch(path, x)
    assert "DENSIFY" not in dense.operators and "sparse=True" in str(dense)
    report = keras_l0.export_tflite(model, path, quantize="int8", sparse=True, samples=x)
    assert [(t.dtype, t.encoding[:6]) for t in report.tensors] == [("int8", "sparse")] * 2
    assert report.bytes < dense.bytes / 2
    assert_close(run_batch(path, x), wanted, 0.02)


@pytest.mark.parametrize(
    ("target", "quantize"),
    [*(("size", quantize) for quantize in SHARES), ("latency", None), ("latency", "int8")],
)
def test_an_embedding_is_sparse_by_default(path, target, quantize):
    stack = [layers.Embedding(500, 32), layers.GlobalAveragePooling1D()]
    model = pruned(*stack, shape=(8,), dtype="int32")
    embeddings = model.layers[0].embeddings  # A trained table's range is lopsided.
    embeddings.assign(np.maximum(embeddings, 0.5 * embeddings))
    x = np.random.default_rng(0).integers(0, 500, (32, 8), np.int32)
    report = keras_l0.export_tflite(model, path, target=target, quantize=quantize, samples=x)
    (table,) = report.tensors
    assert table.encoding.startswith("sparse") and table.nonzero == 1600
    assert report.bytes < 0.5 * 500 * 32 * np.dtype(table.dtype).itemsize
    assert_close(run_batch(path, x), model(x), SHARES[quantize])


def test_an_embedding_with_unlike_rows_gets_a_scale_for_each(path):
    model = pruned(layers.Embedding(300, 32), shape=(8,), dtype="int32", sparsity=0.8)
    table = model.layers[0].embeddings
    table.assign(table * np.geomspace(1e-3, 1, 300)[:, None])
    report = keras_l0.export_tflite(model, path, quantize="int8_weights")
    assert report.tensors[0].encoding.endswith("per-channel scales")
    smallest = np.arange(16, dtype=np.int32).reshape(2, 8)
    np.testing.assert_allclose(run_batch(path, smallest), model(smallest), atol=1e-6)


@pytest.mark.parametrize(("target", "no"), [("size", False), ("latency", np.False_)])
def test_sparse_false_leaves_no_sparse_tensor(path, target, no):
    stack = [layers.Embedding(300, 64), layers.Flatten(), layers.Dense(256)]
    model = pruned(*stack, shape=(4,), dtype="int32", sparsity=0.97)
    keras_l0.export_tflite(model, path, target=target)
    assert sum(x.sparsity is not None for x in parse(path).subgraphs[0].tensors) == 2
    report = keras_l0.export_tflite(model, path, target=target, sparse=no)
    assert not any(x.sparsity for x in parse(path).subgraphs[0].tensors)
    assert {x.encoding for x in report.tensors} == {"dense"}
    assert_close(run_batch(path, x := inputs_for(model)), model(x))


def test_sparse_float16_takes_a_request_and_names_its_runtime(path):
    """Older runtimes give NaN or crash on it."""

    def sparse_types():
        return {x.type for x in parse(path).subgraphs[0].tensors if x.sparsity}

    model = convnet()
    default = keras_l0.export_tflite(model, path, quantize="float16")
    assert sparse_types() == {schema.TensorType.FLOAT32}
    assert default.oldest_runtime == "TensorFlow Lite 2.14" and "sparse=True" in str(default)
    report = keras_l0.export_tflite(model, path, quantize="float16", sparse=True)
    assert sparse_types() == {schema.TensorType.FLOAT16} and report.bytes < default.bytes
    assert "Oldest runtime: LiteRT 1.4" in str(report)
    assert_close(run_batch(path, x := inputs_for(model)), model(x), SHARES["float16"])


def test_the_block_pattern_runs_in_the_block_kernel_and_scattered_weights_do_not(path):
    def export(pattern):
        model = keras.Sequential([keras.Input((256,)), layers.Dense(256)])
        keras_l0.prune(model, sparsity=0.9, pattern=pattern)
        report = keras_l0.export_tflite(model, path, target="latency")
        assert_close(run_batch(path, x := inputs_for(model)), model(x))
        return report.tensors[0].encoding

    assert export("1x4") == "sparse (0:dense 1:csr 2:dense)"
    assert export(None) == "dense"


def test_blocks_still_run_as_blocks_after_dead_units_have_gone(path):
    model = keras.Sequential([keras.Input((8,)), layers.Dense(256, "relu"), layers.Dense(1024)])
    first, second = model.layers
    keras_l0.prune(model, sparsity=0.95, pattern="1x4", layers=[second])
    first.kernel.assign(first.kernel * (np.arange(256) % 50 != 1))
    report = keras_l0.export_tflite(model, path, target="latency")
    assert report.tensors[0].shape == (250, 8)
    assert report.tensors[1].encoding == "sparse (0:dense 1:csr 2:dense)"
    assert_close(run_batch(path, x := inputs_for(model)), model(x))


@pytest.mark.parametrize(
    "options",
    [{"quantize": "int8_weights"}, {"target": "micro", "quantize": "int8", "sparse": True}],
)
def test_buffers_are_aligned_and_the_report_is_plain_data(path, options):
    model = pruned(layers.Dense(37, "relu"), layers.Dense(13), layers.Dense(3), shape=(61,))
    report = keras_l0.export_tflite(model, path, samples=inputs_for(model, 16), **options)
    content = path.read_bytes()
    start, file = np.frombuffer(content, np.uint8).ctypes.data, schema.Model.GetRootAs(content)
    buffers = [file.Buffers(number) for number in range(file.BuffersLength())]
    places = [x.DataAsNumpy().ctypes.data - start for x in buffers if x.DataLength()]
    assert len(places) >= 5 and not any(place % 16 for place in places)

    data = json.loads(json.dumps(report.to_dict()))
    assert data["bytes"] == len(content) and data["oldest_runtime"] in str(report)
    if "target" in options:
        assert f"Arena: {data['arena_bytes']:,} bytes" in str(report)
    else:
        assert data["arena_bytes"] is None
        assert_close(run_tflite(path, x := inputs_for(model)), model(x), 0.03)
