"""One small rule for each kind of layer: how its channels pass, and what lies along them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_l0.graph.channels import Channels, Slice, State, same
from keras_l0.graph.site import Site

Rule = Callable[[Site], Channels]

_RULES: dict[type, Rule] = {}
_ELEMENTWISE = frozenset(
    """celu elu exponential gelu hard_shrink hard_sigmoid hard_silu hard_swish hard_tanh
    leaky_relu linear log_sigmoid mish relu relu6 selu sigmoid silu soft_shrink softplus softsign
    sparse_plus sparse_sigmoid squareplus swish tanh tanh_shrink threshold""".split()
)
_ELEMENTWISE_OPS = {name.replace("_", "") for name in _ELEMENTWISE} | set(
    "abs absolute add maximum minimum multiply negative square subtract".split()
)


def register_rule(layer_class: type, rule: Rule) -> None:
    """Teaches `shrink` and `prune_neurons` a kind of layer. `channelwise` makes most rules."""
    _RULES[layer_class] = rule


def rule_for(operation: Any) -> Rule | None:
    """The rule of the nearest class that has one, unless a subclass computes something else."""
    for cls in type(operation).__mro__:
        if cls in _RULES:
            return _RULES[cls]
        if cls.__module__.startswith("keras.src.ops."):
            if cls.__name__ == "Concatenate":
                return concatenate
            return elementwise if cls.__name__.lower() in _ELEMENTWISE_OPS else None
        if "call" in vars(cls) or "convolution_op" in vars(cls):
            return None
    return None


def channelwise(
    axis: int = -1, weights: Mapping[str, int] | None = None, width: str | None = None
) -> Rule:
    """A rule for a layer whose output channel i depends on its input channel i alone.

    Args:
        axis: The channel axis of its input and output.
        weights: For each attribute that holds a per-channel weight, that weight's channel axis.
        width: The config key that holds the number of channels, if there is one.
    """

    def rule(site: Site) -> Channels:
        source = site.read(axis)
        for name, weight_axis in (weights or {}).items():
            site.slice(getattr(site.layer, name), weight_axis, source.ids)
        if width:
            site.resize(width, source.ids)
        return site.output(source.ids, source.axis, [source])

    return rule


def _rule(*names: str) -> Callable[[Rule], Rule]:
    """Registers a rule for built-in layers; `#` stands for 1D, 2D and 3D."""

    def register(rule: Rule) -> Rule:
        for name in {name.replace("#", f"{n}D") for name in names for n in (1, 2, 3)}:
            if hasattr(layers, name):
                register_rule(getattr(layers, name), rule)
        return rule

    return register


def _channel_axis(layer: Any) -> int:
    return 1 if getattr(layer, "data_format", None) == "channels_first" else -1


def _on_constants(function: Callable[..., Any], *inputs: np.ndarray) -> np.ndarray:
    """Applies an elementwise Keras function wherever all its inputs are constant."""
    varies = np.isnan(sum(inputs))
    if varies.all():
        return np.full(len(varies), np.nan)
    result = function(*(keras.ops.convert_to_tensor(np.nan_to_num(x), "float32") for x in inputs))
    return np.where(varies, np.nan, keras.ops.convert_to_numpy(result).astype(np.float64))


def _activate(site: Site, source: Channels) -> Channels:
    function = site.layer.activation
    if type(function) in (layers.ReLU, layers.LeakyReLU, layers.ELU):
        function = function.call
    else:
        name = getattr(function, "__name__", type(function).__name__)
        known = getattr(function, "__module__", "").startswith(("keras.", "tensorflow.", "jax."))
        if not known or name not in _ELEMENTWISE:
            site.inputs = [source]
            return site.keep_all(f"has the activation {name!r}, which may mix channels")
    return site.output(
        source.ids, source.axis, [source], lambda state: _on_constants(function, state[source])
    )


def _is_padded(layer: Any) -> bool:
    return layer.padding != "valid" and math.prod(layer.kernel_size) > 1


@_rule("Dense")
def dense(site: Site) -> Channels:
    layer = site.layer
    return _activate(site, site.linear(site.read(-1), layer.kernel, layer.bias, "units"))


@_rule("Conv#")
def convolution(site: Site) -> Channels:
    layer, source = site.layer, site.read(_channel_axis(site.layer))
    kind = {"groups": layer.groups, "padded": _is_padded(layer)}
    return _activate(site, site.linear(source, layer.kernel, layer.bias, "filters", **kind))


@_rule("Conv#Transpose")
def transposed_convolution(site: Site) -> Channels:
    layer, source = site.layer, site.read(_channel_axis(site.layer))
    # Positions overlap unevenly, so a constant input does not give a constant output.
    kind = {"transposed": True, "padded": True}
    return _activate(site, site.linear(source, layer.kernel, layer.bias, "filters", **kind))


def _depthwise(site: Site, kernel: Any, bias: Any) -> Channels:
    layer, source = site.layer, site.read(_channel_axis(site.layer))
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


@_rule("DepthwiseConv#")
def depthwise_convolution(site: Site) -> Channels:
    return _activate(site, _depthwise(site, site.layer.kernel, site.layer.bias))


@_rule("SeparableConv#")
def separable_convolution(site: Site) -> Channels:
    layer = site.layer
    inner = _depthwise(site, layer.depthwise_kernel, None)
    return _activate(site, site.linear(inner, layer.pointwise_kernel, layer.bias, "filters"))


@_rule("BatchNormalization")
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


@_rule("Activation")
def activation(site: Site) -> Channels:
    return _activate(site, site.inputs[0])


@_rule("PReLU")
def prelu(site: Site) -> Channels:
    source, alpha = site.inputs[0], site.layer.alpha
    if alpha.shape[source.axis] == len(source.ids):
        site.slice(alpha, source.axis, source.ids)

    def constants(state: State) -> np.ndarray:
        slopes = np.moveaxis(state.values(alpha), source.axis, -1)
        slope = same(list(slopes.reshape(-1, slopes.shape[-1])))
        return np.where(state[source] >= 0, state[source], state[source] * slope)

    return site.output(source.ids, source.axis, [source], constants)


@_rule("Dropout", "SpatialDropout#", "AlphaDropout", "GaussianDropout", "GaussianNoise", "Identity")
def identity(site: Site) -> Channels:
    source, noise_shape = site.inputs[0], getattr(site.layer, "noise_shape", None)
    if noise_shape is not None and noise_shape[source.axis] not in (None, 1):
        return site.keep_all("has a fixed `noise_shape`")
    return source


@_rule(
    "MaxPooling#", "AveragePooling#", "AdaptiveMaxPooling#", "AdaptiveAveragePooling#",
    "GlobalMaxPooling#", "GlobalAveragePooling#", "UpSampling#", "Cropping#",
)  # fmt: skip
def resample(site: Site) -> Channels:
    axis = _channel_axis(site.layer)
    source = site.read(axis)
    axis = 1 - len(site.output_shape) if axis == 1 else -1
    return site.output(source.ids, axis, [source], lambda state: state[source])


@_rule("ZeroPadding#")
def zero_padding(site: Site) -> Channels:
    source = site.read(_channel_axis(site.layer))
    return site.output(
        source.ids, source.axis, [source], lambda state: np.where(state[source] == 0, 0.0, np.nan)
    )


def _spread(site: Site, source: Channels) -> np.ndarray:
    """For each entry of one example, the position of its channel."""
    shape = site.input_shapes[0][1:]
    return np.indices(shape, sparse=True)[source.axis] + np.zeros(shape, np.int32)


@_rule("Flatten")
def flatten(site: Site) -> Channels:
    if None in site.input_shapes[0][1:] or len(site.input_shapes[0]) < 2:
        return site.keep_all("has an input of unknown size")
    source = site.inputs[0]
    positions = _spread(site, source)
    positions = np.moveaxis(positions, 0, -1) if _channel_axis(site.layer) == 1 else positions
    order = positions.ravel()
    return site.output(source.ids[order], -1, [source], lambda state: state[source][order])


@_rule("Reshape")
def reshape(site: Site) -> Channels:
    source, shape = site.inputs[0], site.output_shape[1:]
    if None in site.input_shapes[0][1:] or not shape or len(site.input_shapes[0]) < 2:
        return site.keep_all("has an input of unknown size")
    positions = _spread(site, source).reshape(shape)

    def along(axis: int) -> np.ndarray:
        return np.moveaxis(positions, axis, -1).reshape(-1, shape[axis])

    # The axis on which the channels land whole. Failing that, each new channel joins several.
    usual = -len(shape) if site.channels_first else -1
    axes = [usual, *range(-1, -len(shape) - 1, -1)]
    axis = next((axis for axis in axes if (along(axis) == along(axis)[0]).all()), usual)
    table = along(axis)
    site.graph.join(source.ids[table], source.ids[table[0]])

    def target_shape(count: int) -> tuple[int, ...]:
        return tuple(count if i - len(shape) == axis else n for i, n in enumerate(shape))

    known = site.graph.resizes.get((id(site.layer), "target_shape"))
    if known and known[1](-1) != target_shape(-1):
        site.graph.pins.append((known[0], f"{site.layer.name!r} is used on several shapes"))
        return site.keep_all("is used on several shapes")
    ids = source.ids[table[0]]
    site.resize("target_shape", ids, target_shape)
    return site.output(ids, axis, [source], lambda state: same(list(state[source][table])))


@_rule("Permute")
def permute(site: Site) -> Channels:
    source, dims = site.inputs[0], list(site.layer.dims)
    axis = dims.index(source.axis + len(dims) + 1) - len(dims)
    return site.output(source.ids, axis, [source], lambda state: state[source])


def _common_axis(site: Site) -> int:
    """The channel axis of several inputs, going by one whose channels can change."""
    free = [channels for channels in site.inputs if channels not in site.graph.inputs]
    return max(free or site.inputs, key=lambda channels: len(channels.ids) > 1).axis


def _joined(site: Site, axis: int) -> list[Channels]:
    """All inputs along `axis`, coupled but for those of one channel, which are broadcast."""
    sources = [site.read(axis, index) for index in range(len(site.inputs))]
    widest = max(sources, key=lambda source: len(source.ids))
    for source in sources:
        if len(source.ids) == len(widest.ids):
            site.graph.join(source.ids, widest.ids)
        else:
            site.graph.pin(source, f"{site.layer.name!r} broadcasts it")
    return sources


_MERGES: dict[str, Callable[..., Any]] = {
    "Add": np.add, "Subtract": np.subtract, "Multiply": np.multiply,
    "Maximum": np.maximum, "Minimum": np.minimum, "Average": np.add,
}  # fmt: skip


@_rule("ReLU", "LeakyReLU", "ELU", *_MERGES)
def elementwise(site: Site) -> Channels:
    args, kwargs = site.arguments
    arrays = any(np.ndim(x) for x in keras.tree.flatten(site.arguments) if hasattr(x, "shape"))
    if arrays or (isinstance(args[-1], list) and not isinstance(site.layer, keras.Layer)):
        return site.keep_all("combines them with a fixed array")
    if len({len(shape) for shape in site.input_shapes}) > 1:
        return site.keep_all("combines tensors of different ranks")
    axis = _common_axis(site)
    sources = _joined(site, axis)
    ids = max((source.ids for source in sources), key=len)
    kind = next((cls.__name__ for cls in type(site.layer).__mro__ if cls.__name__ in _MERGES), "")

    def call(*values: Any) -> Any:
        given = iter(values)
        filled = keras.tree.map_structure(
            lambda x: next(given) if isinstance(x, Channels) else x, (args, kwargs)
        )
        return site.layer.call(*filled[0], **filled[1])

    def constants(state: State) -> np.ndarray:
        inputs = [np.broadcast_to(state[source], len(ids)) for source in sources]
        if kind and isinstance(site.layer, keras.Layer):
            values = functools.reduce(_MERGES[kind], inputs)
            values = values / len(inputs) if kind == "Average" else values
        else:
            values = _on_constants(call, *inputs)
        if kind == "Multiply" and not state.structural:
            values = np.where((np.stack(inputs) == 0).any(axis=0), 0.0, values)
        return values

    return site.output(ids, axis, sources, constants)


@_rule("Concatenate")
def concatenate(site: Site) -> Channels:
    rank, axis = len(site.output_shape), _common_axis(site)
    along = site.layer.axis % rank - rank
    if along != axis and all(channels.axis != along for channels in site.inputs):
        sources = _joined(site, axis)
        return site.output(
            sources[0].ids, axis, sources, lambda state: same([state[x] for x in sources])
        )
    if site.output_shape[along] is None:
        return site.keep_all("joins inputs of unknown size")
    sources = [site.read(along, index) for index in range(len(site.inputs))]
    ids = np.concatenate([source.ids for source in sources])
    return site.output(
        ids, along, sources, lambda state: np.concatenate([state[x] for x in sources])
    )


for _mixer in (
    "Softmax",
    "LayerNormalization",
    "GroupNormalization",
    "UnitNormalization",
    "RMSNormalization",
):
    _rule(_mixer)(lambda site: site.keep_all("mixes channels"))
