"""Rewrites operators that a runtime lacks into ones that it has."""

import math
from collections.abc import Callable, Container
from typing import Any

import numpy as np

from keras_l0.export import quantizing
from keras_l0.export.flatbuffer import File, Graph, options, schema

_NO_INT8_IN_OLD_RUNTIMES = frozenset({"DIV", "LOG", "SQRT"})
_NO_INT8_ON_MICRO = _NO_INT8_IN_OLD_RUNTIMES | frozenset(
    """CEIL COS EXP FLOOR FLOOR_DIV FLOOR_MOD NEG POW RELU_0_TO_1 RELU_N1_TO_1 ROUND SIN
    SQUARE""".split()
)
_TAKE_INT64_ON_MICRO = frozenset(
    """BROADCAST_TO CONCATENATION EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL MAXIMUM MINIMUM
    NOT_EQUAL RESHAPE REVERSE_V2 ZEROS_LIKE""".split()
)
_MOVE_NO_BYTES_ON_MICRO = frozenset(
    "GATHER RESIZE_NEAREST_NEIGHBOR REVERSE_V2 SLICE STRIDED_SLICE TRANSPOSE".split()
)
_WORTH_CENTERING = 0.25
"""The share of zeros from which a table may be smaller in a sparse format."""


def for_litert(file: File) -> None:
    """Makes the file run in every supported version of LiteRT, in place."""
    _compute_in_float(file, _NO_INT8_IN_OLD_RUNTIMES)


def for_micro(file: File) -> list[str]:
    """Makes the file run in TFLite Micro as far as can be, in place. Returns notes for the user."""
    notes = _narrow_int64(file)
    _compute_in_float(file, _NO_INT8_ON_MICRO)
    for graph, operator in file.operators():
        if graph.name(operator) in _MOVE_NO_BYTES_ON_MICRO:
            _move_as_int8(graph, operator)
    for graph in file.graphs:
        for operator in reversed(graph.operators[:]):
            if graph.name(operator) == "RESHAPE":
                _upsample(graph, operator)
        graph.drop_unread()
        for operator in graph.operators[:]:
            rule = _RULES.get(graph.name(operator))
            if rule is not None and rule(graph, operator):
                graph.operators.remove(operator)
        _merge_reshapes(graph)
        graph.drop_unread()
    return notes


def center_pruned_tables(file: File) -> None:
    """Stores the zeros of a pruned int8 embedding as 0, as the sparse formats need, in place.

    The converter quantizes a table as it does an activation, around any zero point.
    """
    for graph, operator in file.operators():
        table = operator.inputs[0] if graph.name(operator) == "GATHER" else -1
        values = graph.constant(table)
        if values is None or values.dtype != np.int8 or len(graph.scales(table)) != 1:
            continue
        scale, zero = graph.scale_and_zero(table)
        if zero == 0 or np.mean(values == zero) < _WORTH_CENTERING:
            continue
        centered, scales = quantizing.to_int8((values.astype(np.float32) - zero) * scale, None)
        result, after = operator.outputs[0], graph.after(operator)
        rows = graph.add_tensor(graph.shape(result), like=result)
        graph.tensors[rows].shapeSignature = graph.tensors[result].shapeSignature
        operator.inputs[0], operator.outputs = graph.add_constant(centered, like=table), [rows]
        for index in (operator.inputs[0], rows):
            graph.set_scales(index, scales)
        graph.insert(after, "QUANTIZE", [rows], result)


def _compute_in_float(file: File, names: Container[str]) -> None:
    for graph, operator in file.operators():
        result = operator.outputs[0] if operator.outputs else None
        if graph.name(operator) in names and result is not None and len(graph.scales(result)):
            operator.inputs = [_as_float(graph, operator, index) for index in operator.inputs]
            operator.outputs = [graph.add_tensor(graph.shape(result), dtype=np.float32)]
            graph.tensors[-1].shapeSignature = graph.tensors[result].shapeSignature
            graph.set_code(operator, graph.name(operator))
            graph.insert(graph.after(operator), "QUANTIZE", operator.outputs, result)


def _as_float(graph: Graph, before: Any, index: int) -> int:
    values = graph.constant(index)
    if values is None:
        return graph.dequantize(before, index)
    scale, zero = graph.scale_and_zero(index)
    return graph.add_constant(np.asarray((values.astype(np.float32) - zero) * scale, np.float32))


