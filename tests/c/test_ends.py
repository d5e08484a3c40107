"""Inputs and outputs that are not int8, and the functions that the header has for them."""

import re
from pathlib import Path

import numpy as np
import pytest
from c import graphs, runs

import keras_l0
from keras_l0 import ir
from keras_l0.ir import Quantization, Tensor


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    runs.need("gcc", "tflite_micro")
    monkeypatch.chdir(tmp_path)


def with_ends(first, last):
    """A convolution between two conversions. Each end is a type, a scale and a zero point."""
    d = graphs.Draft(0)
    x = d.input((1, 5, 4, 3), Quantization.of(0.05, -3))
    y = graphs.plain_convolution(d, x, 4, 0.7, most=127)
    given, result = (
        Tensor(inner.shape, dtype, "end", Quantization.of(*scale))
        for inner, (dtype, *scale) in ((x, first), (y, last))
    )
    d.graph.insert(d.graph.ops[0], "QUANTIZE", [given], x)
    d.graph.inputs, d.graph.outputs = [given], [d.graph.insert(None, "QUANTIZE", [y], result)]
    return ir.write(d.program())


@pytest.mark.parametrize(
    ("first", "last", "function"),
    [
        (("uint8", 0.05, 125), ("uint8", 0.05, 125), "model_run_uint8"),
        (("uint8", 0.03, 100), ("int8", 0.07, 9), "model_run_uint8"),
        (("int8", 0.04, 0), ("uint8", 0.02, 7), "model_run"),
        (("int16", 0.0002, 0), ("int16", 0.0001, 0), "model_run_int16"),
    ],
)
def test_a_file_keeps_the_types_of_its_ends(first, last, function):
    Path("in.tflite").write_bytes(content := with_ends(first, last))
    assert keras_l0.export_c("in.tflite", "model.c").is_exact
    declared = re.findall(r"void (\w+)\(const (\w+) \*input, (\w+) ", Path("model.h").read_text())
    on_floats = ("model_run_float", "float", "float")
    assert declared == [(function, f"{first[0]}_t", f"{last[0]}_t"), on_floats]
    limits = np.iinfo(first[0])
    x = np.random.default_rng(0).integers(limits.min, limits.max + 1, (6, 60)).astype(first[0])
    (wanted,) = runs.in_micro(content, [x])
    np.testing.assert_array_equal(runs.called(function, x, wanted), wanted)
    x, wanted = Quantization.of(*first[1:]).real(x), Quantization.of(*last[1:]).real(wanted)
    np.testing.assert_array_equal(runs.called("model_run_float", x, wanted), wanted)
