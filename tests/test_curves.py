import csv

import keras
import numpy as np
import pytest
from helpers import X, Y, assert_weights_equal, fit, mlp, subclassed
from keras import layers
from matplotlib import pyplot

import keras_l0
from keras_l0 import plots
from keras_l0.curves import Curve, Point

CURVE = Curve("_a $x^$", "=acc", [Point(r, r, 8 // r, {"=acc": 1 / r, "loss": r}) for r in (4, 1)])


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def test_each_point_is_the_pruned_models_own_result(capsys):
    model = mlp(regularizer=keras_l0.L0L2(l0=0.01), metrics=["mse", "mae"])
    fit(model)
    before = model.get_weights()
    curve = keras_l0.compression_curve(model, X, Y, ratios=[4, 1])
    assert_weights_equal(model, before)
    assert all(weight.constraint is None for weight in model.weights)
    output = capsys.readouterr()
    assert not output.out and "100%" in output.err
    assert curve.metric == "mse" and [point.nonzero for point in curve.points] == [76, 304]
    for point in reversed(curve.points):
        keras_l0.prune(model, compression=point.ratio)
        error = np.square(model(X) - Y).mean()
        assert [point.metrics["mse"], point.metrics["loss"]] == pytest.approx([error] * 2, rel=1e-4)


def test_fine_tuning_helps_and_keeps_the_ratio():
    model = subclassed()
    plain, tuned = (
        keras_l0.compression_curve(model, X, Y, ratios=[4], fine_tune=how).points[0]
        for how in (None, {"x": X, "y": Y, "epochs": 10})
    )
    assert tuned.metrics["loss"] < plain.metrics["loss"] and tuned.compression >= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratios": []}, "at least one"),
        ({"ratios": [2, 1e6]}, "cannot be reached"),
        ({"ratios": [2], "method": "best"}, "`method`"),
        ({"ratios": [2], "fine_tune": 3}, "arguments of `fit`"),
        ({"ratios": [2], "x": iter([(X, Y)])}, "generator"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        keras_l0.compression_curve(mlp(), **{"x": X, "y": Y} | options)


def test_a_curve_saves_as_csv_and_json(tmp_path):
    CURVE.save(tmp_path / "c.json")
    assert Curve.load(tmp_path / "c.json") == CURVE
    CURVE.save(tmp_path / "c.csv")
    rows = list(csv.reader((tmp_path / "c.csv").read_text().splitlines()))
    assert rows[:2] == [
        ["ratio", "compression", "nonzero", "'=acc", "loss"],
        ["4", "4", "2", "0.25", "4"],
    ]
    with pytest.raises(ValueError, match=r"\.csv or \.json"):
        CURVE.save(tmp_path / "c.txt")
    with pytest.raises(ValueError, match=r"c\.csv"):
        Curve.load(tmp_path / "c.csv")


def test_curves_share_axes_and_names_stay_text():
    ax = CURVE.plot()
    assert plots.curves(CURVE, ax=ax) is ax and ax.get_xscale() == "log"
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xydata().tolist() == [[1, 1], [4, 0.25]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"_a \$x^\$"] * 2
    with pytest.raises(ValueError, match="no metric 'f1'"):
        CURVE.plot("f1")


def test_plots_show_the_models_own_counts():
    model = keras.Sequential([keras.Input((10,)), layers.Dense(10, name="$x^$")])
    dense = keras_l0.strip(model)
    keras_l0.prune(model, sparsity=0.7)
    bars = plots.layers(model)
    bars.figure.canvas.draw()
    assert [bar.get_width() for bar in bars.patches] == [100, 30]
    before, after = (patch.get_data().values for patch in plots.histograms(dense, model).patches)
    assert (before.sum(), after.sum(), after[50]) == (100, 100, 70)


def test_the_training_plot_shows_ratio_and_strength():
    history = fit(mlp(), keras_l0.AutoPruning(compression=4), epochs=5)
    ratio, strength = plots.training(history).figure.axes
    assert list(ratio.lines[0].get_ydata()) == history.history["compression"]
    assert strength.lines[0].get_ydata()[1] == history.history["l0"][1] > 0
    with pytest.raises(ValueError, match="no pruning callback"):
        plots.training({"loss": [1.0]})


def test_results_render_in_a_notebook_with_names_as_text():
    model = keras.Sequential([keras.Input((3,)), layers.Dense(2, name="<b>&")])
    page = keras_l0.report(model)._repr_html_()
    assert page.startswith("<table>") and "<td>&lt;b&gt;&amp;/kernel</td>" in page
    assert "<b>" not in page and "<th>=acc</th>" in CURVE._repr_html_()
