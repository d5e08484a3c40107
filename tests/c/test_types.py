"""The rarer operators, and all of them in int16 and float32, against TFLite Micro."""

import numpy as np
import pytest
from c import avr, graphs, runs, wide_graphs

from keras_l0 import ir
from keras_l0.c import kernel_files, rules
from keras_l0.export.verify import c_runner
from keras_l0.ir import Options, Quantization
from keras_l0.tflite import litert

IN_INT16 = """convolution grouped padded depthwise dense transposed average_pool_2d max_pool_2d mean
sum add sub mul maximum minimum prelu abs leaky_relu logistic quantize relu
relu6 softmax tanh pad padv2 concatenation transpose plain_slice strided_slice upsampling split
stack broadcast squared_difference matmul""".split()
EXTREMES = ["reduce_max", "reduce_min"]
CURVED = ["elu", "logistic", "softmax", "tanh", "log_softmax"]
IN_FLOAT32 = [name for name in wide_graphs.LAYERS if name not in CURVED]
BY_PLAIN_NAME = "COS EXP LOG SIN SQRT SQUARE CEIL FLOOR ROUND NEG RSQRT ELU TANH LOGISTIC".split()
IN_MICRO = [(kind, Options()) for kind in BY_PLAIN_NAME]
IN_LITERT = [(kind, Options()) for kind in ("POW", "SIGN", "RELU_0_TO_1", "RELU_N1_TO_1")]
IN_LITERT += [("GELU", Options("Gelu", approximate=x)) for x in (False, True)]


def noise(program, count=4):
    """Random inputs, of which the last integers are at the ends of the range."""
    random, found = np.random.default_rng(0), []
    for x in program.main.inputs:
        if x.is_float:
            found.append(3 * random.normal(size=(count, x.size)).astype(np.float32))
            continue
        limits = np.iinfo(x.dtype)
        found.append(random.integers(limits.min, limits.max + 1, (count, x.size)).astype(x.dtype))
        found[-1][-1] = random.choice([limits.min, limits.max], x.size)
    return found


def everywhere(program, seed, inputs):
    """The outputs of a random plan, which must be the same here and on two cores."""
    plan = runs.any_plan(program, seed)
    got = runs.on_host(plan, inputs)
    for cpu in ("cortex-m4", "cortex-m0plus"):
        emulated = runs.on_core(plan, [x[-2:] for x in inputs], cpu).outputs
        runs.assert_same(program, emulated, [y[-2:] for y in got])
    return got


def assert_exact(program, seed=0):
    wanted = runs.in_micro(ir.write(program), inputs := noise(program))
    runs.assert_same(program, everywhere(program, seed, inputs), wanted)
    assert np.mean([len(np.unique(rows)) > 3 for rows in wanted]) > 0.4


def in_litert(program, inputs):
    found = map(litert.Runner(program, delegate=False), c_runner.as_batches(program, inputs))
    return [np.reshape(rows, (len(rows), -1)) for rows in zip(*found, strict=True)]


def assert_close(program, got, wanted):
    for tensor, mine, theirs in zip(program.main.outputs, got, wanted, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=3e-6, atol=1e-6, err_msg=tensor.name)


def parts(names, count):
    return pytest.mark.parametrize("names", np.array_split(list(names), count), ids="-".join)


@parts(wide_graphs.RARER, 3)
def test_the_rarer_operators_in_int8(names):
    assert_exact(wide_graphs.side_by_side(names, 12, seed=1))


@parts(IN_INT16, 7)
def test_int16(names):
    assert_exact(wide_graphs.in_int16(wide_graphs.side_by_side(names, 10, seed=2)))


def test_the_extremes_of_int16_which_tflite_micro_lacks():
    program = wide_graphs.in_int16(wide_graphs.side_by_side(EXTREMES, 8, seed=2))
    inputs = noise(program)
    runs.assert_same(program, everywhere(program, 0, inputs), in_litert(program, inputs))


def test_int16_with_sums_of_32_bits():
    program = wide_graphs.side_by_side(["convolution", "dense"], 8, seed=3)
    assert_exact(wide_graphs.in_int16(program, np.int32))


@parts(IN_FLOAT32, 6)
def test_float32_without_curves_is_exact(names):
    assert_exact(wide_graphs.in_float32(wide_graphs.side_by_side(names, 5, seed=4)))


@pytest.mark.parametrize("widen", [wide_graphs.in_int16, wide_graphs.in_float32])
@pytest.mark.parametrize("seed", range(2))
def test_wide_layers_run_together_by_rows(widen, seed):
    d = graphs.Draft(seed)
    x = d.input((1, 23, 9, 3))
    for name in ("depthwise", "relu", "max_pool_2d", "convolution", "add", "average_pool_2d"):
        x = graphs.LAYERS[name](d, graphs.plain_convolution(d, x, 4, 0.4))
    d.graph.outputs.append(x)
    program = widen(d.program())
    plan, inputs = runs.any_plan(program, seed, lengths=(6, 20)), noise(program)
    assert plan.sweeps
    runs.assert_same(program, runs.on_host(plan, inputs), runs.in_micro(ir.write(program), inputs))


def test_float32_curves_are_within_its_rounding():
    layers = wide_graphs.in_float32(wide_graphs.side_by_side(CURVED, 3, seed=5))
    for program in (layers, wide_graphs.curves(IN_MICRO, "float32")):
        wanted = runs.in_micro(ir.write(program), inputs := noise(program))
        assert_close(program, everywhere(program, 0, inputs), wanted)


