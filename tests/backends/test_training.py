"""Training on whichever back end is set. Nothing here imports TensorFlow."""

import keras
import numpy as np
import pytest
from helpers import Killed, X, Y, fit, flat, kill_at, mlp, zeros
from keras import layers, ops

import keras_l0
from keras_l0.training import dropout

Adam = keras.optimizers.Adam
BACKEND = keras.backend.backend()


def levels(model):
    return max(len(np.unique(x.kernel.numpy())) for x in model.layers if hasattr(x, "kernel"))


def test_the_penalty_has_the_gradient_of_its_formula():
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1, use_bias=False)])
    model.set_weights([first := np.array([[0.5], [-0.25], [1.0], [0.125]], "float32")])
    model.compile(keras.optimizers.SGD(1.0), "mse")
    keras_l0.regularize(model, keras_l0.L0L2(l0=0.01, l2=0.02, beta=3))
    model.fit(np.zeros((1, 4)), np.zeros((1, 1)), verbose=0)
    pull = 0.01 * 3 * np.sign(first) * np.exp(-3 * np.abs(first)) + 2 * 0.02 * first
    np.testing.assert_allclose(first - model.get_weights()[0], pull, rtol=1e-3)


@pytest.mark.parametrize("callback", [keras_l0.Pruning, keras_l0.AutoPruning])
def test_a_callback_prunes_and_its_zeros_hold(callback):
    fit(model := mlp(Adam(0.01), keras_l0.L0L2()), epochs=1)
    history = fit(model, callback(sparsity=0.75), epochs=10).history
    assert history["compression"][0] < history["compression"][-1]
    before = flat(model)
    fit(model)
    assert zeros(model) == 210 and not flat(model)[before == 0].any()
    assert (flat(model) != before).sum() > 60
    assert model.optimizer.learning_rate.numpy() == np.float32(0.01)


@pytest.mark.parametrize("use_ema", [False, True])
def test_a_cut_holds_through_training(use_ema):
    keras_l0.prune(model := mlp(Adam(use_ema=use_ema)), sparsity=0.5)
    fit(model)
    assert zeros(model) == 140
    fit(model, keras_l0.Pruning(sparsity=0.75))
    assert zeros(model) == 210
    fit(model)
    assert zeros(model) == 210


class OwnStep(keras.Sequential):
    """A `train_step` of its own, with a log that shows that it ran."""

    def train_step(self, *args):
        result = super().train_step(*args)
        (result[0] if BACKEND == "jax" else result)["own"] = ops.ones(())
        return result


def own_step():
    model = OwnStep([keras.Input((10,)), layers.Dense(20, "tanh"), layers.Dense(4)])
    model.compile(Adam(0.01), "mse")
    return model


SETUPS = {
    "compiled": lambda: mlp(Adam(0.01), jit_compile=BACKEND != "torch"),
    "eager": lambda: mlp(Adam(0.01), run_eagerly=True),
    "averages": lambda: mlp(Adam(0.01, use_ema=True, ema_momentum=0.9)),
    "accumulation": lambda: mlp(Adam(0.02, gradient_accumulation_steps=2)),
    "mixed_float16": lambda: mlp(Adam(0.01), steps_per_execution=1 if BACKEND == "torch" else 3),
    "own step": own_step,
}


@pytest.mark.parametrize("setup", SETUPS)
def test_the_recipe_prunes_and_rounds_in_any_set_up(setup):
    keras.config.set_dtype_policy(setup if setup.startswith("mixed") else "float32")
    model = SETUPS[setup]()
    keras.config.set_dtype_policy("float32")
    history = fit(model, keras_l0.AutoPruning(sparsity=0.75, bits=3), epochs=25).history
    assert zeros(model) >= 210 and max(history["l0"]) > 0 and levels(model) <= 9
    assert model.evaluate(X, Y, verbose=0) < 0.2 * Y.var()
    assert ("own" in history) == (setup == "own step")


def images():
    x = np.random.default_rng(0).normal(size=(256, 6, 6, 2)).astype("float32")
    y = (x[..., 0].mean((1, 2)) > 0).astype("int32")
    stack = [layers.Conv2D(8, 3), layers.BatchNormalization(momentum=0.8), layers.ReLU()]
    stack += [layers.Flatten(), layers.Dense(32, "relu"), layers.Dense(2, "softmax")]
    model = keras.Sequential([keras.Input(x.shape[1:]), *stack])
    model.compile(Adam(0.01), "sparse_categorical_crossentropy", metrics=["accuracy"])
    return model, x, y


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("is_trained", [False, True])
def test_compress_gives_a_small_classifier_that_stays_pruned(is_trained, tmp_path):
    model, x, y = images()
    if is_trained:
        model.fit(x, y, epochs=5, verbose=0)
    before = flat(model)
    small = keras_l0.compress(model, x, y, compression=10, bits=4, epochs=12, verbose=0)
    np.testing.assert_array_equal(flat(model), before)
    small.save(tmp_path / "small.keras")
    (again := keras_l0.load_model(tmp_path / "small.keras")).fit(x, y, verbose=0)
    for result in (small, again):
        assert keras_l0.report(result, baseline=model).compression >= 10
        assert result.evaluate(x, y, verbose=0)[1] > 0.85
        assert len(np.unique(result.layers[-2].kernel.numpy())) <= 17


def test_compress_takes_a_teacher_a_pattern_and_a_limit_in_flops():
    fit(teacher := mlp(Adam(0.01)), epochs=10)
    options = {"epochs": 3, "teacher": teacher, "verbose": 0}
    paired = keras_l0.compress(mlp(), X, Y, pattern="1:2", **options)
    assert (np.count_nonzero(paired.layers[0].kernel.numpy().reshape(5, 2, 20), 1) == 1).all()
    narrow = keras_l0.compress(teacher, X, Y, budget=keras_l0.Budget(flops=300), **options)
    assert 250 < keras_l0.report(narrow).flops <= 300


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    fit(model := mlp(Adam(0.01)))

    def run(*callbacks):
        options = {"epochs": 6, "shuffle": False, "verbose": 0, "callbacks": list(callbacks)}
        return keras_l0.compress(model, X, Y, compression=4, bits=4, **options)

    backup = keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))
    with pytest.raises(Killed):
        run(backup, kill_at(3))
    np.testing.assert_allclose(flat(run(backup)), flat(run()), atol=1e-5)


def test_dropout_drops_its_share():
    dropped = ops.convert_to_numpy(dropout.dropping_relu(ops.ones((200, 200))))
    assert np.mean(dropped == 0) == pytest.approx(dropout.RATE, abs=0.005)
