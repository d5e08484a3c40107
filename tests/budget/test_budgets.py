"""A budget is a promise: each result is measured here, on the file that export writes."""

import re

import keras
import numpy as np
import pytest
from helpers import assert_weights_equal, randomize
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

import keras_l0
from keras_l0 import Budget
from keras_l0._utils import progress
from keras_l0.budget import search
from keras_l0.budget.planner import Planner
from keras_l0.export.frontend import converter

X = np.random.default_rng(0).normal(size=(256, 48)).astype("float32")
Y = (X[:, 0] + X[:, 1] > 0).astype("int32")
MICRO = {"target": "micro", "quantize": "int8", "sparse": True}


def classifier(cls=keras.Sequential, trained=True):
    stack = [layers.Dense(96, "relu"), layers.Dense(64, "relu"), layers.Dense(2, "softmax")]
    model = cls([keras.Input((48,)), *stack])
    model.compile(keras.optimizers.Adam(5e-3), "sparse_categorical_crossentropy", metrics=["acc"])
    if trained:
        model.fit(X, Y, epochs=2, verbose=0)
    return model


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.tflite"


@pytest.fixture
def size(path):
    def measure(model, budget, samples=X[:40]):
        form = {name: getattr(budget, name) for name in MICRO}
        keras_l0.export_tflite(model, path, samples=samples, **form)
        return path.stat().st_size

    return measure


@given(st.integers(1, 10**7), st.integers(0, 10**4), st.floats(0.3, 2), st.integers(1, 10**6))
def test_the_search_ends_within_the_limit_and_close_to_it(limit, fixed, power, first):
    def cost(count):
        return fixed + round(count**power)

    found = search.largest(limit, range(1, 10**6 + 1), cost, first)
    if cost(1) > limit:
        assert found is None
    else:
        assert cost(found) <= limit
        assert found == 10**6 or cost(found + 1) > limit or cost(found) >= 0.92 * limit


@pytest.mark.parametrize("first", [1100, 1150, 2000])
@pytest.mark.parametrize("bump", [range(600), range(400, 900), range(950, 1300), range(1050, 1200)])
def test_the_search_looks_beyond_a_bump_in_the_cost(bump, first):
    def cost(count):
        return 200 + 4 * count + 9000 * (count in bump)

    most = max(cost(count) for count in range(5000) if cost(count) <= 4600)
    # Each cost takes seconds, so the search stops within 2% of a jump and does not find its edge.
    found = search.largest(4600, range(1, 5001), cost, first)
    assert min(0.98 * most, 0.92 * 4600) <= cost(found) <= 4600


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a limit"),
        ({"bytes": 0.5}, "not a share"),
        ({"flops": True}, "a count"),
        ({"bytes": 9, "target": "phone"}, "`target` must be"),
        ({"bytes": 9, "target": "micro", "quantize": "float16"}, "no float16"),
    ],
)
def test_a_bad_budget_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Budget(**options)


@pytest.mark.fast
def test_prune_fills_the_bytes_of_a_float_file(size):
    model, budget = classifier(), Budget(bytes=12_000)
    keras_l0.prune(model, budget=budget)
    assert 0.92 * 12_000 <= size(model, budget) <= 12_000


def test_other_samples_do_not_break_the_promise(size):
    model, budget = classifier(), Budget(bytes=7_000, **MICRO)
    assert keras_l0.prune(model, budget=budget, samples=X).calibration.agreement > 0.9
    for samples in (X[:40], 30 * X[:2] + 5):
        assert 0.92 * 7_000 <= size(model, budget, samples) <= 7_000


def test_what_prune_cannot_do_leaves_the_model_whole():
    model = classifier()
    before = model.get_weights()
    with pytest.raises(ValueError, match="Use `prune_neurons` or `compress`"):
        keras_l0.prune(model, budget=Budget(flops=5_000))
    with pytest.raises(ValueError, match="stores zeros like any other weight"):
        keras_l0.prune(model, budget=Budget(bytes=9_000, target="micro"))
    with pytest.raises(ValueError, match="exactly one"):
        keras_l0.prune(model, compression=2, budget=Budget(bytes=9_000))
    with pytest.warns(UserWarning, match="within the budget as it is"):
        keras_l0.prune(model, budget=Budget(bytes=10**6))
    assert_weights_equal(model, before)


