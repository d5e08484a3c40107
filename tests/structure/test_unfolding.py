import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from helpers import assert_close, reloaded
from keras import layers as L
from keras import ops
from zoo import ROWS, TARGETS, TOKENS, stack

from keras_l0.model import internals
from keras_l0.structure import unfolding

SEQUENCES = np.random.default_rng(0).normal(size=(5, 4, 6)).astype("float32")


def block(call, **parts):
    """A custom layer with these attributes, whose `call` is `call(self, x, training)`."""

    class Block(L.Layer):
        def call(self, x, training=None):
            return call(self, x, training)

    layer = Block(name="block")
    for name, part in parts.items():
        setattr(layer, name, part)
    return layer


@pytest.mark.parametrize(
    "name", ["no_kwargs", "no_config", "subclass", "transformer", "dictionary", "own_kernels"]
)
def test_a_view_is_plain_shares_the_variables_and_leaves_the_model_alone(name, tmp_path):
    model, x = zoo.MODELS[name]()

    def traces():
        layers = internals.walk(model)
        return [(y.name, internals.count_calls(y), sorted(vars(y))) for y in layers]

    model(x)
    before, view = traces(), unfolding.unfold(model)
    assert traces() == before
    assert view.opened and not view.opaque and not unfolding.blocks(view.model)
    assert {*map(id, view.model.weights)} == {*map(id, model.weights)}
    assert_close(reloaded(view.model, tmp_path)(x), model(x))


@pytest.mark.parametrize("make", [zoo.no_kwargs, zoo.subclass, zoo.own_kernels])
def test_a_view_trains_as_the_model_does(make):
    model, x = make()
    view, start = unfolding.unfold(model).model, [v.numpy() for v in model.variables]
    view.compile("sgd", "mse")
    results = []
    for trained in (model, view):
        for variable, values in zip(model.variables, start, strict=True):
            variable.assign(values)
        trained.train_on_batch(x, TARGETS)
        results.append(model.get_weights())
    assert_close(*results)


@pytest.mark.parametrize("trainable", [False, True])
def test_a_base_that_is_held_in_inference_mode_stays_so(trainable):
    base = stack(ROWS, L.Dense(8), L.BatchNormalization(), L.Dropout(0.5))
    base.trainable = trainable
    tuned = block(lambda self, x, training: self.base(x, training=False), base=base)
    model = stack(ROWS, tuned, L.Dense(2))
    view, before = unfolding.unfold(model), model.get_weights()
    assert_close(view.model(ROWS, training=True), model(ROWS))
    assert_close(model.get_weights(), before)


@pytest.mark.parametrize("length", [4, None])
def test_sizes_that_call_reads_from_its_input_stay_free(length):
    def call(self, x, training):
        batch, steps, _ = ops.shape(x)
        heads = ops.reshape(self.dense(x), (batch, steps, 2, 4))
        return ops.reshape(ops.softmax(heads), (batch, -1, 8))

    model = keras.Sequential([keras.Input((length, 6)), block(call, dense=L.Dense(8))])
    view = unfolding.unfold(model)
    x = SEQUENCES[:, : length or 3]
    assert view.opened == ("block",)
    assert_close(view.model(x), model(x))


def test_a_class_token_and_embedded_positions_stay_trainable(tmp_path):
    class Tokens(keras.Model):
        def __init__(self):
            super().__init__()
            self.token = self.add_weight(shape=(1, 1, 6), name="token")
            self.positions = L.Embedding(5, 6)

        def call(self, x):
            token = ops.broadcast_to(self.token, (ops.shape(x)[0], 1, 6))
            return ops.concatenate([token, x], axis=1) + self.positions(ops.arange(5))

    model = zoo.called(Tokens(), SEQUENCES)
    view = unfolding.unfold(model).model
    for weight in model.weights:
        weight.assign(weight + 1)
    assert len(view.trainable_weights) == 2
    assert_close(reloaded(view, tmp_path)(SEQUENCES), model(SEQUENCES))


def test_the_name_of_an_output_survives():
    x = keras.Input((6,))
    outputs = [block(lambda self, x, _: self.dense(x) * 2, dense=L.Dense(2))(x), L.Dense(1)(x)]
    model = keras.Model(x, outputs)
    assert unfolding.unfold(model).model.output_names == model.output_names


def test_tensorflow_refuses_symbolic_tensors_again_afterwards():
    model, x = zoo.tf_operations()
    assert_close(unfolding.unfold(model).model(x), model(x))
    with pytest.raises(ValueError, match="KerasTensor"):
        tf.nn.relu(keras.Input((2,)))


def adds_a_loss(self, x, training):
    self.add_loss(ops.sum(x))
    return self.dense(x)


DEFEATS = {
    "adds a loss": (adds_a_loss, True),
    "other operations in training": (
        lambda s, x, training: s.dense(x * 2 if training else x),
        True,
    ),
    "needs real tensors": (lambda s, x, _: tf.math.cumprod(s.dense(x), 1), False),
    "size of its input": (lambda s, x, _: s.dense(x) / ops.cast(ops.shape(x)[0], "float32"), False),
    "kernel' outside its layer": (lambda s, x, _: s.dense(x) * ops.sum(s.dense.kernel), False),
    "gives other outputs": (lambda s, x, _: s.dense(x) + float(ops.is_tensor(x)), False),
}


@pytest.mark.parametrize("reason", DEFEATS)
def test_a_block_that_defeats_it_stays_whole_with_the_reason(reason):
    call, only_in_training = DEFEATS[reason]
    model = stack(ROWS, zoo.FeedForward(4), block(call, dense=L.Dense(2)))
    view = unfolding.unfold(model)
    assert len(view.opened) == 1 and reason in view.opaque["block"]
    assert_close(view.model(ROWS), model(ROWS))
    if only_in_training:
        assert not unfolding.unfold(model, inference=True).opaque


def test_a_subclass_that_defeats_it_is_refused():
    with pytest.raises(unfolding.UnfoldError, match="has no `call`"):
        unfolding.unfold(zoo.Autoencoder())


def test_an_example_gives_a_subclass_its_types_and_sizes():
    model, x = zoo.dictionary()
    longer = x | {"tokens": np.tile(TOKENS, 2)}
    view = unfolding.unfold(model, longer).model
    assert (view.input["tokens"].shape, view.input["tokens"].dtype) == ((None, 10), "int32")
    assert_close(view(longer), model(longer))
