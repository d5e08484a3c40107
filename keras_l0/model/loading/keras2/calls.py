"""Calls a rebuilt layer on symbolic tensors, so that arguments and masks act as in Keras 2."""

import functools
from contextlib import suppress
from typing import Any

import keras
from keras import ops

from keras_l0.model import internals
from keras_l0.model.loading.keras2 import layers, operations, raw_operations
from keras_l0.model.loading.keras2.parts import MODELS, Part

KEEP_LISTS = ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer")
"""A list of one tensor is a list to these, and a tensor to any other layer."""
OPERATIONS = (*KEEP_LISTS, "InstanceProperty", "InstanceMethod")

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
        return _named(part, inputs, _operation(part, inputs, kwargs))
    kwargs = {key: value for key, value in kwargs.items() if value is not None}
    masks = _masks(inputs)
    if part.kind in _MERGES and any(mask is not None for mask in masks):
        return _named(part, inputs, _masked_merge(part, inputs, masks))
    if part.function and not any(mask is not None for mask in masks):
        with suppress(Exception):  # Then it stays a Lambda layer, which runs on real tensors.
            return _named(part, inputs, part.function(inputs))
    if part.kind in MODELS and any(mask is not None for mask in masks) and _reroutes_masks(part):
        raise ValueError("it takes a mask into arithmetic, where Keras 3 would treat it otherwise.")
    if part.kind.endswith("Attention") and part.config.get("causal"):
        part.rewritten, kwargs["use_causal_mask"] = True, True
    if isinstance(part.layer, keras.layers.RNN | keras.layers.Bidirectional):
        return _recurrent(part, inputs, kwargs)
    outputs = part.layer(inputs, **kwargs)
    if part.kind in MODELS and part.layer.built:
        _expose_masks(part, outputs)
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
    outputs = operations.apply(part.config["function"], inputs, **kwargs)
    mask = _masks(inputs)[0] if isinstance(inputs, keras.KerasTensor) else None
    if mask is not None and isinstance(outputs, keras.KerasTensor):
        # Keras 2 hands the first argument's mask on, and Keras 3's operations drop it.
        internals.set_keras_mask(outputs, mask)
    return outputs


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
    return any(part.rewritten or part.kind in _MERGES for part in model.walk())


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
