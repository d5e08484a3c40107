"""Recurrent layers, variables and shared weights as C, against TFLite Micro byte for byte."""

import numpy as np
import pytest
from c import avr, graphs, recurrent_graphs, runs
from c.recurrent_graphs import Variables

from keras_l0 import c, ir
from keras_l0.c.weights import products
from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.ir import ABSENT, Op, Options, Quantization, Tensor, cells
from keras_l0.ir.cells import CellKind, Gives
from keras_l0.tflite import litert

SCALE = Quantization.of(0.05, 3)


def layers(kind, seed, count=8, **fields):
    d = graphs.Draft(seed)
    for _ in range(count):
        recurrent_graphs.recurrent(d, kind, **fields)
    return d.program()


@pytest.mark.parametrize("is_stateful", [False, True])
@pytest.mark.parametrize("kind", CellKind, ids=lambda kind: kind.name)
def test_each_cell(kind, is_stateful):
    program = layers(
        kind, seed=is_stateful, count=8 if is_stateful else 16, is_stateful=is_stateful
    )
    plan = runs.any_plan(program, 0)
    outputs = runs.assert_exact(program, plan)
    assert bool(plan.state_bytes) == is_stateful
    assert len(np.unique(np.hstack(outputs))) > 30


@pytest.mark.parametrize("form", products.FORMS, ids=lambda form: form.words)
def test_each_form_with_long_rows_and_a_long_sequence(form):
    d = graphs.Draft(3)
    recurrent_graphs.recurrent(d, CellKind.LSTM, (1, 2, 700), units=3)
    recurrent_graphs.recurrent(d, CellKind.LSTM, (1, 131, 2), units=2, is_backwards=True)
    plan = runs.scheduler_of(d.program(), 2 * [f"LSTM, {form.words}"]).usual()
    runs.assert_exact(d.program(), plan)


def test_litert_gives_the_same_bytes():
    program = layers(CellKind.LSTM, 5)
    inputs = runs.noise(program)
    batches = [
        [x.reshape(y.shape) for x, y in zip(row, program.main.inputs, strict=True)]
        for row in zip(*inputs, strict=True)
    ]
    got = [
        np.stack(x).reshape(len(batches), -1)
        for x in zip(*map(litert.Runner(program), batches), strict=True)
    ]
    runs.assert_same(program, got, runs.on_host(runs.any_plan(program, 0), inputs))


def test_a_carry_counts_far_beyond_where_tanh_responds():
    """Up for 100 steps and down for 99. A carry that stopped at 16 would end far below zero."""
    d, open_gates = graphs.Draft(0), np.float32([20, 20, 0, 20])
    x = d.input((1, 199, 1), Quantization.of(1.0))
    kernel, nothing = np.float32([[0], [0], [9], [0]]), np.zeros((4, 1), np.float32)
    cell = cells.Cell(
        CellKind.LSTM, kernel, open_gates, nothing, nothing[:, 0], "tanh", None, False, False
    )
    options = Options(cell=recurrent_graphs.quantizing.fixed(cell, x, 1), gives=(Gives.CARRY,))
    d.graph.outputs.append(Tensor((1, 1), np.int8, "", Quantization.of(0.1)))
    d.graph.ops.append(Op(cells.RECURRENT, [x], d.graph.outputs[:], options))
    (carry,) = runs.on_host(runs.any_plan(d.program(), 0), [np.int8([[1] * 100 + [-1] * 99])])
    assert 7 <= carry.item() <= 10


@pytest.mark.parametrize(("steps", "is_time_major"), [(1, False), (7, False), (4, True)])
def test_a_fused_lstm(steps, is_time_major):
    d = graphs.Draft(steps)
    for _ in range(8):
        recurrent_graphs.fused_lstm(d, steps, is_time_major)
    program, plan = d.program(), runs.any_plan(d.program(), steps)
    content, inputs = ir.write(program), runs.noise(program, 6)
    if steps == 1:  # It is a stream, and keeps its state.
        wanted = runs.in_micro(content, inputs)
    else:
        each = (runs.in_micro(content, [x[at : at + 1] for x in inputs]) for at in range(6))
        wanted = list(map(np.vstack, zip(*each, strict=True)))
    assert bool(plan.state_bytes) == (steps == 1)
    runs.assert_same(program, runs.on_host(plan, inputs), wanted)
    runs.assert_same(program, runs.on_core(plan, inputs, "cortex-m4").outputs, wanted)


