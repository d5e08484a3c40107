"""Pictures of the trade-off. Each function draws on `ax`, or a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_l0._utils import charts
from keras_l0._utils.charts import Axes, ticker
from keras_l0.curves import Curve
from keras_l0.measure import reports
from keras_l0.model import weights


def curves(*curves: Curve, metric: str | None = None, ax: Axes | None = None) -> Axes:
    """A metric against compression on a log axis, for one curve or several.

    Args:
        *curves: Results of `compression_curve`.
        metric: Which one to draw. By default, the first that was compiled.
        ax: The axes to draw on. Curves already on them stay in the legend.
    """
    if not curves:
        raise ValueError("Pass at least one result of `compression_curve`.")
    metric = metric or curves[0].metric
    return charts.against_compression([curve.line() for curve in curves], metric, ax)


def layers(
    model: keras.Model, *, baseline: keras.Model | None = None, ax: Axes | None = None
) -> Axes:
    """The weights left in each kernel, against those it had (in `baseline`, if shrunk)."""
    now = reports.report(model).layers
    before = {x.name: x.parameters for x in reports.report(baseline or model).layers}
    sizes = [before.get(kernel.name, kernel.parameters) for kernel in now]
    ax = charts.axes(ax, 1.6 + 0.3 * len(now))
    rows = np.arange(len(now))
    dense = ax.barh(rows, sizes, color="0.85")
    left = ax.barh(rows, [kernel.nonzero for kernel in now])
    shares = [f"{x.nonzero:,} ({x.nonzero / n:.1%})" for x, n in zip(now, sizes, strict=True)]
    ax.bar_label(dense, shares, padding=3, fontsize="small")
    ax.set_yticks(rows, [charts.literal(kernel.name) for kernel in now])
    largest = max(sizes, default=1)
    ax.set(xscale="log", xlabel="Weights", xlim=(1, 4 * largest**1.25), ylim=(len(now) - 0.4, -0.6))
    charts.legend(ax, [left, dense], ["left", "pruned"], ncols=2, loc=(0, 1.02), frameon=False)
    return ax


def histograms(before: keras.Model, after: keras.Model, *, ax: Axes | None = None) -> Axes:
    """The kernels' values before and after training under the penalty, counted on a log axis."""
    values = [
        np.concatenate([weights.read(k.variable).ravel() for k in weights.all_kernels(model)])
        for model in (before, after)
    ]
    reach = max(float(np.abs(x).max()) for x in values) or 1
    edges = np.linspace(-reach, reach, 102)  # An odd number of bins, so that zero has its own.
    ax = charts.axes(ax)
    steps = [ax.stairs(np.histogram(x, edges)[0], edges, fill=True, alpha=0.6) for x in values]
    ax.set(yscale="log", xlabel="Weight", ylabel="Count")
    charts.legend(ax, steps, ["before", "after"])
    return ax


def training(
    history: keras.callbacks.History | Mapping[str, Any], *, ax: Axes | None = None
) -> Axes:
    """The ratio over the epochs of a `fit`, and the penalty's strength under `AutoPruning`."""
    logs = getattr(history, "history", history)
    if "compression" not in logs:
        raise ValueError("This history has no 'compression': its `fit` had no pruning callback.")
    epochs = np.array(getattr(history, "epoch", None) or range(len(logs["compression"]))) + 1
    ax = charts.axes(ax)
    ax.plot(epochs, logs["compression"], color="C0")
    ax.set(yscale="log", xlabel="Epoch")
    ax.set_ylabel("Compression", color="C0")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    charts.mark_ratios(ax.yaxis)
    ax.grid(alpha=0.3)
    strengths = np.array(logs.get("l0", []), float)
    if strengths.any():
        twin = ax.twinx()
        twin.plot(epochs, np.where(strengths > 0, strengths, np.nan), color="C1", marker=".")
        twin.set_yscale("log")
        twin.set_ylabel("l0 strength", color="C1")
    return ax
