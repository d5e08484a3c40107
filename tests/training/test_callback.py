"""Ways of training, under both pruning callbacks."""

import csv

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import Killed, X, Y, assert_weights_equal, fit, flat, kill_at, mlp, spy_on, zeros
from keras import callbacks, optimizers

import keras_l0
from keras_l0 import AutoPruning, Pruning

both = pytest.mark.parametrize("make", [Pruning, AutoPruning])
pytestmark = pytest.mark.filterwarnings("error:Training ended before")


def record(model, measure=zeros):
    seen = []
    return seen, callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(measure(model)))


def test_the_default_is_gradual_and_leaves_time_to_fine_tune():
    model = mlp()
    seen, recorder = record(model)
    fit(model, Pruning(sparsity=0.8), recorder, epochs=8)
    assert 0 < seen[0] < seen[1] < seen[2] < 224
    assert seen[-2:] == [224, 224]


def test_one_cut_falls_at_the_start_of_its_epoch():
    model = mlp()
    seen, recorder = record(model)
    fit(model, Pruning(sparsity=0.5, begin_epoch=2, end_epoch=2), recorder, epochs=4)
    assert seen == [0, 0, 140, 140]


@both
def test_every_logger_sees_the_ratio(make, tmp_path, capsys):
    model, logger = mlp(), callbacks.CSVLogger(tmp_path / "log.csv")
    history = model.fit(X, Y, epochs=6, batch_size=16, callbacks=[logger, make(compression=4)])
    last = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))[-1]
    assert history.history["compression"][-1] == keras_l0.report(model).compression == 4
    assert float(last["compression"]) == 4
    assert "compression: 4.0000" in capsys.readouterr().out


@both
@pytest.mark.parametrize(("epochs", "batch_size"), [(1, 64), (1, 13), (5, 64)])
def test_a_very_short_fit_reaches_the_target(make, epochs, batch_size):
    model = mlp()
    fit(model, make(sparsity=0.8), epochs=epochs, batch_size=batch_size)
    assert zeros(model) == 224


@both
@pytest.mark.parametrize("epochs", [1, 4])
def test_a_data_set_of_unknown_length(make, epochs):
    data = tf.data.Dataset.from_tensor_slices((X, Y)).filter(lambda x, y: True).batch(16)
    model = mlp()
    model.fit(data, epochs=epochs, verbose=0, shuffle=False, callbacks=[make(sparsity=0.8)])
    assert zeros(model) == 224


SETUPS = {
    "mixed_float16": lambda: keras.config.set_dtype_policy("mixed_float16") or mlp(),
    "mixed_bfloat16": lambda: keras.config.set_dtype_policy("mixed_bfloat16") or mlp(),
    "float64": lambda: keras.config.set_dtype_policy("float64") or mlp(),
    "jit": lambda: mlp(jit_compile=True),
    "eager": lambda: mlp(run_eagerly=True),
    "steps_per_execution": lambda: mlp(steps_per_execution=3),
    "accumulation": lambda: mlp(optimizers.AdamW(gradient_accumulation_steps=3)),
    "ema": lambda: mlp(optimizers.Adam(use_ema=True)),
}


@both
@pytest.mark.parametrize("setup", SETUPS)
def test_training_setups_end_with_exact_zeros(make, setup):
    model = SETUPS[setup]()
    keras_l0.regularize(model, keras_l0.L0L2(1e-4, 1e-4))
    history = fit(model, make(sparsity=0.8))
    assert np.isfinite(history.history["loss"]).all()
    assert zeros(model) == 224


def test_ema_keeps_zeros_with_no_callback_and_through_an_outer_model():
    inner = mlp()
    keras_l0.prune(inner, sparsity=0.5)
    outer = keras.Sequential([keras.Input((10,)), inner])
    outer.compile(optimizers.Adam(use_ema=True), "mse")
    fit(outer, callbacks.SwapEMAWeights(swap_on_epoch=True))
    assert zeros(inner) == 140


@both
def test_moving_masks_and_strengths_does_not_retrace(make):
    plain, model = mlp(), mlp(regularizer=keras_l0.L0L2())
    expected, spy = spy_on(plain), spy_on(model)
    fit(plain)
    fit(model, make(compression=5), epochs=6)
    assert spy.calls == expected.calls


