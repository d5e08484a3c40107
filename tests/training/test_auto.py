import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import (
    Killed,
    X,
    Y,
    assert_weights_equal,
    fit,
    flat,
    kill_at,
    mlp,
    reloaded,
    subclassed,
    zeros,
)
from keras import layers, ops

import keras_l0
from keras_l0.training import distillation, logits
from keras_l0.training import max_drop as search
from keras_l0.training.trainer import Additions, Trainer

RANDOM = np.random.default_rng(1)
WIDE = RANDOM.normal(size=(2048, 30)).astype("float32")
TARGET = np.abs(WIDE[:, :1]) + WIDE[:, 1:2]
"""Three units are enough for it. A linear fit leaves 27% of its variance unexplained."""


def regressor(optimizer=None, *middle, **compile_args):
    stack = [layers.Dense(64), *middle, layers.ReLU(), layers.Dense(1)]
    model = keras.Sequential([keras.Input((30,)), *stack])
    model.compile(optimizer or keras.optimizers.Adam(5e-3), "mse", **compile_args)
    return model


def unexplained(model, x=WIDE, y=TARGET):
    return float(np.square(model(x) - y).mean() / y.var())


@pytest.mark.parametrize("setup", ["plain", "small loss", "large inputs", "sgd", "normalized"])
def test_it_finds_the_few_weights_that_matter(setup):
    model = regressor(
        keras.optimizers.SGD(0.01, 0.9) if setup == "sgd" else None,
        *[layers.BatchNormalization(momentum=0.9)] * (setup == "normalized"),
        loss_weights=1e-3 if setup == "small loss" else 1.0,
        steps_per_execution=4,
    )
    x = WIDE * (30 if setup == "large inputs" else 1)
    callback = keras_l0.AutoPruning(compression=40)
    history = model.fit(x, TARGET, 32, 16, verbose=0, callbacks=[callback]).history
    assert 40 <= keras_l0.report(model).compression == history["compression"][-1] < 45
    assert unexplained(model, x) < 0.05
    assert max(history["l0"]) > 0 == history["l0"][-1]


def test_the_users_settings_are_left_as_they_were():
    own = keras.regularizers.L2(1e-3)
    model = mlp(keras.optimizers.Adam(0.01), own)
    config, optimizer = model.get_config(), model.optimizer
    fit(model, keras_l0.AutoPruning(sparsity=0.5))
    assert model.get_config() == config and model.layers[0].kernel.regularizer is own
    assert model.optimizer is optimizer and float(optimizer.learning_rate) == np.float32(0.01)
    before = flat(model)
    fit(model, epochs=1)
    assert zeros(model) == 140 and np.abs(flat(model) - before).max() > 0.01


@pytest.mark.parametrize("schedule", [None, "optimizer", "callback"])
def test_the_rate_anneals_only_without_a_schedule_of_the_users(schedule):
    rate = keras.optimizers.schedules.PolynomialDecay(0.1, 1, 0.1)
    model, biases = mlp(keras.optimizers.SGD(rate if schedule == "optimizer" else 0.1)), []
    model.compile(model.optimizer, lambda y, outputs: outputs[:, 0] + 100)  # A bias's slope is 1.
    record = lambda *_, **__: biases.append(float(model.layers[1].bias[0]))  # noqa: E731
    callbacks = [keras.callbacks.LearningRateScheduler(lambda _: 0.1)] * (schedule == "callback")
    watch = keras.callbacks.LambdaCallback(on_train_batch_end=record)
    fit(model, keras_l0.AutoPruning(sparsity=0.1), *callbacks, watch, epochs=5)
    assert biases[1] - biases[2] == pytest.approx(0.1, rel=1e-3)
    assert (biases[-2] - biases[-1] < 0.01) == (schedule is None)


