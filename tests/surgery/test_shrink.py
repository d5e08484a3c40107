import keras
import numpy as np
import pytest
from helpers import (
    Subclassed,
    X,
    assert_close,
    assert_weights_equal,
    inputs_for,
    randomize,
    reloaded,
    subclassed,
)
from keras import layers

import keras_l0
from keras_l0 import surgery


def kill(layer, units, bias=None):
    """Zeroes the incoming weights of these units, which leaves them constant."""
    kernel = layer.kernel.numpy()
    kernel[..., units] = -0.0
    layer.kernel.assign(kernel)
    if bias is not None:
        values = layer.bias.numpy()
        values[units] = bias
        layer.bias.assign(values)


def ignore(layer, inputs):
    """Zeroes the weights with which a layer reads these inputs."""
    kernel = layer.kernel.numpy()
    kernel[..., inputs, :] = 0
    layer.kernel.assign(kernel)


def chain(shape, *stack):
    return randomize(keras.Sequential([keras.Input(shape), *stack]))


def shrunk(model):
    """Shrinks, and checks all that must hold for any model."""
    before, x = model.get_weights(), inputs_for(model)
    small = keras_l0.shrink(model)
    assert_weights_equal(model, before)
    assert_close(small(x), model(x))
    assert [y.shape for y in small.outputs] == [y.shape for y in model.outputs]
    assert {layer.name for layer in small.layers} == {layer.name for layer in model.layers}
    return small


def widths(model):
    return [layer.units for layer in keras_l0.report(model).layers]


def test_unread_and_constant_units_go():
    model = chain((6,), layers.Dense(8, "sigmoid"), layers.Dense(3))
    kill(model.layers[0], [0, 1])
    ignore(model.layers[1], [2])
    assert widths(shrunk(model)) == [5, 3]


def test_removal_repeats_until_none_is_left():
    model = chain((6,), layers.Dense(4, "tanh"), layers.Dense(4, "tanh"), layers.Dense(2))
    model.layers[1].kernel.assign(np.eye(4))
    ignore(model.layers[2], [3])
    kill(model.layers[0], [0])
    assert widths(shrunk(model)) == [2, 2, 2]


def test_a_layer_without_a_bias_gains_one_for_a_constant():
    model = chain((6,), layers.Dense(4, "sigmoid"), layers.Dense(2, use_bias=False))
    kill(model.layers[0], [0])
    assert widths(shrunk(model)) == [3, 2]


def test_a_wholly_dead_layer_keeps_one_unit_and_outputs_stay():
    model = chain((6,), layers.Dense(4), layers.Dense(3))
    kill(model.layers[0], slice(None))
    kill(model.layers[1], [1])
    assert widths(shrunk(model)) == [1, 3]


@pytest.mark.parametrize(
    ("padding", "bias", "left"), [("same", 1.0, 4), ("same", -1.0, 3), ("valid", 1.0, 3)]
)
def test_only_zero_folds_into_a_padded_convolution(padding, bias, left):
    first = layers.Conv2D(4, 3, activation="relu", name="first")
    model = chain((8, 8, 2), first, layers.Conv2D(2, 3, padding=padding))
    kill(first, [0], bias)
    assert widths(shrunk(model)) == [left, 2]
    reasons = " ".join(surgery.explain(model).layers[0].reasons)
    assert ("cannot be folded" in reasons) == (left == 4)


def test_batch_normalization_is_sliced_with_its_filter():
    stack = [layers.Conv2D(5, 3), layers.BatchNormalization(), layers.ReLU(), layers.Conv2D(2, 3)]
    model = chain((8, 8, 2), *stack)
    ignore(stack[3], [1])
    small = shrunk(model)
    for old, new in zip(stack[1].get_weights(), small.layers[1].get_weights(), strict=True):
        np.testing.assert_array_equal(new, np.delete(old, 1))
    assert small.layers[3].kernel.shape == (3, 3, 4, 2)


def test_both_sides_of_a_residual_shrink_together():
    x = keras.Input((6,))
    left, inner, right, head = (layers.Dense(n, "tanh") for n in (5, 4, 5, 2))
    model = randomize(keras.Model(x, head(layers.Add()([y := left(x), right(inner(y))]))))
    ignore(head, [0, 1])
    ignore(inner, [0])
    assert widths(shrunk(model)) == [4, 4, 4, 2]


