"""Zeros save instructions and flash, `ram` is kept, and the counts are right."""

import numpy as np
import pytest
from c import graphs, runs

from keras_l0.c import compiler, lowering, timing
from keras_l0.costs import Limits
from keras_l0.ir import Quantization


def convolutions(density, count=3, most=40):
    d = graphs.Draft(0)
    x = d.input((1, 20, 20, 24), Quantization.of(0.1))
    for _ in range(count):
        x = graphs.plain_convolution(d, x, 24, density, most)
    d.graph.outputs.append(x)
    return d.program()


def dense(density, most=40, count=1):
    d = graphs.Draft(0)
    x = d.input((1, 512), Quantization.of(0.1))
    for _ in range(count):
        inputs = [x, *graphs.plain_weights(d, x, (128, x.size), density, most)]
        x = d.add("FULLY_CONNECTED", inputs, (1, 128), None, "FullyConnected")
    d.graph.outputs.append(x)
    return d.program()


def cost(program, cpu="cortex-m4", ram=None, instructions=None):
    runs.need(*["unicorn", "arm-none-eabi-gcc"] * bool(cpu))
    return compiler.compile(lowering.lower(program), Limits(None, ram, instructions, cpu)).breakdown


@pytest.mark.parametrize(("cpu", "most"), [("cortex-m4", 1.25), ("cortex-m0plus", 3.4)])
def test_a_convolution_takes_time_and_flash_for_its_non_zeros(cpu, most):
    whole, tenth = (cost(convolutions(density, 1), cpu) for density in (1, 0.1))
    assert whole.instructions < most * 400 * 9 * 24 * 24
    assert tenth.instructions < whole.instructions / 4
    assert tenth.layers[0].flash_bytes < whole.layers[0].flash_bytes / 4


def test_a_dense_layer_gets_the_faster_loop():
    whole, half, sparse = map(cost, map(dense, (1, 0.5, 0.05)))
    assert [x.layers[0].kind for x in (whole, half, sparse)] == ["dense"] * 2 + [
        "dense, 8-bit gaps"
    ]
    assert whole.instructions < 1.8 * 512 * 128
    assert sparse.instructions < whole.instructions / 5 and sparse.ram_bytes < 100


@pytest.mark.parametrize(
    ("build", "weights"), [(convolutions, 3 * 9 * 24 * 24), (dense, 512 * 128)]
)
def test_few_bits_are_coded_unasked(build, weights):
    found = cost(build(0.25, most=4), None).layers
    assert all("coded gaps" in layer.kind for layer in found)
    entropy = weights * (0.811 + 0.25 * 3) / 8
    assert entropy < sum(layer.flash_bytes for layer in found) < 1.2 * entropy


