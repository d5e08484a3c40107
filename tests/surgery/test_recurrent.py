"""Recurrent layers lose units, and the rest compute what they did."""

import keras
import numpy as np
import pytest
from helpers import assert_close
from keras import layers

import keras_l0

X = np.random.default_rng(0).normal(size=(4, 5, 3)).astype("float32")


def handing_over(x):
    _, *state = layers.LSTM(6, return_state=True)(x)
    return layers.LSTM(6)(x, initial_state=state)


def both_ways(x):
    output, *states = layers.Bidirectional(layers.GRU(6, return_state=True), "sum")(x)
    return layers.Concatenate()([output, *states])


def autoencoder(x):
    x = layers.GRU(6, return_sequences=True)(layers.RepeatVector(5)(layers.GRU(6)(x)))
    return layers.TimeDistributed(layers.Dense(6, "relu"))(x)


BODIES = {
    "lstm": lambda x: layers.LSTM(6, dropout=0.1)(layers.Dense(6)(x)),
    "masked gru": lambda x: layers.GRU(6)(layers.Masking()(x)),
    "stateful": lambda x: layers.GRU(6, reset_after=False, stateful=True)(x),
    "cells": lambda x: layers.RNN([layers.LSTMCell(6), layers.SimpleRNNCell(6)])(x),
    "bidirectional": lambda x: layers.Bidirectional(layers.LSTM(6, use_bias=False))(x),
    "both ways": both_ways,
    "handing over": handing_over,
    "autoencoder": autoencoder,
}


def build(name):
    x = keras.Input((5, 3), 4)
    return keras.Model(x, layers.Dense(2)(BODIES[name](x)))


def widths(model):
    return {x.shape[0] for x in model.weights if x.name == "recurrent_kernel"}


@pytest.mark.parametrize("name", BODIES)
def test_units_that_nothing_reads_go(name, tmp_path):
    model = build(name)
    for weight in model.weights:
        values = np.random.normal(size=weight.shape) / 2
        if "kernel" in weight.name and len(values) > 3:
            values[np.isin(np.arange(len(values)) % 6, (1, 4))] = 0
        weight.assign(values)
    model(X)  # A stateful layer now has a state, which has to shrink too.
    small = keras_l0.shrink(model)
    assert widths(small) == {4}
    assert_close(small(X), model(X))
    small.save(tmp_path / "m.keras")
    assert widths(keras.saving.load_model(tmp_path / "m.keras")) == {4}


def test_a_fraction_a_multiple_and_a_budget():
    model = build("lstm")
    assert widths(keras_l0.prune_neurons(model, 0.5)) == {3}
    assert widths(keras_l0.prune_neurons(model, 0.5, multiple_of=4)) == {4}
    most = keras_l0.report(model).flops // 2
    small = keras_l0.prune_neurons(model, budget=keras_l0.Budget(flops=most))
    assert 0.7 * most < keras_l0.report(small).flops <= most
    assert [(x.units, x.kept) for x in keras_l0.surgery.explain(model).layers][1:] == [
        (6, 6),
        (2, 2),
    ]


def test_samples_make_up_for_lost_units():
    model = keras.Sequential([keras.Input((5, 3)), layers.LSTM(16), layers.Dense(2)])
    x = np.random.normal(size=(128, 5, 3)).astype("float32")
    results = [keras_l0.prune_neurons(model, 0.5, samples=given) for given in (x, None)]
    ours, by_norm = (np.std(small(x) - model(x)) for small in results)
    assert widths(results[0]) == {8} and ours < 0.5 * by_norm


def test_a_cell_that_mixes_its_units_keeps_them():
    model = keras.Sequential([keras.Input((5, 3)), layers.GRU(6, "softmax"), layers.Dense(2)])
    with pytest.raises(ValueError, match="No unit can be removed"):
        keras_l0.prune_neurons(model, 0.5)
