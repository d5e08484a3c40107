"""Rewrites operators of a converted file into cheaper ones that compute the same."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_l0.export import folding
from keras_l0.export.flatbuffer import File, Op

_GATHER_BYTES = 256
"""What a GATHER operator and its tensors add to the file, roughly."""


def rewrite(file: File, target: str) -> bool:
    """Applies the target's rewrites to the main graph, in place. Returns whether any applied."""
    changed = False
    for operator in list(file.main.operators):
        rule = _RULES.get((target, file.code(operator)))
        if rule and _has_own_constants(file, operator):
            changed |= rule(file, operator)
    return changed


def _has_own_constants(file: File, operator: Any) -> bool:
    """Whether an operator's input has a fixed shape, and it alone reads its weights."""
    source, *constants = (index for index in operator.inputs if index >= 0)
    signature = file.main.tensors[source].shapeSignature
    reads = [index for other in file.main.operators for index in other.inputs]
    return (
        (signature is None or min(signature) >= 0)
        and reads.count(constants[0]) == 1
        and all(file.constant(file.main.tensors[index]) is not None for index in constants)
    )


def _fold_columns(file: File, operator: Any) -> bool:
    tensors, options = file.main.tensors, operator.builtinOptions
    source, result = operator.inputs[0], operator.outputs[0]
    kernel = file.constant(tensors[operator.inputs[1]])
    assert kernel is not None
    batch, height, width, channels = tensors[source].shape
    _, out_height, out_width, filters = tensors[result].shape
    if options.dilationWFactor != 1 or kernel.shape[3] != channels:
        return False
    same = options.padding == schema.Padding.SAME
    columns = folding.Columns(width, out_width, options.strideW, same)
    factor = folding.best_factor(kernel, columns)
    if factor == 1:
        return False

    for position, index in enumerate(operator.inputs):
        if position and index >= 0:
            values: Any = file.constant(tensors[index])
            values = (
                np.tile(values, factor) if position == 2 else folding.fold(values, columns, factor)
            )
            operator.inputs[position] = file.add_constant(values, like=index)
            scales = tensors[-1].quantization
            if scales and scales.scale is not None and len(scales.scale) > 1:
                scales.scale = np.tile(scales.scale, factor)
                scales.zeroPoint = np.tile(scales.zeroPoint, factor)
    block, options.strideW = factor * options.strideW, 1
    folded_in = file.add_tensor((batch, height, width // block, block * channels), like=source)
    folded_out = file.add_tensor(
        (batch, out_height, out_width // factor, factor * filters), like=result
    )
    operator.inputs[0], operator.outputs = folded_in, [folded_out]
    for offset, start, end in ((0, source, folded_in), (1, folded_out, result)):
        shape = file.add_constant(np.array(tensors[end].shape, np.int32))
        place = file.main.operators.index(operator) + offset
        file.insert(file.main, place, Op.RESHAPE, 1, [start, shape], end)
    return True


def _gather_live_inputs(file: File, operator: Any) -> bool:
    """Drops a dense layer's all-zero columns, which `shrink` cannot where they are inputs."""
    source, weights = operator.inputs[:2]
    kernel, shape = file.constant(file.main.tensors[weights]), file.main.tensors[source].shape
    assert kernel is not None
    live = np.flatnonzero(kernel.any(axis=0)).astype(np.int32)
    saved = kernel.nbytes - kernel[:, live].nbytes
    if not len(live) or shape[-1] != kernel.shape[1] or saved <= live.nbytes + _GATHER_BYTES:
        return False
    gathered = file.add_tensor((*shape[:-1], len(live)), like=source)
    operator.inputs[:2] = gathered, file.add_constant(kernel[:, live], like=weights)
    place, version = file.main.operators.index(operator), 2 if kernel.dtype == np.int8 else 1
    inputs = [source, file.add_constant(live)]
    gather = file.insert(file.main, place, Op.GATHER, version, inputs, gathered)
    gather.builtinOptionsType = schema.BuiltinOptions.GatherOptions
    gather.builtinOptions = schema.GatherOptionsT()
    gather.builtinOptions.axis = len(shape) - 1
    return True


_RULES = {
    ("latency", Op.CONV_2D): _fold_columns,
    ("micro", Op.FULLY_CONNECTED): _gather_live_inputs,
}