@pytest.mark.filterwarnings("ignore:At sparsity")
def test_a_refusal_names_the_least_that_can_be_met(size):
    model = classifier()
    with pytest.raises(ValueError, match="cannot be reached") as refusal:
        keras_l0.compress(model, X, Y, budget=Budget(bytes=100), epochs=10**6)
    least = int(str(refusal.value).split("the least is ")[1].split(".")[0].replace(",", ""))
    keras_l0.prune(model, budget=(budget := Budget(bytes=least + 64)))
    assert 100 < size(model, budget) <= least + 64


def test_prune_neurons_meets_two_limits_at_once(size):
    stack = [layers.Conv1D(32, 3, activation="relu"), layers.Conv1D(16, 3, strides=4)]
    head = [layers.Flatten(), layers.Dense(64, "relu"), layers.Dense(2)]
    model = randomize(keras.Sequential([keras.Input((48, 1)), *stack, *head]))
    budget = Budget(flops=20_000, bytes=18_000, sparse=False)
    small = keras_l0.prune_neurons(model, budget=budget, samples=X[..., None], verbose=False)
    assert keras_l0.report(small).flops <= 20_000
    assert 0.92 * 18_000 <= size(small, budget, None) <= 18_000


@pytest.mark.parametrize("trained", [True, False])
def test_compress_fills_a_sparse_file_for_a_microcontroller(size, trained):
    model, budget = classifier(trained=trained), Budget(bytes=4_500, **MICRO)
    before = model.get_weights()
    small = keras_l0.compress(model, X, Y, budget=budget, epochs=12, verbose=0)
    assert 0.92 * 4_500 <= size(small, budget) <= 4_500
    assert small.evaluate(X, Y, verbose=0)[1] > 0.95
    assert_weights_equal(model, before)


def test_compress_removes_channels_and_keeps_the_step_and_the_stream():
    class Own(keras.Sequential):
        def train_step(self, data):
            return super().train_step(data) | {"own": 1.0}

    once = ((X[i % 8 :: 8], Y[i % 8 :: 8]) for i in range(40))
    options = {"epochs": 5, "steps_per_epoch": 8, "verbose": 0}
    model = classifier(Own)
    small = keras_l0.compress(model, once, budget=Budget(flops=4_000), **options)
    ratio = keras_l0.report(small, baseline=model).compression
    assert small.history.history["compression"][-1] == pytest.approx(ratio, rel=0.05)
    assert 0.9 * 4_000 <= keras_l0.report(small).flops <= 4_000
    assert keras_l0.report(small).sparsity == 0 and small.history.history["own"] == [1] * 5
    assert small.evaluate(X, Y, verbose=0)[1] > 0.95


def test_compress_narrows_for_a_file_with_dense_weights(size):
    budget = Budget(bytes=12_000, target="latency")
    small = keras_l0.compress(classifier(), X, Y, budget=budget, epochs=3, verbose=0)
    assert 0.92 * 12_000 <= size(small, budget) <= 12_000


def test_a_latency_budget_is_filled_though_narrower_layers_take_more_bytes(size):
    stack = [layers.Conv2D(16, 3, activation="relu", padding="same") for _ in range(3)]
    model = keras.Sequential([keras.Input((16, 16, 3)), *stack])
    budget = Budget(bytes=14_000, target="latency")
    narrow = keras_l0.prune_neurons(model, 0.75, verbose=False)
    assert size(narrow, budget, None) > 14_000
    small = keras_l0.prune_neurons(model, budget=budget, verbose=False)
    assert 0.92 * 14_000 <= size(small, budget, None) <= 14_000


