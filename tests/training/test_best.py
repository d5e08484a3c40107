"""Beside a pruning callback, "best" counts from when the goal is reached."""

import keras
import numpy as np
import pytest
from helpers import X, Y, fit, flat, mlp, zeros
from keras import callbacks

import keras_l0
from keras_l0.training import max_drop as search

PRUNINGS = {
    "gradual": lambda: keras_l0.Pruning(sparsity=0.9),
    "schedule": lambda: keras_l0.Pruning(schedule=lambda step: min(step / 20, 0.9)),
    "automatic": lambda: keras_l0.AutoPruning(sparsity=0.9),
}
WORSE_AS_IT_THINS = {"monitor": "compression", "mode": "min"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def checkpoint(**options):
    return callbacks.ModelCheckpoint(
        "best.keras", save_best_only=True, **WORSE_AS_IT_THINS | options
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", PRUNINGS)
def test_neither_a_checkpoint_nor_early_stopping_keeps_a_half_pruned_model(kind, order):
    stop = callbacks.EarlyStopping(patience=1, restore_best_weights=True, **WORSE_AS_IT_THINS)
    listed = [PRUNINGS[kind](), checkpoint(), stop][::order]
    history = fit(model := mlp(), *listed, epochs=20)
    assert zeros(model) == zeros(keras.saving.load_model("best.keras")) == 252
    assert stop.stopped_epoch == history.epoch[-1] == stop.best_epoch + 1
    assert kind != "schedule" or stop.best_epoch == 4


def test_the_best_of_the_pruned_epochs_is_kept():
    best = checkpoint(monitor="val_loss")
    pruning = keras_l0.Pruning(sparsity=0.9, end_epoch=3)
    model = mlp(keras.optimizers.SGD(0.7))
    losses = fit(model, best, pruning, epochs=12, validation_data=(X, Y)).history["val_loss"]
    saved = keras.saving.load_model("best.keras")
    assert saved.evaluate(X, Y, verbose=0) == pytest.approx(min(losses[3:]), rel=1e-5)


@pytest.mark.parametrize("save_freq", ["epoch", 5])
def test_a_checkpoint_forgets_the_dense_fit_that_it_was_in(save_freq):
    best, model = checkpoint(monitor="loss", save_freq=save_freq), mlp(keras.optimizers.Adam(0.02))
    fit(model, best, epochs=20)
    fit(model, best, keras_l0.Pruning(sparsity=0.95), epochs=8)
    assert zeros(keras.saving.load_model("best.keras")) == 266


def test_they_wait_in_compress_too():
    stop = callbacks.EarlyStopping(restore_best_weights=True, **WORSE_AS_IT_THINS)
    options = {"epochs": 10, "callbacks": [stop, checkpoint()], "verbose": 0}
    small = keras_l0.compress(model := mlp(), X, Y, compression=5, **options)
    for found in (small, keras.saving.load_model("best.keras")):
        assert keras_l0.report(found, baseline=model).compression >= 5


def test_the_checkpoint_of_a_search_is_its_result(monkeypatch):
    monkeypatch.setattr(search, "next_ratio", lambda trials, _: [2, 30, None][len(trials)])
    fit(model := mlp(keras.optimizers.Adam(0.02)), epochs=20)
    options = {"validation_data": (X, Y), "callbacks": [checkpoint(monitor="val_loss")]}
    small = keras_l0.compress(model, X, Y, max_drop=0.05, epochs=10, verbose=0, **options)
    assert [trial.passed for trial in small.history.trials] == [True, False]
    np.testing.assert_array_equal(flat(keras.saving.load_model("best.keras")), flat(small))


def test_a_callback_of_the_users_own_cannot_undo_the_pruning():
    dense = (model := mlp()).get_weights()
    undo = callbacks.LambdaCallback(on_train_end=lambda _: model.set_weights(dense))
    with pytest.warns(UserWarning, match="the last ones are kept"):
        fit(model, undo, keras_l0.Pruning(sparsity=0.5))
    assert zeros(model) == 140


def test_a_list_of_the_users_own_is_left_as_it_was():
    given, model = [checkpoint(), keras_l0.Pruning(sparsity=0.5)], mlp()
    listed = callbacks.CallbackList(given, add_history=True, model=model, epochs=3, steps=2)
    before = list(listed.callbacks)
    model.fit(X, Y, epochs=3, callbacks=listed, verbose=0)
    assert list(map(id, listed.callbacks)) == list(map(id, before)) and zeros(model) == 140
