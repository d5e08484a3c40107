import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import X, fit, flat, mlp, reloaded, run_code, subclassed
from keras import layers

import keras_l0
from keras_l0 import L0, L0L2
from keras_l0._utils import fusing

W = np.array([[0.0, -0.0, 0.3], [-0.02, 2.0, -1.5]], "float32")


def formula(w, l0, l2, beta):
    return l2 * np.sum(w**2) + l0 * np.sum(1 - np.exp(-beta * np.abs(w)))


def gradient_of(function):
    w = tf.Variable(W)
    with tf.GradientTape() as tape:
        value = 3 * function(w)
    return float(value) / 3, tape.gradient(value, w).numpy() / 3


@pytest.mark.parametrize(("penalty", "l2"), [(L0L2(0.3, 0.1, 4.0), 0.1), (L0(0.3, 4.0), 0.0)])
def test_value_and_gradient_match_the_formula(penalty, l2):
    value, gradient = gradient_of(penalty)
    assert value == pytest.approx(formula(W, 0.3, l2, 4.0), rel=1e-6)
    expected = 2 * l2 * W + 0.3 * 4 * np.sign(W) * np.exp(-4 * np.abs(W))
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)
    assert not gradient[0, :2].any()


@pytest.mark.parametrize("has_xla", [True, False])
def test_a_large_kernel_gives_the_same_with_and_without_xla(has_xla, monkeypatch):
    assert fusing._has_xla()
    monkeypatch.setattr(fusing, "_has_xla", lambda: has_xla)
    w, penalty = tf.Variable(np.tile(W, (100, 100))), L0L2(0.3, 0.1, 4.0)

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            value = 3 * penalty(w)
        return value / 3, tape.gradient(value, w) / 3

    value, gradient = step()
    assert ("_XlaMustCompile" in str(step.get_concrete_function().graph.as_graph_def())) == has_xla
    assert float(value) == pytest.approx(1e4 * formula(W, 0.3, 0.1, 4.0), rel=1e-4)
    np.testing.assert_allclose(gradient, np.tile(gradient_of(penalty)[1], (100, 100)), rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_is_summed_in_float32(dtype):
    value = L0(1.0, 50.0)(tf.ones(100_001, dtype))
    assert (value.dtype, float(value)) == (tf.float32, 100_001)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"l0": -1}, "l0"),
        ({"l2": float("nan")}, "l2"),
        ({"beta": 0.5}, "beta"),
        ({"l0": "1"}, "l0"),
    ],
)
def test_bad_strengths_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=f"`{cause}`"):
        L0L2(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["budget", "cli", "curves", "export", "plots", "training.trainer"])
def test_any_part_can_be_imported_first(name):
    assert run_code(f"import keras_l0.{name} as x; print(x.__name__)").strip() == f"keras_l0.{name}"


def test_import_is_lazy_changes_nothing_and_is_enough_to_load(tmp_path):
    mlp(regularizer=L0(0.25, 3.0)).save(tmp_path / "m.keras")
    output = run_code(
        """
        import os, sys
        before = dict(os.environ)
        import keras_l0
        assert "tensorflow" not in sys.modules and os.environ == before
        import tensorflow as tf, keras
        before = dict(os.environ)
        print(keras.models.load_model("m.keras").layers[0].kernel_regularizer)
        for name in keras_l0.__all__:
            getattr(keras_l0, name)
        assert os.environ == before and tf.keras.Model is keras.Model
        assert not {"tensorflow_model_optimization", "tf_keras"} & set(sys.modules)
        """,
        cwd=tmp_path,
    )
    assert output.strip() == "L0(l0=0.25, beta=3.0)"


def total(model):
    return float(sum(model.losses))


def test_norm_scales_by_kernel_size_and_is_saved(tmp_path):
    model = mlp()
    keras_l0.regularize(model, L0L2(0.1, 0.2, 5), normalize=True)
    kernels = [layer.kernel.numpy() for layer in model.layers]
    assert [w.size for w in kernels] == [200, 80]
    expected = formula(kernels[0], 0.1, 0.2, 5) + formula(kernels[1], 0.1 * 0.4**0.5, 0.2, 5)
    assert total(model) == pytest.approx(expected, rel=1e-5)
    assert total(reloaded(model, tmp_path)) == pytest.approx(expected, rel=1e-5)


