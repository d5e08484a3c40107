import keras
import numpy as np
import pytest
from helpers import X
from keras import layers

import keras_l0
from keras_l0.training import dropout

LABELS = (X[:, 0] > 0).astype(int)


def classifier(*middle, activation="relu", loss="sparse_categorical_crossentropy"):
    stack = [layers.Dense(200, activation), *middle, layers.Dense(2, "softmax")]
    model = keras.Sequential([keras.Input((10,)), *stack])
    model.compile("adam", loss)
    return model


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_it_drops_its_share_keeps_the_mean_and_moves_with_the_batch(dtype):
    ones = keras.ops.ones((200, 200), dtype)
    first, second = (np.array(dropout.dropping_relu(x), float) for x in (ones, 1.01 * ones))
    assert np.mean(first == 0) == pytest.approx(dropout.RATE, abs=0.005)
    assert first.mean() == pytest.approx(1, abs=0.005)
    assert np.mean((first == 0) & (second == 0)) < dropout.RATE / 10
    assert not np.any(dropout.dropping_relu(-ones))


def test_only_a_classifier_without_noise_of_its_own_gets_it():
    model = classifier()
    assert dropout.suited(model, model.layers) == model.layers[:1]
    assert not dropout.suited(model, model.layers[1:])
    for other in (
        classifier(layers.Dropout(0.0)),
        classifier(layers.BatchNormalization()),
        classifier(activation="tanh"),
        classifier(loss="mse"),
    ):
        assert not dropout.suited(other, other.layers)


def test_it_acts_in_training_steps_alone():
    model, losses = classifier(), []
    model.optimizer.learning_rate = 0.0
    config, before = model.get_config(), model.evaluate(X, LABELS, verbose=0)
    record = keras.callbacks.LambdaCallback(on_epoch_end=lambda _, logs: losses.append(logs))
    callbacks = [keras_l0.AutoPruning(sparsity=0), record]
    model.fit(X, LABELS, 64, 30, 0, callbacks, validation_data=(X, LABELS))
    assert losses[0]["val_loss"] == pytest.approx(before, rel=1e-6) != losses[0]["loss"]
    assert model.get_config() == config


@pytest.mark.parametrize("taught", [False, True])
def test_a_teacher_takes_its_place(taught, monkeypatch):
    calls, original = [], dropout.dropping_relu
    monkeypatch.setattr(dropout, "dropping_relu", lambda x: calls.append(x) or original(x))
    teacher = classifier() if taught else None
    keras_l0.compress(classifier(), X, LABELS, compression=2, epochs=1, teacher=teacher, verbose=0)
    assert bool(calls) != taught
