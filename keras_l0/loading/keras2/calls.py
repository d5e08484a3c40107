"""Calls a rebuilt layer on symbolic tensors, so that arguments and masks act as in Keras 2."""

import functools
from contextlib import suppress
from typing import Any

import keras
from keras import ops

from keras_l0.loading.keras2 import layers, operations, raw_operations
from keras_l0.loading.keras2.parts import MODELS, Part
from keras_l0.model import internals

KEEP_LISTS = ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer")
"""A list of one tensor is a list to these, and a tensor to any other layer."""
OPERATIONS = (*KEEP_LISTS, "InstanceProperty", "InstanceMethod")

_STOP_MASKS = ("Identity", "Normalization", "Rescaling")
"""These hand a mask on in Keras 3 only."""

_MERGES = {
    "Add": ops.add,
    "Average": ops.add,
    "Maximum": ops.maximum,
    "Minimum": ops.minimum,
    "Multiply": ops.multiply,
    "Subtract": ops.subtract,
    "Concatenate": None,
}


def call(part: Part, inputs: Any, kwargs: dict[str, Any]) -> Any:
    if part.kind in OPERATIONS:
        return _named(part, inputs, _unmasked(_operation(part, inputs, kwargs)))
    kwargs = {key: value for key, value in kwargs.items() if value is not None}
    masks = _masks(inputs)
    if part.kind in _MERGES and any(mask is not None for mask in masks):
        return _named(part, inputs, _masked_merge(part, inputs, masks))
    if part.function and not any(mask is not None for mask in masks):
        with suppress(Exception):  # Then it stays a Lambda layer, which runs on real tensors.
            return _named(part, inputs, part.function(inputs))
    if part.kind in MODELS and any(mask is not None for mask in masks) and _reroutes_masks(part):
        raise ValueError("it takes a mask into layers that treat it otherwise in Keras 3.")
    if part.kind.endswith("Attention") and part.config.get("causal"):
        part.rewritten, kwargs["use_causal_mask"] = True, True
    if any(mask is not None for mask in _masks([inputs, kwargs])):
        kwargs = _mask_arguments(part, inputs, kwargs) | kwargs
        for layer in filter(_drops_masks, internals.walk(part.layer)):
            layer.supports_masking = True
    if isinstance(part.layer, keras.layers.RNN | keras.layers.Bidirectional):
        return _recurrent(part, inputs, kwargs)
    outputs = part.layer(inputs, **kwargs)
    if part.kind in MODELS and part.layer.built:
        _expose_masks(part, outputs)
    if part.kind in _STOP_MASKS and _masks(outputs)[0] is not None:
        part.rewritten, outputs = True, _unmasked(outputs)
    return outputs


def _named(part: Part, inputs: Any, outputs: Any) -> Any:
    """Gives the last of the operations that replace a layer the layer's name."""
    part.rewritten = True
    first = keras.tree.flatten(outputs)[0]
    is_new = not any(first is x for x in keras.tree.flatten(inputs))
    if isinstance(first, keras.KerasTensor) and is_new:
        internals.maker(first).name = layers.plain_name(part.name)
    return outputs


def _masks(inputs: Any) -> list[Any]:
    tensors = keras.tree.flatten(inputs)
    return [internals.keras_mask(x) if isinstance(x, keras.KerasTensor) else None for x in tensors]


def _operation(part: Part, inputs: Any, kwargs: dict[str, Any]) -> Any:
    if part.kind == "TensorFlowOpLayer":
        return raw_operations.apply(part.config, inputs)
    if "function" not in part.config:
        raise ValueError("Keras 3 has no operations on ragged or sparse tensors' parts.")
    return operations.apply(part.config["function"], inputs, **kwargs)


def _unmasked(outputs: Any) -> Any:
    """Keras 2's tensor arithmetic stops a mask, where a layer in its place may hand it on."""
    if all(mask is None for mask in _masks(outputs)):
        return outputs
    return keras.tree.map_structure(lambda x: ops.multiply(x, 1), outputs)


def _masked_merge(part: Part, inputs: list[Any], masks: list[Any]) -> Any:
    """Keras 2 keeps the steps that every mask keeps. Keras 3's layers join masks otherwise."""
    axis = part.config.get("axis", -1)
    mask = functools.reduce(ops.logical_and, [mask for mask in masks if mask is not None])
    if merge := _MERGES[part.kind]:
        outputs = functools.reduce(merge, inputs)
        outputs = ops.divide(outputs, len(inputs)) if part.kind == "Average" else outputs
    else:
        outputs = ops.concatenate(inputs, axis)
        if (axis := axis % len(outputs.shape)) < len(outputs.shape) - 1:
            whole = [
                ops.any(ops.ones_like(x, "bool"), axis=-1) if found is None else found
                for x, found in zip(inputs, masks, strict=True)
            ]
            mask = ops.concatenate(whole, axis)
    internals.set_keras_mask(outputs, mask)
    return outputs


def _reroutes_masks(model: Part) -> bool:
    return any(
        part.rewritten
        or part.kind in _MERGES
        or (_drops_masks(part.layer) and getattr(part.layer, "return_sequences", True))
        for part in model.walk()
    )


def _drops_masks(layer: Any) -> bool:
    """Keras 3.16 stops a mask at these layers. Keras 2, and earlier releases of 3, hand it on."""
    kinds = keras.layers.RNN | keras.layers.Bidirectional | keras.layers.TimeDistributed
    return isinstance(layer, kinds) and not layer.supports_masking


def _mask_arguments(part: Part, inputs: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """The masks by name, since Keras 3 may lose one beyond the first layer after its maker."""
    makers = keras.layers.Embedding | keras.layers.Masking
    is_single = isinstance(inputs, keras.KerasTensor)
    if is_single and not kwargs and isinstance(internals.maker(inputs), makers):
        return {}
    masks = _masks(inputs)
    if is_single or isinstance(part.layer, keras.layers.RNN | keras.layers.Bidirectional):
        found = {"mask": masks[0], "query_mask": masks[0]}
    else:
        found = {"mask": keras.tree.pack_sequence_as(inputs, masks)}
    found |= {f"{key}_mask": _masks([x])[0] for key, x in kwargs.items() if key in ("key", "value")}
    found = {key: x for key, x in found.items() if internals.takes(part.layer, key)}
    part.rewritten |= bool(found)
    return found


def _expose_masks(model: Part, outputs: Any) -> None:
    """A mask that a nested model makes shows only when it runs, too late for `call` to see it."""
    inner = _masks(model.layer.outputs)
    for output, mask in zip(keras.tree.flatten(outputs), inner, strict=True):
        if mask is not None and internals.keras_mask(output) is None:
            sources = internals.inputs_of_call(output)
            masking = keras.Model(model.layer.inputs, mask)
            if masking.weights:
                raise ValueError("its mask depends on its weights, and cannot be handed on.")
            internals.set_keras_mask(output, masking(sources[0] if len(sources) == 1 else sources))


def _recurrent(part: Part, inputs: Any, kwargs: dict[str, Any]) -> Any:
    if isinstance(inputs, list | tuple):  # Keras 2 lists the first states among the inputs.
        inputs, *kwargs["initial_state"] = inputs
    if not part.config.get("time_major"):
        return part.layer(inputs, **kwargs)
    part.rewritten = True
    outputs = part.layer(ops.swapaxes(inputs, 0, 1), **kwargs)
    return keras.tree.map_structure(
        lambda x: ops.swapaxes(x, 0, 1) if len(x.shape) > 2 else x, outputs
    )
