"""Small models, one for each way in which people write them. Each gives two outputs an example."""

import functools
import threading

import keras
import numpy as np
from keras import layers as L
from keras import ops

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(32, 6)).astype("float32")
IMAGES = RANDOM.normal(size=(32, 6, 6, 3)).astype("float32")
TOKENS = RANDOM.integers(1, 12, (32, 5)).astype("int32") * (
    np.arange(5) < 1 + np.arange(32)[:, None] % 5
)
TARGETS = np.tanh(ROWS[:, :2])

MODELS = {}
"""By name, functions that give a compiled model and inputs for it."""

saved = keras.saving.register_keras_serializable("zoo")


def entry(x):
    def register(make):
        @functools.wraps(make)
        def compiled():
            model = make()
            model.compile("sgd", "mse")
            return model, x

        MODELS[make.__name__] = compiled
        return compiled

    return register


def stack(x, *layers):
    return keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype.name), *layers])


def called(model, x):
    model(keras.tree.map_structure(lambda array: array[:2], x))
    return model


def head():
    return L.Dense(16, "tanh"), L.Dense(2)


@entry(ROWS)
def adapted():
    bins, scale = L.Discretization(num_bins=4), L.Normalization()
    bins.adapt(ROWS)
    scale.adapt(ROWS * 3 + 1)
    x = keras.Input((6,))
    joined = L.Concatenate()([ops.cast(bins(x), "float32"), stack(ROWS, scale)(x)])
    return keras.Model(x, keras.Sequential(head())(joined))


@entry(TOKENS[:, :1].astype("int64"))
def lookup():
    codes = L.IntegerLookup(output_mode="one_hot")
    codes.adapt(TOKENS[:, :1])
    return stack(TOKENS[:, :1].astype("int64"), codes, *head())


@saved
class FeedForward(L.Layer):
    """Its constructor takes no `**kwargs`."""

    def __init__(self, width):
        super().__init__()
        self.up, self.drop, self.down = L.Dense(width, "relu"), L.Dropout(0.3), L.Dense(6)

    def call(self, x):
        return x + self.down(self.drop(self.up(x)))


@entry(ROWS)
def no_kwargs():
    return stack(ROWS, FeedForward(24), FeedForward(24), L.Dense(2))


class Gate(L.Layer):
    """It has no config, holds a lock, and is changed after construction."""

    def __init__(self, parts, function):
        super().__init__()
        self.parts, self.lock, self.gain = parts, threading.Lock(), 1.0
        self.apply = lambda x: function(self.parts["inner"](x)) * self.gain

    def call(self, x):
        return self.apply(x)


@entry(ROWS)
def no_config():
    gate = Gate({"inner": L.Dense(16)}, ops.tanh)
    model = stack(ROWS, gate, L.Dense(2))
    gate.gain = 3.0
    return model


@saved
class Linear(L.Layer):
    """A dense layer written out, as in Keras's guide to subclassing."""

    def __init__(self, units, **kwargs):
        super().__init__(**kwargs)
        self.units = units

    def build(self, shape):
        self.w = self.add_weight(shape=(shape[-1], self.units), initializer="glorot_uniform")
        self.b = self.add_weight(shape=(self.units,), initializer="uniform")

    def call(self, x):
        return ops.matmul(x, self.w) + self.b


@entry(ROWS)
def own_kernels():
    return stack(ROWS, Linear(24), L.ReLU(), Linear(2))


class Transposed(L.Layer):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def call(self, x):
        return x @ ops.transpose(self.source.kernel)


@entry(ROWS)
def tied():
    first = L.Dense(8, "tanh")
    return stack(ROWS, first, Transposed(first), *head())


@entry(ROWS)
def lambdas():
    first, second, shift = L.Dense(16), L.Dense(2), np.float32(0.5)
    closing = L.Lambda(lambda x: x * ops.sum(ops.square(first.kernel)), output_shape=(2,))
    bend = L.Lambda(lambda x: ops.tanh(x) + shift)
    return stack(ROWS, first, bend, L.Dense(12), second, closing)


@saved
class Residual(L.Layer):
    def __init__(self, filters, **kwargs):
        super().__init__(**kwargs)
        self.first = L.Conv2D(filters, 3, padding="same", name="first")
        self.norm = L.BatchNormalization(name="norm")
        self.second = L.Conv2D(filters, 1, name="second")

    def build(self, shape):
        self.gain = self.add_weight(shape=shape[-1:], initializer="uniform", name="gain")

    def call(self, x, training=False):
        y = keras.activations.relu(self.norm(self.first(x), training=training))
        return ops.relu(x + self.second(y) * self.gain)


