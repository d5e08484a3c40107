"""What the user set up still holds under `compress`."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import X, Y, fit, mlp
from keras import callbacks, layers, ops

import keras_l0
from keras_l0.model import compiling
from keras_l0.training import max_drop as search

WIDE = np.random.default_rng(2).normal(size=(640, 12)).astype("float32")
TARGET = np.abs(WIDE[:, :1]) - WIDE[:, 1:2]
LONG = {"compression": 20, "epochs": 8, "verbose": 0}


def regressor(*middle, optimizer=None, cls=keras.Sequential, **options):
    stack = [layers.Dense(64, name="hidden"), *middle, layers.ReLU(), layers.Dense(1, name="out")]
    model = cls([keras.Input((12,)), *stack])
    options.setdefault("steps_per_execution", 8)
    model.compile(optimizer or keras.optimizers.Adam(0.02), "mse", **options)
    return model


class Widths(callbacks.Callback):
    def on_train_begin(self, logs=None):
        self.seen = []

    def on_epoch_end(self, epoch, logs=None):
        self.seen.append(self.model.get_layer("hidden").units)


class Own(keras.Sequential):
    def train_step(self, data):
        return super().train_step(data) | {"own": 1.0}


def test_it_keeps_the_stream_the_constraint_the_exclusions_and_the_step():
    served, optimizer = [], keras.optimizers.AdamW(0.02)

    def stream():
        for index in range(10**5):
            served.append(index)
            yield WIDE[index % 40 :: 40], TARGET[index % 40 :: 40]

    model = regressor(optimizer=optimizer, cls=Own)
    out = model.get_layer("out")
    out.kernel.constraint = keras.constraints.MaxNorm(0.5)
    optimizer.exclude_from_weight_decay([out.kernel], ["bias"])
    specs = (tf.TensorSpec((16, 12)), tf.TensorSpec((16, 1)))
    data, widths = tf.data.Dataset.from_generator(stream, output_signature=specs), Widths()
    small = keras_l0.compress(model, data, steps_per_epoch=160, callbacks=[widths], **LONG)
    assert widths.seen[-1] == 64 > small.get_layer("hidden").units and type(widths.model) is Own
    assert max(served) >= 8 * 160 - 1 and small.history.history["own"] == [1] * 8
    assert np.linalg.norm(small.get_layer("out").kernel) <= 0.501
    for copy in (widths.model, small):
        decayed = [copy.optimizer._use_weight_decay(weight) for weight in copy.weights]
        assert decayed == [True, False, False, False]


def test_compress_replaces_no_method_of_the_model_its_optimizer_or_a_callback():
    found = set()

    class Looking(keras.Sequential):
        def train_step(self, data):
            for thing in (self, self.optimizer, widths):
                found.update(
                    name for name in vars(thing) if callable(getattr(type(thing), name, 0))
                )
            return super().train_step(data)

    model, widths = regressor(cls=Looking), Widths()
    model.fit(WIDE, TARGET, verbose=0)
    by_keras = set(found)
    keras_l0.compress(
        model, WIDE, TARGET, teacher=model, callbacks=[widths], **LONG | {"epochs": 1}
    )
    assert found == by_keras


@pytest.mark.parametrize("kind", ["arrays", "generator"])
def test_batch_normalization_has_the_statistics_of_the_final_weights(kind):
    model = regressor(layers.BatchNormalization(momentum=0.999, name="norm"))
    data = {"x": WIDE + 3, "y": TARGET}
    if kind == "generator":
        batches = ((WIDE[i % 20 :: 20] + 3, TARGET[i % 20 :: 20]) for i in range(48))
        data = {"x": batches, "steps_per_epoch": 24}
    small = keras_l0.compress(model, compression=3, epochs=2, verbose=0, **data)
    values, norm = np.asarray(small.get_layer("hidden")(WIDE + 3)), small.get_layer("norm")
    np.testing.assert_allclose(norm.moving_mean, values.mean(0), atol=0.05 * values.std(0).max())
    np.testing.assert_allclose(norm.moving_variance, values.var(0), rtol=0.15, atol=1e-4)
    assert norm.momentum == 0.999


def mean_score(y, outputs):  # Lower is better, whatever the name suggests.
    return ops.mean(ops.abs(y - outputs), -1)


def error_free(y, outputs):  # Higher is better.
    return ops.mean(ops.cast(ops.abs(y - outputs) < 0.1, "float32"), -1)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({}, False),
        ({"monitor": "val_error_free"}, False),
        ({"monitor": "error_free", "mode": "min"}, True),
    ],
)
def test_the_direction_is_given_or_measured(options, passes, monkeypatch, capsys, recwarn):
    monkeypatch.setattr(search, "next_ratio", lambda trials, highest: None if trials else 150)
    model, rates = regressor(metrics=[mean_score, error_free]), []
    halve = callbacks.LearningRateScheduler(lambda _, rate: rates.append(rate) or rate / 2)
    data = {"x": WIDE, "y": TARGET, "validation_split": 0.2, "batch_size": 8, "verbose": 0}
    model.fit(epochs=8, **data)
    small = keras_l0.compress(model, max_drop=0.02, epochs=3, callbacks=[halve], **data | options)
    assert [trial.passed for trial in small.history.trials] == [passes]
    assert rates == pytest.approx([0.02, 0.01, 0.005] * 2)
    assert float(small.optimizer.learning_rate) == pytest.approx(0.02)
    assert capsys.readouterr().out == ""


def test_a_metric_that_does_not_follow_the_loss_needs_a_mode():
    model = mlp(metrics=[lambda y, outputs: ops.mean(y, -1)])
    with pytest.raises(ValueError, match="mode='max'"):
        keras_l0.compress(model, X, Y, max_drop=0.1, epochs=1, validation_split=0.5, verbose=0)


@pytest.mark.parametrize("order", [1, -1])
def test_two_callbacks_share_one_step(order):
    model = mlp(keras.optimizers.Adam(0.01))
    both = [
        keras_l0.AutoPruning(sparsity=0.8, layers="hidden"),
        keras_l0.Pruning(sparsity=0.5, layers="out"),
    ]
    history = fit(model, *both[::order], epochs=6).history
    assert [layer.nonzero for layer in keras_l0.report(model).layers] == [40, 40]
    assert max(history["l0"]) > 0


def test_a_constant_schedule_turns_the_boost_off_too():
    def trained(rate, *more):
        keras.utils.set_random_seed(0)
        model = mlp(keras.optimizers.Adam(rate))
        fit(model, keras_l0.AutoPruning(sparsity=0.9), *more, shuffle=False)
        return model.get_weights()[0]

    constant = keras.optimizers.schedules.PolynomialDecay(0.01, 1, 0.01)
    scheduled = trained(0.01, callbacks.LearningRateScheduler(lambda _: 0.01))
    np.testing.assert_allclose(scheduled, trained(constant), atol=1e-6)


def test_an_optimizer_is_copied_with_what_its_config_lacks():
    class Slow(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 0.25

    class Mine(keras.optimizers.SGD):
        def __init__(self, pace):
            super().__init__(Slow(), momentum=0.5)
            self.pace = pace

    old = keras.optimizers.LossScaleOptimizer(Mine(3), initial_scale=8.0)
    new = compiling.fresh_optimizer(old, [])
    inner = new.inner_optimizer
    assert inner is not old.inner_optimizer
    assert (new.initial_scale, inner.pace, inner.momentum, inner.learning_rate) == (8, 3, 0.5, 0.25)


def test_a_metric_is_copied_with_its_arguments_and_state_of_its_own():
    class Near(keras.Metric):
        def __init__(self, margin=1.0):
            super().__init__(name="near")
            self.margin, self.parts = margin, [keras.metrics.Mean()]

        def update_state(self, y, outputs, sample_weight=None):
            self.parts[0].update_state(ops.cast(ops.abs(y - outputs) < self.margin, "float32"))

        def result(self):
            return self.parts[0].result()

    model = mlp(metrics=[near := Near(0.3)])
    found = keras_l0.strip(model).evaluate(X, Y, verbose=0)[1]
    assert found == pytest.approx(np.mean(np.abs(model(X) - Y) < 0.3)) and near.result() == 0
