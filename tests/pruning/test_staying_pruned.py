"""A pruned model keeps its zeros, its few bits and its budget."""

import pickle

import keras
import numpy as np
import pytest
from helpers import X, Y, fit, flat, mlp, run_code, zeros
from keras import layers

import keras_l0
from keras_l0 import Budget, ExportError, few_bits
from keras_l0.model import limits
from keras_l0.pruning import held_zeros


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(**options):
    fit(model := mlp(keras.optimizers.Adam(0.01, **options)))
    return model


def cut():
    keras_l0.prune(model := trained(), sparsity=0.7, verbose=False)
    return keras_l0.strip(model)


def opened(model, name="model.keras"):
    model.save(name)
    return keras_l0.load_model(name)


def compressed(model=None, epochs=3, **goal):
    return keras_l0.compress(model or trained(), X, Y, epochs=epochs, verbose=0, **goal)


MAKERS = {
    "compress": lambda: compressed(compression=3),
    "shrink": lambda: keras_l0.shrink(cut()),
    "prune_neurons": lambda: keras_l0.prune_neurons(cut(), 0.25),
    "prune_neurons with samples": lambda: keras_l0.prune_neurons(cut(), 0.25, samples=X),
    "load_model": lambda: opened(cut()),
    "compress, to a lower ratio": lambda: compressed(cut(), compression=1.1),
    "compress, to fewer channels": lambda: compressed(cut(), budget=Budget(flops=400)),
}


@pytest.mark.parametrize("maker", MAKERS)
def test_the_zeros_hold_and_the_rest_trains(maker):
    before = flat(model := MAKERS[maker]())
    fit(model)
    assert 0 < np.count_nonzero(before) <= 100
    np.testing.assert_array_equal(flat(model) == 0, before == 0)
    # The weights of a unit that has lost its last reader get no gradient.
    assert (flat(model) != before)[before != 0].mean() > 0.75
    fit(free := keras_l0.strip(model))
    assert zeros(free) < zeros(model) / 2


def levels(model):
    return max(len(np.unique(layer.kernel)) for layer in model.layers)


@pytest.mark.parametrize("use_ema", [False, True])
def test_few_bits_hold_and_small_updates_still_add_up(use_ema):
    model = opened(compressed(trained(use_ema=use_ema), compression=2, bits=3))
    before = flat(model)
    model.fit(X, -Y, epochs=40, verbose=0)
    assert levels(model) <= 9 and (flat(model) != before).sum() > 20
    assert not flat(model)[before == 0].any()
    assert levels(compressed(model, compression=4)) <= 9
    fit(model, keras_l0.AutoPruning(compression=4))
    fit(model)
    assert levels(model) <= 9


def test_an_output_with_few_weights_takes_the_step_of_the_others():
    kernel = np.array([[1, 6, 0, 0.25], [-2, 0, 0, 0.5], [3, 0, 0, 0.25], [8, 0, 0, -1]], "float32")
    found, most = few_bits.find(0.3 * kernel, 1)
    np.testing.assert_allclose(found, 0.3 * np.array([0.25] * 4), rtol=1e-6)
    assert most == 32 and few_bits.find(np.random.default_rng(0).normal(size=(9, 9)), 1) is None


def test_zeros_that_do_not_come_from_pruning_stay_free():
    vectors = np.random.default_rng(0).normal(size=(9, 4)) * (np.arange(9) > 2)[:, None]
    stack = [
        layers.Embedding(9, 4, weights=[vectors]),
        layers.Dense(4, kernel_initializer="identity"),
        layers.Dense(4, kernel_constraint="non_neg"),
        layers.Dense(4, kernel_initializer="zeros"),
    ]
    model = keras.Sequential([keras.Input((3,), dtype="int32"), *stack])
    stack[2].kernel.assign(np.maximum(stack[2].kernel, 0))
    assert not held_zeros.pruned_kernels(opened(model))


