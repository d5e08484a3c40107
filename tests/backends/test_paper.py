"""Runs each published experiment in its tiny setting."""

import importlib

import keras
import numpy as np
import pytest
from helpers import results

import keras_l0
from examples import datasets
from examples.runner import TINY


def experiment(name, output):
    importlib.import_module(f"examples.paper.{name}").main()
    return results(output / f"{name}-tiny")


@pytest.mark.parametrize("name", ["penalties", "cifar100_vgg16", "cifar100_resnet50"])
@pytest.mark.slow
def test_an_experiment_draws_its_curves(name, tiny):
    runs = experiment(name, tiny)
    assert runs and all(0 < run["2x"] < 100 for run in runs)
    (saved,) = tiny.glob("runs/*/*.keras")
    model, digits = keras.saving.load_model(saved), datasets.packaged_digits()
    x, y = digits.x_test[: TINY.examples], digits.y_test[: TINY.examples]
    assert int(model.optimizer.iterations) == TINY.epochs
    keras_l0.prune(model, compression=2)
    assert runs[0]["2x"] == pytest.approx(
        100 * np.mean(model.predict(x, verbose=0).argmax(1) != y), abs=1e-3
    )
    assert list((tiny / f"{name}-tiny").glob("*.png"))


@pytest.mark.parametrize(("name", "ratios"), [("cifar10", [1, 6.92, 1, 5]), ("structural", [9.21])])
@pytest.mark.slow
def test_an_experiment_reaches_its_ratios(name, ratios, tiny):
    assert [run["compression"] for run in experiment(name, tiny)] == pytest.approx(ratios, rel=0.05)


def test_the_mnist_experiment_cuts_to_the_published_ratios(tiny, monkeypatch):
    cuts, prune = [], keras_l0.prune
    monkeypatch.setattr(keras_l0, "prune", lambda model, **goal: cuts.append(prune(model, **goal)))
    dense, norm, sep, compressed = (run["compression"] for run in experiment("mnist", tiny))
    assert [cut.compression for cut in cuts] == pytest.approx([90, 96], rel=0.05)
    assert [dense, compressed] == pytest.approx([1, 90], rel=0.05)
    # So short a run leaves most of the kept weights in dead units, which go before fine-tuning.
    # How many depends on the processor's rounding, so only the cuts above have exact ratios.
    assert norm > 2 * 90 and sep > 2 * 96


@pytest.mark.parametrize(("name", "shape"), [("mnist", (28, 28)), ("cifar100", (32, 32, 3))])
def test_a_folder_and_keras_give_the_same_data(name, shape, tmp_path, monkeypatch):
    x, y = np.random.default_rng(0).integers(0, 256, (5, *shape), np.uint8), np.arange(5)
    np.savez(tmp_path / name, x_train=x[:3], y_train=y[:3], x_test=x[3:], y_test=y[3:])
    sets = [datasets.load(name, tmp_path)]
    if keras.backend.backend() != "tensorflow":
        splits = (x[:3], y[:3, None]), (x[3:], y[3:, None])
        monkeypatch.setattr(getattr(keras.datasets, name), "load_data", lambda: splits)
        sets.append(datasets.load(name))
    for data in sets:
        assert data.x.dtype == "float32" and data.x.ndim == 4 and data.y_test.tolist() == [3, 4]
        np.testing.assert_allclose(data.x_test.squeeze(), x[3:] / 255, rtol=1e-6)