@saved
class ResNet(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.stem = L.Conv2D(8, 3, name="stem")
        self.blocks = [Residual(8, name=f"block{i}") for i in range(2)]
        self.out = L.Dense(2, name="out")

    def call(self, x, training=None):
        x = self.stem(x / 2 - 1)
        for block in self.blocks:
            x = block(x, training=training)
        return self.out(ops.mean(x, axis=(1, 2)))


@entry(IMAGES)
def subclass():
    return called(ResNet(), IMAGES)


@saved
class Keras2Style(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.conv, self.hidden, self.out = L.Conv2D(8, 3), L.Dense(16), L.Dense(2)

    def call(self, x):
        import tensorflow as tf

        x = tf.reduce_mean(tf.nn.relu(self.conv(x)), axis=1)
        x = self.hidden(tf.reshape(x, [tf.shape(x)[0], -1]))
        return self.out(tf.concat([tf.tanh(x), x], -1))


if keras.backend.backend() == "tensorflow":

    @entry(IMAGES)
    def tf_operations():
        return called(Keras2Style(), IMAGES)


@saved
class Task(keras.Model):
    """Builds its graph in `__init__` and has its own loss, as KerasHub's models do."""

    def __init__(self, width, **kwargs):
        backbone = stack(ROWS, L.Dense(width, "tanh", name="wide"))
        x = keras.Input((6,))
        features = backbone(x)
        super().__init__(x, L.Dense(2)(features), **kwargs)
        self.backbone, self.features, self.width = backbone, {"last": features}, width

    def get_config(self):
        return {"width": self.width, "name": self.name}

    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None, training=True):
        return ops.mean(ops.abs(y - y_pred)) + sum(self.losses)


@entry(ROWS)
def functional_subclass():
    return Task(24)


@saved
class Encoder(L.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.supports_masking = True
        self.attention = L.MultiHeadAttention(4, 2, name="attention")
        self.up, self.down = L.Dense(16, "gelu", name="up"), L.Dense(8, name="down")
        self.norms = L.LayerNormalization(), L.LayerNormalization()

    def call(self, x, mask=None):
        allowed = None if mask is None else mask[:, None, :]
        x = self.norms[0](x + self.attention(x, x, attention_mask=allowed))
        return self.norms[1](x + self.down(self.up(x)))


@entry(TOKENS)
def transformer():
    embedding = L.Embedding(12, 8, "random_normal", mask_zero=True)
    return stack(TOKENS, embedding, Encoder(), Encoder(), L.GlobalAveragePooling1D(), L.Dense(2))


@saved
class TwoInputs(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.words, self.memory = L.Embedding(12, 4, mask_zero=True), L.GRU(4)
        self.top = keras.Sequential(head())

    def call(self, inputs):
        text = self.memory(self.words(inputs["tokens"]))
        return self.top(ops.concatenate([text, inputs["rows"]], axis=-1))


@entry({"rows": ROWS, "tokens": TOKENS})
def dictionary():
    return called(TwoInputs(), {"rows": ROWS, "tokens": TOKENS})


@saved
class Penalized(L.Layer):
    """Its `add_loss` defeats unfolding."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.inner = L.Dense(8, "tanh")

    def call(self, x):
        y = self.inner(x)
        self.add_loss(1e-3 * ops.mean(ops.square(y)))
        return y


@entry(ROWS)
def added_loss():
    return stack(ROWS, Penalized(name="penalized"), *head())


class Autoencoder(keras.Model):
    """Has a `train_step` and no `call`, so it is not among `MODELS`."""

    def __init__(self):
        super().__init__()
        self.encoder = stack(ROWS, L.Dense(16, "tanh"), L.Dense(2))
        self.decoder = stack(TARGETS, L.Dense(16, "tanh"), L.Dense(6))
        self.error = keras.metrics.Mean(name="error")

    def train_step(self, x):
        import tensorflow as tf

        with tf.GradientTape() as tape:
            loss = ops.mean(ops.square(self.decoder(self.encoder(x)) - x)) + sum(self.losses)
        self.optimizer.apply(tape.gradient(loss, self.trainable_weights), self.trainable_weights)
        self.error.update_state(loss)
        return {"loss": self.error.result()}
