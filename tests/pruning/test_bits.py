"""`prune(bits=, samples=)`, and the steps that it rounds to."""

import keras
import numpy as np
import pytest
from helpers import flat
from keras import layers
from pruning.test_calibration import correlated, error, mlp, stack

import keras_l0
from keras_l0 import cli, few_bits
from keras_l0.pruning.calibration import rounding


def assert_on_steps(rows, bits):
    """Some whole number up to the limit stands for each row's largest weight."""
    for row in (np.asarray(row).ravel() for row in rows if np.any(row)):
        whole = np.arange(1, 2 ** (bits - 1) + 1)[:, None] * row / np.abs(row).max()
        assert np.abs(whole - np.rint(whole)).max(1).min() < 1e-4


@pytest.mark.parametrize("bits", range(2, 9))
def test_fitted_steps_beat_those_that_reach_the_largest_weight(bits):
    values = np.random.default_rng(bits).standard_t(4, (200, 6)).astype("float32")
    values *= np.float32([1, 1e-30, 1e20, 3, 0.1, 0])
    most, fitted = few_bits.largest_multiple(bits), few_bits.fit(values, bits, 0)
    assert np.all(fitted > 0) and most <= min(2 ** (bits - 1), 127)

    def errors(step):
        return np.square(few_bits.multiples(values, step, bits) * step - values, dtype=float).sum(0)

    plain = errors(np.maximum(np.abs(values).max(0) / most, 1e-37))
    assert np.all(errors(fitted) <= plain * 1.001) and errors(fitted).sum() < plain.sum()


@pytest.mark.parametrize("exact_work", [0, 1e10])
def test_the_other_weights_make_up_for_the_rounding(monkeypatch, exact_work):
    monkeypatch.setattr(rounding, "_EXACT_WORK", exact_work)
    model, x = stack((32,), layers.Dense(32, "relu"), layers.Dense(4)), correlated(256, 32)
    wanted, plain = np.asarray(model(x[200:])), keras_l0.strip(model)
    keras_l0.prune(plain, compression=2, samples=x[:200])
    for layer in plain.layers:
        step = few_bits.fit(kernel := layer.kernel.numpy(), 3, 0)
        layer.kernel.assign(few_bits.multiples(kernel, step, 3) * step)
    report = keras_l0.prune(model, compression=2, bits=3, samples=x[:200])
    assert report.compression >= 2
    assert error(model, x[200:], wanted) < 0.5 * error(plain, x[200:], wanted)
    assert_on_steps([row for layer in model.layers for row in layer.kernel.numpy().T], 3)


def test_every_kind_of_kernel_is_rounded_by_its_outputs(monkeypatch):
    monkeypatch.setattr(rounding, "_BLOCK", 16)
    parts = [
        layers.Conv1D(8, 3, groups=2),
        layers.DepthwiseConv1D(5, padding="same"),
        layers.Conv1DTranspose(6, 3),
        layers.GRU(40),
        layers.Dense(3),
    ]
    model = stack((6, 8), *parts)
    keras_l0.prune(model, bits=2, samples=correlated(16, 6, 8))
    for layer, axis in zip([*parts[:3], parts[3].cell, parts[4]], [2, 1, 1, 1, 1], strict=True):
        assert_on_steps(np.moveaxis(layer.kernel.numpy(), axis, 0), 2)
    assert_on_steps(parts[3].cell.recurrent_kernel.numpy().T, 2)


def test_a_pattern_and_a_budget_that_is_met_still_round():
    patterned, roomy, x = mlp(), mlp(), correlated(64, 8)
    keras_l0.prune(patterned, pattern="2:4", bits=3, samples=x)
    keras_l0.prune(roomy, budget=keras_l0.Budget(flops=10**6), bits=3, samples=x)
    assert np.count_nonzero(patterned.layers[0].kernel.numpy().reshape(2, 4, -1), 1).max() == 2
    for model in (patterned, roomy):
        assert_on_steps(model.layers[1].kernel.numpy().T, 3)


@pytest.mark.parametrize(
    ("bits", "cause"), [(4, "needs `samples`"), (1, "2 to 8"), (9, "2 to 8"), (4.5, "2 to 8")]
)
def test_bad_bits_change_nothing(bits, cause):
    model = mlp()
    with pytest.raises(ValueError, match=cause):
        keras_l0.prune(model, compression=2, bits=bits)
    assert np.all(flat(model) != 0)


def test_the_command_takes_bits(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    mlp().save("dense.keras")
    np.save("x.npy", correlated(64, 8))
    command = "prune dense.keras --sparsity 0.5 --bits 2 -o small.keras".split()
    assert cli.main(command) == 1 and "--bits needs --data" in capsys.readouterr().err
    assert cli.main([*command, "--data", "x.npy"]) == 0
    assert_on_steps(keras.saving.load_model("small.keras").layers[1].kernel.numpy().T, 2)