def test_an_interrupted_fit_leaves_no_penalty_and_resumes(tmp_path):
    def run(model, *more):
        backup = keras.callbacks.BackupAndRestore(str(tmp_path))
        callbacks = [keras_l0.AutoPruning(compression=40), backup, *more]
        return model.fit(WIDE, TARGET, 32, 16, verbose=0, callbacks=callbacks)

    with pytest.raises(Killed):
        run(killed := regressor(steps_per_execution=4), kill_at(6))
    assert not killed.losses
    history = run(model := regressor(steps_per_execution=4))
    assert history.epoch[0] == 6 and history.history["compression"][0] > 5
    assert keras_l0.report(model).compression >= 40 and unexplained(model) < 0.05


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return X[index::4], Y[index::4]


@pytest.mark.parametrize("kind", ["arrays", "dataset", "pydataset"])
def test_compress_returns_a_small_model_and_leaves_its_input(kind, capsys, tmp_path):
    data = {
        "arrays": (X, Y),
        "dataset": (tf.data.Dataset.from_tensor_slices((X, Y)).batch(16).filter(lambda *_: True),),
        "pydataset": (Batches(),),
    }[kind]
    model = mlp(regularizer=keras_l0.L0L2(), metrics=["mae"])
    before = model.get_weights()
    small = keras_l0.compress(model, *data, compression=10, epochs=3, validation_data=(X, Y))
    assert_weights_equal(model, before)
    assert int(model.optimizer.iterations) == 0
    assert keras_l0.report(small, baseline=model).compression >= 10
    assert small.count_params() < model.count_params() and not small.losses
    error = small.evaluate(X, Y, verbose=0)[1]
    assert error == pytest.approx(small.history.history["val_mae"][-1], rel=1e-4)
    assert kind == "dataset" or "training steps are few" in capsys.readouterr().out
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Skipping variable loading")
        reloaded(small, tmp_path)


def test_compress_shows_callbacks_one_fit_and_shrinks_after_it():
    events, sizes = [], []
    watch = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: events.append("begin"),
        on_epoch_end=lambda epoch, _: (
            events.append(epoch),
            sizes.append(watch.model.count_params()),
        ),
        on_train_end=lambda _: events.append("end"),
    )
    model = regressor(steps_per_execution=4)
    small = keras_l0.compress(
        model, WIDE, TARGET, compression=40, epochs=24, batch_size=16, callbacks=[watch], verbose=0
    )
    assert events == ["begin", *range(24), "end"] and small.history.epoch == list(range(24))
    assert sizes[-1] == model.count_params() > 2 * small.count_params()
    assert int(watch.model.optimizer.iterations) == 24 * 128
    assert keras_l0.report(small, baseline=model).compression >= 40 and unexplained(small) < 0.05


def test_compress_says_that_a_subclass_keeps_its_shapes():
    with pytest.warns(UserWarning, match="keeps its shapes"):
        small = keras_l0.compress(subclassed(), X, Y, compression=4, epochs=1, verbose=0)
    assert keras_l0.report(small).compression >= 4


def distilling_loss(model, teacher):
    return Trainer(model, Additions(teacher=teacher)).model.compute_loss


def decaying_loss(model):
    return Trainer(model, Additions(decays_logits=True)).model.compute_loss


def head(activation, loss, units=3):
    model = keras.Sequential([keras.Input((10,)), layers.Dense(units, activation)])
    model.compile(keras.optimizers.Adam(0.05), loss)
    return model


LABELS = np.zeros((64, 1), "int32")
HEADS = {
    "logits": (None, keras.losses.SparseCategoricalCrossentropy(True), 3),
    "softmax": ("softmax", "sparse_categorical_crossentropy", 3),
    "sigmoid": ("sigmoid", "binary_crossentropy", 1),
    "regression": (None, "mse", 1),
}


