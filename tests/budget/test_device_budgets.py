"""Limits in RAM and instructions are promises too: each is measured on what export writes."""

import keras
import numpy as np
import pytest
from c import runs
from helpers import assert_weights_equal
from keras import layers

import keras_l0
from keras_l0 import Budget
from keras_l0.budget.for_training import TrainingBudget
from keras_l0.budget.planner import Planner
from keras_l0.export import held_limits
from keras_l0.model.samples import Samples
from keras_l0.pruning.patterns import SINGLE
from keras_l0.training.layer_choice import LayerChoice

X = np.random.default_rng(0).normal(size=(256, 16, 16, 1)).astype("float32")
Y = np.arange(256) % 2
X[Y == 1, ::2] += 1.5
M4 = {"target": "c", "cpu": "cortex-m4"}


@pytest.fixture(scope="module")
def model():
    """Its RAM is at the first layer, its time in the second, and its weights in the third."""
    keras.utils.set_random_seed(0)
    stack = [
        layers.Conv2D(24, 3, padding="same", activation="relu", name="early"),
        layers.Conv2D(16, 3, strides=2, activation="relu", name="busy"),
        layers.Conv2D(32, 3, strides=3, activation="tanh", name="late"),
        layers.GlobalAveragePooling2D(),
        layers.Dense(2, "softmax"),
    ]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack])
    model.compile(keras.optimizers.Adam(3e-3), "sparse_categorical_crossentropy", metrics=["acc"])
    model.fit(X, Y, epochs=3, verbose=0)
    return model


@pytest.fixture
def in_c(tmp_path):
    runs.need("unicorn", "arm-none-eabi-gcc")
    return lambda model: keras_l0.export_c(model, tmp_path / "m.c", samples=X[:64], cpu="cortex-m4")


def density(model, name):
    return np.mean(np.asarray(model.get_layer(name).kernel) != 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instructions": 9}, "pass target='c'"),
        ({"instructions": 9, "target": "c"}, "needs a `cpu`"),
        ({"instructions": 9, "target": "c", "cpu": "z80"}, "cortex-m4"),
        ({"cycles": 9}, "pass target='c'"),
        ({"cycles": 9, "target": "c"}, "`cycles` needs a `cpu`"),
        ({"cycles": 9, "target": "c", "cpu": "cortex-m7"}, "estimated only for .* `instructions`"),
        ({"ram": 9}, "target='micro' or 'c'"),
        ({"bytes": 9, "target": "c", "quantize": "float16"}, "For C, `quantize` must be"),
    ],
)
def test_a_limit_that_the_target_cannot_measure_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Budget(**options)


def test_compress_meets_ram_and_instructions(model, in_c):
    dense = in_c(model)
    ram, instructions = round(0.8 * dense.ram_bytes), round(0.5 * dense.instructions)
    budget = Budget(ram=ram, instructions=instructions, **M4)
    small = keras_l0.compress(model, X, Y, budget=budget, epochs=6, verbose=0)
    found = in_c(small)
    assert found.ram_bytes <= ram and 0.9 * instructions < found.instructions <= instructions
    assert small.evaluate(X, Y, verbose=0)[1] > 0.95
    logged = small.history.history["instructions"]
    assert logged[0] > logged[-1] == pytest.approx(found.instructions, rel=0.1)


@pytest.mark.parametrize(("unit", "cpu"), [("cycles", "cortex-m3"), ("instructions", "rv32imc")])
def test_prune_meets_a_limit_in_time_on_other_cores(model, tmp_path, unit, cpu):
    runs.need("unicorn", "ziglang")

    def time(which):
        return getattr(keras_l0.export_c(which, tmp_path / "m.c", samples=X[:64], cpu=cpu), unit)

    limit, pruned = round(0.6 * time(model)), keras_l0.strip(model)
    budget = Budget(**{unit: limit}, target="c", cpu=cpu)
    assert f"{unit}={limit}" in repr(budget) and ("cycles" in repr(budget)) == (unit == "cycles")
    keras_l0.prune(pruned, budget=budget, samples=X[:64], verbose=False)
    assert 0.85 * limit < time(pruned) <= limit