def test_the_curves_that_tflite_micro_lacks_agree_with_litert():
    for dtype, margin in (("float32", 3e-6), ("int8", 0)):
        program = wide_graphs.curves(IN_LITERT, dtype)
        got = runs.on_host(runs.any_plan(program, 0), inputs := noise(program))
        np.testing.assert_allclose(got, in_litert(program, inputs), margin, margin)


def test_the_ends_of_float32():
    program = wide_graphs.curves(
        [(x, Options()) for x in ("EXP", "LOG", "SQRT", "TANH")], "float32"
    )
    extremes = [0, 1e-44, 1e-38, 3e38, np.inf, -np.inf, np.nan, 88.7, 88.8, -87, -103, -200]
    x = np.append(extremes, np.geomspace(1e-37, 1e37, 244)).astype(np.float32)[None]
    got = runs.on_host(runs.any_plan(program, 0), [x] * 4)
    with np.errstate(all="ignore"):
        wanted = [np.exp(x), np.log(abs(x)), np.sqrt(abs(x)), np.tanh(x)]
    np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-44)
    np.testing.assert_array_equal(got[2], wanted[2])


def test_a_curve_between_int8_values_is_a_table_and_takes_no_floats():
    program = wide_graphs.curves(IN_MICRO, "int8")
    assert set(kernel_files.in_order(runs.any_plan(program, 0).kernels)) <= {
        "base",
        "flash",
        "lookup",
    }
    assert_exact(program)


def test_an_operator_without_an_integer_kernel_rounds_the_float32_result():
    d = graphs.Draft(0)
    x = d.input((1, 256), Quantization.of(0.02, 30))
    d.graph.outputs.append(d.add("EXP", [x], x.shape, Quantization.of(0.03, -128)))
    for program in (d.program(), wide_graphs.in_int16(d.program())):
        (before,), (after,), plan = (
            program.main.inputs,
            program.main.outputs,
            runs.any_plan(program, 0),
        )
        (got,) = runs.on_host(plan, inputs := noise(program))
        wanted = after.quantization.stored(np.exp(before.quantization.real(*inputs)), after.dtype)
        np.testing.assert_allclose(got, wanted, atol=after.dtype == np.int16)
        assert "has no integer kernel for 'exp_0'" in plan.network.notes[0]


def test_an_id_outside_the_table_takes_the_nearest_row():
    d = graphs.Draft(0)
    ids, table = d.input((4,)), d.constant((5, 3), Quantization.of(0.1))
    ids.dtype, ids.quantization = np.dtype(np.int32), None
    d.graph.outputs.append(d.add("EMBEDDING_LOOKUP", [ids, table], (4, 3), table.quantization))
    (got,) = runs.on_host(runs.any_plan(d.program(), 0), [np.int32([[2, -(2**31), 5, 2**31 - 1]])])
    np.testing.assert_array_equal(got.reshape(4, 3), table.data[[2, 0, 4, 4]])


@pytest.mark.parametrize("widen", [wide_graphs.in_int16, wide_graphs.in_float32])
def test_a_wide_layer_skips_its_zeros(widen):
    found = []
    for density in (1, 0.1, 0.001):
        d = graphs.Draft(0)
        d.graph.outputs.append(graphs.plain_convolution(d, d.input((1, 2, 2, 100)), 16, density))
        plan = runs.scheduler_of(program := widen(d.program())).usual()
        run = runs.on_core(plan, inputs := noise(program, 1), "cortex-m4")
        runs.assert_same(program, run.outputs, runs.in_micro(ir.write(program), inputs))
        found.append((run.flash_bytes, np.sum(run.instructions)))
    assert (np.divide(found[1], found[0]) < [0.3, 0.6]).all()


def test_the_cases_reach_every_rule_for_int16():
    reached = wide_graphs.side_by_side(IN_INT16 + EXTREMES, 2, seed=2).kinds()
    reached.add("RECURRENT")  # `test_export_c_recurrent.py` has it in int16.
    assert set(rules.BY_TYPE["int16"]) - set(rules.BY_TYPE["uint8"]) <= reached


@pytest.mark.parametrize(
    ("names", "widen"),
    [
        (["squared_difference", "divide", "log_softmax", "unit_norm"], lambda program: program),
        (["matmul", "bilinear", "less", "arg_max"], lambda program: program),
        (["convolution", "dense", "mean", "add", "mul", "prelu", "abs"], wide_graphs.in_int16),
        (["softmax", "tanh", "logistic", "matmul", "average_pool_2d"], wide_graphs.in_int16),
        (["convolution", "bilinear", "gather", "mul"], wide_graphs.in_float32),
    ],
)
def test_where_an_int_has_16_bits(names, widen):
    d = graphs.Draft(1)
    d.graph.outputs += [wide_graphs.LAYERS[name](d, d.input((1, 3, 4, 5))) for name in names]
    inputs = noise(program := widen(d.program()), 2)
    got = avr.run(runs.any_plan(program, 0), inputs)
    runs.assert_same(program, got, runs.in_micro(ir.write(program), inputs))


def test_the_curves_read_their_series_from_an_avrs_flash():
    program = wide_graphs.curves([(x, Options()) for x in ("EXP", "LOG", "COS")], "float32")
    got = avr.run(runs.any_plan(program, 0), inputs := noise(program, 1))
    assert_close(program, got, runs.in_micro(ir.write(program), inputs))
