"""Rewrites operators of a converted file into cheaper ones that compute the same."""

from typing import Any

import numpy as np

from keras_l0.export import bitmask, direct, folding, loops
from keras_l0.export.flatbuffer import File, Graph, schema
from keras_l0.export.forms import Form

_GATHER_BYTES = 128
"""What a GATHER operator and its tensors add to the file, roughly."""
_CAST_BYTES = 96


def rewrite(file: File, form: Form) -> bool:
    """Applies the form's rewrites in place. Returns whether any applied."""
    changed = False
    for graph, operator in file.operators():
        if graph.name(operator) == "WHILE":
            changed |= loops.compute_zero_states(graph, operator)
    graph = file.main
    for operator in graph.operators[:]:
        rule = _RULES.get((form.target, graph.name(operator)))
        if rule and (kernel := _own_kernel(graph, operator)) is not None:
            changed |= rule(graph, operator, kernel, form)
    return changed


def _own_kernel(graph: Graph, operator: Any) -> np.ndarray | None:
    """An operator's kernel, if its input has a fixed shape and it alone reads its weights."""
    source, *constants = (index for index in operator.inputs if index >= 0)
    if (
        graph.is_static(source)
        and len(graph.readers(constants[0])) == 1
        and all(graph.constant(index) is not None for index in constants)
    ):
        return graph.constant(constants[0])
    return None


def _fold_columns(graph: Graph, operator: Any, kernel: np.ndarray, form: Form) -> bool:
    settings, source, result = operator.builtinOptions, operator.inputs[0], operator.outputs[0]
    batch, height, width, channels = graph.shape(source)
    _, out_height, out_width, filters = graph.shape(result)
    if settings.dilationWFactor != 1 or kernel.shape[3] != channels:
        return False
    same = settings.padding == schema.Padding.SAME
    columns = folding.Columns(width, out_width, settings.strideW, same)
    factor = folding.best_factor(kernel, columns)
    if factor == 1:
        return False

    for position, index in enumerate(operator.inputs):
        if position and index >= 0:
            values: Any = graph.constant(index)
            values = (
                np.tile(values, factor) if position == 2 else folding.fold(values, columns, factor)
            )
            operator.inputs[position] = graph.add_constant(values, like=index)
            if len(scales := graph.scales(index)) > 1:
                graph.set_scales(operator.inputs[position], np.tile(scales, factor))
    block, settings.strideW = factor * settings.strideW, 1
    folded_in = graph.add_tensor((batch, height, width // block, block * channels), like=source)
    folded_out = graph.add_tensor(
        (batch, out_height, out_width // factor, factor * filters), like=result
    )
    operator.inputs[0], operator.outputs = graph.reshape(operator, source, folded_in), [folded_out]
    graph.reshape(graph.after(operator), folded_out, result)
    return True


def _gather_live_inputs(graph: Graph, operator: Any, kernel: np.ndarray, form: Form) -> bool:
    """Drops a dense layer's all-zero columns, which `shrink` cannot where they are inputs."""
    live = np.flatnonzero(kernel.any(axis=0)).astype(np.int32)
    itemsize = 1 if form.quantize else 4
    before, after = (
        bitmask.least_bytes(matrix, itemsize) if form.decodes else matrix.size * itemsize
        for matrix in (kernel, kernel[:, live])
    )
    listed = live.nbytes
    if form.decodes and kernel.shape[1] <= 2**15 and live.nbytes // 2 > _CAST_BYTES:
        live, listed = live.astype(np.int16), live.nbytes // 2 + _CAST_BYTES
    worth_it = len(live) > 0 and before - after > listed + _GATHER_BYTES
    if worth_it and _read_columns(graph, operator, kernel, live):
        return True
    return form.decodes and _skip_flattening(graph, operator)


def _skip_flattening(graph: Graph, operator: Any) -> bool:
    """A dense layer flattens its input by itself, and TFLite Micro copies at every RESHAPE."""
    flatten = graph.producer(operator.inputs[0], "RESHAPE")
    if flatten is None or len(graph.shape(operator.outputs[0])) != 2:
        return False
    operator.inputs[0], operator.builtinOptions.keepNumDims = flatten.inputs[0], False
    graph.drop_unread()
    return True


def _realign_blocks(graph: Graph, operator: Any, kernel: np.ndarray, form: Form) -> bool:
    """Restores the blocks of four inputs that the removal of dead units broke up."""
    columns = None if form.quantize or form.sparse is False else direct.realigned(kernel)
    return columns is not None and _read_columns(graph, operator, kernel, columns)


def _read_columns(graph: Graph, operator: Any, kernel: np.ndarray, columns: np.ndarray) -> bool:
    """Makes a dense layer read only these inputs. At -1 it gets a column of zeros."""
    source, weights = operator.inputs[:2]
    *outer, width = graph.shape(source)
    if width != kernel.shape[1]:
        return False
    gathered = graph.add_tensor((*outer, len(columns)), like=source)
    indices = graph.add_constant(columns.clip(0))
    if columns.dtype != np.int32:  # TFLite Micro's GATHER takes no other type.
        wide = graph.add_tensor(columns.shape, dtype=np.int32)
        indices = graph.insert(operator, "CAST", [indices], wide)
    graph.gather(operator, source, indices, gathered, len(outer))
    narrow = np.where(columns >= 0, kernel[:, columns], 0).astype(kernel.dtype)
    operator.inputs[:2] = gathered, graph.add_constant(narrow, like=weights)
    return True


_RULES = {
    ("latency", "CONV_2D"): _fold_columns,
    ("latency", "FULLY_CONNECTED"): _realign_blocks,
    ("micro", "FULLY_CONNECTED"): _gather_live_inputs,
}