def test_no_channel_goes_while_a_schedule_fits(model, in_c):
    budget = Budget(ram=16 * 16 * 24 * 3 // 4, **M4)  # Less than the first layer's output.
    with pytest.warns(UserWarning, match="within the budget as it is"):
        same = keras_l0.prune_neurons(model, budget=budget, samples=X[:64], verbose=False)
    assert same.count_params() == model.count_params() and in_c(same).ram_bytes <= budget.ram


def test_a_model_just_over_the_limit_in_ram_looks_no_faster_than_one_just_within(model):
    def costs(ram):
        budget = Budget(ram=ram, cycles=10**9, **M4)
        return Planner(budget, Samples(model, X, 64)).meter.estimated(model)

    roomy = costs(10**6)
    within, over = costs(roomy.ram), costs(roomy.ram - 1)
    assert (over.bytes, over.cycles) == (within.bytes, within.cycles)
    assert over.cycles > 1.05 * roomy.cycles


def test_channels_leave_ram_to_spare_if_weights_are_still_to_be_pruned(model):
    def stages(**limits):
        planner = Planner(Budget(**limits, target="c"), Samples(model, X, 64))
        return TrainingBudget(planner, LayerChoice(model, None), SINGLE, None)

    dense = stages(ram=10**6, bytes=10**6).planner.costs(model)
    ram = round(1.02 * dense.ram)
    assert stages(ram=ram, bytes=dense.bytes).narrowed(model, None)[0] is model
    tight = stages(ram=ram, bytes=dense.bytes - 1)
    assert 0.85 * ram < tight.planner.costs(tight.narrowed(model, None)[0]).ram <= 0.95 * ram


def test_channels_go_for_time_where_outputs_have_few_weights(in_c):
    keras.utils.set_random_seed(0)
    stack = [layers.Conv2D(16, 3, activation="tanh"), layers.DepthwiseConv2D(3, activation="tanh")]
    stack += [layers.Conv2D(16, 1, activation="tanh"), layers.GlobalAveragePooling2D()]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack, layers.Dense(2, "softmax")])
    model.compile(keras.optimizers.Adam(1e-2), "sparse_categorical_crossentropy")
    model.fit(X, Y, epochs=3, verbose=0)
    limit = round(0.6 * in_c(model).instructions)
    budget = Budget(instructions=limit, **M4)
    small = keras_l0.compress(model, X, Y, budget=budget, epochs=1, verbose=0)
    assert in_c(small).instructions <= limit
    assert small.layers[0].filters < 16 and all(density(small, x.name) > 0.9 for x in stack[:3])


def test_export_trades_time_for_ram_to_keep_a_budget_and_no_channel_goes(model, in_c):
    usual, copy = in_c(model), keras_l0.strip(model)
    planner = Planner(Budget(ram=usual.ram_bytes - 100, **M4), Samples(model, X, 64))
    stages = TrainingBudget(planner, LayerChoice(model, None), SINGLE, None)
    assert stages.held_to(copy) is copy
    traded = in_c(held_limits.attach(copy, planner.budget))
    assert traded.ram_bytes <= usual.ram_bytes - 100 and traded.is_exact
    held_limits.attach(copy, Budget(ram=50, **M4))
    with pytest.raises(keras_l0.ExportError, match=f"ram={usual.ram_bytes:,}, .* is ram=50"):
        in_c(copy)


@pytest.mark.filterwarnings("error:.*budget")
def test_a_limit_given_to_export_leaves_the_others_of_the_budget_in_force(model, in_c, tmp_path):
    keras_l0.prune(pruned := keras_l0.strip(model), sparsity=0.5, samples=X, bits=7, verbose=False)
    usual = in_c(pruned)
    options = {"samples": X[:64], "cpu": "cortex-m4", "ram": 2 * usual.ram_bytes}
    held_limits.attach(pruned, Budget(bytes=usual.flash_bytes - 100, **M4))
    assert (
        keras_l0.export_c(pruned, tmp_path / "m.c", **options).flash_bytes
        <= usual.flash_bytes - 100
    )
    held_limits.attach(pruned, Budget(bytes=1_000, **M4))
    with pytest.raises(keras_l0.ExportError, match="its budget is bytes=1,000"):
        keras_l0.export_c(pruned, tmp_path / "m.c", **options)


