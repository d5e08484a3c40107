"""`shrink` on random graphs with random dead channels."""

import keras
import numpy as np
import pytest
from helpers import assert_close, assert_weights_equal, inputs_for, randomize
from keras import layers

import keras_l0
from keras_l0.model import weights


class RandomGraph:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.rank = self.pick(1, 2, 2, 3)
        self.format = self.pick("channels_last", "channels_last", "channels_first")
        self.axis = 1 if self.format == "channels_first" else -1

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def layer(self, name, *args, **kwargs):
        cls = getattr(layers, name.replace("#", f"{self.rank}D"))
        return cls(*args, data_format=self.format, **kwargs)

    def options(self):
        activation = self.pick(None, "relu", "tanh", "sigmoid", "gelu")
        return {"activation": activation, "use_bias": self.pick(True, True, False)}

    def conv(self, x, filters=None, padding=None):
        padding = padding or (
            self.pick("same", "valid") if x.shape[2] > 3 < x.shape[-2] else "same"
        )
        filters = filters or self.pick(4, 6)
        kinds = ["Conv#", "Conv#"] + ["SeparableConv#"] * (self.rank < 3)
        # TensorFlow cannot run a channels-first transposed convolution on a CPU.
        kinds += ["Conv#Transpose"] * (self.axis == -1)
        kind, options = self.pick(*kinds), self.options()
        if kind == "Conv#" and not (x.shape[self.axis] % 2 or filters % 2):
            options["groups"] = self.pick(1, 1, 2)
        return self.layer(kind, filters, self.pick(1, 2), padding=padding, **options)(x)

    def depthwise(self, x):
        if self.rank == 3:
            return x
        options = {"depth_multiplier": self.pick(1, 2), "padding": self.pick("same", "valid")}
        return self.layer("DepthwiseConv#", self.pick(1, 2), **options, **self.options())(x)

    def pointwise(self, x):
        spatial = [a for a in range(1, x.ndim) if a != self.axis % x.ndim]
        return self.pick(
            lambda: layers.BatchNormalization(self.axis, scale=self.pick(True, False)),
            lambda: layers.PReLU("uniform", shared_axes=self.pick(None, spatial or None)),
            lambda: layers.Activation(self.pick("swish", "softplus", "softmax")),
            lambda: layers.ReLU(1.0),
            lambda: layers.Dropout(0.5),
            lambda: layers.LayerNormalization(self.axis),
        )()(x)

    def resample(self, x):
        if self.rank == 1 and self.axis == 1:
            return self.layer("MaxPooling#", 2, 1, "same")(x)
        extra = {} if self.rank == 1 else {"data_format": self.format}
        return self.pick(
            lambda: self.layer("MaxPooling#", 2, 1, "same"),
            lambda: self.layer("AveragePooling#", 2, 1, "same"),
            lambda: self.layer("ZeroPadding#", 1),
            lambda: getattr(layers, f"UpSampling{self.rank}D")(2 if x.shape[2] < 6 else 1, **extra),
        )()(x)

    def merge(self, x):
        left = self.pick(x, self.conv(x, padding="same"))
        if self.pick(True, False):
            return layers.Concatenate(self.axis)([left, self.conv(x, padding="same")])
        right = self.conv(x, left.shape[self.axis], "same")
        return self.pick(layers.Add(), layers.Multiply(), lambda xs: xs[0] + xs[1])([left, right])

    def shared(self, x):
        layer = self.layer("Conv#", 4, 1, **self.options())
        other = self.conv(x, x.shape[self.axis], "same")
        return layers.Concatenate(self.axis)([layer(x), layer(other)])

    def nested(self, x):
        inner = keras.Input(x.shape[1:])
        return keras.Model(inner, self.pointwise(self.conv(inner)))(x)

    def build(self):
        sizes = [5] * self.rank
        inputs = keras.Input((2, *sizes) if self.axis == 1 else (*sizes, 2))
        x = self.conv(inputs)
        blocks = (self.conv, self.depthwise, self.pointwise, self.resample, self.merge, self.merge)
        for _ in range(self.random.integers(2, 6)):
            x = self.pick(*blocks, self.pointwise, self.shared, self.nested)(x)
        x = self.pick(
            lambda: layers.Flatten(self.format),
            lambda: layers.Reshape((-1,)),
            lambda: self.layer("GlobalAveragePooling#"),
            lambda: self.layer("GlobalMaxPooling#"),
        )()(self.conv(x))
        x = layers.Dense(12, **self.options())(x)
        if self.pick(True, False):
            x = layers.Flatten()(layers.Conv1D(4, 2)(layers.Reshape((3, 4))(x)))
        model = randomize(keras.Model(inputs, layers.Dense(3, use_bias=self.pick(True, False))(x)))
        for kernel in weights.all_kernels(model):
            values = kernel.variable.numpy()
            for axis in (-1, -2):
                dead = self.random.random(values.shape[axis]) < 0.2
                np.moveaxis(values, axis, 0)[dead] = 0
            kernel.variable.assign(values)
        return model


@pytest.mark.parametrize(
    "first_seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(10, 60, 10))]
)
def test_shrink_never_changes_the_outputs(first_seed):
    smaller = 0
    for seed in range(first_seed, first_seed + 10):
        keras.utils.set_random_seed(seed)
        model = RandomGraph(seed).build()
        before, x = model.get_weights(), inputs_for(model, 3)
        small = keras_l0.shrink(model)
        assert_close(small(x), model(x))
        assert_weights_equal(model, before)
        assert keras_l0.shrink(small).count_params() == small.count_params(), seed
        assert keras_l0.prune_neurons(model, 0.4)(x).shape == (3, 3)
        smaller += small.count_params() < model.count_params()
    assert smaller >= 9