@pytest.mark.parametrize(
    ("place", "cause"),
    [(1, "no input gate"), (9, "peepholes"), (16, "a projection"), (20, "layer normalization")],
)
def test_other_fused_lstms_are_refused_by_name(place, cause):
    d = graphs.Draft(0)
    recurrent_graphs.fused_lstm(d, 3)
    d.graph.ops[0].inputs[place] = ABSENT if place == 1 else d.constant((3,), SCALE)
    with pytest.raises(ExportError, match=cause):
        c.lower(d.program())


def test_a_fused_lstm_whose_output_has_another_scale_than_its_state_is_noted():
    d = graphs.Draft(0)
    recurrent_graphs.fused_lstm(d, 3)
    assert not any("another for its output" in note for note in c.lower(d.program()).notes)
    d.graph.outputs[0].quantization = SCALE
    assert any("another for its output" in note for note in c.lower(d.program()).notes)


@pytest.mark.parametrize("density", [1, 0.3, 0.05])
def test_layers_with_the_same_weights_store_them_once(density):
    d = graphs.Draft(int(100 * density))
    recurrent_graphs.shared_dense(d, density, uses=6)
    found = c.compile(c.lower(d.program()), Limits())
    runs.assert_exact(d.program(), found.plan)
    assert sum(layer.weights for layer in found.breakdown.layers) == 29 * 29
    assert c.files(found, "model")[0].count("_weights[") == 1


def test_a_variable_is_stored_only_after_its_old_value_was_used():
    """Two are swapped, and a third is read again and handed out after it has been assigned."""
    d = graphs.Draft(0)
    x, kept = d.input((1, 9), SCALE), Variables(d)
    handles = [kept.new(d.constant(x.shape, SCALE)) for _ in range(3)]
    a, b, old = (kept.read(handle, x) for handle in handles)
    for handle, value in zip(handles, (b, a, x), strict=True):
        kept.assign(handle, value)
    late = d.add("SUB", [d.reshape(old, x.shape), kept.read(handles[2], x)], x.shape, None, "Sub")
    d.graph.outputs += [late, a, old]
    plan = runs.any_plan(kept.program(), 0)
    _, swapped, delayed = runs.assert_exact(kept.program(), plan)
    np.testing.assert_array_equal(delayed[1:], runs.noise(kept.program())[0][:-1])
    np.testing.assert_array_equal(swapped[:2], swapped[2:])
    assert (swapped[0] != swapped[1]).any()


def test_a_float_variable_that_is_always_quantized_takes_a_byte_for_each_value():
    d = graphs.Draft(0)
    x, kept = d.input((1, 16), SCALE), Variables(d)
    handle = kept.new(first := Tensor.constant(np.linspace(-9, 9, 16, dtype=np.float32)[None]))
    old = d.add("QUANTIZE", [kept.read(handle, first)], x.shape, Quantization.of(0.07, -9))
    d.graph.outputs.append(d.add("ADD", [x, old], x.shape, Quantization.of(0.11), "Add"))
    kept.assign(handle, d.graph.dequantize(None, d.graph.outputs[0]))
    plan = runs.any_plan(kept.program(), 0)
    runs.assert_exact(kept.program(), plan)
    assert plan.state_bytes == 16
    assert not any("float" in kernel for kernel in plan.kernels)


def test_a_variable_with_no_first_value_is_called_damaged():
    d = graphs.Draft(0)
    x, kept = d.input((1, 4), SCALE), Variables(d)
    d.graph.outputs.append(kept.read(kept.new(d.constant(x.shape, SCALE)), x))
    del d.graph.ops[0]
    with pytest.raises(ExportError, match="has no first value"):
        c.lower(kept.program())


def test_where_an_int_has_16_bits():
    d = graphs.Draft(0)
    recurrent_graphs.every_kernel(d.graph)
    x, kept = d.input((1, 9), SCALE), Variables(d)
    d.graph.outputs.append(kept.read(handle := kept.new(d.constant(x.shape, SCALE)), x))
    kept.assign(handle, x)
    program, inputs = kept.program(), runs.noise(kept.program(), 3)
    plan = runs.scheduler_of(program, recurrent_graphs.KINDS).usual()
    runs.assert_same(program, avr.run(plan, inputs), runs.in_micro(ir.write(program), inputs))
