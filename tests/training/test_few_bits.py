"""`compress(bits=)`: each output's weights are whole multiples of one step."""

import keras
import numpy as np
import pytest
from helpers import Killed, flat, kill_at, reloaded
from keras import layers

import keras_l0
from keras_l0 import Budget
from keras_l0.model import weights
from keras_l0.pruning.kernel_rounding import KernelRounding

X = np.random.default_rng(0).normal(size=(512, 16)).astype("float32")
Y = np.argmax(X[:, :4] + np.abs(X[:, 4:8]), axis=1)


def classifier(epochs=6):
    stack = [layers.Dense(48, "relu"), layers.Dense(48, "relu"), layers.Dense(4, "softmax")]
    model = keras.Sequential([keras.Input((16,)), *stack])
    model.compile(keras.optimizers.Adam(5e-3), "sparse_categorical_crossentropy", metrics=["acc"])
    if epochs:
        model.fit(X, Y, epochs=epochs, verbose=0)
    return model


def largest_multiple(column):
    """Of the coarsest step that has every weight as a whole multiple, or infinity."""
    shares = column / (np.abs(column).max() or 1)
    fitting = (n for n in range(1, 128) if np.allclose(shares * n, np.rint(shares * n), atol=1e-4))
    return next(fitting, np.inf)


def reaches(model):
    return [max(map(largest_multiple, np.asarray(layer.kernel).T)) for layer in model.layers]


@pytest.mark.parametrize(
    ("goal", "epochs"),
    [({}, 6), ({"compression": 4}, 6), ({"pattern": "2:4"}, 6), ({"compression": 4}, 0)],
)
def test_the_weights_end_on_their_steps_and_do_the_job(goal, epochs, tmp_path):
    model = classifier(epochs)
    small = keras_l0.compress(model, X, Y, bits=2, epochs=30, verbose=0, **goal)
    assert list(small.history.bits.values()) == [2, 2, 5]
    first, second, last = reaches(reloaded(small, tmp_path))
    assert first == second == 2 and 2 < last <= 16
    assert keras_l0.report(small, baseline=model).compression >= goal.get("compression", 1)
    assert small.evaluate(X, Y, verbose=0)[1] > 0.9


def test_training_moves_weights_by_steps_that_are_too_small_to_round():
    model = keras.Sequential([keras.Input((16,)), layers.Dense(1, use_bias=False)])
    model.set_weights([np.eye(16, 1) * 2 + 1e-4])
    model.compile(keras.optimizers.SGD(0.01), "mse")
    targets = [2 * X[:, 0]]
    stream = ((X[:64], targets[-1][:64]) for _ in range(10**4))
    # The second input only begins to matter once the weights are rounded.
    change = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, _: epoch == 3 and targets.append(2 * X[:, 0] + X[:, 1])
    )
    options = {"epochs": 10, "steps_per_epoch": 60, "callbacks": [change], "verbose": 0}
    small = keras_l0.compress(model, stream, bits=2, **options)
    np.testing.assert_allclose(flat(small), [2, 1] + [0] * 14, atol=0.15)


def test_a_run_that_stops_early_is_rounded_with_a_warning():
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: setattr(stop.model, "stop_training", True)
    )
    with pytest.warns(UserWarning, match="rounded without it"):
        small = keras_l0.compress(
            classifier(1), X, Y, bits=3, epochs=9, callbacks=[stop], verbose=0
        )
    assert max(reaches(small)[:2]) == 4


def test_a_resumed_run_keeps_what_rounding_took_off(tmp_path):
    def run(*callbacks):
        callbacks = [*callbacks, keras.callbacks.BackupAndRestore(tmp_path / "saved")]
        options = {"epochs": 5, "shuffle": False, "callbacks": callbacks, "verbose": 0}
        return keras_l0.compress(model, X, Y, compression=3, bits=3, **options)

    model = classifier(1)
    whole = run()
    with pytest.raises(Killed):
        run(kill_at(3))
    np.testing.assert_allclose(flat(run()), flat(whole), atol=1e-6)


def test_a_small_filter_is_not_rounded_away():
    model = keras.Sequential([keras.Input((5, 3)), layers.Conv1D(4, 3), layers.DepthwiseConv1D(3)])
    arrays = [np.asarray(layer.kernel).copy() for layer in model.layers]
    arrays[0][..., 0] *= 1e-3
    arrays[1][:, 0] *= 1e-3
    first, second = KernelRounding(weights.all_kernels(model), 4).rounded(arrays)
    for found, exact in [(first[..., 0], arrays[0][..., 0]), (second[:, 0], arrays[1][:, 0])]:
        assert np.abs(found - exact).max() <= np.abs(exact).max() / 8


def test_a_budget_for_c_in_bytes_chooses_few_bits(tmp_path):
    def flash(model):
        return keras_l0.export_c(model, tmp_path / "model.c", samples=X).flash_bytes

    model = classifier()
    budget = Budget(bytes=flash(model) - 2_000, target="c")
    few, eight = (
        keras_l0.compress(model, X, Y, budget=budget, bits=bits, epochs=8, verbose=0)
        for bits in (None, 8)
    )
    assert max(flash(few), flash(eight)) <= budget.bytes and reaches(few)[1] <= 8
    assert np.count_nonzero(flat(few)) > 1.2 * np.count_nonzero(flat(eight))


@pytest.mark.parametrize("bits", [1, 9, 4.0, True])
def test_other_bits_are_refused(bits):
    with pytest.raises(ValueError, match="from 2 to 8"):
        keras_l0.compress(classifier(0), X, Y, compression=2, bits=bits, epochs=1)
