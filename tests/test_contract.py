"""One contract: for each built-in layer and optimizer, and each way in which models are written."""

import inspect
from pathlib import Path

import keras
import numpy as np
import pytest
import zoo
from ai_edge_litert.interpreter import Interpreter
from helpers import (
    assert_close,
    assert_weights_equal,
    fit,
    flat,
    inputs_for,
    mlp,
    reloaded,
    spy_on,
    zeros,
)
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


every_model = pytest.mark.parametrize("name", zoo.MODELS)
expected_warnings = pytest.mark.filterwarnings(
    "ignore:At (sparsity|compression)",
    "ignore:Custom blocks",
    "ignore:The penalty on",
    "ignore:.*does not support masking",
    "ignore:The result is a plain",
    "ignore:.*keeps its shapes",
)
# These keep a block that reads another layer's kernel, which Keras cannot load.
UNSAVABLE = {"tied", "lambdas"}
NOT_IN_C = {
    "adapted": "Layer 'discretization.*BUCKETIZE",
    "lookup": "integer_lookup",
}


def pruned(name):
    model, x = zoo.MODELS[name]()
    keras_l0.prune(model, sparsity=0.7)
    return model, x


def run_file(path, x):
    runner = Interpreter(str(path)).get_signature_runner()
    feeds = x if isinstance(x, dict) else dict.fromkeys(runner.get_input_details(), x)
    rows = [runner(**{key: feeds[key][i : i + 1] for key in feeds}) for i in range(8)]
    return np.concatenate([next(iter(row.values())) for row in rows])


def test_no_public_function_is_missing():
    source = Path(__file__).read_text()
    unused = {name for name in keras_l0.__all__ if f"keras_l0.{name}" not in source}
    assert not unused


@expected_warnings
@every_model
def test_copies_are_the_same_model(name, tmp_path):
    model, x = pruned(name)
    keras_l0.regularize(model, keras_l0.L0())
    before, wanted, count = model.get_weights(), model(x), keras_l0.report(model).nonzero
    stripped, small = keras_l0.strip(model), keras_l0.shrink(model)
    plain = keras_l0.shrink(stripped, unfold=True)
    assert type(stripped) is type(model) and keras_l0.report(stripped).nonzero == count
    assert plain.count_params() <= small.count_params() <= model.count_params()
    assert all(0 < row.kept <= row.units for row in keras_l0.surgery.explain(model).layers)
    for copy in (stripped, small, plain):
        assert_close(copy(x), wanted)
        assert not {*map(id, copy.weights)} & {*map(id, model.weights)}
    if name not in UNSAVABLE:
        plain.save(tmp_path / "plain.keras")
        assert_close(keras_l0.load_model(tmp_path / "plain.keras")(x), wanted)
    assert_weights_equal(model, before)


@expected_warnings
@every_model
def test_cuts_hold_in_training(name):
    model, x = zoo.MODELS[name]()
    model.run_eagerly, size = True, len(flat(model))
    curve = keras_l0.compression_curve(model, x, zoo.TARGETS, ratios=[1.5], verbose=False)
    assert curve.points[0].compression >= 1.5 and not zeros(model)
    keras_l0.prune(model, sparsity=0.2, samples=x, verbose=False)
    assert zeros(model) == round(0.2 * size)
    keras_l0.Pruner(model, sparsity=0.3, end_step=0).update(0)
    assert zeros(model) == round(0.3 * size)
    for callback, share in (
        (keras_l0.Pruning(sparsity=0.4), 0.4),
        (keras_l0.AutoPruning(sparsity=0.5), 0.5),
    ):
        model.fit(x, zoo.TARGETS, epochs=3, verbose=0, callbacks=[callback])
        assert zeros(model) == round(share * size)
    copy = keras_l0.strip(model)
    keras_l0.keep_pruned(copy)
    copy.train_on_batch(x, zoo.TARGETS)
    np.testing.assert_array_equal(flat(copy) == 0, flat(model) == 0)
    assert (flat(copy) != flat(model)).any()


@expected_warnings
@every_model
def test_c_is_exact_or_refused_by_name(name, tmp_path):
    model, x = zoo.MODELS[name]()
    if name == "adapted" and keras.__version__.startswith("3.10."):
        pytest.skip("There the conversion itself is wrong, and is refused for that.")
    if name in NOT_IN_C:
        with pytest.raises(keras_l0.ExportError, match=NOT_IN_C[name]):
            keras_l0.export_c(model, tmp_path / "model.c", samples=x)
    else:
        pytest.importorskip("tflite_micro")
        report = keras_l0.export_c(model, tmp_path / "model.c", samples=x)
        assert report.agreement["output_0"].verdict == "good"
        if name == "transformer":  # Its masked softmax is float32, and exp rounds in its own way.
            assert report.is_exact or "float32's rounding at most" in " ".join(report.notes)
        else:
            assert report.is_exact


@expected_warnings
@every_model
def test_smaller_models_train_and_export(name, tmp_path):
    model, x = zoo.MODELS[name]()
    model.run_eagerly, before = True, model.get_weights()
    small = keras_l0.compress(model, x, zoo.TARGETS, compression=2, epochs=2, verbose=0)
    assert keras_l0.report(small, baseline=model).compression >= 2
    if name == "lookup":
        with pytest.raises(keras_l0.ExportError, match="integer_lookup"):
            keras_l0.export_tflite(small, tmp_path / "small.tflite", samples=x)
    else:
        keras_l0.export_tflite(small, tmp_path / "small.tflite", samples=x)
        assert_close(run_file(tmp_path / "small.tflite", x), small(x)[:8])

    narrow = keras_l0.prune_neurons(model, 0.5, unfold=True)
    flops = int(0.9 * keras_l0.report(model).flops)
    budget = keras_l0.Budget(flops=flops)
    refitted = keras_l0.prune_neurons(model, budget=budget, samples=x, verbose=False)
    assert keras_l0.report(refitted).flops <= flops
    assert narrow.count_params() < model.count_params()
    start = flat(narrow)
    narrow.train_on_batch(x, zoo.TARGETS)
    assert np.isfinite(flat(narrow)).all() and (flat(narrow) != start).any()
    assert_weights_equal(model, before)


def test_a_model_with_a_train_step_and_no_call():
    model = zoo.Autoencoder()
    model.compile("sgd", run_eagerly=True)
    size = len(flat(model))
    keras_l0.regularize(model, keras_l0.L0L2())
    keras_l0.prune(model, sparsity=0.25)
    model.fit(zoo.ROWS, epochs=3, verbose=0, callbacks=[keras_l0.Pruning(sparsity=0.4)])
    model.fit(zoo.ROWS, epochs=3, verbose=0, callbacks=[keras_l0.AutoPruning(sparsity=0.5)])
    assert zeros(model) == size // 2
    np.testing.assert_array_equal(flat(keras_l0.strip(model)), flat(model))
    with pytest.warns(UserWarning, match="keeps its shapes"):
        small = keras_l0.compress(model, zoo.ROWS, compression=3, epochs=2, verbose=0)
    assert keras_l0.report(small, baseline=model).compression >= 3
    with pytest.raises(ValueError, match=r"has no `call`.*parts one by one"):
        keras_l0.shrink(model)
