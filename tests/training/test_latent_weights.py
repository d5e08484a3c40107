"""The recipe's step: latent weights, a threshold and the penalty, all on the device."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import X, Y, assert_close, fit, flat, mlp
from keras import layers, ops

import keras_l0
from keras_l0.model import weights
from keras_l0.pruning import patterns
from keras_l0.training import schedule, thresholding


def test_the_threshold_leaves_large_weights_and_fades_small_ones():
    latent = ops.convert_to_tensor([0.5, -1.0, 1.001, -2.0, 20.0])
    values = thresholding.drawn_in(latent, ops.abs(latent), 1.0)
    np.testing.assert_allclose(values, [0, 0, 0.144, -(7 ** (1 / 3)), 20], atol=1e-3)
    np.testing.assert_array_equal(thresholding.drawn_in(latent, ops.abs(latent), 0.0), latent)


def test_only_a_kernel_far_from_the_others_is_rescaled():
    units = thresholding.units(ops.convert_to_tensor([1, 2, 0.5, 300, 0.001]))
    np.testing.assert_allclose(units, [1, 1, 1, 30, 0.01], rtol=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("pattern", [None, "1x4", "2:4"])
def test_the_threshold_finds_the_wanted_cost_within_a_few_steps(size, pattern):
    random = np.random.default_rng(0)
    latents = [ops.convert_to_tensor(size * random.normal(size=(200, 50)), "float32") for _ in "ab"]
    select = thresholding.Thresholding(patterns.parse(pattern), (1.0, 16.0), ())
    now = {"floors": 0.0, "threshold": 0.0, "wanted": 8000.0, "prunes": 1.0, "left": 0.0}
    for _ in range(10):
        values, _, found = select(latents, [], now)
        now["threshold"] = found["threshold"]
    cheap, dear = map(np.count_nonzero, values)
    assert cheap + 16 * dear == pytest.approx(8000, rel=0.01) and cheap > 5 * dear
    in_runs = np.count_nonzero(np.reshape(values[0], (-1, 4, 50)), axis=1)
    assert (
        set(np.unique(in_runs)) <= {None: {0, 1, 2, 3, 4}, "1x4": {0, 4}, "2:4": {0, 1, 2}}[pattern]
    )


@pytest.mark.parametrize(
    "goal", [{"compression": 4, "bits": 4}, {"budget": keras_l0.Budget(bytes=3000)}]
)
def test_the_host_reads_kernels_in_at_most_one_step_of_two_hundred(goal, monkeypatch):
    model = keras.Sequential([keras.Input((10,)), layers.Dense(100, "relu"), layers.Dense(4)])
    model.compile("adam", "mse")
    steps, reading = [], set()

    def watched(real):
        def read(tensor, *args, **kwargs):
            if steps and steps[-1] is not None and np.prod(tensor.shape) >= 400:
                reading.add(len(steps))
            return real(tensor, *args, **kwargs)

        return read

    for cls in (tf.__internal__.EagerTensor, type(tf.Variable(0.0))):
        for name in ("numpy", "__array__"):
            monkeypatch.setattr(cls, name, watched(getattr(cls, name)))
    count = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: steps.append(batch),
        on_train_end=lambda logs: steps.append(None),
    )
    keras_l0.compress(model, X, Y, epochs=16, batch_size=1, callbacks=[count], verbose=0, **goal)
    assert len(steps) > 1000 and 0 < len(reading) <= 5


def test_the_logged_strength_is_that_of_the_papers_gradient():
    """With inputs of zero, only the penalty moves the weights."""
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1, use_bias=False)])
    model.set_weights([first := np.array([[0.5], [-0.25], [1.0], [0.125]], "float32")])
    model.compile(keras.optimizers.SGD(keras.optimizers.schedules.PolynomialDecay(9, 1, 9)), "mse")
    seen = []
    watch = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda _, logs: seen.append((logs, model.get_weights()[0]))
    )
    callbacks = [keras_l0.AutoPruning(sparsity=0), watch]
    model.fit(np.zeros((20, 4)), np.full(20, 3.0), 1, verbose=0, callbacks=callbacks)
    l0, beta = seen[0][0]["l0"], np.sqrt(np.sum(first**2) / np.sum(first**4))
    pull = l0 * beta * np.sign(first) * np.exp(-beta * np.abs(first))
    pull += 2 * schedule.L2_SHARE * l0 * beta**2 * first
    assert l0 > 0 and seen[1][0]["loss"] == 9
    np.testing.assert_allclose(seen[0][1] - seen[1][1], 9 * pull, rtol=1e-3)


def test_noise_that_no_model_could_fit_does_not_make_the_penalty_ruin_it():
    random = np.random.default_rng(0)
    x = random.normal(size=(8192, 30)).astype("float32")
    signal = np.abs(x[:, :1]) + x[:, 1:2]
    model = keras.Sequential([keras.Input((30,)), layers.Dense(64, "relu"), layers.Dense(1)])
    model.compile(keras.optimizers.Adam(2e-3), "mse", steps_per_execution=16)
    y = signal + 3 * random.normal(size=signal.shape)
    small = keras_l0.compress(model, x, y, compression=40, epochs=10, batch_size=64, verbose=0)
    assert np.square(small(x) - signal).mean() < 0.15 * signal.var()


def test_a_teacher_that_xla_cannot_compile_teaches():
    calls = []

    def on_the_host(x):
        found = tf.numpy_function(lambda x: calls.append(len(x)) or x, [x], tf.float32)
        return tf.ensure_shape(found, x.shape)

    stack = [layers.Dense(4), layers.Lambda(on_the_host, output_shape=(4,))]
    teacher, model = keras.Sequential([keras.Input((10,)), *stack]), mlp(jit_compile=True)
    small = keras_l0.compress(model, X, Y, compression=3, epochs=2, teacher=teacher, verbose=0)
    assert calls.count(32) == 4 and small.jit_compile and model.jit_compile


def test_a_trained_model_is_told_from_a_new_one(tmp_path):
    recurrent = keras.Sequential([keras.Input((3, 2)), layers.LSTM(2), layers.BatchNormalization()])
    model = mlp()
    assert not weights.has_learned(model) and not weights.has_learned(recurrent)
    fit(model, epochs=1)
    model.save(tmp_path / "model.keras")
    assert weights.has_learned(keras.saving.load_model(tmp_path / "model.keras", compile=False))


@pytest.mark.fast
@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_a_pruned_weight_that_the_task_needs_comes_back(optimizer):
    x = np.random.default_rng(0).normal(size=(640, 20)).astype("float32")
    model = keras.Sequential([keras.Input((20,)), layers.Dense(1)])
    model.set_weights([np.eye(20, 1, -3) + 1e-3, np.array([0.1])])  # It has learned another input.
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
