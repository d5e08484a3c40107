import re

import keras
import numpy as np
import pytest
from helpers import (
    X,
    assert_close,
    assert_weights_equal,
    fit,
    flat,
    mlp,
    randomize,
    reloaded,
    subclassed,
    zeros,
)
from keras import layers

import keras_l0


def test_global_keeps_exactly_the_largest():
    model = mlp()
    before = flat(model)
    report = keras_l0.prune(model, sparsity=0.5)
    assert zeros(model) == 140 and report.sparsity == 0.5
    np.testing.assert_array_equal(flat(model) != 0, np.abs(before) > np.median(np.abs(before)))


def test_layerwise_cuts_each_layer_alike():
    report = keras_l0.prune(mlp(), sparsity=0.75, method="layerwise")
    assert [layer.nonzero for layer in report.layers] == [50, 20]


def test_random_follows_its_seed():
    def mask(seed):
        model = mlp()
        keras_l0.prune(model, sparsity=0.5, method="random", seed=seed)
        return list(flat(model) != 0)

    assert mask(1) == mask(1) != mask(2)
    assert sum(mask(3)) == 140


@pytest.mark.filterwarnings("ignore:At compression")
@pytest.mark.parametrize("method", ["global", "layerwise", "random"])
@pytest.mark.parametrize("ratio", [1, 2, 7.3, 20])
def test_compression_fills_the_budget_exactly(method, ratio):
    report = keras_l0.prune(randomize(mlp()), compression=ratio, method=method)
    assert report.nonzero == int(304 / ratio)


def test_idle_biases_do_not_eat_the_budget_or_change_the_outputs():
    model = randomize(mlp())
    hidden, out = (np.zeros(layer.kernel.shape) for layer in model.layers)
    hidden[:3, :2] = 2  # Two units that work,
    out[:2] = 1
    out[5, 0] = 3  # one that is constant, and seventeen that nothing reads.
    model.layers[0].kernel.assign(hidden)
    model.layers[1].kernel.assign(out)
    expected = model(X)
    assert keras_l0.prune(model, compression=304 / 21).nonzero == 21
    assert zeros(model) == 280 - 15
    assert_close(model(X), expected)
    fit(model)
    assert keras_l0.report(model).nonzero == 21


def test_biases_that_start_at_zero_are_budgeted_for():
    model = mlp()
    keras_l0.prune(model, compression=4)
    fit(model)
    assert 74 <= keras_l0.report(model).nonzero <= 76


def test_an_unreachable_ratio_names_the_highest():
    model = randomize(mlp())
    before = model.get_weights()
    with pytest.raises(ValueError, match="cannot be reached") as error:
        keras_l0.prune(model, compression=100)
    assert_weights_equal(model, before)
    highest = float(re.search(r"highest is ([\d.]+)\.", str(error.value))[1])
    with pytest.warns(UserWarning):
        assert keras_l0.prune(model, compression=highest).nonzero == 7
    assert np.ptp(model(X), axis=0).max() > 0


def test_a_layer_of_small_scale_is_not_cut_off():
    model = mlp()
    model.layers[0].kernel.assign(model.layers[0].kernel * 1e-4)
    with pytest.warns(UserWarning, match="unlikely to work"):
        keras_l0.prune(model, sparsity=0.98)
    assert zeros(model) == 274
    assert np.ptp(model(X), axis=0).max() > 0


@pytest.mark.parametrize(("skip", "verdict"), [(True, "lead around"), (False, "unlikely to work")])
def test_a_starved_layer_is_less_alarming_beside_a_skip_connection(skip, verdict):
    inputs = keras.Input((4,))
    branch = keras.layers.Dense(
        4, kernel_initializer=keras.initializers.Constant(1e-6), name="weak"
    )
    hidden = inputs + branch(inputs) if skip else branch(inputs)
    model = keras.Model(inputs, keras.layers.Dense(4, kernel_initializer="ones")(hidden))
    with pytest.warns(UserWarning, match=f"left in weak/kernel.*{verdict}"):
        keras_l0.prune(model, sparsity=15 / 32)


