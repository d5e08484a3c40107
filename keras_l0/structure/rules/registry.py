"""Finds the rule for a layer or an operation."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import keras

from keras_l0.structure.channels import Channels
from keras_l0.structure.site import Site

Rule = Callable[[Site], Channels]
_AnyRule = TypeVar("_AnyRule", bound=Callable[[Site], Any])

SEVERAL_OUTPUTS: set[Any] = set()
"""The rules that give a list, with the channels of each output."""

_LAYERS: dict[type, Rule] = {}
_OPERATIONS: dict[str, Rule] = {}


def register_rule(layer_class: type, rule: Rule) -> None:
    """Teaches `shrink` and `prune_neurons` a kind of layer. `channelwise` makes most rules."""
    _LAYERS[layer_class] = rule


def rule_for(operation: Any) -> Rule | None:
    """The rule of the nearest class that has one, unless a subclass computes something else."""
    for cls in type(operation).__mro__:
        if cls in _LAYERS:
            return _LAYERS[cls]
        if cls.__module__.startswith(("keras.src.ops.", "keras.src.activations.")):
            return _OPERATIONS.get(cls.__name__.lower())
        if "call" in vars(cls) or "convolution_op" in vars(cls):
            return None
    return None


def has_rule(operation: Any) -> bool:
    return rule_for(operation) is not None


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


def for_layers(*names: str) -> Callable[[Rule], Rule]:
    """Registers a rule for built-in layers; `#` stands for 1D, 2D and 3D."""

    def register(rule: Rule) -> Rule:
        for name in {name.replace("#", f"{n}D") for name in names for n in (1, 2, 3)}:
            if hasattr(keras.layers, name):
                register_rule(getattr(keras.layers, name), rule)
        return rule

    return register


def for_operations(*names: str, several_outputs: bool = False) -> Callable[[_AnyRule], _AnyRule]:
    """Registers a rule for functions of `keras.ops`, by their names."""

    def register(rule: _AnyRule) -> _AnyRule:
        _OPERATIONS.update({name.replace("_", ""): rule for name in names})
        if several_outputs:
            SEVERAL_OUTPUTS.add(rule)
        return rule

    return register


def channel_axis(layer: Any) -> int:
    return 1 if getattr(layer, "data_format", None) == "channels_first" else -1
