"""Rewrites operators and types that TFLite Micro lacks into ones that it has."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Quantization, Tensor
from keras_l0.tflite.passes import PassContext, missing_arithmetic

_MOVE_NO_BYTES = "GATHER RESIZE_NEAREST_NEIGHBOR REVERSE_V2 SLICE STRIDED_SLICE TRANSPOSE".split()


def move_bytes_as_int8(program: Program, context: PassContext) -> None:
    """Crops or turns a uint8 image as int8, shifted by 128."""
    for graph, op in program.ops(*_MOVE_NO_BYTES):
        source, result = op.inputs[0], op.output
        if source.dtype != np.uint8:
            continue
        shifted = [tensor.like(dtype=np.int8) for tensor in (source, result)]
        source.quantization = result.quantization = Quantization.of(1.0)
        shifted[0].quantization = shifted[1].quantization = Quantization.of(1.0, -128)
        op.inputs[0] = graph.insert(op, "QUANTIZE", [source], shifted[0])
        op.outputs, op.version = shifted[1:], max(op.version, 2)
        graph.insert(graph.after(op), "QUANTIZE", op.outputs, result)


def reduce_int16_as_float(program: Program, context: PassContext) -> None:
    """Both ends have one scale, so the same integers come out."""
    for graph, op in program.ops("REDUCE_MAX", "REDUCE_MIN"):
        if (result := op.output).dtype == np.int16:
            op.inputs[0] = graph.dequantize(op, op.inputs[0])
            op.outputs, op.version = [result.like(dtype=np.float32)], 1
            graph.insert(graph.after(op), "QUANTIZE", op.outputs, result, version=2)


def replace_missing_operators(program: Program, context: PassContext) -> None:
    for graph, op in program.ops(*_RULES):
        if _RULES[op.kind](graph, op):
            graph.ops.remove(op)
    for graph, op in program.ops(*missing_arithmetic.RULES):
        if op.output.is_float and missing_arithmetic.RULES[op.kind](graph, op):
            graph.ops.remove(op)


def _cast(graph: Graph, before: Op, source: Tensor, dtype: Any) -> Tensor:
    return graph.insert(before, "CAST", [source], source.like(dtype=dtype))


# Each rule adds operators before the given one, and returns whether they take its place.


def _tile(graph: Graph, op: Op) -> bool:
    current, multiples = op.inputs[0], op.inputs[1].data
    if multiples is None:
        return False
    shape = list(current.shape)
    for axis in np.flatnonzero(multiples > 1):
        outer, inner, times = math.prod(shape[:axis]), math.prod(shape[axis:]), int(multiples[axis])
        flat = graph.reshape(op, current, (outer, 1, inner))
        current = current.like((outer, times, inner))
        graph.insert(op, "BROADCAST_TO", [flat, Tensor.integers(current.shape)], current, version=3)
        shape[axis] *= times
    graph.reshape(op, current, op.output)
    return True


def _select(graph: Graph, op: Op) -> bool:
    (condition, yes, no), result = op.inputs, op.output
    shape = result.shape
    if op.kind == "SELECT" and len(condition.shape) == 1 < len(shape):
        condition = graph.reshape(op, condition, (shape[0], *[1] * (len(shape) - 1)))
    if result.dtype == np.int32:  # no + condition * (yes - no)
        gap = result.like(np.broadcast_shapes(yes.shape, no.shape))
        graph.insert(op, "SUB", [yes, no], gap, Options("Sub"))
        factors = [gap, _cast(graph, op, condition, np.int32)]
        chosen = graph.insert(op, "MUL", factors, result.like(), Options("Mul"))
        graph.insert(op, "ADD", [no, chosen], result, Options("Add"))
        return True
    op.inputs[0], op.kind, op.version, op.options = condition, "SELECT_V2", 1, Options()
    return False


def _cast_bytes(graph: Graph, op: Op) -> bool:
    """Reads uint8 as a quantized type of scale 1, which DEQUANTIZE and QUANTIZE do take."""
    source, result = op.inputs[0], op.output
    if source.dtype != np.uint8:
        return False
    source.quantization = Quantization.of(1.0)
    if result.dtype != np.float32:
        graph.insert(op, "CAST", [graph.dequantize(op, source)], result)
        return True
    graph.dequantize(op, source, result)
    for reader in graph.readers(result):
        if reader.kind == "QUANTIZE" and reader.output.dtype == np.int8:
            reader.inputs = [source]  # Spares the arena a float32 image.
    return True


def _move_as_float(graph: Graph, op: Op) -> bool:
    """Masks and ids pass through GATHER and TRANSPOSE as floats."""
    result = op.output
    if result.dtype in (bool, np.int32):
        op.inputs[0] = _cast(graph, op, op.inputs[0], np.float32)
        op.outputs = [result.like(dtype=np.float32)]
        graph.insert(graph.after(op), "CAST", op.outputs, result)
    return False


def _any(graph: Graph, op: Op) -> bool:
    inputs = [_cast(graph, op, op.inputs[0], np.float32), op.inputs[1]]
    most = graph.insert(op, "REDUCE_MAX", inputs, op.output.like(dtype=np.float32), op.options)
    graph.insert(op, "CAST", [most], op.output)
    return True


def _slice_many_axes(graph: Graph, op: Op) -> bool:
    """It takes four axes at most, so each one that is cut gets a slice of three."""
    current, *bounds = op.inputs
    has_new_axes = op.options.get("ellipsisMask") or op.options.get("newAxisMask")
    if len(current.shape) <= 4 or has_new_axes or any(x.data is None for x in bounds):
        return False
    shape = list(current.shape)
    for axis, (start, stop, stride) in enumerate(zip(*(x.values for x in bounds), strict=True)):
        no_start, no_stop, is_single = (
            op.options.get(f"{name}Mask", 0) >> axis & 1 for name in ("begin", "end", "shrinkAxis")
        )
        every = range(shape[axis])
        if is_single:
            kept = every[0 if no_start else start :][:1]
        else:
            kept = every[None if no_start else start : None if no_stop else stop : stride]
        if kept == every:
            continue
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        flat = graph.reshape(op, current, (outer, shape[axis], inner))
        limits = [0, kept.start, 0], [outer, kept.stop, inner], [1, kept.step, 1]
        options = Options("StridedSlice", endMask=2 * (kept.stop < 0))
        current, shape[axis] = current.like((outer, len(kept), inner)), len(kept)
        inputs, version = [flat, *map(Tensor.integers, limits)], 1 + (not current.is_float)
        graph.insert(op, "STRIDED_SLICE", inputs, current, options, version)
    graph.reshape(op, current, op.output)
    return True


_RULES: dict[str, Callable[[Graph, Op], bool]] = {
    "CAST": _cast_bytes,
    "GATHER": _move_as_float,
    "REDUCE_ANY": _any,
    "SELECT": _select,
    "SELECT_V2": _select,
    "STRIDED_SLICE": _slice_many_axes,
    "TILE": _tile,
    "TRANSPOSE": _move_as_float,
}
