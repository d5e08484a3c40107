"""Rules for flattening and reshaping, which may spread a channel or join several."""

import itertools
import math
from typing import Any

import keras
import numpy as np

from keras_l0.structure.channels import Channels, same
from keras_l0.structure.rules.registry import channel_axis, for_layers, for_operations
from keras_l0.structure.site import Site


def _positions(site: Site, shape: tuple[int, ...]) -> np.ndarray | None:
    """The channel of each entry of a result's last axes; None if it depends on the others too."""
    source = site.inputs[0]
    sizes = site.input_shapes[0][source.axis :]
    if not shape or not sizes or None in sizes or math.prod(shape) % math.prod(sizes):
        return None
    order = np.arange(math.prod(shape), dtype=np.int32) // math.prod(sizes[1:]) % sizes[0]
    return order.reshape(shape)


@for_layers("Flatten")
def flatten(site: Site) -> Channels:
    source, shape = site.inputs[0], site.input_shapes[0][1:]
    positions = None if None in shape else _positions(site, shape)
    if positions is None:
        return site.keep_all("has an input of unknown size")
    positions = np.moveaxis(positions, 0, -1) if channel_axis(site.layer) == 1 else positions
    order = positions.ravel()
    return site.output(source.ids[order], -1, [source], lambda state: state[source][order])


@for_layers("Reshape")
@for_operations("reshape")
def reshape(site: Site) -> Channels:
    source = site.inputs[0]
    known = tuple(itertools.takewhile(lambda size: size is not None, site.output_shape[:0:-1]))
    positions = _positions(site, known[::-1])
    if positions is None:
        return site.keep_all("spreads them over the batch, or an axis of unknown size")
    axis = _new_axis(site, positions)
    table = _along(positions, axis)
    site.graph.join(source.ids[table], source.ids[table[0]])
    ids = source.ids[table[0]]
    target: Any
    if isinstance(site.layer, keras.Layer):
        key, target = "target_shape", [size or -1 for size in site.output_shape[1:]]
    else:
        key, target = "newshape", site.layer.newshape
    if not site.resize_axis(key, ids, target, axis):
        return site.keep_all("is used on several shapes")
    return site.output(ids, axis, [source], lambda state: same(list(state[source][table])))


def _along(positions: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(positions, axis, -1).reshape(-1, positions.shape[axis])


def _new_axis(site: Site, positions: np.ndarray) -> int:
    """The axis on which the channels land whole. Failing that, each new channel joins several."""
    usual = -positions.ndim if site.channels_first else -1
    axes = range(-1, -positions.ndim - 1, -1)
    for axis in (usual, *axes):
        if (_along(positions, axis) == _along(positions, axis)[0]).all():
            return axis
    if not site.feeds_product:
        return usual
    # Attention splits channels into `[..., head, dimension]`, and sums over the last.
    return [axis for axis in axes if np.diff(positions, axis=axis).any()][1]