def test_concatenation_and_flatten_keep_their_offsets():
    x = keras.Input((3, 3, 2))
    a, b, head = layers.Conv2D(3, 1), layers.Conv2D(4, 1), layers.Dense(2)
    model = randomize(keras.Model(x, head(layers.Flatten()(layers.Concatenate()([a(x), b(x)])))))
    kill(a, [2])
    ignore(head, slice(4, None, 7))
    assert widths(shrunk(model)) == [2, 3, 2]


def test_a_shared_nested_model_shrinks_once():
    encoder = chain((6,), layers.Dense(8, "tanh"), layers.Dense(4))
    xs = [keras.Input((6,)), keras.Input((6,))]
    model = keras.Model(xs, layers.Dense(1)(layers.Concatenate()([encoder(x) for x in xs])))
    kill(encoder.layers[0], [0, 1, 2])
    ignore(model.layers[-1], [0, 1, 4])
    assert widths(shrunk(model)) == [5, 3, 1]


def test_grouped_convolutions_keep_equal_groups():
    model = chain((6, 6, 2), layers.Conv2D(8, 1), layers.Conv2D(4, 3, groups=2))
    kill(model.layers[0], [0, 1, 4])
    assert widths(shrunk(model)) == [6, 4]


def test_remaining_zeros_stay_and_the_result_saves(tmp_path):
    model = chain((12,), layers.Dense(30, "relu"), layers.Dense(3))
    keras_l0.prune(model, sparsity=0.85)
    small = shrunk(model)
    rows = model.layers[1].kernel.numpy().any(axis=1) & model.layers[0].kernel.numpy().any(axis=0)
    np.testing.assert_array_equal(small.layers[0].kernel, model.layers[0].kernel.numpy()[:, rows])
    x = inputs_for(model)
    assert_close(reloaded(small, tmp_path)(x), model(x))


class Scale(keras.Layer):
    def build(self, shape):
        self.scale = self.add_weight(shape=shape[-1:], initializer="uniform")

    def call(self, x):
        return x * self.scale


class KnownScale(Scale):
    pass


class MixingDense(layers.Dense):
    def call(self, x):
        return super().call(x - keras.ops.mean(x, -1, keepdims=True))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (layers.LayerNormalization, "mixes channels"),
        (layers.Softmax, "mixes channels"),
        (lambda: layers.Activation("softmax"), "may mix channels"),
        (Scale, "has no rule"),
        (lambda: layers.Lambda(lambda x: x[:, ::-1]), "has no rule"),
    ],
)
def test_an_unknown_or_mixing_layer_holds_only_the_channels_it_touches(make, reason):
    dense = [layers.Dense(5, "tanh") for _ in range(3)]
    model = chain((6,), dense[0], make(), dense[1], dense[2])
    ignore(dense[1], [0])
    ignore(dense[2], [0])
    assert widths(shrunk(model)) == [5, 4, 5]
    assert reason in str(surgery.explain(model))


def test_a_subclass_that_computes_something_else_gets_no_inherited_rule():
    model = chain((6,), layers.Dense(5), MixingDense(2))
    ignore(model.layers[1], [0])
    assert widths(shrunk(model)) == [5, 2]


def test_a_user_can_add_a_rule():
    surgery.register_rule(KnownScale, surgery.channelwise(weights={"scale": 0}))
    model = chain((6,), layers.Dense(5), KnownScale(), layers.Dense(2))
    ignore(model.layers[2], [0, 3])
    assert shrunk(model).layers[1].scale.shape == (3,)


@pytest.mark.parametrize("call", [keras_l0.shrink, lambda m: keras_l0.prune_neurons(m, 0.3)])
def test_a_subclassed_model_gets_a_way_out(call):
    class Unreadable(Subclassed):
        def call(self, x):
            return super().call(x) * keras.ops.sum(self.out.kernel)

    model = Unreadable()
    model(X)
    with pytest.raises(ValueError, match=r"graph cannot be read.*Functional"):
        call(model)
    with pytest.raises(ValueError, match=r"graph cannot be read.*unfold=True"):
        keras_l0.shrink(subclassed(), unfold=False)


