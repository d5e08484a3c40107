"""Turns a block's `x @ self.kernel` into a `Dense` layer, whose units can then be removed."""

import dataclasses
from typing import Any

import keras

from keras_l0.structure.unfolding.generalizing import keras_operation
from keras_l0.structure.unfolding.recording import RecordedCall, Recording, Slot


def as_dense(plan: Recording, block: Any, made: dict[int, Any]) -> Recording:
    """The recording with a layer for each matrix of the block that is only multiplied by.

    `made` keeps those layers by the `id` of their kernel, for a block that is called again.
    """
    sources, calls = list(plan.sources), list(plan.calls)
    for index, source in enumerate(plan.sources):
        if not isinstance(source, keras.Variable) or len(source.shape) != 2:
            continue
        slot = Slot(index)
        readers = [i for i, call in enumerate(calls) if _reads((call.args, call.kwargs), slot)]
        products = all(_is_product(calls[i], slot, plan) for i in readers)
        if readers and products and not _reads(plan.outputs, slot):
            if id(source) not in made:
                made[id(source)] = _dense_holding(source, block)
            for i in readers:
                calls[i] = RecordedCall(made[id(source)], calls[i].args[:1], {}, calls[i].outputs)
            sources[index] = None
    return dataclasses.replace(plan, sources=sources, calls=calls)


def _reads(nest: Any, slot: Slot) -> bool:
    return any(isinstance(x, Slot) and x == slot for x in keras.tree.flatten(nest))


def _is_product(call: RecordedCall, slot: Slot, plan: Recording) -> bool:
    if keras_operation(call.operation) not in ("Matmul", "Dot") or len(call.args) != 2:
        return False
    # Any other argument is the kernel, since the call reads it.
    left = call.args[0]
    return isinstance(left, Slot) and left != slot and len(plan.shapes[left.index]) > 1


def _dense_holding(kernel: Any, block: Any) -> Any:
    rows, units = kernel.shape
    options = {"name": f"{block.name}_{kernel.name}", "dtype": block.dtype_policy}
    layer = keras.layers.Dense(units, use_bias=False, **options)
    # Set before it has the kernel, whose own flag has to stay as it is.
    layer.trainable = kernel.trainable
    vars(layer)["add_weight"] = lambda *args, **kwargs: kernel
    with keras.StatelessScope():
        layer.build((None, rows))
    del vars(layer)["add_weight"]
    return layer
