"""`compress` says how it went, and never loses a model in silence."""

import keras
import numpy as np
import pytest
from helpers import assert_weights_equal
from keras import layers

import keras_l0
from keras_l0 import Budget

X = np.random.default_rng(0).normal(size=(768, 12)).astype("float32")
Y = np.argmax(X[:, :4] + X[:, 4:8] * X[:, 8:], axis=1)


def classifier(*stack, epochs=8):
    stack = stack or [layers.Dense(48, "relu")]
    model = keras.Sequential([keras.Input((12,)), *stack, layers.Dense(4, "softmax")])
    model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy", metrics=["acc"])
    model.fit(X, Y, epochs=epochs, verbose=0)
    return model


@pytest.mark.filterwarnings("error:The result")
def test_it_ends_with_the_metric_before_and_after(capsys):
    model, held = classifier(), (X[:200], Y[:200])
    small = keras_l0.compress(model, X, Y, compression=2, epochs=3, validation_data=held, verbose=2)
    before, after = (x.evaluate(*held, verbose=0)[1] for x in (model, small))
    last = capsys.readouterr().out.splitlines()[-1]
    assert last == f"acc on 200 validation examples: {before:.4g} before, {after:.4g} after"
    assert small.history.outcome.after["acc"] == pytest.approx(after)


@pytest.mark.filterwarnings("ignore:At ")
def test_a_ruined_result_gets_a_warning():
    with pytest.warns(UserWarning, match="ruined: acc on 768 training examples: 0.[89]"):
        keras_l0.compress(classifier(), X, Y, compression=100, epochs=1, verbose=0)


@pytest.mark.filterwarnings("ignore:The result is ruined")
def test_a_last_cut_keeps_the_pattern(tmp_path):
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: setattr(stop.model, "stop_training", True)
    )
    options = {"pattern": "1x4", "epochs": 9, "callbacks": [stop], "verbose": 0}
    with pytest.warns(UserWarning, match="Training ended before"):
        small = keras_l0.compress(classifier(), X, Y, budget=Budget(bytes=2_600), **options)
    assert keras_l0.export_tflite(small, tmp_path / "model.tflite").bytes <= 2_600
    for layer in small.layers:
        blocks = np.asarray(layer.kernel).T.reshape(layer.units, -1, 4)
        assert set(np.count_nonzero(blocks, axis=2).ravel()) == {0, 4}


def test_a_frozen_backbone_is_named_and_can_be_pruned(tmp_path):
    stack = [keras.Input((12,)), layers.Dense(64, "relu"), layers.Dense(32, "relu")]
    backbone = keras.Sequential(stack, name="backbone")
    backbone.trainable = False
    model = classifier(backbone, epochs=1)
    before, options = model.get_weights(), {"budget": Budget(bytes=6_000), "epochs": 2}
    message = r"96% of the weights are frozen, in 'backbone'.*`layers=model.layers`"
    with pytest.raises(ValueError, match=message):
        keras_l0.compress(model, X, Y, budget=Budget(bytes=900), epochs=1)
    with pytest.warns(UserWarning, match=message):
        keras_l0.compress(model, X, Y, verbose=0, **options)
    small = keras_l0.compress(model, X, Y, layers=model.layers, verbose=0, **options)
    assert keras_l0.export_tflite(small, tmp_path / "model.tflite").bytes <= 6_000
    assert not backbone.trainable and not small.non_trainable_weights
    assert_weights_equal(model, before)


def test_layers_that_are_not_chosen_keep_their_weights():
    model = classifier(layers.Dense(32, "tanh", name="kept"), layers.Dense(32, "tanh", name="cut"))
    small = keras_l0.compress(model, X, Y, compression=1.5, layers=["cut"], epochs=2, verbose=0)
    kept, cut, last = (np.mean(np.asarray(layer.kernel) == 0) for layer in small.layers)
    assert kept == last == 0 and cut > 0.5
