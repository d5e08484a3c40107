"""Channels through `keras.ops`, einsum layers and attention."""

import keras
import numpy as np
import pytest
from helpers import assert_close, inputs_for, randomize, reloaded
from keras import layers as L
from keras import ops

import keras_l0
from keras_l0 import surgery
from keras_l0.model import internals


def zero(variable, where):
    values = variable.numpy()
    values[where] = 0
    variable.assign(values)


def shrunk(model, **options):
    small, x = keras_l0.shrink(model, **options), inputs_for(model)
    assert_close(small(x), model(x))
    return small


def excite(x):
    gate = L.Dense(6, "sigmoid")(L.Dense(2, "relu", name="squeeze")(ops.mean(x, (1, 2))))
    return x * gate[:, None, None, :]


def gated(x):
    value, gate = ops.split(ops.concatenate([x, ops.tanh(x)], -1), 2, -1)
    return value * ops.sigmoid(gate)


def there_and_back(x):
    return ops.moveaxis(ops.swapaxes(ops.transpose(x, (0, 3, 1, 2)), 2, 3), 1, -1)


ROW = np.arange(4, dtype="float32")[:, None]
PASSING = {
    "arithmetic": lambda x: ops.sqrt(ops.square(x) + 1) / (2 + ops.exp(-x)) - x**2,
    "activations": lambda x: keras.activations.relu(x, 0.1) + ops.gelu(ops.clip(x, -1, 1)),
    "cast": lambda x: ops.cast(ops.cast(x * 3, "int32"), "float32"),
    "where": lambda x: ops.where(ops.cast(ops.relu(x), "bool"), x, 0.5),
    "array along another axis": lambda x: x * ROW + ROW,
    "reductions": lambda x: ops.sum(ops.max(x, 1, keepdims=True) - ops.min(x, 2)[:, None], 1),
    "squeeze": lambda x: ops.squeeze(ops.expand_dims(x, -1), -1),
    "transposes": there_and_back,
    "reshape": lambda x: ops.reshape(x, (-1, 16, 6)),
    "indexing": lambda x: x[:, 0] + x[..., 1:, :][:, 1, :1],
    "padding": lambda x: ops.pad(x, ((0, 0), (1, 1), (0, 1), (0, 0))),
    "padding with ones": lambda x: ops.pad(x, ((0, 0), (1, 1), (0, 0), (0, 0)), constant_values=1),
    "pooling": lambda x: ops.max_pool(x, 2) + ops.average_pool(x, 2),
    "rolling": lambda x: ops.flip(ops.roll(ops.repeat(x, 2, 1), 1, 2), 1),
    "split rows": lambda x: ops.multiply(*ops.split(x, 2, 1)),
    "unstack": lambda x: ops.unstack(x, axis=1)[1],
    "split channels": gated,
    "softmax over positions": lambda x: ops.softmax(x, 1),
    "squeeze and excite": excite,
    "excite by a layer": lambda x: L.Multiply()([x, ops.sigmoid(ops.mean(x, (1, 2)))]),
}
HOLDING = {
    "mixes channels": lambda x: x - ops.mean(x, -1, keepdims=True),
    "fixed array": lambda x: x * np.arange(6, dtype="float32"),
    "picks some": lambda x: x[..., ::-1],
    "pads them": lambda x: ops.pad(x, ((0, 0), (0, 0), (0, 0), (1, 0)))[..., 1:],
    "moves them about": lambda x: ops.roll(x, 1, -1),
    "fixed places": lambda x: ops.concatenate(ops.split(x, [2], -1), -1),
    "over the batch": lambda x: ops.reshape(ops.reshape(x, (-1, 3)), (-1, 16, 6)),
    "(Matmul) mixes": lambda x: x @ (ops.swapaxes(x, -1, -2) @ x),
}


def around(function):
    """Channel 0 is constant, and nothing reads channel 1."""
    x, first, last = keras.Input((4, 4, 3)), L.Dense(6, name="first"), L.Dense(2)
    model = randomize(keras.Model(x, last(function(first(x)))))
    zero(first.kernel, np.s_[:, 0])
    zero(last.kernel, 1)
    for layer in (y for y in model.layers if y.name == "squeeze"):
        zero(layer.kernel, 1)
    return model


@pytest.mark.parametrize("name", PASSING)
def test_channels_pass(name):
    model = around(PASSING[name])
    assert shrunk(model).get_layer("first").units < 6
    assert keras_l0.prune_neurons(model, 0.5).get_layer("first").units == 3


@pytest.mark.parametrize("reason", HOLDING)
def test_channels_stay(reason):
    model = around(HOLDING[reason])
    assert shrunk(model).get_layer("first").units == 6
    assert reason in str(surgery.explain(model))


def test_einsum_layers_shrink_like_dense_ones(tmp_path):
    up = L.EinsumDense("abc,dc->abd", (None, 8), "gelu", "d")
    down = L.EinsumDense("...d,de->...e", 3)
    model = randomize(keras.Sequential([keras.Input((5, 4)), up, down]))
    zero(up.kernel, 0)
    zero(down.kernel, [1, 2])
    # The constant stays, as there is no bias to take it.
    assert reloaded(shrunk(model), tmp_path).layers[0].kernel.shape == (6, 4)


