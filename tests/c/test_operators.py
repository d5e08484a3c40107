"""Each operator, and random graphs of them, against TFLite Micro: byte for byte."""

import numpy as np
import pytest
from c import graphs, runs

from keras_l0 import ir
from keras_l0.c.rewrites import float_ends
from keras_l0.c.rules import RULES
from keras_l0.c.weights import encodings
from keras_l0.ir import Quantization, cells, codes, streaming
from keras_l0.tflite import litert

PLAIN = [name for name in graphs.LAYERS if name not in graphs.WEIGHTED]


def is_varied(outputs):
    """A test in which everything saturates would show little."""
    return np.mean([len(np.unique(rows)) > 3 for rows in outputs]) > 0.4


@pytest.mark.parametrize("name", graphs.WEIGHTED)
def test_layers_with_weights(name):
    program = graphs.side_by_side([name], 24, seed=1)
    assert is_varied(runs.assert_exact(program, runs.any_plan(program, 1)))


@pytest.mark.parametrize("names", np.array_split(PLAIN, 7), ids="-".join)
def test_other_layers(names):
    program = graphs.side_by_side(names, 10, seed=2)
    assert is_varied(runs.assert_exact(program, runs.any_plan(program, 2)))


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs(seed):
    program = graphs.tangle(seed, length=16)
    scheduler = runs.scheduler_of(program)
    plan = [scheduler.usual(), scheduler.least(), runs.any_plan(program, seed)][seed % 3]
    runs.assert_exact(program, plan)


def test_the_cases_reach_every_rule():
    program = graphs.side_by_side(graphs.LAYERS, 2, seed=2)
    aliases = {"EXPAND_DIMS", "SPLIT", "SQUEEZE", "TILE"}  # `test_keras.py` has these.
    recurrent = {cells.RECURRENT, streaming.FUSED_LSTM}  # `test_recurrent.py` has these.
    rarer = {"EMBEDDING_LOOKUP", "RSQRT"}  # `test_types.py` has these.
    assert program.kinds() == set(RULES) - aliases - recurrent - rarer


def convolution(d, x, matrix, factors, bias=0, padding=codes.SAME):
    """Three rows of taps, and a plain scale for the input and the output."""
    count = len(matrix)
    scales, values = Quantization.of(np.broadcast_to(factors, count)), matrix.astype(np.int8)
    values = values.reshape(count, 3, 1, -1)
    kernel = ir.Tensor(values.shape, np.int8, "", scales, values)
    biases = ir.Tensor((count,), np.int32, "", scales, np.broadcast_to(bias, count).astype("i4"))
    fields = {"padding": padding, "strideH": 1, "strideW": 1}
    shape, scale = (*x.shape[:3], count), Quantization.of(1.0, -7)
    d.graph.outputs.append(d.add("CONV_2D", [x, kernel, biases], shape, scale, "Conv2D", **fields))


@pytest.mark.parametrize("encoding", encodings.ENCODINGS, ids=lambda encoding: encoding.words)
def test_the_limits_of_each_encoding(encoding, monkeypatch):
    monkeypatch.setattr(encodings, "suited", lambda rows: [encoding])
    d = graphs.Draft(0)
    x, matrix = d.input((1, 3, 3, 700), Quantization.of(1.0, 5)), np.zeros((12, 2100), int)
    matrix[0, :258], matrix[0, 258] = 127, 1  # The most that the lanes hold,
    matrix[1], matrix[2] = -matrix[0], matrix[0]
    matrix[2, 259] = 1  # and one more.
    matrix[3], matrix[4] = -128, d.random.choice([-1, 1], 2100)  # More than one list.
    matrix[5, -1], matrix[6, 0] = 100, -100
    matrix[7, ::15], matrix[8, ::16], matrix[9, ::256], matrix[10, ::257] = 3, -3, 20, -20
    convolution(d, x, matrix, 1 / (1 + 1.3 * np.abs(matrix).sum(axis=1)), bias=100)
    shifts = np.arange(-3, 34)
    factors, small = 0.7 * 2.0**-shifts, d.random.integers(-127, 128, (len(shifts), 6))
    small[:6] //= 64
    x = d.input((1, 5, 7, 2), Quantization.of(1.0))
    for share in (0.5, -0.5, 40.5):  # Sums lie around a half, where the two roundings show.
        convolution(d, x, small, factors, np.clip(share / factors, -(2**30), 2**30))
    program = d.program()
    assert is_varied(runs.assert_exact(program, runs.any_plan(program, 0)))


def test_a_row_with_more_zeros_on_end_than_a_gap_can_skip():
    d, matrix = graphs.Draft(0), np.zeros((1, 3 * 22000), int)
    matrix[0, -2:] = 90, -70
    convolution(d, d.input((1, 3, 1, 22000), Quantization.of(1.0)), matrix, 0.01)
    plan = runs.scheduler_of(d.program()).usual()
    assert "L0_LARGE_LAYERS" in plan.macros
    runs.assert_exact(d.program(), plan)


def test_scales_whose_ratio_rounds_otherwise_in_float32():
    d = graphs.Draft(0)
    for kind, before, after, fields in [
        ("ABS", (0.0835336223244667, -128), (0.08876755833625793, -128), {}),
        ("RELU", (0.0835336223244667, -128), (0.08876755833625793, -128), {}),
        ("HARD_SWISH", (0.04574448, -66), (0.02567979, -119), {}),
        ("LEAKY_RELU", (0.033068143, 127), (0.01969999, 127), {"alpha": 0.25626436}),
    ]:
        x, options = d.input((4000,), Quantization.of(*before)), "LeakyRelu" * bool(fields)
        d.graph.outputs.append(
            d.add(kind, [x], x.shape, Quantization.of(*after), options, **fields)
        )
    runs.assert_exact(d.program(), runs.scheduler_of(d.program()).usual(), cpus=())


def test_an_addition_is_exact_for_every_pair_of_values():
    d, values = graphs.Draft(3), np.arange(-128, 128, dtype=np.int8)
    pairs = [np.repeat(values, 256)[None], np.tile(values, 256)[None]] * 24
    for kind in ["ADD", "SUB"] * 12:
        a, b = d.input((2**16,)), d.input((2**16,))
        scale = d.scale(a.quantization.scale + b.quantization.scale)
        d.graph.outputs.append(d.add(kind, [a, b], a.shape, scale, kind.title()))
    program = d.program()
    plan = runs.scheduler_of(program).usual()
    assert "add_linear" in plan.kernels
    runs.assert_same(program, runs.on_host(plan, pairs), runs.in_micro(ir.write(program), pairs))


def test_space_to_batch_pads_with_the_zero_point():
    """TFLite Micro does not, so the reference is LiteRT, and the rewritten program in both."""
    d = graphs.Draft(0)
    inputs = [d.input((1, 5, 4, 3), Quantization.of(0.1, 27)), graphs.ints([2, 3])]
    y = d.add("SPACE_TO_BATCH_ND", [*inputs, graphs.ints([[1, 2], [2, 0]])], (6, 4, 2, 3))
    d.graph.outputs.append(y)
    program, (x,) = d.program(), runs.noise(d.program())
    wanted = [np.stack([litert.Runner(program)([row.reshape(1, 5, 4, 3)])[0].ravel() for row in x])]
    runs.assert_same(program, runs.on_host(runs.scheduler_of(program).usual(), [x]), wanted)
    runs.assert_same(
        program, runs.in_micro(ir.write(float_ends.core_of(program).program), [x]), wanted
    )
