"""Cuts without training, on whichever back end is set."""

import keras
import numpy as np
import pytest
from helpers import X, mlp
from keras import layers, ops

import keras_l0
from keras_l0 import cli
from keras_l0.export import requirements


def test_cuts_with_samples_beat_blind_ones_and_shrink_is_exact():
    random = np.random.default_rng(0)
    x = (random.normal(size=(256, 6, 2)) @ random.normal(size=(2, 8))).astype("float32")
    stack = [layers.Conv1D(12, 3), layers.Flatten(), layers.Dense(16, "relu"), layers.Dense(3)]
    model = keras.Sequential([keras.Input((6, 8)), *stack])
    model.compile("sgd", "mse")
    wanted = ops.convert_to_numpy(model(x))

    def error(other):
        return np.std(ops.convert_to_numpy(other(x)) - wanted) / wanted.std()

    guided, blind = (keras_l0.prune_neurons(model, 0.25, samples=s) for s in (x, None))
    assert guided.layers[0].filters == 9 and error(guided) < error(blind)
    fast = keras_l0.prune_neurons(model, budget=keras_l0.Budget(flops=3000))
    assert keras_l0.report(fast).flops <= 3000

    blind = keras_l0.strip(model)
    keras_l0.prune(blind, sparsity=0.5)
    assert keras_l0.prune(model, sparsity=0.5, samples=x).sparsity == pytest.approx(0.5, 0.01)
    assert error(model) < 0.7 * error(blind)

    model.layers[-1].kernel.assign(np.eye(16, 3))
    small, wanted = keras_l0.shrink(model), ops.convert_to_numpy(model(x))
    assert small.layers[-2].units <= 3 and error(small) < 1e-4
    if keras.backend.backend() == "torch":  # It clears the gradients of these in each step.
        for copy in (small, blind, fast):
            assert set(map(id, copy.parameters())) == {id(v.value) for v in copy.variables}


@pytest.mark.skipif(not requirements.missing(), reason="TensorFlow is installed")
def test_export_says_what_it_needs(capfd):
    for attempt in (
        lambda: keras_l0.export_tflite(mlp(), "unused.tflite"),
        lambda: keras_l0.export_c(mlp(), "unused.c", samples=X),
        lambda: keras_l0.Budget(bytes=1000),
    ):
        with pytest.raises(keras_l0.ExportError, match="pip install tensorflow"):
            attempt()
    assert cli.main(["report", "unused.keras"]) == 1
    assert "pip install tensorflow" in capfd.readouterr().err