@pytest.mark.parametrize("cpu", [None, "cortex-m4"])
def test_flash_is_traded_for_instructions_down_to_the_least_that_is_named(cpu):
    program = convolutions(0.3, 2, most=4)
    with pytest.raises(
        compiler.OverLimit, match=r"at least [\d,]+ instructions.*'conv_2d"
    ) as caught:
        cost(program, cpu, None, 1000)
    fastest, smallest = caught.value.nearest, cost(program, cpu, None, 10**9)
    assert smallest.flash_bytes < 0.8 * fastest.flash_bytes
    for limit in (fastest.instructions, (fastest.instructions + smallest.instructions) // 2):
        found = cost(program, cpu, None, limit)
        assert found.instructions <= limit < smallest.instructions
        assert smallest.flash_bytes <= found.flash_bytes <= fastest.flash_bytes
    assert found.flash_bytes < fastest.flash_bytes
    slow = cost(program, cpu, 18_000, 10**9)
    both = cost(program, cpu, 18_000, slow.instructions - 1)
    assert both.ram_bytes <= 18_000 and both.instructions < slow.instructions
    with pytest.raises(compiler.OverLimit, match="bytes of RAM"):
        cost(program, cpu, 1000, 10**9)


def test_the_largest_weights_of_eight_bits_are_not_taken_for_few_bits():
    program = dense(0.1, most=8)
    kernel = program.main.ops[0].inputs[1]
    kernel.store(kernel.values + np.int8(119) * np.sign(kernel.values))
    assert cost(program, None).layers[0].kind == "dense, 8-bit gaps"


def test_a_limit_that_allows_it_codes_a_dense_layer_of_eight_bits():
    usual, small = (cost(dense(0.1), None, None, limit) for limit in (None, 10**6))
    assert "coded" in small.layers[0].kind and small.flash_bytes < 0.8 * usual.flash_bytes


def test_a_small_dense_layer_borrows_the_convolutions_decoder():
    d = graphs.Draft(0)
    x = graphs.plain_convolution(d, d.input((1, 3, 3, 64), Quantization.of(0.1)), 16, 0.4, most=4)
    inputs = [x, *graphs.plain_weights(d, x, (6, x.size), 0.4, most=4)]
    d.graph.outputs.append(d.add("FULLY_CONNECTED", inputs, (1, 6), None, "FullyConnected"))
    plan = runs.scheduler_of(d.program()).usual()
    assert set(plan.kernels) == {"conv", "pairs", "weights_coded"}
    runs.assert_exact(d.program(), plan)


@pytest.mark.parametrize(
    "program",
    [convolutions(0.3), convolutions(0.3, most=4), dense(1), dense(0.1), dense(0.2, 2, count=2)],
    ids=list("abcde"),
)
def test_estimates_are_near_the_measurements(program):
    guess, found = cost(program, None), cost(program)
    assert guess.instructions == pytest.approx(found.instructions, rel=0.05)
    assert guess.cycles == pytest.approx(found.cycles, rel=0.05)
    assert guess.flash_bytes == pytest.approx(found.flash_bytes, rel=0.06)
    assert found.ram_bytes <= guess.ram_bytes <= found.ram_bytes + 300
    assert 0 <= found.instructions - sum(x.instructions for x in found.layers) < 20


@pytest.mark.parametrize("factors", [[3.3], np.linspace(0.1, 9, 512)], ids=["one", "each"])
def test_estimates_count_the_scaling_in_float32(factors):
    program = graphs.scaled(dense(0.05), factors)
    guess, found = cost(program, None), cost(program)
    assert found.instructions > 3 * cost(dense(0.05)).instructions
    assert guess.instructions == pytest.approx(found.instructions, rel=0.15)
    assert guess.flash_bytes == pytest.approx(found.flash_bytes, rel=0.06)
    assert 512 + 128 < found.ram_bytes <= guess.ram_bytes <= found.ram_bytes + 300


@pytest.mark.parametrize("cpu", [None, "cortex-m4"])
def test_ram_is_traded_for_time_down_to_the_least_that_is_named(cpu):
    program = convolutions(0.2)
    with pytest.raises(compiler.OverLimit, match=r"at least [\d,]+ bytes.*'conv_2d_1'") as caught:
        cost(program, cpu, 1000)
    least = caught.value.nearest.ram_bytes
    lean, ample = cost(program, cpu, least), cost(program, cpu, 10**6)
    assert lean.ram_bytes == least < 0.6 * ample.ram_bytes
    assert lean.instructions > ample.instructions
    assert least < 2 * 20 * 20 * 24  # So an output overlaps its input.
    with pytest.raises(compiler.OverLimit, match=f"at least {least:,} "):
        cost(program, cpu, least - 1)


def test_more_ram_is_never_slower_and_every_limit_is_kept():
    scheduler = runs.scheduler_of(convolutions(0.2))
    limits = range(scheduler.least().arena, 40_000, 1500)
    plans = list(map(scheduler.within, limits))
    assert all(plan.arena <= limit for plan, limit in zip(plans, limits, strict=True))
    times = [plan.time(runs.PRICES) for plan in plans]
    assert times == sorted(times, reverse=True) and len(set(times)) > 3


def test_functions_of_one_value_work_in_place_as_one_table():
    d = graphs.Draft(0)
    x = graphs.reverse(d, d.input((1, 10, 10, 10)))
    for kind in ("LEAKY_RELU", "TANH", "ABS"):
        x = graphs.pointwise(kind, d, x)
    d.graph.outputs.append(graphs.reverse(d, x))
    plan = runs.scheduler_of(d.program()).usual()
    assert plan.arena == 1000 and [step.kind for step in plan.network.steps].count("table") == 1


@pytest.mark.parametrize(
    ("code", "cycles"),
    [
        ("10b5 d2e90001 c2fb0301 0860 0868", 3 + 3 + 1 + 2 + 2),  # push; ldrd; smlal; str; ldr
        ("0868 4a68 8b68", 2 + 1 + 1),  # ldr r0, [r1]; ldr r2, [r1, #4]; ldr r3, [r1, #8]
        ("0868 0268", 2 + 2),  # ldr r0, [r1]; ldr r2, [r0]
        ("0431 0868", 1 + 3),  # adds r1, #4; ldr r0, [r1]
        ("0431 0432 0868", 1 + 1 + 2),  # The same with adds r2, #4 between.
        ("8854", 2),  # strb r0, [r1, r2]
        ("1b68 8854", 2 + 1),  # ldr r3, [r3]; strb r0, [r1, r2]
        ("0429 0860", 1 + 1),  # cmp r1, #4; str r0, [r1]
        ("0fc9 90fbf1f0", 5 + 7),  # ldm r1, {r0-r3}; sdiv r0, r0, r1
    ],
)
def test_cycles_follow_the_manual_of_the_m4(code, cycles):
    assert timing.M4.cycles(bytes.fromhex(code)) == cycles
    assert timing.thumb_instructions(bytes.fromhex(code)) == len(code.split())


def test_the_other_cores_have_rules_of_their_own():
    products = bytes.fromhex("01fb0200 82fb0301 c2fb0301")  # mla; smull; smlal
    assert (timing.M4.cycles(products), timing.M3.cycles(products)) == (3, 2 + 4 + 5)
    assert timing.M0_PLUS.cycles(bytes.fromhex("0860 0868 4a68 10bd")) == 2 + 2 + 2 + 4
    assert timing.riscv_instructions(bytes.fromhex("0505 3305b502 8280")) == 3


@pytest.mark.parametrize("cpu", ["cortex-m3", "cortex-m4"])
def test_a_limit_in_cycles_is_kept_with_the_least_flash(cpu):
    runs.need("unicorn", "arm-none-eabi-gcc")
    network = lowering.lower(convolutions(0.3, 1, most=4))
    with pytest.raises(compiler.OverLimit, match=r"at least [\d,]+ cycles, and `cycles`") as caught:
        compiler.compile(network, Limits(cpu=cpu, cycles=1000))
    fastest = caught.value.nearest
    limits = (Limits(cpu=cpu, cycles=x) for x in (fastest.cycles, 2 * fastest.cycles))
    tight, loose = (compiler.compile(network, x).costs for x in limits)
    assert tight.cycles <= fastest.cycles < loose.cycles and loose.bytes < tight.bytes
