"""What a step can be: typed, with several outputs, with state, and run a few rows at a time."""

import re
from collections import Counter

import numpy as np
import pytest
from c import graphs, runs
from helpers import ROOT

from keras_l0 import c
from keras_l0.c.network import End, Network
from keras_l0.c.planning.arena import Lifetimes
from keras_l0.c.steps import Buffer, Call, Function, Place, Scratch, Step, Way
from keras_l0.costs import Limits
from keras_l0.ir import Op, Options, Quantization

INT16 = np.dtype(np.int16)


def copying(reads, writes, *copies, scratch=0):
    calls = tuple(Call(Function("memcpy"), arguments) for arguments in copies)
    return Step("copy", "copy", reads, writes, [Way(calls, {"call": len(calls)}, scratch)])


def compiled(x, y, steps):
    ends = ([End("", (end.size,), Quantization.of(1.0), end, None)] for end in (x, y))
    return c.compile(Network(*ends, program=None, steps=steps), Limits())


def everywhere(plan, x):
    (here,), (emulated,) = runs.on_host(plan, [x]), runs.on_core(plan, [x], "cortex-m0plus").outputs
    np.testing.assert_array_equal(here, emulated)
    return here


def test_buffers_and_scratch_have_types():
    x, middle, y = (Buffer(size, INT16) for size in (5, 5, 7))
    constant, spare = Buffer.constant(np.int16([-300, 30_000])), Scratch(INT16, 4)
    turned = (spare, Place(x), 4), (Place(middle), Place(x, 2), 6), (Place(middle, 3), spare, 4)
    joined = (Place(y), Place(middle), 10), (Place(y, 5), Place(constant), 4)
    steps = [
        copying((x,), (middle,), *turned, scratch=8),
        copying((middle, constant), (y,), *joined),
    ]
    found = compiled(x, y, steps)
    assert found.plan.arena == 24
    header = c.files(found, "model")[1]
    assert "model_run_int16(const int16_t *input, int16_t *output, void *arena);" in header
    assert "MODEL_OUTPUT_BYTES 14\n" in header
    (values,) = c.made_up_inputs(found.plan.network, 2)
    assert np.abs(values).max() > 1000
    wanted = np.hstack([np.roll(values, -2, 1), [constant.data] * 2])
    np.testing.assert_array_equal(everywhere(found.plan, values), wanted)


@pytest.mark.parametrize("initial", [[0, 0, 0], [7, -7, 1000]])
def test_state_is_reset_and_then_kept_between_runs(initial):
    x, y, past = Buffer(1, INT16), Buffer(3, INT16), Buffer.state(np.int16(initial))
    copies = (
        (Place(y), Place(past), 6),
        (Place(past), Place(y, 1), 4),
        (Place(past, 2), Place(x), 2),
    )
    found = compiled(x, y, [copying((x, past), (y, past), *copies)])
    assert (found.plan.arena, found.plan.state_bytes) == (0, 8)
    assert found.costs.ram == found.breakdown.stack_bytes + 8
    assert "MODEL_STATE_BYTES 8\nvoid model_reset(void *state);" in c.files(found, "model")[1]
    sequence = [*initial, 11, 12, 13, 14]
    got = everywhere(found.plan, np.int16(sequence[3:])[:, None])
    assert got.tolist() == [sequence[at : at + 3] for at in range(4)]


def test_a_split_is_one_step_that_writes_only_what_is_read():
    d = graphs.Draft(0)
    x = graphs.reverse(d, d.input((1, 4, 4, 6)))
    parts = [x.like((1, 4, 4, 2)) for _ in range(3)]
    d.graph.ops.append(Op("SPLIT", [graphs.ints(3), x], parts, Options("Split", numSplits=3)))
    d.graph.outputs += [graphs.reverse(d, parts[0]), parts[2]]
    plan = runs.scheduler_of(d.program()).usual()
    assert [len(step.writes) for step in plan.network.steps] == [1, 2, 1]
    assert plan.arena == 96 + 32
    runs.assert_exact(d.program(), plan)


@pytest.mark.parametrize("size", [1, 4, 100])
def test_a_sweep_holds_only_a_few_rows(size):
    d = graphs.Draft(0)
    x = d.input((1, 7, 6, 10), Quantization.of(0.05))
    y = d.add("ADD", [graphs.pointwise("TANH", d, x), x], x.shape, x.quantization, "Add")
    y = d.add("CONCATENATION", [y, x], (1, 7, 6, 20), None, "Concatenation", axis=3)
    d.graph.outputs.append(graphs.pointwise("SOFTMAX", d, y))
    steps = (network := c.lower(d.program())).steps
    lifetimes = Lifetimes(network)
    sweep = lifetimes.sweep(range(len(steps)), size)
    plan = lifetimes.lay_out([step.ways[0] for step in steps], [sweep])
    assert sweep.turns == -(-42 // size) and plan.arena <= 30 * size + 8
    runs.assert_exact(d.program(), plan)


def test_no_two_kernels_define_the_same_function():
    texts = (file.read_text() for file in (ROOT / "keras_l0/c/kernels").iterdir())
    definition = re.compile(r"^(?:L0_[A-Z]+|static) .*?\b(l0_\w+)\(", re.M)
    names = Counter(name for text in texts for name in definition.findall(text))
    assert len(names) > 40 and [name for name, count in names.items() if count > 1] == []