@pytest.mark.parametrize("kind", HEADS)
def test_the_distilling_loss_matches_its_formula(kind):
    model, teacher = head(*HEADS[kind]), head(*HEADS[kind])
    ours, theirs = (X @ m.get_weights()[0] for m in (model, teacher))
    distance, heat = np.square(ours - theirs).mean(), distillation.TEMPERATURE
    if kind != "regression":
        pad = [(0, 0), (kind == "sigmoid", 0)]
        q, p = (ops.softmax(np.pad(z, np.array(pad, int)) / heat).numpy() for z in (ours, theirs))
        distance = heat**2 * (p * np.log(p / q)).sum(1).mean()
    plain, share = float(model.compute_loss(X, LABELS, model(X))), distillation.TEACHER_WEIGHT
    loss = distilling_loss(model, teacher)
    assert float(loss(X, LABELS, model(X))) == pytest.approx(
        (1 - share) * plain + share * distance, rel=1e-4
    )


def on_labels(y, probabilities):
    return keras.losses.sparse_categorical_crossentropy(y, probabilities)


def my_crossentropy(y, probabilities):
    return keras.losses.binary_crossentropy(y, probabilities)


STEPS = np.ones((64, 2), "int32")
SPARSE = keras.losses.SparseCategoricalCrossentropy


def sequence(activation, loss, units, mask=False):
    stack = [layers.Embedding(3, 4, mask_zero=mask), layers.Dense(units, activation)]
    model = keras.Sequential([keras.Input((2,), dtype="int32"), *stack])
    model.compile("adam", loss)
    return model


@pytest.mark.parametrize(
    ("activation", "loss", "units", "weights"),
    [
        ("softmax", SPARSE(), 3, None),
        ("softmax", SPARSE(reduction="mean_with_sample_weight"), 3, np.full((64, 2), 3.0)),
        ("sigmoid", "binary_crossentropy", 1, np.ones(64)),
        ("softmax", on_labels, 3, None),
        (None, "mse", 1, None),
    ],
)
def test_distilling_from_oneself_halves_any_kind_of_loss(activation, loss, units, weights):
    model, other = (sequence(activation, loss, units) for _ in range(2))
    batch = (STEPS, STEPS, model(STEPS), weights)
    plain = float(model.compute_loss(*batch))
    assert float(decaying_loss(model)(*batch)) == plain
    same, different = (distilling_loss(model, t)(*batch) for t in (model, other))
    assert float(same) == pytest.approx(plain / 2) and different > same


def test_a_custom_loss_is_not_judged_by_its_name():
    model, teacher = (head("sigmoid", my_crossentropy, 1) for _ in range(2))
    expected = (
        np.mean(my_crossentropy(LABELS, model(X)) + my_crossentropy(teacher(X), model(X))) / 2
    )
    found = distilling_loss(model, teacher)(X, LABELS, model(X))
    assert float(found) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("mask", [True, False])
def test_masked_and_ignored_positions_are_not_taught(mask):
    model, teacher = (sequence("softmax", SPARSE(ignore_class=9), 3, mask) for _ in range(2))
    loss = distilling_loss(model, teacher)
    x, y = (STEPS * [1, 0], STEPS) if mask else (STEPS * [1, 2], STEPS * [1, 9])
    assert float(loss(x, y, model(x))) == pytest.approx(float(loss(STEPS, STEPS, model(STEPS))))


def test_an_unreduced_loss_is_refused():
    with pytest.raises(ValueError, match="reduction=None"):
        fit(head(None, keras.losses.MeanSquaredError(None), 4), keras_l0.AutoPruning(sparsity=0.5))


def test_a_trial_that_was_stopped_short_does_not_pass(monkeypatch):
    monkeypatch.setattr(search, "MOST_TRIALS", 1)
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: setattr(stop.model, "stop_training", True)
    )
    with pytest.warns(UserWarning):
        small = keras_l0.compress(
            mlp(), X, Y, max_drop=99, epochs=20, validation_split=0.5, callbacks=[stop]
        )
    assert [trial.passed for trial in small.history.trials] == [False]


