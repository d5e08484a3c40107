"""The limits of the loops that do several multiply-adds at once, against TFLite Micro."""

import numpy as np
import pytest
from c import graphs, runs

from keras_l0 import c
from keras_l0.ir import Quantization, Tensor, codes

EVERY_VARIANT = "cortex-m4", "cortex-m0plus", "cortex-m3", "rv32imc"


def pointwise(d, x, matrix):
    """No output saturates, so that a wrong bit in any lane shows."""
    matrix = np.array(matrix, np.int8)
    scales = Quantization.of(0.9 / (2 + np.abs(matrix.astype(int)).sum(axis=1)))
    kernel = Tensor((len(matrix), 1, 1, x.shape[3]), np.int8, "", scales, matrix[:, None, None])
    bias = Tensor((len(matrix),), np.int32, "", scales, np.zeros(len(matrix), np.int32))
    fields = {"padding": codes.SAME, "strideH": 1, "strideW": 1}
    shape = (*x.shape[:3], len(matrix))
    return d.add("CONV_2D", [x, kernel, bias], shape, Quantization.of(1.0), "Conv2D", **fields)


def kinds_of(program):
    return [{form.kind for form in x.weights.forms} for x in c.lower(program).steps if x.weights]


def test_four_lanes_hold_the_largest_sums_of_up_to_six_runs():
    d = graphs.Draft(0)
    x, ramp = d.input((1, 5, 7, 100), Quantization.of(1.0)), np.arange(100)
    for count in (1, 15, 16, 17, 40, 96):  # Sixteen weights of 8 are the most for one run.
        eights = 8 * (ramp < count)
        d.graph.outputs.append(pointwise(d, x, [eights, -eights, eights * (-1) ** ramp]))
    program = d.program()
    plan = runs.any_plan(
        program, 0, ["convolution, coded gaps, 4 lanes"] * 5 + ["convolution, bitmask, 4 lanes"]
    )
    runs.assert_exact(program, plan, EVERY_VARIANT)
    d.graph.outputs.append(pointwise(d, x, [8 * (ramp < 97)] * 2))
    assert not any("4 lanes" in kind for kind in kinds_of(d.program())[-1])


@pytest.mark.parametrize("seed", range(2))
def test_four_lanes_in_random_layers(seed):
    d = graphs.Draft(seed)
    while len(d.graph.outputs) < 12:
        x = d.input((d.pick(1, 1, 2), d.between(4, 19), d.between(4, 19), d.between(2, 13)))
        y = graphs.mild(d.pick("CONV_2D", "CONV_2D", "DEPTHWISE_CONV_2D"), d, graphs.reverse(d, x))
        kernel = d.graph.ops[-1].inputs[1]
        kernel.store(kernel.values.clip(-5, 5) * (d.random.random(kernel.shape) < 0.7))
        d.graph.outputs.append(graphs.reverse(d, y))
    program = d.program()
    kinds = [max(x, key=lambda kind: ("4 lanes" in kind, kind)) for x in kinds_of(program)]
    assert sum("4 lanes" in kind for kind in kinds) >= 6
    runs.assert_exact(program, runs.any_plan(program, seed, kinds), EVERY_VARIANT[2 * seed :][:2])


def test_tiles_hold_the_largest_products_and_leave_a_weight_of_minus_128_to_lists():
    d = graphs.Draft(0)
    for channels in (1, 2, 3, 4, 7, 16, 18, 300):
        x, most = d.input((1, 3, 3, channels), Quantization.of(1.0)), np.full(channels, 127)
        d.graph.outputs.append(pointwise(d, x, [most, -most, most * (-1) ** np.arange(channels)]))
    program = d.program()
    runs.assert_exact(program, runs.any_plan(program, 0, ["convolution, tiles"] * 8), EVERY_VARIANT)
    d.graph.outputs.append(pointwise(d, x, [-most - 1] * 2))
    assert "convolution, tiles" not in kinds_of(d.program())[-1]


@pytest.mark.parametrize("kind", ["CONV_2D", "DEPTHWISE_CONV_2D"])
def test_weights_read_straight_from_flash_in_random_layers(kind):
    d = graphs.Draft(1)
    for case in range(36):
        x = graphs.reverse(d, d.input())
        y = graphs.mild(kind, d, graphs.pad("PAD", d, x) if case % 3 == 0 else x)
        d.graph.outputs.append(graphs.reverse(d, y))
    program = d.program()
    kinds = [max(x, key=lambda y: (y.endswith(("tiles", "pixels")), y)) for x in kinds_of(program)]
    assert sum(x.endswith(("tiles", "pixels")) for x in kinds) >= 12
    runs.assert_exact(program, runs.any_plan(program, 0, kinds, lengths=(0, 0, 3)), EVERY_VARIANT)


def test_a_channel_that_is_always_the_same_needs_no_weights_after_it():
    d = graphs.Draft(0)
    x = graphs.plain_convolution(d, d.input((1, 6, 6, 4), Quantization.of(0.1, 7)), 8, 1)
    _, kernel, bias = d.graph.ops[0].inputs
    kernel.values[:4], bias.values[:2] = 0, 20_000  # Two channels are 47, and two the zero point.
    d.graph.outputs += [graphs.plain_convolution(d, x, 5, 1), pointwise(d, x, np.full((5, 8), 9))]
    counts = [step.weights.nonzero for step in c.lower(d.program()).steps]
    assert counts == [4 * 9 * 4, 5 * 9 * 6, 5 * 4]  # Padding is not 47, so those two stay there.
    runs.assert_exact(d.program(), runs.scheduler_of(d.program()).usual(), cpus=())