def _narrow_int64(file: File) -> list[str]:
    """Computes in int32 where the model does in int64, which few of Micro's kernels take."""
    if not any(
        graph.dtype(index) == np.int64 and graph.name(operator) not in _TAKE_INT64_ON_MICRO
        for graph, operator in file.operators()
        for index in (*operator.inputs, *operator.outputs)
        if index >= 0
    ):
        return []
    main, bounds = file.main, np.iinfo(np.int32)
    ends = [main.tensors[i].name for i in main.inputs + main.outputs if main.dtype(i) == np.int64]
    for graph in file.graphs:
        for index, tensor in enumerate(graph.tensors):
            if graph.dtype(index) == np.int64:
                if (values := graph.constant(index)) is not None:
                    graph.store(index, np.clip(values, bounds.min, bounds.max).astype(np.int32))
                tensor.type = schema.TensorType.INT32
        for settings in (operator.builtinOptions for operator in graph.operators):
            for field in ("inDataType", "outDataType", "outType", "outputType"):
                if getattr(settings, field, None) == schema.TensorType.INT64:
                    setattr(settings, field, schema.TensorType.INT32)
    listed = ", ".join(map(repr, ends))
    return [f"In the file {listed} is int32, as TFLite Micro cannot compute in int64."] * bool(ends)


def _move_as_int8(graph: Graph, operator: Any) -> None:
    """Crops or turns a uint8 image as int8, shifted by 128."""
    source, result = operator.inputs[0], operator.outputs[0]
    if graph.dtype(source) != np.uint8:
        return
    shifted = [graph.add_tensor(graph.shape(index), dtype=np.int8) for index in (source, result)]
    for index in (source, result, *shifted):
        graph.set_scales(index, [1.0])
    for index in shifted:
        graph.tensors[index].quantization.zeroPoint = [-128]
    operator.inputs[0] = graph.insert(operator, "QUANTIZE", [source], shifted[0])
    operator.outputs = shifted[1:]
    graph.set_code(operator, graph.name(operator), max(graph.version(operator), 2))
    graph.insert(graph.after(operator), "QUANTIZE", operator.outputs, result)