def test_a_teacher_of_probabilities_teaches_a_model_of_logits():
    model, teacher = head(*HEADS["logits"]), head(*HEADS["softmax"])
    teacher.add(layers.Lambda(lambda p: p * 1))  # Hides the logits behind the softmax.
    options = {"compression": 1.1, "epochs": 4, "batch_size": 4, "verbose": 0}
    labels = teacher(X).numpy().argmax(1)
    taught, alone = (
        keras_l0.compress(model, X, labels, teacher=t, **options) for t in (teacher, None)
    )
    gaps = [np.abs(ops.softmax(small(X)) - teacher(X)).mean() for small in (taught, alone)]
    assert gaps[0] < 0.7 * gaps[1]


def test_logit_decay_adds_a_gradient_and_no_value():
    model = head(*HEADS["logits"])
    z = tf.constant([[3.0, 0.0, -6.0]])
    with tf.GradientTape() as tape:
        tape.watch(z)
        extra = decaying_loss(model)(y=LABELS[:1], y_pred=z) - model.compute_loss(
            y=LABELS[:1], y_pred=z
        )
    assert float(extra) == 0
    np.testing.assert_allclose(
        tape.gradient(extra, z), logits.LOGIT_DECAY * 2 * (z + 1) / 3, atol=1e-6
    )
    assert float(logits.spread(tf.constant([1.0, 1.0, -np.inf]))) == 0


@pytest.mark.parametrize("as_dict", [False, True])
def test_several_outputs_with_sample_weights_and_a_teacher(as_dict):
    def build():
        x = layers.Dense(16, "relu")(inputs := keras.Input((10,)))
        outputs = {
            "value": layers.Dense(4, name="value")(x),
            "kind": layers.Dense(3, "softmax", name="kind")(x),
        }
        model = keras.Model(inputs, outputs if as_dict else list(outputs.values()))
        model.compile("adam", {"kind": "sparse_categorical_crossentropy", "value": "mse"})
        return model

    y, emphasis = {"kind": LABELS, "value": Y}, {"kind": np.ones(64), "value": np.arange(64.0)}
    emphasis = emphasis if as_dict else [emphasis["value"], emphasis["kind"]]
    y = y if as_dict else [Y, LABELS]
    options = {"compression": 3, "epochs": 2, "teacher": build(), "verbose": 0}
    small = keras_l0.compress(model := build(), X, y, sample_weight=emphasis, **options)
    assert keras_l0.report(small, baseline=model).compression >= 3
    assert np.isfinite(small.history.history["loss"]).all()
    loss = small.evaluate(X, y, sample_weight=emphasis, verbose=0, return_dict=True)["loss"]
    assert small.history.outcome.after["loss"] == pytest.approx(loss, rel=1e-4)


def test_max_drop_returns_the_best_ratio_within_the_limit(capsys, monkeypatch):
    monkeypatch.setattr(search, "MOST_TRIALS", 4)
    model = regressor(keras.optimizers.Adam(0.02), metrics=["mae"], steps_per_execution=4)
    small = keras_l0.compress(
        model, WIDE, TARGET, max_drop=0.1, epochs=4, validation_split=0.25, verbose=2
    )
    printed = [x for x in capsys.readouterr().out.splitlines() if ": validation " in x]
    trials = small.history.trials
    assert len(printed) == 1 + len(trials) and not all(trial.passed for trial in trials)
    error = small.evaluate(WIDE[1536:], TARGET[1536:], verbose=0)[1]
    assert error <= float(printed[0].split()[-1]) + 0.1
    best = max(trial.compression for trial in trials if trial.passed)
    assert keras_l0.report(small, baseline=model).compression >= best >= 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"compression": 1000}, "cannot be reached"),
        ({"compression": 2, "epochs": 0}, "`epochs`"),
        ({"max_drop": 0.1}, "validation"),
        ({"max_drop": -1, "validation_split": 0.5}, "at least 0"),
        ({"compression": 2, "teacher": "big.keras"}, "`teacher` must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        keras_l0.compress(mlp(), X, Y, **{"epochs": 1} | options)
