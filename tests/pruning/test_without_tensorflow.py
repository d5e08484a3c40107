"""Cuts without training need no TensorFlow on another back end."""

import importlib.util

import pytest
from helpers import run_code


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_cuts_work_and_export_says_what_it_needs(backend):
    if not importlib.util.find_spec(backend):
        pytest.skip(f"{backend} is not installed")
    run_code(
        """
        import sys
        sys.modules.update(tensorflow=None, ai_edge_litert=None, flatbuffers=None)
        import keras, numpy as np, pytest, keras_l0
        from keras import layers

        keras.utils.set_random_seed(0)
        random = np.random.default_rng(0)
        x = (random.normal(size=(256, 6, 2)) @ random.normal(size=(2, 8))).astype("float32")
        stack = [layers.Conv1D(12, 3), layers.Flatten(), layers.Dense(16, "relu"), layers.Dense(3)]
        model = keras.Sequential([keras.Input((6, 8)), *stack])
        model.compile("sgd", "mse")
        wanted = keras.ops.convert_to_numpy(model(x))

        def error(other):
            return np.std(keras.ops.convert_to_numpy(other(x)) - wanted) / wanted.std()

        guided, blind = (keras_l0.prune_neurons(model, 0.25, samples=s) for s in (x, None))
        assert guided.layers[0].filters == 9 and error(guided) < error(blind)
        fast = keras_l0.prune_neurons(model, budget=keras_l0.Budget(flops=3000))
        assert keras_l0.report(fast).flops <= 3000

        blind = keras_l0.strip(model)
        keras_l0.prune(blind, sparsity=0.5)
        assert keras_l0.prune(model, sparsity=0.5, samples=x).sparsity == pytest.approx(0.5, 0.01)
        assert error(model) < 0.7 * error(blind)

        model.layers[-1].kernel.assign(np.eye(16, 3))
        small, wanted = keras_l0.shrink(model), keras.ops.convert_to_numpy(model(x))
        assert small.layers[-2].units <= 3 and error(small) < 1e-4
        if keras.backend.backend() == "torch":  # It clears the gradients of these in each step.
            for copy in (small, blind, fast):
                assert set(map(id, copy.parameters())) == {id(v.value) for v in copy.variables}

        for attempt in (
            lambda: keras_l0.export_tflite(small, "unused.tflite"),
            lambda: keras_l0.export_c(small, "unused.c", samples=x),
            lambda: keras_l0.Budget(bytes=1000),
        ):
            with pytest.raises(keras_l0.ExportError, match="pip install tensorflow"):
                attempt()
        """,
        KERAS_BACKEND=backend,
    )
