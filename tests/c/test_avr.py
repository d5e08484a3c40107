"""Each operator and each form of weights where an `int` has 16 bits, against TFLite Micro."""

import itertools

import numpy as np
import pytest
from c import avr, graphs, runs

from keras_l0 import ir
from keras_l0.c.rules import direct
from keras_l0.c.weights import encodings
from keras_l0.ir import Quantization


def assert_exact(program, plan, **options):
    inputs = runs.noise(program, 3)
    wanted = runs.in_micro(ir.write(program), inputs)
    runs.assert_same(program, avr.run(plan, inputs, **options), wanted)


def small_cases(make, count):
    """The first that fit in the chip's RAM."""
    programs = ((make(seed), seed) for seed in range(200))
    cases = ((program, runs.any_plan(program, seed)) for program, seed in programs)
    found = list(itertools.islice((case for case in cases if avr.fits(case[1])), count))
    assert len(found) == count
    return found


@pytest.mark.parametrize("name", graphs.LAYERS)
def test_each_operator(name):
    count = 4 if name in graphs.WEIGHTED else 1
    for case in small_cases(lambda seed: graphs.side_by_side([name], 3, seed), count):
        assert_exact(*case)


def test_random_graphs():
    for case in small_cases(lambda seed: graphs.tangle(seed, length=6), 4):
        assert_exact(*case)


def test_random_sweeps():
    cases = small_cases(lambda seed: graphs.tower(seed, length=2), 6)
    assert sum(bool(plan.sweeps) for _, plan in cases) >= 4
    for case in cases:
        assert_exact(*case)


@pytest.mark.parametrize("encoding", encodings.ENCODINGS, ids=lambda encoding: encoding.words)
def test_each_encoding_of_a_convolution(encoding, monkeypatch):
    monkeypatch.setattr(encodings, "suited", lambda rows: [encoding])
    monkeypatch.setattr(direct, "forms", lambda *layer: [])
    d = graphs.Draft(0)
    x = d.input((1, 4, 3, 40), Quantization.of(0.1, 9))
    d.graph.outputs += [graphs.plain_convolution(d, x, 3, share, 127) for share in (1, 0.05)]
    plan = runs.scheduler_of(d.program()).usual()
    assert f"weights_{encoding.name}" in plan.kernels
    assert_exact(d.program(), plan)


@pytest.mark.parametrize("flags", ["-std=c99 -O0", "-std=gnu11 -O2", "-x c++ -std=c++11 -Os"])
def test_each_dense_kernel_with_the_largest_products(flags):
    d = graphs.Draft(0)
    x = d.input((1, 203), Quantization.of(0.1))
    for density in (1, 0.05, 0.3):
        kernel, bias = graphs.plain_weights(d, x, (8, x.size), density, 127)
        kernel.values[0] = np.where(kernel.values[0], -127, 0)
        y = d.add("FULLY_CONNECTED", [x, kernel, bias], (1, 8), d.scale(2), "FullyConnected")
        d.graph.outputs.append(y)
    plan = runs.scheduler_of(
        d.program(), ["dense", "dense, 8-bit gaps", "dense, coded gaps"]
    ).usual()
    assert set(plan.kernels) == {"dense", "dense_sparse", "dense_coded"}
    assert_exact(d.program(), plan, flags=flags.split())


def test_the_function_on_floats():
    d = graphs.Draft(0)
    x = d.input((1, 3, 3, 2), Quantization.of(0.1, 5))
    d.graph.outputs.append(graphs.plain_convolution(d, x, 3, 1))
    program = graphs.scaled(d.program(), [0.01, -30])
    inputs = [np.float32(d.random.normal(size=(3, 9, 2)) * [500, 0.2]).reshape(3, -1)]
    got = avr.run(runs.scheduler_of(program).usual(), inputs)
    runs.assert_same(program, got, runs.in_micro(ir.write(program), inputs))