@pytest.mark.parametrize("frequency", [3, "epoch"])
@pytest.mark.parametrize("order", [1, -1])
def test_every_checkpoint_holds_its_masks(tmp_path, frequency, order):
    model, masked = mlp(), []

    class Checkpoint(callbacks.ModelCheckpoint):
        def _save_model(self, *args, **kwargs):
            super()._save_model(*args, **kwargs)
            saved = mlp()
            saved.load_weights(self.filepath)
            keep = np.concatenate([x.kernel.constraint.keep.ravel() for x in model.layers])
            np.testing.assert_array_equal(flat(saved) != 0, keep)
            masked.append((~keep).sum())

    checkpoint = Checkpoint(tmp_path / "m.keras", save_freq=frequency)
    fit(model, *[checkpoint, Pruning(sparsity=0.8)][::order])
    assert masked[-1] == 224


@pytest.mark.parametrize("same_model", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_resumed_run_follows_the_unbroken_one(tmp_path, order, same_model):
    def run(model, *more):
        seen, recorder = record(model)
        pair = [callbacks.BackupAndRestore(tmp_path / "backup"), Pruning(sparsity=0.9)]
        fit(model, *pair[::order], recorder, *more, epochs=8, shuffle=False)
        return seen

    unbroken, model = run(mlp()), mlp()
    with pytest.raises(Killed):
        run(model, kill_at(2))
    assert run(model if same_model else mlp()) == unbroken[2:]


@both
def test_a_first_run_with_initial_epoch_is_still_gradual(make):
    model = mlp()
    seen, recorder = record(model)
    fit(model, make(sparsity=0.9), recorder, initial_epoch=40, epochs=48)
    assert seen[0] < 200 and seen[-1] == 252


@both
def test_a_second_fit_keeps_the_zeros(make):
    model, callback = mlp(), make(sparsity=0.8)
    fit(model, callback)
    before = flat(model)
    fit(model)
    fit(model, callback)
    np.testing.assert_array_equal(flat(model) == 0, before == 0)
    assert (flat(model) != before).sum() > 40


@both
@pytest.mark.parametrize("order", [1, -1])
def test_a_run_that_is_stopped_warns_with_the_real_ratio(make, order):
    model = mlp(optimizers.SGD(0.05))
    stop = callbacks.LambdaCallback(on_epoch_end=lambda *_: setattr(model, "stop_training", True))
    with pytest.warns(UserWarning, match="Training ended before") as caught:
        fit(model, *[stop, make(compression=5)][::order], epochs=8)
    ratio = keras_l0.report(model).compression
    assert ratio < 5 and f"{ratio:.2f}x" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("callback", "message"),
    [
        (Pruning(sparsity=0.5, begin_epoch=3), "past the last epoch"),
        (Pruning(compression=500), "the highest is"),
        (AutoPruning(compression=500), "the highest is"),
        (Pruning(schedule=lambda step: 50), "must give a sparsity"),
    ],
)
def test_bad_plans_fail_before_training(callback, message):
    model = mlp()
    before = model.get_weights()
    with pytest.raises(ValueError, match=message):
        fit(model, callback)
    assert_weights_equal(model, before)


def test_a_plain_function_is_a_schedule():
    model = mlp()
    seen, recorder = record(model)
    fit(model, Pruning(schedule=lambda step: 0.25 * (step // 4)), recorder)
    assert seen == [0, 70, 140]


@pytest.mark.parametrize("keep_l0", [False, True])
def test_the_l0_term_is_off_while_fine_tuning_unless_kept(keep_l0):
    model = mlp(optimizers.SGD(0.0), regularizer=keras_l0.L0(1.0, 100.0))
    cut = Pruning(sparsity=0.5, begin_epoch=1, end_epoch=1, keep_l0=keep_l0)
    before, after = fit(model, cut, epochs=2).history["loss"]
    assert before > 250 and after == pytest.approx(140 * keep_l0, abs=2)
    assert fit(model, epochs=1).history["loss"][0] == pytest.approx(140, abs=2)


def test_a_gradient_tape_loop_follows_a_pruner():
    model, optimizer = mlp(), optimizers.Adam(use_ema=True)
    pruner = keras_l0.Pruner(model, sparsity=0.8, begin_step=2, end_step=8)

    @tf.function
    def train():
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean((model(X) - Y) ** 2)
        optimizer.apply(tape.gradient(loss, model.trainable_weights), model.trainable_weights)

    seen = []
    for step in range(12):
        pruner.update(step)
        train()
        seen.append(zeros(model))
    optimizer.finalize_variable_values(model.trainable_weights)
    assert seen[:3] == [0, 0, 0] and 0 < seen[3] < seen[5] < 224 == seen[8] == zeros(model)
    with pytest.raises(RuntimeError, match=r"outside `tf\.function`"):
        tf.function(pruner.update)(3)
