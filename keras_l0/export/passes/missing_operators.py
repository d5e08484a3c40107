"""Rewrites operators and types that TFLite Micro lacks into ones that it has."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_l0.export.ir import Graph, Op, Options, Program, Quantization, Tensor
from keras_l0.export.passes import Job

_MOVE_NO_BYTES = "GATHER RESIZE_NEAREST_NEIGHBOR REVERSE_V2 SLICE STRIDED_SLICE TRANSPOSE".split()
_GELU = (-1.6426628e-05, -5.2083648e-04, 7.3498385e-02, 1.5953496)
"""A least-squares fit, which is within 1.3e-5 of the exact function."""
_GELU_BY_TANH = (0.071354816, 1.5957691)


def move_bytes_as_int8(program: Program, job: Job) -> None:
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


def replace_missing_operators(program: Program, job: Job) -> None:
    for graph, op in program.ops(*_RULES):
        if _RULES[op.kind](graph, op):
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


def _clip(graph: Graph, op: Op) -> bool:
    source, lowest = op.inputs[0], 0 if op.kind == "RELU_0_TO_1" else -1
    low, high = (Tensor.constant(np.array(bound, np.float32)) for bound in (lowest, 1))
    raised = graph.insert(op, "MAXIMUM", [source, low], source.like())
    graph.insert(op, "MINIMUM", [raised, high], op.output)
    return True


def _power(graph: Graph, op: Op) -> bool:
    base, exponent = op.inputs[0], op.inputs[1].data
    if exponent is None or exponent.size != 1 or exponent.item() not in (2, 3, 4):
        return False
    product = base
    for left in reversed(range(int(exponent.item()) - 1)):
        result = base.like() if left else op.output
        product = graph.insert(op, "MUL", [product, base], result, Options("Mul"))
    return True


def _gelu(graph: Graph, op: Op) -> bool:
    """`x * sigmoid(x * p(x * x))`, for a polynomial `p`."""
    x = op.inputs[0]
    if not x.is_float:
        return False

    def combined(kind: str, a: Tensor, b: Tensor | float, result: Tensor | None = None) -> Tensor:
        b = b if isinstance(b, Tensor) else Tensor.constant(np.array(b, np.float32))
        options = Options(kind.title() if kind != "MINIMUM" else "")
        return graph.insert(op, kind, [a, b], result or x.like(), options)

    first, *others = _GELU_BY_TANH if op.options.get("approximate") else _GELU
    square, total = combined("MINIMUM", combined("MUL", x, x), 25.0), None
    for coefficient in others:
        total = combined("ADD", combined("MUL", square, total or first), coefficient)
    gate = graph.insert(op, "LOGISTIC", [combined("MUL", x, total or first)], x.like())
    combined("MUL", x, gate, op.output)
    return True


_RULES: dict[str, Callable[[Graph, Op], bool]] = {
    "CAST": _cast_bytes,
    "GATHER": _move_as_float,
    "GELU": _gelu,
    "POW": _power,
    "REDUCE_ANY": _any,
    "RELU_0_TO_1": _clip,
    "RELU_N1_TO_1": _clip,
    "SELECT": _select,
    "SELECT_V2": _select,
    "TILE": _tile,
    "TRANSPOSE": _move_as_float,
}