def test_an_einsum_layer_with_a_kernel_for_each_position_keeps_its_shape():
    model = around(L.EinsumDense("abcd,cde->abce", (4, 4, 6)))
    assert shrunk(model).count_params() == model.count_params()


def inner(layer, name):
    return next(part for part in internals.sublayers(layer) if part.name == name)


def attending(layer, width=4, **arguments):
    x, memory = keras.Input((5, 6)), keras.Input((5, width))
    return randomize(keras.Model([x, memory], layer(x, value=memory, **arguments)))


@pytest.mark.parametrize(
    "options", [{}, {"use_bias": False, "value_dim": 2}, {"output_shape": (2, 3)}]
)
def test_unread_and_silent_heads_go(options, tmp_path):
    layer = L.MultiHeadAttention(4, 3, **options)
    model = attending(layer, use_causal_mask=True)
    zero(layer.output_dense.kernel, 1)
    for weight in layer.value_dense.weights:
        zero(weight, np.s_[..., 3, :])
    zero(layer.query_dense.kernel, np.s_[:, 0])  # It attends evenly, and still matters.
    small = reloaded(shrunk(model), tmp_path)
    assert small.layers[-1].num_heads == 2
    assert_close(small(inputs_for(model)), model(inputs_for(model)))


def test_grouped_queries_go_with_their_keys():
    layer = L.GroupQueryAttention(2, 6, 3)
    model = attending(layer, 6)
    zero(inner(layer, "attention_output").kernel, [0, 2, 3])
    small = shrunk(model).layers[-1]
    assert (small.num_query_heads, small.num_key_value_heads) == (4, 2)


def test_prune_neurons_takes_the_weakest_heads():
    layer = L.MultiHeadAttention(4, 3, use_bias=False)
    model = attending(layer)
    for part in (layer.query_dense, layer.key_dense, layer.value_dense):
        part.kernel.assign(part.kernel * np.array([1, 0.1, 0.1, 1], "float32")[:, None])
    small = keras_l0.prune_neurons(model, 0.5).layers[-1]
    np.testing.assert_array_equal(small.key_dense.kernel, layer.key_dense.kernel.numpy()[:, [0, 3]])


@pytest.mark.parametrize("by_head", [False, True])
def test_a_mask_for_each_head_holds_them(by_head):
    layer = L.MultiHeadAttention(4, 3)
    model = attending(layer, attention_mask=ops.ones((1, 4, 5, 5) if by_head else (1, 5, 5)))
    zero(layer.output_dense.kernel, 1)
    assert shrunk(model).layers[-1].num_heads == (4 if by_head else 3)


def test_a_cut_counts_what_is_left_of_attention_once_shrunk():
    model = attending(L.MultiHeadAttention(8, 2))
    report = keras_l0.prune(model, compression=12)
    small = shrunk(model)
    assert small.layers[-1].num_heads < 8
    assert keras_l0.report(small, baseline=model).compression >= report.compression >= 12


class Attention(L.Layer):
    """Four heads of two, written out in one of the usual ways."""

    def __init__(self, style):
        super().__init__()
        self.style, self.fused, self.out = style, L.Dense(24), L.Dense(6)

    def call(self, x):
        batch, steps = ops.shape(x)[:2]
        if self.style == "matmul":
            parts = ops.reshape(self.fused(x), (batch, steps, 3, 4, 2))
            parts = ops.transpose(parts, (2, 0, 3, 1, 4))
            scores = parts[0] @ ops.swapaxes(parts[1], -1, -2) * 2**-0.5
            mixed = ops.transpose(ops.softmax(scores) @ parts[2], (0, 2, 1, 3))
        else:
            q, k, v = (
                ops.reshape(y, (batch, steps, 4, 2)) for y in ops.split(self.fused(x), 3, -1)
            )
            if self.style == "einsum":
                scores = ops.softmax(ops.einsum("bthd,bshd->bhts", q, k))
                mixed = ops.einsum("bhts,bshd->bthd", scores, v)
            else:
                mixed = ops.dot_product_attention(q, k, v)
        return self.out(ops.reshape(mixed, (batch, steps, 8)))


@pytest.mark.parametrize(
    ("style", "length"), [("matmul", 5), ("matmul", None), ("einsum", 5), ("fused", 5)]
)
def test_heads_go_from_attention_that_is_written_out(style, length, tmp_path):
    layer = Attention(style)
    model = randomize(keras.Sequential([keras.Input((length, 6)), layer]))
    zero(layer.out.kernel, [0, 2, 3])
    small = reloaded(keras_l0.shrink(model, unfold=True), tmp_path)
    x = np.random.default_rng(0).normal(size=(3, 5, 6)).astype("float32")
    assert_close(small(x), model(x))
    assert small.get_layer(layer.fused.name).units == 18


def test_a_rule_that_does_not_fit_its_layer_is_caught():
    class Centre(L.Layer):
        def call(self, x):
            return x - ops.mean(x, -1, keepdims=True)

    surgery.register_rule(Centre, surgery.channelwise())
    with pytest.raises(ValueError, match="register_rule"):
        keras_l0.shrink(around(Centre()))
