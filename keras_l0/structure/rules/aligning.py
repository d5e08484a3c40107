"""Couples the channels of several tensors that meet in one operation, with broadcasting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.structure.channels import Channels, State
from keras_l0.structure.site import Site

Labels = Sequence[Any]
"""A name for each of a tensor's last axes. Axes of one name meet."""


@dataclass(frozen=True)
class Aligned:
    """The channels of a result, and those of each input.

    Attributes:
        along: For each of `sources`, whether its channels lie along the result's.
        has_arrays: Whether a fixed array takes part too.
    """

    ids: np.ndarray
    axis: int
    sources: list[Channels]
    along: list[bool]
    has_arrays: bool

    def constants(self, state: State) -> list[np.ndarray]:
        """For each input, the constant that it brings to each of the result's channels."""
        pairs = zip(self.sources, self.along, strict=True)
        return [np.broadcast_to(state[x] if along else np.nan, len(self.ids)) for x, along in pairs]


def leader(site: Site) -> int:
    """The input whose channel axis the others follow: if possible, one that can change."""

    def merit(index: int) -> tuple[bool, ...]:
        channels = site.inputs[index]
        has_axes = bool(site.input_shapes[index])
        return has_axes, len(channels.ids) > 1, not site.graph.seems_pinned(channels)

    return max(range(len(site.inputs)), key=merit)


def align(
    site: Site, inputs: Sequence[Labels] | None = None, output: Labels | None = None
) -> Aligned | str:
    """Joins the inputs' channels, or says why they have to stay.

    Without labels, axes meet from the last one on, as in arithmetic.
    """
    arrays = _fixed_shapes(site)
    if arrays is None or (arrays and inputs):
        return "combines them with a fixed array"
    inputs = inputs or [range(-len(shape), 0) for shape in site.input_shapes]
    output = range(-len(site.output_shape), 0) if output is None else output
    first = leader(site)
    if not site.input_shapes[first]:
        return "has no channels"
    label = inputs[first][site.inputs[first].axis]
    if list(output).count(label) != 1 or any(list(x).count(label) > 1 for x in inputs):
        return "mixes channels"
    if any(len(shape) >= -label and shape[label] != 1 for shape in arrays):
        return "combines them with a fixed array"
    axes = [x.index(label) - len(x) if label in x else None for x in inputs]
    sizes = [shape[a] if a else 1 for shape, a in zip(site.input_shapes, axes, strict=True)]
    if None in sizes:
        return "has an input of unknown size"
    sources, along, ids = [], [], None
    for index, (axis, size) in enumerate(zip(axes, sizes, strict=True)):
        source = site.inputs[index]
        if axis and size == max(sizes):
            source = site.read(axis, index)
            ids = source.ids if ids is None else ids
            site.graph.join(source.ids, ids)
        else:
            site.graph.pin(source, f"{site.layer.name!r} broadcasts it")
        sources.append(source)
        along.append(source.axis == axis or len(source.ids) == 1)
    assert ids is not None
    return Aligned(ids, output.index(label) - len(output), sources, along, bool(arrays))


def _fixed_shapes(site: Site) -> list[tuple[int, ...]] | None:
    """The shapes of the arrays among the arguments; None if a list mixes them with tensors."""
    args, kwargs = site.arguments
    shapes = []
    for value in (*args, *kwargs.values()):
        kinds = {isinstance(x, Channels) for x in keras.tree.flatten(value) if x is not None}
        if len(kinds) > 1:
            return None
        if kinds == {False}:
            shapes.append(tuple(value.shape if hasattr(value, "shape") else np.shape(value)))
    return [shape for shape in shapes if shape]
