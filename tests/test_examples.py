"""Runs the benchmarks in their tiny settings, and checks what the examples share."""

import json
import sys

import keras
import numpy as np
import pytest
from helpers import ROOT, results, run_python

from examples import augmentation, datasets, networks
from examples.benchmarks import calibration, penalty, widths
from examples.runner import Runner


def test_tfmot_keeps_as_many_weights_as_we_do(tmp_path):
    run_python("-m", "examples.benchmarks.rivals", "--setting=tiny", "--output", tmp_path, cwd=ROOT)
    ours, magnitude, tfmot = results(tmp_path / "rivals-tiny")
    assert magnitude["compression"] == pytest.approx(ours["compression"], rel=0.01)
    assert tfmot["kept"] == pytest.approx(ours["nonzero"], abs=1)


def test_finished_runs_are_kept_and_seeded(tiny):
    def job(seed):
        calls.append(seed)
        return {"error": float(keras.random.normal(()))}

    calls = []
    first, again = (Runner("any", "").row("row", job) for _ in range(2))
    assert first == again and calls == [0]
    assert Runner("other", "").row("row", job)[0]["error"] == first[0]["error"]


def test_the_widths_benchmark_reports_each_network(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["script", "--width", "0.125", "--seconds", "0.01"])
    monkeypatch.setattr(widths, "FRACTIONS", (0.3,))
    widths.main()
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    saved = [float(row[2].strip(" %")) for row in rows]
    assert saved == pytest.approx([0, 50, 38], abs=1)


def test_augmentation_only_mirrors_and_moves():
    image = np.zeros((32, 32, 1))
    image[16, 10] = 1
    moved = augmentation.flipped_and_cropped(np.stack([image] * 400), np.random.default_rng(0))
    which, rows, columns, _ = np.nonzero(moved)
    assert list(which) == list(range(400)) and set(rows) == set(range(12, 21))
    assert set(columns) == set(range(6, 15)) | set(range(17, 26))


def test_halving_averages_neighbouring_pixels():
    images = np.arange(16.0).reshape(1, 2, 4, 2)
    data = datasets.Data(images, [0], -images, [1]).halved()
    assert data.x.tolist() == (-data.x_test).tolist() == [[[[5, 6], [9, 10]]]]


def test_resnet20_has_the_published_size():
    assert networks.resnet20().count_params() == 274_042


@pytest.mark.slow
def test_the_calibration_benchmark_meets_its_goals(tiny):
    calibration.main()
    rows = json.loads((tiny / "calibration-tiny/results.json").read_text())["rows"]
    ratios = {label: runs[0]["compression"] for label, runs in rows.items()}
    rounded = [ratios.pop(label) for label in rows if "4 bits" in label]
    assert list(ratios.values()) == pytest.approx([1, 2, 2] * 2, rel=1e-4)
    # Rounding follows the cut, and takes the smallest kept weights to zero. So these can only
    # end higher, by a few weights: 0.6% of the transformer's and 3% of MobileNet's.
    assert len(rounded) == 2 and all(2 < ratio < 2.1 for ratio in rounded)


@pytest.mark.slow
def test_the_penalty_benchmark_meets_its_goals(tiny):
    penalty.main()
    with_it, without, budgeted = results(tiny / "penalty-tiny")
    assert min(with_it["compression"], without["compression"]) >= 10 and budgeted["bytes"] <= 8_000