def test_a_budget_outlives_saving_and_an_export_over_it_is_refused(tmp_path):
    small = compressed(budget=Budget(bytes=1_900))
    fit(model := opened(small))
    assert keras_l0.export_tflite(model, "m.tflite").bytes <= 1_900
    older = (tmp_path / "m.tflite").read_bytes()
    for dense in (model, pickle.loads(pickle.dumps(small))):
        dense.set_weights([np.random.normal(size=x.shape) for x in dense.weights])
    with pytest.raises(ExportError, match="1,900"):
        keras_l0.export_tflite(model, "m.tflite")
    assert (tmp_path / "m.tflite").read_bytes() == older
    assert keras_l0.export_tflite(keras_l0.strip(model), "m.tflite").bytes > 1_900
    run_code(
        f"""
        import sys; sys.modules["keras_l0"] = None
        import keras
        keras.saving.load_model({str(tmp_path / "model.keras")!r}).predict(keras.ops.ones((1, 10)))
        """
    )


def test_a_budget_given_to_export_sets_the_form_and_replaces_the_model_s_own(tmp_path):
    small = compressed(budget=Budget(bytes=1_900))
    half = keras_l0.export_tflite(small, "m.tflite", quantize="float16")
    assert "not held to that" in half.notes[-1]
    budget = Budget(bytes=half.bytes, quantize="float16")
    assert keras_l0.export_tflite(small, "m.tflite", budget=budget).bytes == half.bytes
    for tight in (Budget(bytes=half.bytes - 1, quantize="float16"), Budget(flops=10)):
        with pytest.raises(ExportError, match="its budget is"):
            keras_l0.export_tflite(small, "other.tflite", budget=tight)
    small.set_weights([np.random.normal(size=x.shape) for x in small.weights])
    assert keras_l0.export_tflite(small, "m.tflite", budget=Budget(bytes=9_000)).bytes > 1_900
    with pytest.raises(ValueError, match="for `export_c`"):
        keras_l0.export_tflite(small, "m.tflite", budget=Budget(bytes=9_000, target="c"))
    with pytest.raises(TypeError, match="`budget` must be a"):
        keras_l0.export_tflite(small, "m.tflite", budget=9_000)
    assert [x.name for x in tmp_path.iterdir()] == ["m.tflite"]


def test_an_arena_over_the_budget_is_refused():
    with pytest.raises(ExportError, match="its budget is ram=64"):
        keras_l0.export_tflite(cut(), "m.tflite", budget=Budget(ram=64, target="micro"))


@pytest.mark.parametrize("is_file", [False, True])
def test_c_over_a_given_budget_is_refused_and_the_older_files_stay(is_file, tmp_path):
    flash = keras_l0.export_c(model := cut(), "m.c", samples=X, tflite="m.tflite").flash_bytes
    source, older = "m.tflite" if is_file else model, (tmp_path / "m.c").read_bytes()
    with pytest.raises(ExportError, match="its budget is bytes=200"):
        keras_l0.export_c(source, "m.c", samples=X, budget=Budget(bytes=200, target="c"))
    assert (tmp_path / "m.c").read_bytes() == older
    enough = Budget(bytes=flash, target="c")
    assert keras_l0.export_c(source, "m.c", samples=X, budget=enough).flash_bytes == flash
    with pytest.raises(ValueError, match="Pass target='c'"):
        keras_l0.export_c(source, "m.c", samples=X, budget=Budget(bytes=flash, target="micro"))


CUTTERS = {
    "shrink": keras_l0.shrink,
    "prune_neurons": lambda model: keras_l0.prune_neurons(model, 0.25, samples=X, verbose=False),
    "prune": lambda model: keras_l0.prune(model, sparsity=0.7, samples=X) and model,
}


@pytest.mark.filterwarnings("ignore:.*held-out")
@pytest.mark.parametrize("cutter", CUTTERS)
def test_a_further_cut_keeps_the_bits_and_the_budget(cutter):
    small = compressed(budget=Budget(bytes=9_000), bits=3)
    fit(model := CUTTERS[cutter](small))
    assert levels(model) <= 9 and limits.of(model)["limits"]["bytes"] == 9_000
