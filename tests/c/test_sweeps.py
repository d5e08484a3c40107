"""Layers that run together, a few rows at a time: exact under any schedule, and in little RAM."""

from pathlib import Path

import pytest
from c import graphs, runs

import keras_l0
from keras_l0 import c, ir
from keras_l0.costs import Limits
from keras_l0.ir import Quantization, codes

SEEDS = range(12)
CORES = "cortex-m4", "cortex-m0plus", "cortex-m4", "rv32imc", "cortex-m4", "cortex-m3"


def any_sweeps(seed):
    return runs.any_plan(graphs.tower(seed), seed, lengths=(5, 40, 40))


@pytest.mark.parametrize("seed", SEEDS)
def test_random_schedules(seed):
    runs.assert_exact(graphs.tower(seed), any_sweeps(seed), [CORES[seed % len(CORES)]])


def test_those_reach_every_kernel_that_has_rows_and_both_kinds_of_window():
    plans = list(map(any_sweeps, SEEDS))
    swept = {
        y.partition("?")[0]  # A template's fields follow its name.
        for plan in plans
        for x in plan.sweeps
        for at in x.span
        for y in plan.ways[at].kernels
    }
    wanted = "pairs quads tiles depthwise pool pad gather copy lookup add_linear prelu"
    running = "sum average largest dense dense_sparse_running"
    assert set(f"{wanted} {running}".split()) - swept == set()
    windows = [y for plan in plans for x in plan.sweeps for y in x.windows.values()]
    assert any(x.saved for x in windows) and any(x.is_permanent for x in windows)


@pytest.mark.parametrize("seed", range(12, 18))
def test_the_schedule_with_the_least_ram(seed):
    scheduler = runs.scheduler_of(program := graphs.tower(seed))
    least = scheduler.least()
    assert least.arena <= scheduler.usual().arena and scheduler.within(least.arena - 1) is None
    runs.assert_exact(program, least, ["cortex-m4"])


def stack(shape, depth, last):
    """Residual blocks of two unpruned convolutions, and then an ending."""
    d = graphs.Draft(0)

    def convolution(y):
        return graphs.plain_convolution(d, y, 16, 1, taps=(min(shape[1], 3), 3))

    x = convolution(d.input(shape, Quantization.of(0.1)))
    for _ in range(depth):
        y = convolution(convolution(x))
        x = d.add("ADD", [x, y], x.shape, Quantization.of(0.1), "Add")
    if last == "dense":
        inputs = [x, *graphs.plain_weights(d, x, (4, x.size), 1)]
        x = d.add("FULLY_CONNECTED", inputs, (1, 4), None, "FullyConnected")
    else:
        fields = {"filterHeight": shape[1], "filterWidth": shape[2], "strideH": 1, "strideW": 1}
        x = d.add(last, [x], (1, 1, 1, 16), None, "Pool2D", padding=codes.VALID, **fields)
    d.graph.outputs.append(x)
    return d.program()


@pytest.mark.parametrize("last", ["dense", "AVERAGE_POOL_2D", "MAX_POOL_2D"])
@pytest.mark.parametrize("shape", [(1, 48, 16, 3), (1, 1, 768, 3)], ids=["image", "sequence"])
def test_by_default_no_tensor_is_held_whole_and_that_costs_little(shape, last):
    scheduler, tensor = runs.scheduler_of(stack(shape, 1, last)), 48 * 16 * 16
    usual, whole = scheduler.usual(), scheduler.usual(may_sweep=False)
    assert usual.arena < 0.4 * tensor and whole.arena > 2 * tensor
    assert usual.time(runs.PRICES) < 1.05 * whole.time(runs.PRICES)
    assert usual.flash_bytes < whole.flash_bytes + 1000


def test_a_deep_network_is_planned_within_a_limit():
    found = c.compile(c.lower(stack((1, 64, 8, 3), 50, "dense")), Limits(ram=20_000))
    assert len(found.plan.ways) > 150 and found.costs.ram <= 20_000


def test_the_report_shows_which_layers_run_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.tflite").write_bytes(ir.write(stack((1, 48, 16, 3), 1, "AVERAGE_POOL_2D")))
    report = keras_l0.export_c("in.tflite", "model.c")
    assert [layer.sweep for layer in report.layers] == [1] * 5
    assert "Sweep" in report.table().header and "run together" in str(report)
    ample = keras_l0.export_c("in.tflite", "model.c", ram=10**6)
    assert {layer.sweep for layer in ample.layers} == {None} and "weep" not in str(ample)


@pytest.mark.parametrize("kind", ["convolution, coded", "convolution, coded, 4 lanes"])
def test_lanes_with_no_pixel_read_nothing_beyond_a_window(kind):
    """The window is put at the arena's end, where the sanitizer watches."""
    d = graphs.Draft(0)
    x = graphs.pointwise("TANH", d, d.input((1, 12, 1, 8), Quantization.of(0.02)))
    d.graph.outputs.append(graphs.plain_convolution(d, x, 8, 1, most=3, taps=(3, 1)))
    menu = runs.menu_of(d.program(), [kind])
    sweep = menu.lifetimes.sweep(range(2), 1)
    ways = [menu.of_form(at, menu.forms(at)[0], x)[0].way for at, x in enumerate(sweep.paces)]
    plan, (window,) = menu.lifetimes.lay_out(ways, [sweep]), sweep.windows.values()
    plan.offsets[window.held] = plan.arena
    runs.assert_exact(d.program(), plan, cpus=())
