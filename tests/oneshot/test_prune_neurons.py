"""`prune_neurons` with a budget and with samples."""

import keras
import numpy as np
import pytest
import zoo
from helpers import assert_close, assert_weights_equal, randomize, reloaded
from keras import layers

import keras_l0
from keras_l0 import Budget
from keras_l0.structure import widths

IMAGES = np.random.default_rng(0).normal(size=(96, 6, 6, 3)).astype("float32")


def convnet():
    image = keras.Input((6, 6, 3))
    x = layers.ReLU()(layers.BatchNormalization()(layers.Conv2D(16, 3, use_bias=False)(image)))
    branch = layers.Conv2D(24, 1, activation="relu", groups=2)(x)
    branch = layers.Conv2D(16, 1)(layers.DepthwiseConv2D(3, padding="same")(branch))
    x = layers.Dense(20, "relu")(layers.Flatten()(layers.Add()([x, branch])))
    return randomize(keras.Model(image, layers.Dense(4)(x)))


def flops(model):
    return keras_l0.report(model).flops


@pytest.mark.parametrize("share", [0.9, 0.5, 0.15])
def test_a_flop_budget_is_met_closely(share):
    model = convnet()
    limit = int(share * flops(model))
    assert 0.93 * limit <= flops(keras_l0.prune_neurons(model, budget=Budget(flops=limit))) <= limit


def test_training_spares_channels_that_hold_many_weights_or_are_a_layers_last():
    layer = [widths.ChannelBlock(np.arange(4), np.arange(4))]
    lasting = widths.after_training([layer], np.array([0, 4, 4, 4.0]), np.array([9, 9, 1, 1.0]))
    assert lasting == pytest.approx([0, 6 * (4 / 3) ** 2, 2 * 2**2, 2 * 4**2])


def test_widths_are_multiples_and_an_unreachable_budget_names_the_least():
    model = convnet()
    small = keras_l0.prune_neurons(model, budget=Budget(flops=flops(model) // 2), multiple_of=4)
    assert flops(small) <= flops(model) // 2
    assert all(layer.units % 4 == 0 for layer in keras_l0.report(small).layers)
    with pytest.raises(ValueError, match="the least at multiple_of=4 is") as caught:
        keras_l0.prune_neurons(model, budget=Budget(flops=10), multiple_of=4)
    least = int(str(caught.value).split(" is ")[1].split(".")[0].replace(",", ""))
    assert flops(keras_l0.prune_neurons(model, budget=Budget(flops=least), multiple_of=4)) == least


def test_samples_keep_the_outputs_and_leave_the_model(tmp_path, capsys):
    model = convnet()
    before, budget = model.get_weights(), Budget(flops=int(0.7 * flops(model)))
    ours = keras_l0.prune_neurons(model, budget=budget, samples=IMAGES[:80])
    plain = keras_l0.prune_neurons(model, budget=budget)
    errors = [np.square(x(IMAGES[80:]) - model(IMAGES[80:])).mean() for x in (ours, plain)]
    assert errors[0] < 0.5 * errors[1] and flops(ours) <= budget.flops
    assert ours.calibration.held_out == 10 and "10 held-out samples" in capsys.readouterr().err
    assert_weights_equal(model, before)
    assert_close(reloaded(ours, tmp_path)(IMAGES), ours(IMAGES))


def test_the_layer_with_redundant_units_gives_the_most():
    parts = [layers.Dense(16, "tanh"), layers.Dense(16, "tanh"), layers.Dense(16)]
    model = randomize(keras.Sequential([keras.Input((16,)), *parts]))
    parts[1].set_weights([np.repeat(w[..., :4], 4, -1) for w in parts[1].get_weights()])
    x = np.random.default_rng(0).normal(size=(2048, 16)).astype("float32")
    small = keras_l0.prune_neurons(model, budget=Budget(flops=768), samples=x, verbose=False)
    assert [layer.units for layer in small.layers] == [16, 4, 16]
    assert_close(small(x), model(x), 0.01)


def test_a_frozen_reader_is_not_refitted():
    model = keras.Sequential([keras.Input((3,)), layers.Dense(8), layers.Dense(2, name="head")])
    model.layers[1].trainable = False
    small = keras_l0.prune_neurons(model, 0.5, samples=IMAGES[:, 0, 0], verbose=False)
    assert np.isin(small.layers[1].kernel, model.layers[1].kernel).all()
    assert small.calibration.by_magnitude == ("head/kernel",)


def test_a_budget_or_samples_reach_into_custom_blocks():
    model, images = zoo.subclass()
    budget = Budget(flops=int(0.7 * flops(model)))
    small = keras_l0.prune_neurons(model, budget=budget, samples=images, verbose=False)
    assert flops(small) <= budget.flops and not small.calibration.by_magnitude


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Budget(), "needs a limit"),
        (lambda: Budget(flops=0.5), "not a share"),
        (lambda: Budget(flops=float("nan")), "at least 1"),
        (lambda: keras_l0.prune_neurons(convnet(), budget=1000), "must be a `keras_l0.Budget`"),
        (lambda: keras_l0.prune_neurons(convnet()), "exactly one"),
        (lambda: keras_l0.prune_neurons(convnet(), 0.5, budget=Budget(flops=9)), "exactly one"),
        (lambda: keras_l0.prune_neurons(convnet(), 0.5, samples=IMAGES[:3]), "too few"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_a_flop_budget_needs_a_fixed_shape():
    model = keras.Sequential([keras.Input((None, 3)), layers.Dense(8), layers.Dense(2)])
    with pytest.raises(ValueError, match="fixed input shape"):
        keras_l0.prune_neurons(model, budget=Budget(flops=20))