def test_report_gives_before_and_after():
    model = chain((6,), layers.Dense(8), layers.Dense(3))
    kill(model.layers[0], [0, 1, 2])
    report = keras_l0.report(shrunk(model), baseline=model)
    assert (report.baseline.flops, report.flops) == (144, 90)
    assert all(text in str(report) for text in ("8 -> 5", "83 -> 53", "144 -> 90"))


def test_prune_neurons_takes_the_least_l2_norm_and_never_outputs():
    model = chain((4,), layers.Dense(4), layers.Dense(3))
    # Unit 0 has the larger l1 norm and the smaller l2 norm than unit 1.
    kernel = np.array([[1, 3, 0.1, 5], [1, 0, 0, 5], [1, 0, 0, 5], [1, 0, 0, 5]], "float32")
    model.layers[0].kernel.assign(kernel)
    before = model.get_weights()
    small = keras_l0.prune_neurons(model, 0.5)
    np.testing.assert_array_equal(small.layers[0].kernel, kernel[:, [1, 3]])
    np.testing.assert_array_equal(small.layers[1].kernel, before[2][[1, 3]])
    assert_weights_equal(model, before)


def test_prune_neurons_can_be_limited_to_layers_and_pruned_further():
    model = chain((6,), layers.Dense(10, name="a"), layers.Dense(10, name="b"), layers.Dense(2))
    small = keras_l0.prune_neurons(model, 0.3, layers="b")
    assert widths(small) == [10, 7, 2]
    keras_l0.regularize(small, keras_l0.L0L2())
    small.compile("adam", "mse")
    x = inputs_for(model)
    small.fit(x, x[:, :2], epochs=2, verbose=0, callbacks=[keras_l0.Pruning(sparsity=0.5)])
    assert keras_l0.report(small).sparsity == 0.5


@pytest.mark.parametrize(
    ("fraction", "message"), [(30, "fraction=0.3"), (1, r"\[0, 1\)"), (0.01, "No unit can")]
)
def test_prune_neurons_refuses_what_it_cannot_do(fraction, message):
    with pytest.raises(ValueError, match=message):
        keras_l0.prune_neurons(chain((4,), layers.Dense(4), layers.Dense(3)), fraction)


@pytest.mark.parametrize(
    ("fraction", "left"),
    [(0, [5, 8, 19, 32, 100]), (0.1, [5, 8, 16, 32, 88]), (0.9, [5, 8, 8, 8, 8])],
)
def test_prune_neurons_rounds_to_a_multiple_and_leaves_narrower_layers(fraction, left):
    model = chain((4,), *(layers.Dense(units) for units in (5, 8, 19, 32, 100, 20)))
    assert widths(keras_l0.prune_neurons(model, fraction, multiple_of=8)) == [*left, 20]


def test_prune_neurons_rounds_coupled_layers_and_each_group_of_a_convolution():
    image = keras.Input((4, 4, 3))
    stem = layers.Conv2D(24, 1, name="stem")(image)
    joined = stem + layers.Conv2D(24, 1, name="block")(stem)
    grouped = layers.Conv2D(40, 1, groups=2, name="grouped")(joined)
    model = keras.Model(image, layers.Conv2D(2, 1)(grouped))
    small = keras_l0.prune_neurons(model, 0.25, multiple_of=4)
    assert [small.get_layer(x).filters for x in ("stem", "block", "grouped")] == [16, 16, 32]


@pytest.mark.parametrize("multiple", [0, 2.0, True, None, 16])
def test_prune_neurons_refuses_a_multiple_that_is_invalid_or_removes_nothing(multiple):
    model = chain((4,), layers.Dense(10), layers.Dense(3))
    with pytest.raises(ValueError, match=f"multiple_of={multiple}"):
        keras_l0.prune_neurons(model, 0.5, multiple_of=multiple)


def test_prune_neurons_on_an_application(tmp_path):
    model = keras.applications.MobileNetV2((32, 32, 3), alpha=0.35, weights=None, classes=4)
    small = keras_l0.prune_neurons(model, 0.3)
    assert small.count_params() <= 0.65 * model.count_params()
    assert small(inputs_for(model, 1)).shape == (1, 4)