@pytest.mark.filterwarnings("ignore:At sparsity")
@pytest.mark.parametrize("method", ["global", "layerwise", "random"])
def test_tiny_equal_and_zero_kernels(method):
    model = keras.Sequential([keras.Input((10,)), layers.Dense(4)])
    keras_l0.prune(model, sparsity=0.99, method=method)
    assert zeros(model) == 39

    model = keras.Sequential([keras.Input((10,)), layers.Dense(4, kernel_initializer="ones")])
    keras_l0.prune(model, sparsity=0.25, method=method)
    assert zeros(model) == 10

    model = mlp()
    model.layers[1].kernel.assign(np.zeros((20, 4)))
    keras_l0.prune(model, sparsity=0.5, method=method)
    fit(model)
    assert zeros(model) >= 140 and model.layers[1].kernel.numpy().any()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_weights_name_the_layer(bad):
    model = mlp()
    model.layers[1].bias.assign([0, bad, 0, 0])
    before = model.get_weights()
    with pytest.raises(ValueError, match="'out' holds NaN or infinity"):
        keras_l0.prune(model, sparsity=0.5)
    assert_weights_equal(model, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layers": "hiden"}, "no layer 'hiden'.*'hidden'"),
        ({"method": "best"}, "`method`"),
        ({"layers": []}, "No kernel"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        keras_l0.prune(mlp(), sparsity=0.5, **arguments)


def test_an_unbuilt_model_is_refused():
    with pytest.raises(ValueError, match="not built"):
        keras_l0.prune(keras.Sequential([layers.Dense(3)]), sparsity=0.5)


@pytest.mark.parametrize("chosen", ["out", ["out"], lambda layer: layer.name == "out"])
def test_layers_limits_the_cut(chosen):
    report = keras_l0.prune(mlp(), sparsity=0.5, layers=chosen)
    assert [layer.nonzero for layer in report.layers] == [200, 40]
    assert report.skipped == [("hidden/kernel", "not among `layers`")]


def test_frozen_layers_are_left_alone_unless_named():
    model = randomize(mlp())
    model.layers[0].trainable = False
    model.compile("adam", "mse")
    before = model.layers[0].get_weights()
    report = keras_l0.prune(model, compression=4)
    fit(model, keras_l0.AutoPruning(compression=8))
    assert_weights_equal(model.layers[0], before)
    assert (report.parameters, report.nonzero, report.skipped) == (
        84,
        21,
        [("hidden/kernel", "frozen")],
    )
    assert keras_l0.prune(model, sparsity=0.5, layers="hidden").layers[0].nonzero == 100


@pytest.mark.parametrize("make", [mlp, subclassed])
def test_zeros_hold_on_a_model_that_has_already_trained(make):
    model = make()
    fit(model)
    keras_l0.prune(model, sparsity=0.5)
    before = flat(model)
    fit(model)
    np.testing.assert_array_equal(flat(model) == before, before == 0)


def test_the_users_constraint_still_applies():
    layer = layers.Dense(4, kernel_constraint=keras.constraints.NonNeg())
    model = keras.Sequential([keras.Input((10,)), layer])
    model.compile("adam", "mse")
    keras_l0.prune(model, sparsity=0.5)
    pruned = flat(model) == 0
    fit(model)
    assert flat(model).min() == 0 and not flat(model)[pruned].any()


def test_keep_pruned_holds_a_loaded_models_ratio(tmp_path):
    model = randomize(mlp())
    fit(model, keras_l0.Pruning(compression=10))
    loaded = reloaded(model, tmp_path)
    keras_l0.keep_pruned(loaded)
    fit(loaded)
    np.testing.assert_array_equal(flat(loaded) == 0, flat(model) == 0)
    assert keras_l0.report(loaded).compression >= 10
    with pytest.warns(UserWarning, match="no zeros"):
        keras_l0.keep_pruned(mlp())


def test_lora_and_quantized_kernels_are_listed():
    model = keras.Sequential([keras.Input((10,)), *(layers.Dense(8, name=n) for n in "abc")])
    model.layers[0].enable_lora(2)
    model.layers[1].quantize("int8")
    skipped = dict(keras_l0.prune(model, sparsity=0.5).skipped)
    assert "LoRA" in skipped["a/kernel"] and "quantized" in skipped["b/kernel"]