@pytest.mark.filterwarnings("error:.*budget")
def test_a_budget_is_judged_on_its_own_core_whichever_the_export_names(model, in_c, tmp_path):
    copy, path = keras_l0.strip(model), tmp_path / "m.c"
    on_m4 = in_c(copy)
    options = {"samples": X[:64], "cpu": "cortex-m0plus", "ram": 2 * on_m4.ram_bytes}
    free = keras_l0.export_c(copy, path, **options)
    assert free.flash_bytes != on_m4.flash_bytes
    held_limits.attach(copy, Budget(bytes=on_m4.flash_bytes, **M4))
    assert keras_l0.export_c(copy, path, **options) == free
    held_limits.attach(copy, Budget(instructions=on_m4.instructions // 2, **M4))
    with pytest.raises(keras_l0.ExportError, match="its budget is instructions="):
        keras_l0.export_c(copy, path, **options)


def test_prune_buys_time_with_the_weights_that_cost_it(model, in_c):
    pruned, limit = keras_l0.strip(model), round(0.7 * in_c(model).instructions)
    keras_l0.prune(pruned, budget=Budget(instructions=limit, **M4), samples=X, verbose=False)
    assert 0.9 * limit < in_c(pruned).instructions <= limit
    assert density(pruned, "busy") < 0.8


def test_only_the_layers_at_the_peak_lose_channels_for_an_arena(model, tmp_path):
    runs.need("tflite_micro")
    form = {"target": "micro", "quantize": "int8", "int8_io": True}

    def arena(model):
        return keras_l0.export_tflite(model, tmp_path / "m.tflite", samples=X, **form).arena_bytes

    limit = round(0.8 * arena(model))
    budget = Budget(ram=limit, **form)
    small = keras_l0.prune_neurons(model, budget=budget, samples=X, verbose=False)
    assert 0.9 * limit < arena(small) <= limit
    assert small.get_layer("early").filters < 24 and small.get_layer("late").filters == 32


@pytest.mark.parametrize("sparse", [False, True])
def test_an_arena_counts_what_the_runtime_keeps_for_wide_layers(sparse, tmp_path):
    """The input is the peak of the values. Multipliers and expanded kernels take more than it."""
    runs.need("tflite_micro")
    wide = [layers.Conv2D(n, 1, activation="tanh") for n in (200, 200, 2)]
    pooled = [layers.MaxPooling2D(16), *wide, layers.Flatten()]
    model = keras.Sequential([keras.Input((16, 16, 4)), *pooled])
    keras_l0.prune(model, sparsity=0.7, method="layerwise")
    form = {"target": "micro", "quantize": "int8", "int8_io": True, "sparse": sparse}

    def arena(model):
        options = {"samples": X.reshape(-1, 16, 16, 4), "tolerance": 1, **form}
        return keras_l0.export_tflite(model, tmp_path / "m.tflite", **options).arena_bytes

    limit = round(0.7 * arena(model))
    small = keras_l0.prune_neurons(model, budget=Budget(ram=limit, **form), verbose=False)
    assert 0.9 * limit < arena(small) <= limit


@pytest.mark.filterwarnings("ignore:At sparsity")
@pytest.mark.parametrize("limit", ["ram", "instructions"])
def test_a_refusal_comes_before_training_and_names_the_layer(model, in_c, limit):
    before = model.get_weights()
    message = rf"{limit}=50 cannot be reached.*the least is [\d,]+\. Layer '(early|busy)'"
    with pytest.raises(ValueError, match=message):
        keras_l0.compress(model, X, Y, budget=Budget(**{limit: 50}, **M4), epochs=10**6)
    assert_weights_equal(model, before)