def _upsample(graph: Graph, last: Any) -> None:
    """Finds the RESHAPEs and TILEs of an `UpSampling2D`, which one resize does in less memory."""
    result, chain = last.outputs[0], [last]
    while (
        (earlier := graph.producer(chain[0].inputs[0])) is not None
        and graph.name(earlier) in ("RESHAPE", "TILE")
        and all(graph.constant(index) is not None for index in earlier.inputs[1:])
    ):
        chain.insert(0, earlier)
    wanted = graph.shape(result)
    for start, first in enumerate(chain):
        source, shape = first.inputs[0], graph.shape(first.inputs[0])
        if len(shape) != 4 or len(wanted) != 4 or graph.dtype(source) not in (np.float32, np.int8):
            continue
        moved = places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        for operator in chain[start:]:
            if graph.name(operator) == "TILE":
                moved = np.tile(moved, tuple(np.asarray(graph.constant(operator.inputs[1])).flat))
            moved = moved.reshape(graph.shape(operator.outputs[0]))
        repeated = places.repeat(wanted[1] // shape[1], 1).repeat(wanted[2] // shape[2], 2)
        if moved.size > places.size and np.array_equal(moved, repeated):
            # Half-pixel centres keep a factor such as 1/3 from rounding to the wrong pixel.
            settings = options("ResizeNearestNeighbor", halfPixelCenters=True)
            inputs = [source, graph.add_integers(wanted[1:3])]
            graph.insert(last, "RESIZE_NEAREST_NEIGHBOR", inputs, result, 3, settings)
            graph.operators.remove(last)
            return


def _merge_reshapes(graph: Graph) -> None:
    """TFLite Micro copies the data at every RESHAPE."""
    for operator in graph.operators:
        if graph.name(operator) == "RESHAPE":
            earlier = graph.producer(operator.inputs[0], "RESHAPE")
            if earlier is not None:
                operator.inputs[0] = earlier.inputs[0]


def _cast(graph: Graph, before: Any, source: int, dtype: Any) -> int:
    return graph.insert(
        before, "CAST", [source], graph.add_tensor(graph.shape(source), dtype=dtype)
    )


# Each rule adds operators before the given one, and returns whether they take its place.


def _tile(graph: Graph, operator: Any) -> bool:
    current, multiples = operator.inputs[0], graph.constant(operator.inputs[1])
    if multiples is None:
        return False
    shape = list(graph.shape(current))
    for axis in np.flatnonzero(multiples > 1):
        outer, inner, times = math.prod(shape[:axis]), math.prod(shape[axis:]), int(multiples[axis])
        flat = graph.reshape(operator, current, graph.add_tensor((outer, 1, inner), like=current))
        current = graph.add_tensor((outer, times, inner), like=current)
        inputs = [flat, graph.add_integers(graph.shape(current))]
        graph.insert(operator, "BROADCAST_TO", inputs, current, version=3)
        shape[axis] *= times
    graph.reshape(operator, current, operator.outputs[0])
    return True


def _select(graph: Graph, operator: Any) -> bool:
    (condition, yes, no), result = operator.inputs, operator.outputs[0]
    shape = graph.shape(result)
    if graph.name(operator) == "SELECT" and len(graph.shape(condition)) == 1 < len(shape):
        column = graph.add_tensor((shape[0], *[1] * (len(shape) - 1)), like=condition)
        condition = graph.reshape(operator, condition, column)
    if graph.dtype(result) == np.int32:  # no + condition * (yes - no)
        gap, chosen = (graph.add_tensor(shape, like=result) for _ in range(2))
        graph.tensors[gap].shape = list(np.broadcast_shapes(graph.shape(yes), graph.shape(no)))
        graph.insert(operator, "SUB", [yes, no], gap, options=options("Sub"))
        factors = [gap, _cast(graph, operator, condition, np.int32)]
        graph.insert(operator, "MUL", factors, chosen, options=options("Mul"))
        graph.insert(operator, "ADD", [no, chosen], result, options=options("Add"))
        return True
    operator.inputs[0] = condition
    graph.set_code(operator, "SELECT_V2")
    operator.builtinOptionsType, operator.builtinOptions = schema.BuiltinOptions.NONE, None
    return False


def _cast_bytes(graph: Graph, operator: Any) -> bool:
    """Reads uint8 as a quantized type of scale 1, which DEQUANTIZE and QUANTIZE do take."""
    source, result = operator.inputs[0], operator.outputs[0]
    if graph.dtype(source) != np.uint8:
        return False
    graph.set_scales(source, [1.0])
    if graph.dtype(result) != np.float32:
        graph.insert(operator, "CAST", [graph.dequantize(operator, source)], result)
        return True
    graph.dequantize(operator, source, result)
    for reader in graph.readers(result):
        if graph.name(reader) == "QUANTIZE":  # Spares the arena a float32 image.
            reader.inputs = [source]
    return True


def _move_as_float(graph: Graph, operator: Any) -> bool:
    """Masks and ids pass through GATHER and TRANSPOSE as floats."""
    result = operator.outputs[0]
    if graph.dtype(result) in (bool, np.int32):
        operator.inputs[0] = _cast(graph, operator, operator.inputs[0], np.float32)
        operator.outputs = [graph.add_tensor(graph.shape(result), dtype=np.float32)]
        graph.insert(graph.after(operator), "CAST", operator.outputs, result)
    return False


def _any(graph: Graph, operator: Any) -> bool:
    (source, axes), result = operator.inputs, operator.outputs[0]
    inputs = [_cast(graph, operator, source, np.float32), axes]
    most = graph.add_tensor(graph.shape(result), dtype=np.float32)
    graph.insert(operator, "REDUCE_MAX", inputs, most, options=operator.builtinOptions)
    graph.insert(operator, "CAST", [most], result)
    return True


def _clip(graph: Graph, operator: Any) -> bool:
    source, lowest = operator.inputs[0], 0 if graph.name(operator) == "RELU_0_TO_1" else -1
    low, high = (graph.add_constant(np.array(bound, np.float32)) for bound in (lowest, 1))
    raised = graph.add_tensor(graph.shape(source), like=source)
    graph.insert(operator, "MAXIMUM", [source, low], raised)
    graph.insert(operator, "MINIMUM", [raised, high], operator.outputs[0])
    return True


def _power(graph: Graph, operator: Any) -> bool:
    base, exponent = operator.inputs[0], graph.constant(operator.inputs[1])
    if exponent is None or exponent.size != 1 or exponent.item() not in (2, 3, 4):
        return False
    product = base
    for left in reversed(range(int(exponent.item()) - 1)):
        result = graph.add_tensor(graph.shape(base), like=base) if left else operator.outputs[0]
        product = graph.insert(operator, "MUL", [product, base], result, options=options("Mul"))
    return True


def _flat_dense(graph: Graph, operator: Any) -> bool:
    """CMSIS-NN's int8 kernel asserts on an output of more than two axes."""
    result = operator.outputs[0]
    *outer, units = graph.shape(result)
    if len(outer) > 1 and graph.dtype(result) == np.int8:
        operator.builtinOptions.keepNumDims = False
        operator.outputs = [graph.add_tensor((math.prod(outer), units), like=result)]
        graph.reshape(graph.after(operator), operator.outputs[0], result)
    return False


_RULES: dict[str, Callable[[Graph, Any], bool]] = {
    "CAST": _cast_bytes,
    "FULLY_CONNECTED": _flat_dense,
    "GATHER": _move_as_float,
    "POW": _power,
    "REDUCE_ANY": _any,
    "RELU_0_TO_1": _clip,
    "RELU_N1_TO_1": _clip,
    "SELECT": _select,
    "SELECT_V2": _select,
    "TILE": _tile,
    "TRANSPOSE": _move_as_float,
}
