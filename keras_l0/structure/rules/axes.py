"""Rules for what moves, joins, splits, pads or reduces the axes of a tensor."""

from typing import Any

import keras
import numpy as np

from keras_l0.structure.channels import Channels, same
from keras_l0.structure.rules.aligning import align, leader
from keras_l0.structure.rules.registry import channel_axis, for_layers, for_operations
from keras_l0.structure.site import Site


def _moved(site: Site, axis: int, only_zeros: bool = False) -> Channels:
    """The input's channels, now along `axis`. With `only_zeros`, no other constant stays one."""
    source = site.inputs[0]
    axis = axis - len(site.output_shape) if axis >= 0 else axis
    if only_zeros:
        return site.output(
            source.ids, axis, [source], lambda state: np.where(state[source] == 0, 0.0, np.nan)
        )
    return site.output(source.ids, axis, [source], lambda state: state[source])


def _from_end(axes: Any, rank: int) -> list[int]:
    """One axis or several, counted from the end. None stands for all."""
    return [int(axis) % rank - rank for axis in np.ravel(range(rank) if axes is None else axes)]


def _without(site: Site, gone: list[int]) -> int:
    """Where the channel axis is once these axes are gone."""
    axis = site.inputs[0].axis
    return axis + sum(other > axis for other in gone)


@for_layers(
    "MaxPooling#", "AveragePooling#", "AdaptiveMaxPooling#", "AdaptiveAveragePooling#",
    "GlobalMaxPooling#", "GlobalAveragePooling#", "UpSampling#", "Cropping#",
)  # fmt: skip
@for_operations("max_pool", "average_pool")
def resample(site: Site) -> Channels:
    axis = channel_axis(site.layer)
    source = site.read(axis)
    axis = 1 - len(site.output_shape) if axis == 1 else -1
    return site.output(source.ids, axis, [source], lambda state: state[source])


@for_layers("ZeroPadding#")
def zero_padding(site: Site) -> Channels:
    source = site.read(channel_axis(site.layer))
    return site.output(
        source.ids, source.axis, [source], lambda state: np.where(state[source] == 0, 0.0, np.nan)
    )


@for_operations("pad")
def pad(site: Site) -> Channels:
    source, (args, kwargs) = site.inputs[0], site.arguments
    widths = np.broadcast_to(site.layer.pad_width, (len(site.output_shape), 2))
    if widths[source.axis].any() or len(site.inputs) > 1:
        return site.keep_all("pads them")
    if any(np.any(value) for value in (*args[1:], *kwargs.values())):
        return site.output(source.ids, source.axis, [source])
    return _moved(site, source.axis, only_zeros=True)


@for_layers("Permute")
def permute(site: Site) -> Channels:
    return _reordered(site, [0, *site.layer.dims])


@for_operations("transpose", "swapaxes", "moveaxis")
def transpose(site: Site) -> Channels:
    layer = site.layer
    # Each axis is as long as its number, so the new shape tells where it went.
    marked = np.empty(range(len(site.output_shape)))
    if hasattr(layer, "axis1"):
        marked = marked.swapaxes(layer.axis1, layer.axis2)
    elif hasattr(layer, "source"):
        marked = np.moveaxis(marked, layer.source, layer.destination)
    else:
        marked = marked.transpose(layer.axes)
    return _reordered(site, list(marked.shape))


def _reordered(site: Site, order: list[int]) -> Channels:
    return _moved(site, order.index(site.inputs[0].axis % len(order)) if order else -1)


@for_operations("expand_dims")
def expand_dims(site: Site) -> Channels:
    rank = len(site.output_shape)
    old = [axis for axis in range(-rank, 0) if axis not in _from_end(site.layer.axis, rank)]
    return _moved(site, old[site.inputs[0].axis] if old else -1)


@for_operations("squeeze", "mean", "sum", "max", "min", "amax", "amin")
def reduce(site: Site) -> Channels:
    layer = site.layer
    gone = _from_end(layer.axis, max(len(site.input_shapes[0]), 1))
    if site.inputs[0].axis in gone or getattr(layer, "initial", None) is not None:
        return site.keep_all("mixes channels")
    axis = _without(site, [] if getattr(layer, "keepdims", False) else gone)
    return _moved(site, axis, only_zeros=type(layer).__name__ == "Sum")


@for_operations("repeat", "roll", "flip")
def rearrange(site: Site) -> Channels:
    axis = site.inputs[0].axis
    if axis in _from_end(site.layer.axis, len(site.input_shapes[0]) or 1):
        return site.keep_all("moves them about")
    return _moved(site, axis)


@for_operations("get_item")
def get_item(site: Site) -> Channels:
    args, kwargs = site.arguments
    key = args[1] if len(args) > 1 else kwargs["key"]
    items = list(key) if isinstance(key, tuple | list) else [key]
    plain = all(x is None or x is ... or isinstance(x, int | slice) for x in items)
    # A saved tuple comes back as a list, but a list of numbers picks entries.
    picks = isinstance(key, list) and all(isinstance(x, int) for x in items)
    if not plain or picks or not site.input_shapes[0]:
        return site.keep_all("picks entries by a list or a tensor")
    rank = len(site.input_shapes[0])
    at = items.index(...) if ... in items else len(items)
    items[at : at + 1] = [slice(None)] * (rank - sum(isinstance(x, int | slice) for x in items))
    place = [index for index, x in enumerate(items) if x is not None][site.inputs[0].axis]
    if items[place] != slice(None):
        return site.keep_all("picks some of them")
    return _moved(site, -sum(not isinstance(x, int) for x in items[place:]))


@for_operations("split", several_outputs=True)
def split(site: Site) -> list[Channels]:
    source, count = site.inputs[0], len(site.output_shapes)
    if [source.axis] != _from_end(site.layer.axis, len(site.output_shape)):
        return [source] * count
    if np.ndim(site.layer.indices_or_sections) or site.output_shape[source.axis] is None:
        return site.keep_every("splits them at fixed places")
    # The parts have to stay equally wide.
    parts = np.arange(len(source.ids)).reshape(count, -1)
    site.graph.join(source.ids[parts], source.ids[parts[0]])

    def output(part: np.ndarray) -> Channels:
        return site.output(source.ids[part], source.axis, [source], lambda x: x[source][part])

    return [output(part) for part in parts]


@for_operations("unstack", several_outputs=True)
def unstack(site: Site) -> list[Channels]:
    gone = _from_end(site.layer.axis, len(site.input_shapes[0]))
    if site.inputs[0].axis in gone:
        return site.keep_every("takes them apart")
    return [_moved(site, _without(site, gone))] * len(site.output_shapes)


@for_layers("Concatenate")
@for_operations("concatenate")
def concatenate(site: Site) -> Channels:
    args, kwargs = site.arguments
    if len(keras.tree.flatten(args[0] if args else kwargs)) != len(site.inputs):
        return site.keep_all("combines them with a fixed array")
    (along,) = _from_end(site.layer.axis, len(site.output_shape))
    if site.inputs[leader(site)].axis != along:
        found = align(site)
        if isinstance(found, str):
            return site.keep_all(found)
        return site.output(
            found.ids, found.axis, found.sources, lambda state: same(found.constants(state))
        )
    if site.output_shape[along] is None:
        return site.keep_all("joins inputs of unknown size")
    sources = [site.read(along, index) for index in range(len(site.inputs))]
    ids = np.concatenate([source.ids for source in sources])
    return site.output(
        ids, along, sources, lambda state: np.concatenate([state[x] for x in sources])
    )
