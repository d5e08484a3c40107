"""Draws the results of several seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from examples.runner import Run


def error_line(ax: Axes, label: str, ratios: Any, errors: Any, **style: Any) -> None:
    """The mean error against the ratio, and its range. Each point has one error for each seed."""
    (line,) = ax.plot(ratios, [np.mean(x) for x in errors], marker="o", ms=4, label=label, **style)
    low, high = ([pick(x) for x in errors] for pick in (min, max))
    ax.fill_between(ratios, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xscale="log", yscale="log", xlabel="Compression", ylabel="Error, %")
    for axis, form in ((ax.xaxis, "{x:g}x"), (ax.yaxis, "{x:g}")):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5)))
        axis.set_major_formatter(form)
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.grid(True, alpha=0.3)
    ax.legend(fontsize="small")


def curves(ax: Axes, rows: Mapping[str, list[Run]], ratios: Sequence[float]) -> None:
    """A line for each row whose runs give their errors by keys such as `"8x"`."""
    for label, runs in rows.items():
        if runs:
            error_line(ax, label, ratios, [[run[f"{x:g}x"] for run in runs] for x in ratios])
    ax.xaxis.set_major_locator(ticker.FixedLocator(ratios))
