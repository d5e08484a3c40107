"""`prune(samples=)`: judged by the pruned model's own outputs on inputs that it never saw."""

import json
import re
import textwrap

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_weights_equal, flat, randomize, run_code, subclassed
from keras import layers

import keras_l0
from keras_l0._utils import progress
from keras_l0.pruning import calibration


def correlated(count, *shape):
    """Inputs with few degrees of freedom and a mean, as real ones have."""
    random = np.random.default_rng(0)
    x = random.normal(size=(count, *shape[:-1], 2)) @ random.normal(size=(2, shape[-1]))
    return (x + 0.05 * random.normal(size=x.shape) + 1).astype("float32")


def error(model, x, wanted):
    return float(np.sqrt(np.square(np.asarray(model(x)) - wanted).mean() / wanted.var(0).mean()))


def both_errors(model, x, **options):
    """The errors after a cut with samples, which is made in place, and after one by magnitude."""
    fit, test = np.split(x, [len(x) * 3 // 4])
    wanted, plain = np.asarray(model(test)), keras_l0.strip(model)
    keras_l0.prune(plain, **options)
    report = keras_l0.prune(model, samples=fit, **options)
    return error(model, test, wanted), error(plain, test, wanted), report


def stack(shape, *parts):
    return randomize(keras.Sequential([keras.Input(shape), *parts]))


def mlp():
    return stack((8,), layers.Dense(16, "relu", name="a"), layers.Dense(4, name="b"))


class Attention(layers.Layer):
    def build(self, shape):
        self.inner = layers.MultiHeadAttention(2, 4)
        self.inner.build(shape, shape)

    def call(self, x):
        return x + self.inner(x, x)


KINDS = {
    "dense on a sequence": ((3, 8), lambda: [layers.Dense(6)]),
    "no bias": ((8,), lambda: [layers.Dense(6, use_bias=False)]),
    "causal": ((7, 8), lambda: [layers.Conv1D(4, 3, padding="causal", dilation_rate=2)]),
    "strided": ((6, 7, 8), lambda: [layers.Conv2D(4, (3, 2), 2, "same")]),
    "grouped": ((5, 5, 8), lambda: [layers.Conv2D(4, 2, groups=2)]),
    "3-D": ((3, 4, 3, 8), lambda: [layers.Conv3D(4, 2, (1, 2, 1))]),
    "depthwise": (
        (8, 8, 4),
        lambda: [
            layers.UpSampling2D(3),
            layers.DepthwiseConv2D(3, 2, "same", depth_multiplier=2),
        ],
    ),
    "separable": ((4, 8), lambda: [layers.UpSampling1D(4), layers.SeparableConv1D(6, 3)]),
    "transposed": ((3, 4, 8), lambda: [layers.Conv2DTranspose(4, 3, 2, "same")]),
    "transposed, valid": ((3, 8), lambda: [layers.Conv1DTranspose(4, 2, 3)]),
    "einsum": ((3, 8), lambda: [layers.EinsumDense("abc,bcd->abd", (3, 5), bias_axes="bd")]),
    "attention": ((5, 8), lambda: [Attention()]),
    "normalized": (
        (4, 4, 8),
        lambda: [layers.Conv2D(6, 1, use_bias=False), layers.BatchNormalization(), layers.ReLU()],
    ),
    "softmax": ((8,), lambda: [layers.Dense(12, "tanh"), layers.Dense(5, "softmax")]),
    "sigmoid": ((8,), lambda: [layers.Dense(12, "tanh"), layers.Dense(1, "sigmoid")]),
    "nested": ((8,), lambda: [mlp(), layers.Dropout(0.5)]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_samples_beat_magnitude_on_each_kind_of_kernel(kind):
    shape, parts = KINDS[kind]
    model = stack(shape, *parts())
    ours, magnitude, report = both_errors(model, correlated(256, *shape), sparsity=0.5)
    assert report.calibration.by_magnitude == ()
    assert ours < 0.6 * magnitude
    assert np.mean(flat(model) == 0) == pytest.approx(0.5, abs=0.01)


def test_a_subclass_a_shared_layer_and_half_precision_are_refitted():
    shared, x = layers.Dense(10, "tanh"), keras.Input((10,))
    models = [subclassed(), keras.Model(x, shared(layers.Dense(10)(shared(x))))]
    keras.config.set_dtype_policy("mixed_float16")
    for model in [*models, stack((10,), layers.Dense(16, "relu"), layers.Dense(4))]:
        ours, magnitude, report = both_errors(model, correlated(256, 10), sparsity=0.5)
        assert ours < 0.6 * magnitude and not report.calibration.by_magnitude


def test_a_missing_bias_is_made_up_for_by_the_normalization():
    model = stack((8,), layers.Dense(4, use_bias=False), layers.BatchNormalization())
    x = correlated(256, 8) + 5
    before = np.mean(model(x), 0)
    keras_l0.prune(model, sparsity=0.8, samples=x)
    np.testing.assert_allclose(np.mean(model(x), 0), before, atol=0.2)


def test_the_count_is_exact_with_dead_units_and_the_masks_hold():
    model, x = mlp(), correlated(128, 8)
    report = keras_l0.prune(model, compression=8, samples=x)
    assert 22 <= report.nonzero == sum(np.count_nonzero(w) for w in model.get_weights()) <= 26
    before = flat(model) == 0
    model.compile("adam", "mse")
    model.fit(x, x[:, :4], verbose=0)
    assert np.array_equal(flat(model) == 0, before)


@pytest.mark.parametrize(
    ("options", "counts"),
    [({"pattern": "2:4"}, {2}), ({"pattern": "1x4", "sparsity": 0.5}, {0, 4})],
)
def test_patterns_are_kept(options, counts):
    model = mlp()
    ours, magnitude, _ = both_errors(model, correlated(256, 8), **options)
    runs = [np.asarray(x.kernel).reshape(-1, 4, x.units) for x in model.layers]
    assert {n for run in runs for n in np.count_nonzero(run, axis=1).ravel()} == counts
    assert ours < 0.6 * magnitude


def test_only_the_chosen_layers_change():
    model = stack(
        (8,),
        layers.Dense(8, use_bias=False, name="a"),
        layers.BatchNormalization(),
        layers.Dense(4),
    )
    before = model.get_weights()
    ours, magnitude, _ = both_errors(model, correlated(256, 8), sparsity=0.5, layers="a")
    assert ours < 0.6 * magnitude
    assert all(map(np.array_equal, model.get_weights()[1:], before[1:]))


class Doubled(layers.Conv2D):
    def convolution_op(self, x, kernel):
        return super().convolution_op(x, 2 * kernel)


class Tied(layers.Layer):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def call(self, x):
        return keras.ops.matmul(x, keras.ops.transpose(self.source.kernel))


def test_other_kernels_go_by_magnitude_and_the_report_says_which():
    tied = layers.Dense(8, name="shared")
    parts = [
        layers.Embedding(20, 8, mask_zero=True, name="words"),
        layers.GRU(8, return_sequences=True, name="gru"),
    ]
    odd = [layers.Reshape((6, 1, 8)), Doubled(8, 1, name="odd")]
    model = stack((6,), *parts, *odd, tied, Tied(tied), layers.Dense(3))
    x = np.random.default_rng(0).integers(0, 20, (64, 6))
    before = [np.asarray(w) for w in (parts[0].embeddings, parts[1].cell.kernel, tied.kernel)]
    report = keras_l0.prune(model, sparsity=0.5, samples=x)
    names = report.calibration.by_magnitude
    assert [name.split("/")[0] for name in names] == ["words", "gru", "gru", "odd", "shared"]
    assert "By magnitude, and not refitted: words/embeddings" in str(report)
    for was, now in zip(
        before, (parts[0].embeddings, parts[1].cell.kernel, tied.kernel), strict=True
    ):
        kept = np.asarray(now) != 0
        assert np.array_equal(np.asarray(now)[kept], was[kept])
        assert np.abs(was[kept]).min() >= np.abs(was[~kept]).max()


def test_padding_does_not_count():
    words = layers.Embedding(20, 8, mask_zero=True)
    model = stack((12,), words, layers.Dense(6, name="a"), layers.GlobalAveragePooling1D())
    words.embeddings.assign(np.concatenate([np.full((1, 8), 50), correlated(19, 8)]))
    x = np.random.default_rng(0).integers(1, 20, (256, 12)) * (np.arange(12) < 3)
    ours, magnitude, _ = both_errors(model, x, sparsity=0.5, layers="a")
    assert ours < 0.2 * magnitude


def test_a_kernel_behind_a_stopped_gradient_is_not_taken_for_useless():
    stop = layers.Lambda(keras.ops.stop_gradient)
    model = stack((8,), layers.Dense(16, "relu"), stop, layers.Dense(16))
    ours, magnitude, _ = both_errors(model, correlated(256, 8), sparsity=0.5)
    assert ours < 0.6 * magnitude


def test_wide_layers_are_treated_in_blocks(monkeypatch):
    monkeypatch.setattr(calibration.statistics, "WIDEST", 16)
    ours, magnitude, _ = both_errors(
        stack((40,), layers.Dense(4)), correlated(256, 40), sparsity=0.5
    )
    assert ours < 0.3 * magnitude


def test_a_large_model_is_cut_by_the_quick_methods(monkeypatch):
    for module, name in [
        (calibration, "_LARGE"),
        (calibration.removals, "_EXACT_WORK"),
        (calibration.removals, "_ALWAYS_EXACT"),
        (calibration, "_MANY_WEIGHTS"),
    ]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(calibration, "_FLOATS_IN_A_BATCH", 2000)
    convolutions = [layers.Conv2D(8, 3, 2, activation="relu"), layers.Conv2D(16, 1, 2)]
    model = stack((12, 12, 8), *convolutions, layers.Flatten(), layers.Dense(4))
    ours, magnitude, report = both_errors(model, correlated(256, 12, 12, 8), sparsity=0.5)
    assert ours < 0.5 * magnitude
    assert (report.calibration.fitted, report.calibration.held_out) == (168, 24)


def test_a_layer_with_more_inputs_than_samples_is_refitted():
    model = stack((300,), layers.Dense(8))
    ours, magnitude, _ = both_errors(model, correlated(64, 300), sparsity=0.7)
    assert ours < 0.3 * magnitude


def test_no_gradient_of_a_refitted_kernel_is_taken(monkeypatch):
    from tensorflow.python.ops import gen_nn_ops

    monkeypatch.delattr(gen_nn_ops, "conv2d_backprop_filter")
    model = stack((6, 6, 8), layers.Conv2D(8, 3), layers.Conv2D(4, 1, 2))
    ours, magnitude, _ = both_errors(model, correlated(64, 6, 6, 8), sparsity=0.5)
    assert ours < 0.6 * magnitude


def test_every_source_of_the_same_samples_gives_the_same_model():
    x, dense = correlated(64, 8), mlp()
    labelled = tf.data.Dataset.from_tensor_slices((x, x[:, 0])).batch(10)
    models = [keras_l0.strip(dense) for _ in range(4)]
    sources = [x, labelled, iter(np.split(x, 4)), lambda: ([row[None]] for row in x)]
    for model, source in zip(models, sources, strict=True):
        keras_l0.prune(model, sparsity=0.5, samples=source)
        assert_weights_equal(model, models[0].get_weights())


def test_a_fixed_batch_size_and_lengths_that_vary():
    fixed = keras.Sequential([keras.Input((8,), batch_size=3), layers.Dense(4)])
    outcome = keras_l0.prune(fixed, sparsity=0.5, samples=correlated(50, 8)).calibration
    assert (outcome.fitted, outcome.held_out) == (42, 6) and outcome.relative_error < 0.3
    batches = [correlated(16, n, 8) for n in (3, 5, 4)]
    outcome = keras_l0.prune(
        stack((None, 8), layers.Dense(4)), sparsity=0.5, samples=batches
    ).calibration
    assert (outcome.fitted, outcome.held_out) == (42, 6) and outcome.relative_error < 0.3


def test_the_agreement_is_that_of_one_sample_in_eight_which_the_fit_never_sees():
    dense, x = mlp(), np.random.default_rng(0).normal(size=(400, 8)).astype("float32")
    held = np.random.default_rng(0).permutation(400)[7::8]
    model, other = keras_l0.strip(dense), keras_l0.strip(dense)
    report = keras_l0.prune(model, sparsity=0.8, samples=x)
    same = np.mean(np.argmax(model(x[held]), 1) == np.argmax(dense(x[held]), 1))
    assert report.calibration.agreement == pytest.approx(same) and same < 1
    wanted = error(model, x[held], np.asarray(dense(x[held])))
    assert report.calibration.relative_error == pytest.approx(wanted, rel=0.1)
    assert f"50 held-out samples: {same:.1%} same top class" in str(report)
    assert json.loads(json.dumps(report.to_dict()))["calibration"]["fitted"] == 350
    x[held] *= 3
    other.compile("adam", "mse")
    assert keras_l0.prune(other, sparsity=0.8, samples=x).calibration.agreement is None
    assert_weights_equal(other, model.get_weights())


@pytest.mark.filterwarnings("error:The cut model agrees poorly")
def test_a_poor_cut_is_told_with_its_figures_and_a_good_one_is_not():
    model, x = mlp(), np.random.default_rng(0).normal(size=(400, 8)).astype("float32")
    before, figures = model.get_weights(), r"50 held-out samples: \d+\.\d% same top class"
    with pytest.raises(UserWarning, match=figures):
        keras_l0.prune(model, sparsity=0.9, samples=x)
    assert_weights_equal(model, before)
    with pytest.raises(UserWarning, match=figures):
        keras_l0.prune_neurons(model, 0.9, samples=x)
    assert keras_l0.prune(model, sparsity=0.1, samples=x).calibration.agreement > 0.9


@pytest.mark.parametrize("cut", ["weights", "neurons"])
def test_a_sorted_stream_guides_a_cut_for_all_of_its_classes(cut, monkeypatch):
    monkeypatch.setattr(calibration, "MOST_SAMPLES", 256)
    classes = np.repeat(np.arange(4), 500)
    x = correlated(2000, 8) * (np.arange(8) // 2 == classes[:, None])
    model, stream = mlp(), (x[i : i + 50] for i in range(0, 2000, 50))
    wanted = np.asarray(model(x))
    if cut == "weights":
        keras_l0.prune(model, sparsity=0.3, samples=stream)
    else:
        model = keras_l0.prune_neurons(model, 0.3, samples=stream)
    assert max(error(model, x[classes == k], wanted[classes == k]) for k in range(4)) < 0.3


def spoiled(value):
    x = correlated(300, 8)
    x[250, 3] = value
    return x


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (correlated(5, 8), "too few.*Received: 5"),
        (correlated(1, 8), "too few"),
        (np.tile(correlated(3, 8), (20, 1)), "too few.*3 differ"),
        (np.ones((64, 8)), "constant"),
        (spoiled(np.nan), "finite"),
        (spoiled(3e38), "NaN or infinity"),
        (np.zeros((0, 8)), "empty"),
        (correlated(64, 9), "shape"),
    ],
)
def test_bad_samples_are_refused_and_change_nothing(samples, cause):
    model = mlp()
    before = model.get_weights()
    with pytest.raises(ValueError, match=cause):
        keras_l0.prune(model, sparsity=0.5, samples=samples)
    assert_weights_equal(model, before)
    assert all(weight.constraint is None for weight in model.weights)


def test_samples_that_start_with_equal_ones_are_fine():
    x = np.concatenate([np.zeros((100, 8), "float32"), correlated(100, 8)])
    assert keras_l0.prune(mlp(), sparsity=0.5, samples=iter(x)).calibration.fitted == 175


def test_only_a_long_run_shows_progress(monkeypatch, capsys):
    keras_l0.prune(mlp(), sparsity=0.5, samples=correlated(32, 8))
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    keras_l0.prune(mlp(), sparsity=0.5, samples=correlated(32, 8), verbose=False)
    assert "Refitting" not in capsys.readouterr().err
    keras_l0.prune(mlp(), sparsity=0.5, samples=correlated(32, 8))
    assert re.search("Refitting kernels: .* 2/2", capsys.readouterr().err)


def test_a_curve_with_samples_lies_below_one_without():
    model, x = mlp(), correlated(128, 8)
    model.compile("adam", "mse")
    arguments = {"x": x, "y": np.asarray(model(x)), "ratios": [2, 3], "verbose": False}
    plain = keras_l0.compression_curve(model, **arguments)
    ours = keras_l0.compression_curve(model, samples=iter(np.split(x, 4)), **arguments)
    for a, b in zip(ours.points, plain.points, strict=True):
        assert a.metrics["loss"] < 0.3 * b.metrics["loss"] and a.compression >= a.ratio


def test_jax_gives_the_same_cut(capsys):
    code = """
        import keras, keras_l0, numpy as np
        from keras.layers import Conv1D, Dense, Embedding
        random = np.random.default_rng(0)
        parts = Embedding(9, 4), Conv1D(4, 2, activation="relu"), Dense(3, "softmax")
        model = keras.Sequential([keras.Input((5,), dtype="int32"), *parts])
        model.set_weights([random.normal(size=w.shape) for w in model.weights])
        report = keras_l0.prune(model, sparsity=0.4, samples=random.integers(0, 9, (64, 5)))
        print([x.nonzero for x in report.layers], f"{report.calibration.relative_error:.2f}")
    """
    exec(textwrap.dedent(code), {})
    assert run_code(code, KERAS_BACKEND="jax") == capsys.readouterr().out
