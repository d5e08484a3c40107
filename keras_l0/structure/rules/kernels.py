"""Rules for the layers whose weights lie along channels."""

import math
from typing import Any

import numpy as np

from keras_l0.model.weight_layer import Weight
from keras_l0.structure.channels import Channels, Slice, State, same
from keras_l0.structure.rules.pointwise import activate
from keras_l0.structure.rules.registry import channel_axis, for_layers, register_rule
from keras_l0.structure.site import Site


def _is_padded(layer: Any) -> bool:
    return layer.padding != "valid" and math.prod(layer.kernel_size) > 1


@for_layers("Dense")
def dense(site: Site) -> Channels:
    layer = site.layer
    return activate(site, site.linear(site.read(-1), layer.kernel, layer.bias, "units"))


@for_layers("Conv#")
def convolution(site: Site) -> Channels:
    layer, source = site.layer, site.read(channel_axis(site.layer))
    kind = {"groups": layer.groups, "padded": _is_padded(layer)}
    return activate(site, site.linear(source, layer.kernel, layer.bias, "filters", **kind))


@for_layers("Conv#Transpose")
def transposed_convolution(site: Site) -> Channels:
    layer, source = site.layer, site.read(channel_axis(site.layer))
    # Positions overlap unevenly, so a constant input does not give a constant output.
    kind = {"transposed": True, "padded": True}
    return activate(site, site.linear(source, layer.kernel, layer.bias, "filters", **kind))


def _depthwise(site: Site, kernel: Any, bias: Any) -> Channels:
    layer, source = site.layer, site.read(channel_axis(site.layer))
    ids = np.repeat(source.ids, layer.depth_multiplier)
    site.slice(kernel, -2, source.ids)
    site.slice(bias, 0, ids)
    site.graph.depthwise.append(Slice(layer, kernel, len(kernel.shape) - 2, source.ids))

    def constants(state: State) -> np.ndarray:
        inputs = np.repeat(state[source], layer.depth_multiplier)
        if _is_padded(layer):
            inputs = np.where(inputs == 0, 0.0, np.nan)
        values = inputs * state.values(kernel).reshape(-1, len(ids)).sum(axis=0, dtype=np.float64)
        values[~state.live(kernel).reshape(-1, len(ids)).any(axis=0)] = 0
        return values + (0 if bias is None else state.values(bias))

    return site.output(ids, source.axis, [source], constants)


@for_layers("DepthwiseConv#")
def depthwise_convolution(site: Site) -> Channels:
    return activate(site, _depthwise(site, site.layer.kernel, site.layer.bias))


@for_layers("SeparableConv#")
def separable_convolution(site: Site) -> Channels:
    layer = site.layer
    inner = _depthwise(site, layer.depthwise_kernel, None)
    return activate(site, site.linear(inner, layer.pointwise_kernel, layer.bias, "filters"))


@for_layers("BatchNormalization")
def batch_normalization(site: Site) -> Channels:
    layer, source = site.layer, site.read(site.layer.axis)
    for variable in layer.weights:
        site.slice(variable, 0, source.ids)

    def constants(state: State) -> np.ndarray:
        spread = np.sqrt(state.values(layer.moving_variance) + layer.epsilon)
        values = (state[source] - state.values(layer.moving_mean)) / spread
        if layer.scale:
            values = np.where(state.live(layer.gamma), values * state.values(layer.gamma), 0)
        return values + (state.values(layer.beta) if layer.center else 0)

    return site.output(source.ids, source.axis, [source], constants)


@for_layers("PReLU")
def prelu(site: Site) -> Channels:
    source, alpha = site.inputs[0], site.layer.alpha
    if alpha.shape[source.axis] == len(source.ids):
        site.slice(alpha, source.axis, source.ids)

    def constants(state: State) -> np.ndarray:
        slopes = np.moveaxis(state.values(alpha), source.axis, -1)
        slope = same(list(slopes.reshape(-1, slopes.shape[-1])))
        return np.where(state[source] >= 0, state[source], state[source] * slope)

    return site.output(source.ids, source.axis, [source], constants)


def weight(site: Site) -> Channels:
    """A weight that an unfolded block kept for itself, such as a scale or a class token."""
    variable, shape = site.layer.weight, site.layer.shape
    wide = [axis - len(shape) for axis, size in enumerate(shape) if size > 1]
    if not wide or "float" not in variable.dtype:
        return site.fixed(shape, f"{site.layer.name!r} has no channels", [])
    axis = wide[-1]
    ids = site.graph.new_ids(shape[axis])
    site.slice(variable, axis, ids)
    site.resize_axis("shape", ids, shape, axis)

    def constants(state: State) -> np.ndarray:
        return same(list(np.moveaxis(state.values(variable), axis, -1).reshape(-1, len(ids))))

    return site.output(ids, axis, [], constants)


register_rule(Weight, weight)