def test_norm_scales_all_of_another_regularizer():
    model = mlp()
    keras_l0.regularize(model, keras.regularizers.L1(0.5), normalize=True)
    large, small = (np.abs(layer.kernel.numpy()).sum() for layer in model.layers)
    assert total(model) == pytest.approx(0.5 * (large + 0.4**0.5 * small), rel=1e-5)


def test_fine_tuning_turns_the_l0_term_of_norm_off():
    model = mlp()
    keras_l0.regularize(model, L0L2(0.1, 0.2, 5), normalize=True)
    with keras_l0.regularizers.l0_scaled(lambda: 0.0):
        assert total(model) == pytest.approx(0.2 * np.square(flat(model)).sum(), rel=1e-5)


def test_sep_replaces_ours_and_keeps_the_users(tmp_path):
    model = mlp(regularizer=keras.regularizers.L1(0.5))
    keras_l0.regularize(model, L0L2(9, 9, 9))
    keras_l0.regularize(model, L0(0.1, 5), layers="hidden")
    keras_l0.regularize(model, L0(0.2, 3), layers=[model.layers[1]])
    hidden, out = (layer.kernel.numpy() for layer in model.layers)
    own = 0.5 * np.abs(flat(model)).sum()
    expected = own + formula(hidden, 0.1, 0, 5) + formula(out, 0.2, 0, 3)
    assert total(reloaded(model, tmp_path)) == pytest.approx(expected, rel=1e-5)
    assert total(keras_l0.strip(model)) == pytest.approx(own, rel=1e-5)


def test_it_trains_on_a_model_that_has_already_trained():
    model = mlp(keras.optimizers.SGD(0.05))
    fit(model)
    before, loss = np.abs(flat(model)).sum(), model.evaluate(X, X[:, :4], verbose=0)
    keras_l0.regularize(model, L0L2(0.0, 1.0))
    assert model.evaluate(X, X[:, :4], verbose=0) == pytest.approx(loss + total(model), rel=1e-4)
    fit(model)
    assert np.abs(flat(model)).sum() < 0.5 * before


def test_a_penalty_that_cannot_be_saved_warns():
    model = subclassed()
    with pytest.warns(UserWarning, match="not saved"):
        keras_l0.regularize(model, L0(0.1))
    assert len(model.losses) == 2


def test_strip_loads_without_the_package(tmp_path):
    norm = keras.constraints.MaxNorm(2)
    model = keras.Sequential(
        [
            keras.Input((5, 2)),
            layers.Bidirectional(layers.LSTM(3, recurrent_regularizer=L0L2())),
            layers.Dense(2, kernel_constraint=norm, bias_regularizer=L0()),
        ]
    )
    model.compile("adam", "mse")
    keras_l0.regularize(model, L0L2(), normalize=True)
    keras_l0.prune(model, sparsity=0.5)
    plain = keras_l0.strip(model)
    assert isinstance(plain.layers[1].kernel.constraint, keras.constraints.MaxNorm)
    assert plain.compiled and not plain.losses and model.losses
    plain.save(tmp_path / "m.keras")
    output = run_code(
        """
        import sys; sys.modules["keras_l0"] = None
        import keras, numpy as np
        print(float(np.sum(keras.models.load_model("m.keras")(np.ones((1, 5, 2))))))
        """,
        cwd=tmp_path,
    )
    assert float(output) == pytest.approx(float(np.sum(model(np.ones((1, 5, 2))))), rel=1e-5)


def test_by_flops_gives_each_weight_the_price_of_its_multiply_adds(tmp_path):
    stack = [keras.layers.Conv1D(1, 2), keras.layers.Flatten(), keras.layers.Dense(1)]
    model = keras.Sequential([keras.Input((9, 1)), *stack])
    model.set_weights([np.ones_like(x) for x in model.get_weights()])
    keras_l0.regularize(model, L0L2(l0=1, l2=0.5, beta=50), by_flops=True)
    model.save(tmp_path / "model.keras")
    # 2 weights are used 8 times and 8 weights once, so the mean is 2.4.
    wanted = [2 * (8 / 2.4 + 0.5), 8 * (1 / 2.4 + 0.5)]
    for found in (model, keras.saving.load_model(tmp_path / "model.keras")):
        assert list(map(float, found.losses)) == pytest.approx(wanted)
    free = keras.Sequential([keras.Input((None, 1)), keras.layers.Conv1D(1, 2)])
    with pytest.raises(ValueError, match="fixed input shape"):
        keras_l0.regularize(free, L0L2(), by_flops=True)
