"""Fails by name when a Keras release changes a private attribute that `internals` relies on."""

import keras
import numpy as np
from helpers import X, Y, fit, flat, mlp, subclassed

from keras_l0.model import internals


def test_layers_and_graphs():
    model = mlp()
    assert [layer.name for layer in internals.walk(model)[-2:]] == ["hidden", "out"]
    assert internals.is_graph(model) and not internals.is_graph(subclassed())
    result = internals.run_graph(model, [X], lambda op, args, kwargs, _: op(*args, **kwargs))
    np.testing.assert_array_equal(result, model(X))
    assert internals.input_structure(subclassed()).shape == (None, 10)
    assert isinstance(internals.input_layer(model.inputs[0]), keras.layers.InputLayer)
    assert internals.lambda_arguments(keras.layers.Lambda(abs, (3,)))["output_shape"] == (3,)


def test_a_constraint_finds_its_optimizer_and_average():
    model, found = mlp(keras.optimizers.SGD(use_ema=True)), []
    kernel = model.layers[0].kernel

    class Watching(keras.constraints.Constraint):
        def __call__(self, w):
            found.append(internals.applying_optimizer())
            return w

    kernel.constraint = Watching()
    fit(model, epochs=1)
    assert found[0] is model.optimizer
    np.testing.assert_array_equal(internals.moving_average(model.optimizer, kernel), kernel)


def test_the_rate_can_be_scaled():
    model = mlp()
    before = flat(model)
    internals.given_rate(model.optimizer).assign(0)
    model.fit(X, Y, verbose=0)
    np.testing.assert_array_equal(flat(model), before)
    assert int(model.optimizer.iterations) == 2
    assert not internals.has_rate_schedule(model.optimizer)
    assert internals.has_rate_schedule(
        keras.optimizers.SGD(keras.optimizers.schedules.CosineDecay(1.0, 9))
    )


def test_a_checkpoint_tells_whether_it_was_used(tmp_path):
    checkpoint = keras.callbacks.ModelCheckpoint(tmp_path / "a.keras")
    assert not internals.has_seen_an_epoch(checkpoint)
    mlp().fit(X, Y, callbacks=[checkpoint], verbose=0)
    assert internals.has_seen_an_epoch(checkpoint)


def test_compiled_state():
    model = mlp(metrics=["mae"])
    model.compute_loss(X, Y, model(X))
    assert internals.compile_arguments(model)["metrics"] == ["mae"]
    assert [path for path, _, _ in internals.output_losses(model)] == [()]
    logits = keras.ops.ones((1, 3))
    assert internals.logits_behind(keras.activations.softmax(logits)) is logits
    old, new = keras.optimizers.AdamW(), keras.optimizers.AdamW()
    old.exclude_from_weight_decay(var_names=["bias"])
    internals.copy_decay_exclusions(old, new)
    new.build(model.layers[0].weights)
    assert [new._use_weight_decay(w) for w in model.layers[0].weights] == [True, False]
