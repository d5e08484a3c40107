"""`compress` on a trained model: pruned weights can come back."""

import keras
import numpy as np
import pytest
from helpers import X, Y, assert_close, fit, flat, mlp
from keras import layers

import keras_l0
from keras_l0.model import weights
from keras_l0.pruning import regrowth


def test_the_threshold_leaves_large_weights_and_fades_small_ones():
    latent = np.array([0.5, -1.0, 1.001, -2.0, 20.0], np.float32)
    values = regrowth.drawn_in(latent, np.abs(latent) > 1)
    np.testing.assert_allclose(values, [0, 0, 0.144, -(7 ** (1 / 3)), 20], atol=1e-3)
    np.testing.assert_array_equal(regrowth.drawn_in(latent, np.ones(5, bool)), latent)


def test_only_a_kernel_far_from_the_others_is_rescaled():
    assert regrowth.units([1, 2, 0.5, 300, 0.001, 0]) == pytest.approx([1, 1, 1, 30, 0.01, 1])


def test_a_trained_model_is_told_from_a_new_one(tmp_path):
    recurrent = keras.Sequential([keras.Input((3, 2)), layers.LSTM(2), layers.BatchNormalization()])
    model = mlp()
    assert not weights.has_learned(model) and not weights.has_learned(recurrent)
    fit(model, epochs=1)
    model.save(tmp_path / "model.keras")
    assert weights.has_learned(keras.saving.load_model(tmp_path / "model.keras", compile=False))


@pytest.mark.oldest
@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_a_pruned_weight_that_the_task_needs_comes_back(optimizer):
    x = np.random.default_rng(0).normal(size=(640, 20)).astype("float32")
    model = keras.Sequential([keras.Input((20,)), layers.Dense(1)])
    model.set_weights([np.eye(20, 1, -3), np.array([0.1])])  # It has learned another input.
    model.compile(type(keras.optimizers.get(optimizer))(0.02), "mse")
    small = keras_l0.compress(model, x, x[:, 7], compression=10, epochs=20, verbose=0)
    assert np.flatnonzero(flat(small)).tolist() == [7]
    assert small.evaluate(x, x[:, 7], verbose=0) < 0.01


@pytest.mark.parametrize("batch_size", [4, 64])
def test_every_epoch_ends_with_its_zeros_and_the_last_at_the_ratio(batch_size):
    fit(model := mlp(), epochs=1)
    seen = []
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.append(np.count_nonzero(flat(watch.model)))
    )
    options = {"epochs": 8, "batch_size": batch_size, "callbacks": [watch], "verbose": 0}
    small = keras_l0.compress(model, X, Y, compression=4, **options)
    assert max(seen[2:]) < 100
    assert keras_l0.report(watch.model, baseline=model).nonzero == 304 // 4
    # A unit may die in the fine-tuning, and `shrink` then takes its weights too.
    assert_close(small(X), watch.model(X))
    assert keras_l0.report(small).nonzero == keras_l0.report(keras_l0.shrink(watch.model)).nonzero


def test_a_pattern_holds_at_the_end():
    model = keras.Sequential([keras.Input((8,)), layers.Dense(16, "relu"), layers.Dense(4)])
    model.compile("adam", "mse")
    model.fit(X[:, :8], Y, verbose=0)
    small = keras_l0.compress(model, X[:, :8], Y, pattern="2:4", epochs=4, batch_size=4, verbose=0)
    for layer in small.layers:
        runs = np.asarray(layer.kernel).reshape(-1, 4, layer.units)
        assert (np.count_nonzero(runs, axis=1) == 2).all()


@pytest.mark.filterwarnings("error:The result is ruined")
def test_the_given_model_teaches_only_while_it_is_the_better_one():
    def slope_learned(start):
        """The labels' slope is 1, and a penalty holds the student below that."""
        x = np.random.default_rng(0).normal(size=(256, 1)).astype("float32")
        model = keras.Sequential([keras.Input((1,)), layers.Dense(1, kernel_regularizer=penalty)])
        model.set_weights([np.array([[start]]), np.array([1e-3])])
        model.compile(keras.optimizers.SGD(0.1), "mse")
        return flat(keras_l0.compress(model, x, x, compression=1, epochs=10, verbose=0)).item()

    penalty = keras.regularizers.L2(1.0)
    assert slope_learned(1.2) == pytest.approx(0.55, abs=0.02)
    assert slope_learned(-3.0) == pytest.approx(0.5, abs=0.02)
