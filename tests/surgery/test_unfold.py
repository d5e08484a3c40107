"""When surgery looks inside custom blocks, and what it says where it does not."""

import warnings

import keras
import numpy as np
import pytest
import zoo
from helpers import Subclassed, assert_close, reloaded
from keras import layers as L
from zoo import ROWS, TARGETS, stack

import keras_l0
from keras_l0 import surgery


def silence(layer, units):
    values = layer.kernel.numpy()
    values[..., units, :] = 0
    layer.kernel.assign(values)


def classes(model):
    return {type(layer) for layer in model.layers}


def test_blocks_stay_by_default_and_the_hint_counts_what_would_go():
    model, x = zoo.no_kwargs()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        keras_l0.shrink(model)
    silence(model.layers[0].down, slice(20))
    with pytest.warns(UserWarning, match="unfold=True.* 260 more of the 650") as caught:
        assert zoo.FeedForward in classes(keras_l0.shrink(model))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert keras_l0.shrink(model, unfold=False).count_params() == 650
        small = keras_l0.shrink(model, unfold=True)
    assert small.count_params() == 650 - 260 and zoo.FeedForward not in classes(small)
    assert_close(small(x), model(x))


def test_a_subclass_is_unfolded_by_itself_and_its_own_weights_are_sliced():
    model, x = zoo.subclass()
    for reader in (model.out, *(block.first for block in model.blocks)):
        silence(reader, [0, 5])
    small = keras_l0.shrink(model)
    assert small.get_layer("stem").filters == 6
    assert small.get_layer("block1_gain").weight.shape == (6,)
    assert_close(small(x), model(x))


def test_a_transformer_loses_heads_and_feed_forward_units(tmp_path):
    model, x = zoo.transformer()
    small = reloaded(keras_l0.prune_neurons(model, 0.5, unfold=True), tmp_path)
    assert small.get_layer(f"{model.layers[1].name}_attention").num_heads == 2
    assert small.get_layer(f"{model.layers[2].name}_up").units == 8
    # Padding is still masked.
    before = small(x)
    table = small.layers[1].embeddings
    table.assign(table + 5 * (np.arange(12) == 0)[:, None])
    assert_close(small(x), before)


def test_a_kernel_that_a_block_multiplies_by_loses_units():
    model, _ = zoo.own_kernels()
    small = keras_l0.prune_neurons(model, 0.5, unfold=True)
    assert sorted(tuple(w.shape) for w in small.weights) == [(2,), (6, 12), (12,), (12, 2)]


def test_explain_says_why_a_block_keeps_its_shapes():
    model = stack(ROWS, zoo.FeedForward(8), zoo.Penalized(name="penalized"), L.Dense(2))
    reasons = {x.name: " ".join(x.reasons) for x in surgery.explain(model).layers}
    assert "unfold=True" in reasons[model.layers[0].name]
    assert "adds a loss of its own" in reasons["penalized"]
    opened = surgery.explain(model, unfold=True)
    assert "unfold=True" not in str(opened) and "adds a loss of its own" in str(opened)
    small = keras_l0.prune_neurons(model, 0.5, unfold=True)
    assert small.get_layer("penalized").inner.units == 8
    assert small.get_layer(model.layers[0].up.name).units == 4


def test_a_layer_with_a_rule_stays_whole():
    class Twice(L.Layer):
        def call(self, x):
            return 2 * x

    surgery.register_rule(Twice, surgery.channelwise())
    model = stack(ROWS, zoo.FeedForward(4), Twice(), L.Dense(2))
    assert Twice in classes(keras_l0.shrink(model, unfold=True))


def test_methods_that_the_result_lacks_are_named():
    class Scaled(keras.Model):
        def __init__(self):
            super().__init__()
            self.body = stack(ROWS, *zoo.head())

        def call(self, x):
            return self.body(x)

        def predict(self, x, **kwargs):
            return super().predict(x / 255, **kwargs)

    with pytest.warns(UserWarning, match="without the `predict` of Scaled"):
        keras_l0.shrink(zoo.called(Scaled(), ROWS))
    with pytest.warns(UserWarning, match="without the `compute_loss` of Task"):
        small = keras_l0.prune_neurons(zoo.functional_subclass()[0], 0.5)
    assert np.isfinite(small.train_on_batch(ROWS, TARGETS))


@pytest.mark.parametrize("function", [keras_l0.shrink, surgery.explain])
def test_unfold_is_a_truth_value(function):
    with pytest.raises(ValueError, match="unfold='no'"):
        function(zoo.no_kwargs()[0], unfold="no")


def test_a_predict_step_of_the_model_s_own_is_never_lost_by_default():
    class Squashed(Subclassed):
        def predict_step(self, data):
            return keras.ops.sigmoid(super().predict_step(data))

    x = np.random.normal(size=(64, 10)).astype("float32")
    (model := Squashed())(x)
    model.compile("adam", "mse")
    for cut in (keras_l0.shrink, lambda model: keras_l0.prune_neurons(model, 0.5, samples=x)):
        with pytest.raises(ValueError, match="would lose the `predict_step` of Squashed"):
            cut(model)
    with pytest.warns(UserWarning, match="keeps its shapes"):
        budget = keras_l0.Budget(bytes=2_300)
        small = keras_l0.compress(model, x, x[:, :4], budget=budget, epochs=1, verbose=0)
    assert small.predict(x, verbose=0).min() > 0


def test_a_graph_keeps_its_own_predict_step():
    class Squashed(keras.Sequential):
        def predict_step(self, data):
            return keras.ops.sigmoid(super().predict_step(data))

    model = Squashed([keras.Input((4,)), L.Dense(8), L.Dense(2)])
    silence(model.layers[1], [0, 1])
    small, x = keras_l0.shrink(model), np.random.normal(size=(8, 4))
    assert small.layers[0].units == 6
    assert_close(small.predict(x, verbose=0), model.predict(x, verbose=0))
