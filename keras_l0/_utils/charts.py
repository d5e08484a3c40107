"""What the pictures share. Importing this needs matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

from keras_l0._utils.tables import printable

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("Plots need matplotlib, which the `plots` extra installs.") from error

Line = tuple[str, Sequence[tuple[float, Mapping[str, float]]]]
"""A label, and each point's compression with its metrics by name."""


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    return ax or pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def literal(text: str) -> str:
    """Keeps matplotlib from reading a name as a formula."""
    return printable(text).replace("$", r"\$")


def legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    # Given outright, as a name that starts with an underscore would be left out.
    made = ax.legend(handles, ["."] * len(labels), **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def mark_ratios(axis: Any) -> None:
    low, high = axis.get_data_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
    axis.set_major_formatter("{x:g}x")
    axis.set_minor_formatter(ticker.NullFormatter())


def against_compression(lines: Sequence[Line], metric: str, ax: Axes | None) -> Axes:
    """Draws one metric of each line over a log axis of ratios."""
    for label, points in lines:
        if metric not in (known := list(points[0][1])):
            raise ValueError(f"Curve {label!r} has no metric {metric!r}. It has {known}.")
    ax = axes(ax)
    for label, points in lines:
        pairs = sorted((compression, metrics[metric]) for compression, metrics in points)
        ax.plot(*zip(*pairs, strict=True), marker="o", markersize=4, gid=label)
    ax.set(xscale="log", xlabel="Compression", ylabel=literal(metric))
    mark_ratios(ax.xaxis)
    ax.grid(alpha=0.3)
    drawn = [line for line in ax.lines if line.get_gid() is not None]
    legend(ax, drawn, [str(line.get_gid()) for line in drawn])
    return ax
