"""Listens to the kernels of a twin: what each one reads, and what it gives before activation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_l0.model import internals
from keras_l0.pruning.calibration.matrices import ConvolutionForm, EinsumForm, MatrixForm

Apply = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Linear:
    """A kernel that multiplies rows of its layer's input.

    Attributes:
        bias: The weight that adds one number to each of its outputs, or None.
        is_last: Whether its result is the layer's output.
    """

    layer: Any
    kernel: Any
    layout: MatrixForm
    bias: Any
    is_last: bool


Listener = Callable[[Linear, Any, Apply], Any]
"""Gets a kernel, its input and the function that applies it. Returns the result."""


def on_host(tensor: Any) -> np.ndarray:
    """No copy, where the back end allows."""
    if keras.backend.backend() == "torch":  # It may have a gradient, or be on a GPU.
        tensor = ops.convert_to_numpy(tensor)
    return np.asarray(tensor)


def as_array(tensor: Any) -> np.ndarray:
    array = on_host(tensor)
    return array if array.dtype == np.float32 else array.astype(np.float32)


class Taps:
    """Routes every dense, convolution and attention kernel of `twin` through a listener."""

    def __init__(self, twin: keras.Model) -> None:
        self._listener: Listener | None = None
        for layer in internals.walk(twin):
            if stages := _stages(layer):
                self._reroute(layer, stages)

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    def _reroute(self, layer: Any, stages: list[tuple[Linear, Apply]]) -> None:
        activation = layer.activation

        def call(inputs: Any, *args: Any, **kwargs: Any) -> Any:
            for linear, apply in stages:
                inputs = self._listener(linear, inputs, apply) if self._listener else apply(inputs)
            return inputs if activation is None else activation(inputs)

        vars(layer).update(call=call, activation=None)


def _is(layer: Any, name: str) -> bool:
    """Whether the layer computes what this Keras class does. `#` stands for 1D, 2D and 3D."""
    classes = (getattr(layers, name.replace("#", f"{n}D"), None) for n in (1, 2, 3))
    return any(c and isinstance(layer, c) and type(layer).call is c.call for c in classes)


def _stages(layer: Any) -> list[tuple[Linear, Apply]]:
    changed = getattr(layer, "lora_enabled", False) or getattr(layer, "quantization_mode", None)
    if changed or not layer.built:
        return []
    if _is(layer, "SeparableConv#"):
        return _separable(layer)
    bias = getattr(layer, "bias", None)
    layout: MatrixForm
    if _is(layer, "Dense"):
        layout = EinsumForm("...a,ab->...b", tuple(layer.kernel.shape))
    elif _is(layer, "EinsumDense"):
        layout = einsum = EinsumForm(layer.equation, tuple(layer.kernel.shape))
        bias = bias if einsum.has_bias_layout(layer.bias_axes or "") else None
    elif _is(layer, "Conv#"):
        layout = _convolution(layer, layer.kernel, layer.groups)
    elif _is(layer, "Conv#Transpose"):
        layout = _convolution(layer, layer.kernel, 1, transposed=True)
    elif _is(layer, "DepthwiseConv#"):
        layout = _convolution(layer, layer.kernel, layer.kernel.shape[-2], depthwise=True)
    else:
        return []
    return [(Linear(layer, layer.kernel, layout, bias, _is_plain(layer)), layer.call)]


def _is_plain(layer: Any) -> bool:
    return layer.activation in (None, keras.activations.linear)


def _convolution(layer: Any, kernel: Any, groups: int, **kind: Any) -> ConvolutionForm:
    geometry = (tuple(layer.strides), tuple(layer.dilation_rate), layer.padding)
    first = layer.data_format == "channels_first"
    return ConvolutionForm(tuple(kernel.shape), *geometry, groups, first, **kind)


def _separable(layer: Any) -> list[tuple[Linear, Apply]]:
    spatial, mixing, form = layer.depthwise_kernel, layer.pointwise_kernel, layer.data_format
    ones, first = (1,) * len(layer.strides), form == "channels_first"

    def spread(x: Any) -> Any:
        geometry = (layer.strides, layer.padding, form, layer.dilation_rate)
        return ops.depthwise_conv(x, spatial, *geometry)

    def mix(x: Any) -> Any:
        x = ops.conv(x, mixing, data_format=form)
        shape = (-1, *ones) if first else (-1,)
        return x if layer.bias is None else x + ops.reshape(layer.bias, shape)

    depthwise = _convolution(layer, spatial, spatial.shape[-2], depthwise=True)
    pointwise = ConvolutionForm(tuple(mixing.shape), ones, ones, "valid", 1, first)
    return [
        (Linear(layer, spatial, depthwise, None, False), spread),
        (Linear(layer, mixing, pointwise, layer.bias, _is_plain(layer)), mix),
    ]