def test_a_budget_counts_int8_ends_and_converts_once_for_single_weights(path, monkeypatch):
    calls, convert = [], converter.convert
    monkeypatch.setattr(converter, "convert", lambda *given: calls.append(1) or convert(*given))
    form, model = MICRO | {"int8_io": True}, classifier()
    keras_l0.prune(model, budget=Budget(bytes=10_000, **form), layers=model.layers[:2])
    assert len(calls) == 1  # So mild a cut kills no unit, and every trial has the same shapes.
    assert 9_200 <= keras_l0.export_tflite(model, path, samples=X, **form).bytes <= 10_000
    with_floats = Planner(Budget(bytes=1, **MICRO), X).costs(model).bytes
    assert Planner(Budget(bytes=1, **form), X).costs(model).bytes < with_floats


@pytest.mark.parametrize("head", [layers.GlobalMaxPool2D, layers.Flatten])
def test_a_planner_that_has_seen_other_widths_measures_as_a_new_one(head):
    stack = [layers.Conv2D(12, 3, activation="relu"), layers.DepthwiseConv2D(3), head()]
    stack += [layers.Dense(20, "tanh"), layers.Dense(3)]
    source = keras.Input((6, 8, 1), name="image")  # The file holds this name, and a default varies.
    model, x = randomize(keras.Sequential([source, *stack])), X.reshape(-1, 6, 8, 1)
    planner = Planner(budget := Budget(bytes=1, **MICRO), x)
    planner.costs(model)
    small = keras_l0.prune_neurons(model, 0.4, verbose=False)
    assert planner.costs(small) == Planner(budget, x).costs(small)


def test_samples_that_need_a_larger_file_do_not_break_the_budget_in_silence(path):
    model, budget = classifier(), Budget(bytes=7_000, **MICRO)
    keras_l0.prune(model, budget=budget, samples=X)
    raw = X * np.float32([1000, *[1] * 47])
    model.layers[0].kernel.assign(model.layers[0].kernel / np.float32([1000, *[1] * 47])[:, None])
    with pytest.raises(keras_l0.ExportError, match="its budget is bytes=7,000"):
        keras_l0.export_tflite(model, path, samples=raw, **MICRO)
    assert not path.exists()
    larger = Budget(bytes=9_000, **MICRO)
    assert keras_l0.export_tflite(model, path, samples=raw, budget=larger, **MICRO).bytes > 7_000


def test_a_subclass_with_its_own_step_is_not_trained_without_it():
    class Own(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = classifier(trained=False)

        def call(self, x):
            return self.inner(x)

        def train_step(self, data):
            return super().train_step(data)

    model = Own()
    model.compile("adam", "sparse_categorical_crossentropy")
    model(X)
    with pytest.raises(ValueError, match="would train without the `train_step`"):
        keras_l0.compress(model, X, Y, budget=Budget(flops=4_000), epochs=1)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("form", [{}, MICRO, {"target": "c"}], ids=["size", "micro", "c"])
def test_what_a_search_measures_is_what_export_writes(form, raw, tmp_path):
    """Raw inputs of unlike scales need mends, and in C float32 ends."""
    model, scales = classifier(), np.float32([1000 if raw else 1, *[1] * 47])
    keras_l0.prune(model, sparsity=0.8, samples=X)
    model.layers[0].kernel.assign(model.layers[0].kernel / scales[:, None])
    x = X[:128] * scales
    measured = Planner(Budget(bytes=1, **form), x).meter.estimated(model).bytes
    if form.get("target") == "c":
        assert keras_l0.export_c(model, tmp_path / "m.c", samples=x).flash_bytes == measured
    else:
        report = keras_l0.export_tflite(model, tmp_path / "m.tflite", samples=x, **form)
        assert report.bytes == measured


def test_a_long_search_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    keras_l0.prune(classifier(trained=False), budget=Budget(bytes=12_000), verbose=False)
    assert "Measuring" not in capsys.readouterr().err
    keras_l0.prune(classifier(trained=False), budget=Budget(bytes=12_000))
    assert re.search(r"Measuring cuts: .* bytes [\d,]+ of 12,000", capsys.readouterr().err)
