"""What a layer rule is handed: one call of a layer, and the means to describe it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_l0.structure.channels import ChannelGraph, Channels, ConstantRule, Link, Slice, State


class Site:
    """One call of `layer` in a model's graph.

    Attributes:
        layer: The layer, or the `keras.ops` operation.
        inputs: The `Channels` of each tensor that it is called on.
        input_shapes: Their shapes, with the batch dimension.
        output_shape: The shape of its first output.
        output_shapes: Those of all its outputs.
        output_dtype: The type of its first output.
        arguments: The positional and keyword arguments, with `Channels` in place of tensors.
        channels_first: Whether the model has layers that keep channels on axis 1.
        feeds_product: Whether its output goes into a product of tensors, such as attention's.
    """

    def __init__(
        self,
        graph: ChannelGraph,
        layer: Any,
        node: Any,
        arguments: tuple[Any, Any],
        channels_first: bool,
    ) -> None:
        self.graph = graph
        self.layer = layer
        self.arguments = arguments
        self.inputs: list[Channels] = []
        self.input_shapes = [tuple(tensor.shape) for tensor in node.input_tensors]
        self.output_shape = tuple(node.outputs[0].shape)
        self.output_shapes = [tuple(tensor.shape) for tensor in node.outputs]
        self.output_dtype = str(node.outputs[0].dtype)
        self.channels_first = channels_first
        self.feeds_product = False

    def read(self, axis: int, index: int = 0) -> Channels:
        """The channels of an input along `axis`.

        If the tensor's channels lie along another axis, they are all kept, and so are these.
        """
        shape, channels = self.input_shapes[index], self.inputs[index]
        axis = axis - len(shape) if axis >= 0 else axis
        if channels.axis == axis:
            return channels
        reason = f"{self.layer.name!r} reads them along another axis"
        self.graph.pin(channels, reason)
        return self.fixed(shape, reason, [channels], axis)

    def fixed(
        self, shape: tuple[Any, ...], reason: str, inputs: list[Channels], axis: int = -1
    ) -> Channels:
        """New channels that are all kept, and of which nothing is known."""
        result = Channels(axis, self.graph.new_ids(shape[axis] or 1 if shape else 1))
        self.graph.pin(result, reason)
        self.graph.steps.append(ConstantRule(inputs, result, None))
        return result

    def keep_all(self, reason: str) -> Channels:
        """Keeps every channel that touches the layer. Returns its output."""
        reason = f"{self.layer.name!r} ({type(self.layer).__name__}) {reason}"
        self.graph.whole[id(self.layer)] = reason
        for channels in self.inputs:
            self.graph.pin(channels, reason)
        axis = (
            1 - len(self.output_shape) if self.channels_first and len(self.output_shape) > 2 else -1
        )
        return self.fixed(self.output_shape, reason, self.inputs, axis)

    def keep_every(self, reason: str) -> list[Channels]:
        """`keep_all` for a layer with several outputs."""
        results = []
        for shape in self.output_shapes:
            self.output_shape = shape
            results.append(self.keep_all(reason))
        return results

    def output(
        self,
        ids: np.ndarray,
        axis: int,
        inputs: list[Channels],
        constants: Callable[[State], np.ndarray] | None = None,
    ) -> Channels:
        """A tensor made of these channels.

        `constants(state)` gives each channel's value where it is constant and NaN elsewhere,
        from `state[channels]` and `state.values(weight)`. Without it none counts as constant.
        """
        result = Channels(axis, ids)
        self.graph.steps.append(ConstantRule(inputs, result, constants))
        return result

    def slice(self, variable: Any, axis: int, ids: np.ndarray) -> None:
        """Says that a weight (or None) has one entry for each of these channels along `axis`."""
        if variable is not None:
            axis %= len(variable.shape)
            new = Slice(self.layer, variable, axis, ids)
            self.graph.join(self.graph.slices.setdefault((id(variable), axis), new).ids, ids)

    def resize(self, key: str, ids: np.ndarray, value: Callable[[int], Any] = int) -> None:
        """Says that the layer's `config[key]` is `value(number of these channels left)`.

        A key such as `"layer/config/units"` is a path into the config of a layer that it wraps.
        """
        known, _ = self.graph.resizes.setdefault((id(self.layer), key), (ids, value))
        self.graph.join(known, ids)

    def resize_axis(self, key: str, ids: np.ndarray, shape: Sequence[Any], axis: int) -> bool:
        """Says that `config[key]` is `shape`, with the number of these channels left at `axis`.

        False if another call of the layer has said otherwise.
        """

        def value(count: int) -> tuple[Any, ...]:
            return tuple(count if i - len(shape) == axis else n for i, n in enumerate(shape))

        known = self.graph.resizes.get((id(self.layer), key))
        if known and (known[1](0), len(known[0])) != (value(0), len(ids)):
            return False
        self.resize(key, ids, value)
        return True

    def linear(self, source: Channels, kernel: Any, bias: Any, width: str, **kind: Any) -> Channels:
        """Mixes `source` by a kernel of shape `[..., input, output]`; see `Link` for `kind`.

        `width` is the config key that holds the number of outputs.
        """
        count = kernel.shape[-2 if kind.get("transposed") else -1]
        result = self.mix(self.layer, source, kernel, bias, count, **kind)
        self.slice(bias, 0, result.ids)
        self.resize(width, result.ids)
        return result

    def mix(
        self, layer: Any, source: Channels, kernel: Any, bias: Any, count: int, **kind: Any
    ) -> Channels:
        """The `count` outputs of a `Link`, for this layer or one inside it."""
        link = self.graph.links.get(id(kernel))
        if link is None:
            name = layer.name if layer is self.layer else f"{self.layer.name}/{layer.name}"
            outputs = self.graph.new_ids(count)
            link = Link(layer, kernel, bias, source.ids, outputs, **{"name": name, **kind})
            self.graph.links[id(kernel)] = link
        self.graph.join(link.inputs, source.ids)
        link.calls.append(source)

        def constants(state: State) -> np.ndarray:
            inputs = state[source]
            varies = inputs != 0 if link.padded else np.isnan(inputs)
            fed = (state.edges(link) & varies.reshape(link.groups, -1, 1)).any(axis=1).ravel()
            if fed.all():
                return np.full(len(fed), np.nan)
            values = link.response(state, np.where(varies, 0.0, inputs))
            offsets = 0 if bias is None else state.values(bias).ravel()
            return np.where(fed, np.nan, values + offsets)

        result = Channels(source.axis, link.outputs)
        self.graph.steps.append(ConstantRule([source], result, constants, link))
        return result
