"""Rules for activations, arithmetic and whatever else combines tensors entry by entry."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_l0.model.range_layer import Int8Range
from keras_l0.structure.channels import Channels, State
from keras_l0.structure.rules.aligning import align
from keras_l0.structure.rules.registry import for_layers, for_operations, register_rule
from keras_l0.structure.site import Site

_ELEMENTWISE = frozenset(
    """celu elu exponential gelu hard_shrink hard_sigmoid hard_silu hard_swish hard_tanh
    leaky_relu linear log_sigmoid mish relu relu6 selu sigmoid silu soft_shrink softplus softsign
    sparse_plus sparse_sigmoid squareplus swish tanh tanh_shrink threshold""".split()
)
_ARITHMETIC = """abs absolute add clip copy cos divide divide_no_nan erf exp expm1 log log1p maximum
    minimum multiply negative power reciprocal rsqrt sin sqrt square stop_gradient subtract
    true_divide""".split()
_MERGES: dict[str, Callable[..., Any]] = {
    "Add": np.add, "Subtract": np.subtract, "Multiply": np.multiply,
    "Maximum": np.maximum, "Minimum": np.minimum, "Average": np.add,
}  # fmt: skip


def _on_constants(function: Callable[..., Any], *inputs: np.ndarray) -> np.ndarray:
    """Applies an elementwise Keras function wherever all its inputs are constant."""
    varies = np.isnan(sum(inputs))
    if varies.all():
        return np.full(len(varies), np.nan)
    result = function(*(keras.ops.convert_to_tensor(np.nan_to_num(x), "float32") for x in inputs))
    return np.where(varies, np.nan, keras.ops.convert_to_numpy(result).astype(np.float64))


def is_elementwise(function: Any) -> bool:
    """Whether an activation is known to take each entry by itself."""
    known = getattr(function, "__module__", "").startswith(("keras.", "tensorflow.", "jax."))
    is_layer = type(function) in (layers.ReLU, layers.LeakyReLU, layers.ELU)
    return is_layer or (known and getattr(function, "__name__", "") in _ELEMENTWISE)


def activate(site: Site, source: Channels) -> Channels:
    function = site.layer.activation
    if not is_elementwise(function):
        name, site.inputs = getattr(function, "__name__", type(function).__name__), [source]
        return site.keep_all(f"has the activation {name!r}, which may mix channels")
    function = function.call if isinstance(function, keras.Layer) else function
    return site.output(
        source.ids, source.axis, [source], lambda state: _on_constants(function, state[source])
    )


@for_layers("Activation")
def activation(site: Site) -> Channels:
    return activate(site, site.inputs[0])


@for_layers(
    "Dropout", "SpatialDropout#", "AlphaDropout", "GaussianDropout", "GaussianNoise", "Identity"
)
def identity(site: Site) -> Channels:
    source, noise_shape = site.inputs[0], getattr(site.layer, "noise_shape", None)
    if noise_shape is not None and noise_shape[source.axis] not in (None, 1):
        return site.keep_all("has a fixed `noise_shape`")
    return source


@for_layers("ReLU", "LeakyReLU", "ELU", *_MERGES)
@for_operations(*_ELEMENTWISE, *_ARITHMETIC)
def elementwise(site: Site) -> Channels:
    is_layer = isinstance(site.layer, keras.Layer)
    ranks = {len(shape) for shape in site.input_shapes}
    # A merging layer adds its missing axes after the batch, not before it.
    last = all(source.axis == -1 for source in site.inputs) and min(ranks) > 1
    if is_layer and len(ranks) > 1 and not last:
        return site.keep_all("combines tensors of different ranks")
    found = align(site)
    if isinstance(found, str):
        return site.keep_all(found)
    kind = next((cls.__name__ for cls in type(site.layer).__mro__ if cls.__name__ in _MERGES), "")

    def call(*values: Any) -> Any:
        given = iter(values)
        args, kwargs = keras.tree.map_structure(
            lambda x: next(given) if isinstance(x, Channels) else x, site.arguments
        )
        return site.layer.call(*args, **kwargs)

    def constants(state: State) -> np.ndarray:
        inputs = found.constants(state)
        if kind and is_layer:
            values = functools.reduce(_MERGES[kind], inputs)
            values = values / len(inputs) if kind == "Average" else values
        elif found.has_arrays or "float" not in site.output_dtype:
            values = np.full(len(found.ids), np.nan)
        else:
            values = _on_constants(call, *inputs)
        if kind == "Multiply" and not state.structural:
            values = np.where((np.stack(inputs) == 0).any(axis=0), 0.0, values)
        return values

    return site.output(found.ids, found.axis, found.sources, constants)


register_rule(Int8Range, elementwise)


@for_operations("cast")
def cast(site: Site) -> Channels:
    source = site.inputs[0]
    if "float" in site.output_dtype:
        return site.output(source.ids, source.axis, [source], lambda state: state[source])
    return site.output(source.ids, source.axis, [source])


@for_operations("where")
def where(site: Site) -> Channels:
    args, kwargs = site.arguments
    given = [x for x in (*args, *kwargs.values()) if x is not None]
    found = align(site) if len(given) == 3 else "gives their positions"
    if isinstance(found, str):
        return site.keep_all(found)
    return site.output(found.ids, found.axis, found.sources)


@for_layers(
    "Softmax", "LayerNormalization", "UnitNormalization", "RMSNormalization", "GroupNormalization"
)
@for_operations("softmax", "log_softmax")
def normalization(site: Site) -> Channels:
    """Channels pass only where it works along another axis, as it does within a head."""
    layer, rank = site.layer, len(site.output_shape)
    if layer.axis is None or isinstance(layer, layers.GroupNormalization):
        return site.keep_all("mixes channels")
    found = align(site)
    if isinstance(found, str) or found.axis in np.ravel(layer.axis) % rank - rank:
        return site.keep_all("mixes channels")
    # A scale over several axes may be laid out for the present number of channels.
    if any(len(weight.shape) > 1 for weight in getattr(layer, "weights", ())):
        return site.keep_all("has a scale over several axes")
    return site.output(found.ids, found.axis, found.sources)
