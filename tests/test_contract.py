"""One contract, over every built-in layer that has a kernel and every built-in optimizer."""

import inspect

import keras
import numpy as np
import pytest
from helpers import assert_close, fit, flat, inputs_for, mlp, reloaded, spy_on, zeros
from keras import layers as L
from keras import optimizers

import keras_l0
from keras_l0.model import weights


@keras.saving.register_keras_serializable("tests")
class Custom(L.Layer):
    """Weights with no telling names, and a convolution inside."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.conv = L.Conv1D(4, 2)

    def build(self, shape):
        self.conv.build(shape)
        self.w = self.add_weight(shape=(4, 6))
        self.token = self.add_weight(shape=(1, 1, 6))

    def call(self, x):
        return self.conv(x) @ self.w + self.token


def attend(layer):
    return lambda x: layer(x, x)


def twice(layer):
    return lambda x: layer(x) * layer(x + 1)


def nested():
    return keras.Sequential([L.Dense(4), L.PReLU(), L.LayerNormalization((1, 2)), L.Dense(2)])


SEQUENCE, IMAGE, VOLUME = (4, 4), (4, 4, 2), (3, 3, 3, 2)
# The layer, its input shape, its kernel entries, and its multiply-adds for one example.
LAYERS = {
    "Dense": (lambda: L.Dense(6), SEQUENCE, 24, 96),
    "TernaryDense": (lambda: L.TernaryDense(6), (4,), 24, 24),
    "EinsumDense": (
        lambda: L.EinsumDense("abc,cde->abde", (4, 2, 3), bias_axes="de"),
        SEQUENCE,
        24,
        96,
    ),
    "Embedding": (lambda: L.Embedding(5, 4), "ids", 20, 0),
    "ReversibleEmbedding": (lambda: L.ReversibleEmbedding(5, 4), "ids", 20, 0),
    "Conv1D": (lambda: L.Conv1D(4, 2, groups=2), SEQUENCE, 16, 48),
    "Conv2D": (lambda: L.Conv2D(3, 2), IMAGE, 24, 216),
    "Conv3D": (lambda: L.Conv3D(2, 2), VOLUME, 32, 256),
    "Conv1DTranspose": (lambda: L.Conv1DTranspose(3, 2), SEQUENCE, 24, 96),
    "Conv2DTranspose": (lambda: L.Conv2DTranspose(3, 2, 2), IMAGE, 24, 384),
    "Conv3DTranspose": (lambda: L.Conv3DTranspose(2, 2), VOLUME, 32, 864),
    "DepthwiseConv1D": (lambda: L.DepthwiseConv1D(2, depth_multiplier=2), SEQUENCE, 16, 48),
    "DepthwiseConv2D": (lambda: L.DepthwiseConv2D(3), IMAGE, 18, 72),
    "SeparableConv1D": (lambda: L.SeparableConv1D(3, 2), SEQUENCE, 20, 60),
    "SeparableConv2D": (lambda: L.SeparableConv2D(3, 2), IMAGE, 14, 126),
    "SimpleRNN": (lambda: L.SimpleRNN(4), SEQUENCE, 32, 128),
    "GRU": (lambda: L.GRU(2), SEQUENCE, 36, 144),
    "LSTM": (lambda: L.LSTM(2, return_sequences=True), SEQUENCE, 48, 192),
    "StackedRNNCells": (
        lambda: L.RNN([L.GRUCell(2), L.LSTMCell(2), L.SimpleRNNCell(2)]),
        SEQUENCE,
        76,
        304,
    ),
    "Bidirectional": (lambda: L.Bidirectional(L.LSTM(2)), SEQUENCE, 96, 384),
    "ConvLSTM1D": (lambda: L.ConvLSTM1D(1, 2), IMAGE, 24, 288),
    "ConvLSTM2D": (lambda: L.ConvLSTM2D(1, 2), VOLUME, 48, 576),
    "ConvLSTM3D": (lambda: L.ConvLSTM3D(1, 1), (2, 2, 2, 2, 2), 12, 192),
    "TimeDistributed": (lambda: L.TimeDistributed(L.Conv1D(3, 2)), IMAGE, 12, 144),
    "SpectralNormalization": (lambda: L.SpectralNormalization(L.Dense(6)), (4,), 24, 24),
    "MultiHeadAttention": (lambda: attend(L.MultiHeadAttention(2, 2)), SEQUENCE, 64, 256),
    "GroupQueryAttention": (lambda: attend(L.GroupQueryAttention(2, 2, 1)), SEQUENCE, 48, 192),
    "STFTSpectrogram": (lambda: L.STFTSpectrogram("real", 4, 2, 4), (8, 1), 12, 36),
    "shared": (lambda: twice(L.Dense(6)), (4,), 24, 48),
    "nested": (nested, SEQUENCE, 24, 96),
    "custom": (Custom, SEQUENCE, 56, 168),
}
OPTIMIZERS = {
    cls.__name__: cls
    for cls in vars(optimizers).values()
    if inspect.isclass(cls)
    and issubclass(cls, optimizers.Optimizer)
    and cls is not optimizers.Optimizer
}
OPTIMIZERS["LossScaleOptimizer"] = lambda: optimizers.LossScaleOptimizer(
    optimizers.Adam(use_ema=True)
)
OPTIMIZERS["MultiOptimizer"] = lambda: optimizers.MultiOptimizer(
    optimizers.OptimizerMap(optimizers.SGD(), {".*hidden.*": optimizers.Adam(use_ema=True)})
)


def test_no_built_in_layer_with_a_kernel_is_missing():
    with_kernels = {
        cls.__name__
        for cls in vars(L).values()
        if inspect.isclass(cls)
        and any(
            word in name
            for name in inspect.signature(cls.__init__).parameters
            for word in ("kernel_init", "depthwise_init", "embeddings_init")
        )
    }
    cells = {"GRUCell", "LSTMCell", "SimpleRNNCell"}
    assert with_kernels - set(LAYERS) == cells | {"GroupedQueryAttention"}


@pytest.mark.filterwarnings("ignore:At sparsity")
@pytest.mark.parametrize("name", LAYERS)
def test_layer(name, tmp_path, recwarn):
    make, shape, size, multiply_adds = LAYERS[name]
    inputs = keras.Input((4,), dtype="int32") if shape == "ids" else keras.Input(shape)
    model = keras.Model(inputs, make()(inputs))
    for kernel in weights.all_kernels(model):
        kernel.variable.assign(np.random.normal(0, 0.5, kernel.variable.shape))
    assert (len(flat(model)), keras_l0.report(model).flops) == (size, 2 * multiply_adds)

    keras_l0.regularize(model, keras_l0.L0L2(1e-3, 1e-2), normalize=True)
    assert len(model.losses) == len(weights.all_kernels(model))
    saves_penalty = not any("not saved" in str(warning.message) for warning in recwarn)
    assert saves_penalty == (name not in ("custom", "STFTSpectrogram"))

    x = inputs_for(model)
    y = np.ones(model(x).shape)
    model.compile("sgd", "mse")
    keras_l0.prune(model, sparsity=0.25)
    before = flat(model)
    assert zeros(model) == round(size / 4)
    model.fit(x, y, epochs=3, verbose=0, callbacks=[keras_l0.Pruning(sparsity=0.5)])
    after = flat(model)
    assert zeros(model) == size // 2
    assert not after[before == 0].any() and (after != before)[after != 0].all()

    loaded = reloaded(model, tmp_path)
    assert_close(loaded(x), model(x))
    if saves_penalty:
        assert float(sum(loaded.losses)) == pytest.approx(float(sum(model.losses)))
    stripped = keras_l0.strip(model)
    assert_close(stripped(x), model(x))
    assert not stripped.losses


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer(name):
    model = mlp(OPTIMIZERS[name]())
    spy, traces = spy_on(model), []
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: traces.append(spy.calls))
    before = flat(model)
    fit(model, keras_l0.Pruning(sparsity=0.5), watch)
    pruned = flat(model) == 0
    assert pruned.sum() == 140 and len(set(traces)) == 1
    assert (flat(model) != before).mean() > 0.9
    fit(model, epochs=1)
    np.testing.assert_array_equal(flat(model) == 0, pruned)
