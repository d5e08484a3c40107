"""A command replaces only what a command wrote."""

from pathlib import Path

import keras
import numpy as np
import pytest
from helpers import X, Y, folder_contents, mlp

import keras_l0


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("prune --sparsity 0.5 -o", "other.keras"),
        ("prune --sparsity 0.5 -o", "other.h5"),
        ("compress --compression 2 --epochs 1 -o", "other.keras"),
        ("compress --compression 2 --epochs 1 -o", "mine.tflite"),
        ("compress --compression 2 --epochs 1 -o", "mine.c"),
        ("compress --compression 2 --epochs 1 -o m.tflite --keras", "other.keras"),
        ("compress --compression 2 --epochs 1 -o m.tflite --c-array", "mine.h"),
        ("compress --compression 2 --epochs 1 -o m.c --tflite", "other.keras"),
        ("export -o", "mine.py"),
        ("curve --ratios 1 -o", "mine.csv"),
        ("curve --ratios 1 -o", "mine.json"),
        ("curve --ratios 1 --plot", "mine.png"),
    ],
)
def test_the_shell_refuses_before_it_opens_the_model(refusal, words, name):
    mlp().save(name) if name.startswith("other") else Path(name).write_text("Mine")
    command, *rest = words.split()
    said = refusal(command, "absent.keras", "--data", "absent.npz", *rest, name)
    assert f"'{name}': a file of that name is there" in said


@pytest.mark.parametrize("name", ["small.keras", "small.h5"])
def test_the_shell_replaces_its_model_until_the_user_saves_over_it(result, refusal, name):
    mlp().save("model.keras")
    words = ["prune", "model.keras", "-o", name, "--sparsity"]
    result(*words, "0.5")
    result(*words, "0.75")
    model = keras.saving.load_model(name, compile=False)
    assert keras_l0.report(model).sparsity == 0.75
    model.save(name)
    assert "is there" in refusal(*words, "0.5")


@pytest.mark.parametrize(
    ("table", "plot"), [("c.csv", "c.png"), ("c.json", "c.svg"), ("c.csv", "c.pdf")]
)
def test_the_shell_replaces_its_curve_and_its_plot(result, table, plot):
    mlp().save("model.keras")
    np.savez("data.npz", x=X, y=Y)
    words = ["curve", "model.keras", "--data", "data.npz", "-o", table, "--plot", plot, "--ratios"]
    result(*words, "1")
    before = folder_contents()
    result(*words, "1,2")
    assert {path.name for path, x in folder_contents().items() if x != before[path]} == {
        table,
        plot,
    }
