"""Operators that pick values by their indices along an axis."""

import math

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import copies, operands
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.copies import blank
from keras_l0.c.rules.operands import axis_of, integers, operand
from keras_l0.c.steps import INT8, INT32, Array, Buffer, Call, Function, Place, Way
from keras_l0.ir import Op


def _taken(
    builder: Builder, kind: str, source: Buffer, shape: list[int], axis: int, indices: np.ndarray
) -> Buffer:
    """`np.take`. It updates `shape`."""
    outer, size, inner = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    require(indices.size and 0 <= indices.min() <= indices.max() < size, "an index is out of range")
    shape[axis], count = indices.size, indices.size
    if np.array_equal(indices, np.arange(size)):
        return source
    if size > 2**16:
        raise Unsupported("it picks from more than 65,536 entries")
    result = Buffer(outer * count * inner, source.dtype)
    if outer == 1:
        builder.selections[result] = source, (indices[:, None] * inner + np.arange(inner)).ravel()
    places = Place(source, 0, (size * inner,)), Place(result, 0, (count * inner,))
    numbers = Array("indices", indices.astype(np.uint16))
    call = Call(Function("l0_gather_s8", "gather"), (numbers, count, inner, *places), (outer,))
    if source.dtype != INT8:
        function = typed.instance(
            "take", "take", numbers.values.dtype, source.dtype, read="L0_READ", copy="memcpy"
        )
        call = Call(function, (numbers, count, size, inner, *places), (outer,))
    return copies.step(builder, kind, [source], [result], call)


def _gather(builder: Builder, op: Op) -> None:
    is_lookup = op.kind == "EMBEDDING_LOOKUP"
    source, x = copies.source_of(builder, op, int(is_lookup))
    numbers = operand(op, int(not is_lookup))
    axis, shape = axis_of(op.options.get("axis", 0), x.ndim), list(x.shape)
    if op.options.get("batchDims"):
        raise Unsupported("it has indices for each example")
    if op.inputs[is_lookup].per_channel:
        raise Unsupported("its table has a scale for each row")
    operands.require_shape(op.output, (*shape[:axis], *numbers.shape, *shape[axis + 1 :]))
    if numbers.is_constant:
        indices = integers(op, int(not is_lookup)).ravel()
        builder.bind(op.output, _taken(builder, "gather", source, shape, axis, indices))
        return
    ids, result = builder.take(numbers), Buffer(op.output.size, source.dtype)
    require(ids.dtype == INT32, "its indices are not integers")
    outer, size, inner = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    table: Place | Array = Place(source, 0, (size * inner,))
    reads, name, copy = [ids, source], "take", "memcpy"
    if source.data is not None and outer == 1:  # An AVR then reads it straight from flash.
        table, reads, name, copy = Array("table", source.data), [ids], "embed", "L0_MEMCPY_FLASH"
    function = typed.instance("take", name, INT32, source.dtype, read="", copy=copy)
    written = Place(result, 0, (ids.size * inner,))
    call = Call(function, (Place(ids, 0, (0,)), ids.size, size, inner, table, written), (outer,))
    way = Way((call,), {"memcpy_byte": result.nbytes, "call": outer * ids.size})
    builder.bind(op.output, builder.add("embedding", reads, [result], [way]))


def _resize(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op)
    shape, corners = list(x.shape), bool(op.options.get("alignCorners"))
    operands.require_shape(op.output, (shape[0], *integers(op, 1).ravel(), *shape[3:4]))
    require(len(shape) == len(op.output.shape) == 4, "its input is not a batch of images")
    for axis in (2, 1):
        old, new = shape[axis], op.output.shape[axis]
        less = int(corners and new > 1)
        centres = np.arange(new, dtype=np.float32) + bool(op.options.get("halfPixelCenters")) / 2
        at = centres * (np.float32(old - less) / np.float32(new - less))
        indices = fixed_point.nearest(at) if corners else at.astype(np.int64)
        indices = np.minimum(indices, old - 1)
        is_outermost = math.prod(shape[:axis]) == 1
        if is_outermost and np.array_equal(indices, np.arange(old).repeat(new // old)):
            # Rows that are only repeated can be copied a few at a time.
            rows, shape[axis] = blank((old, 1, math.prod(shape[axis + 1 :]))), new
            repeated = np.broadcast_to(rows, (old, new // old, rows.shape[2]))
            source = copies.viewed(builder, "upsampling", source, repeated)
        else:
            source = _taken(builder, "upsampling", source, shape, axis, indices)
    builder.bind(op.output, source)


def _mirror_pad(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op)
    shape, widths = list(x.shape), integers(op, 1)
    require(widths.shape == (x.ndim, 2) and widths.min() >= 0, "its padding is not valid")
    operands.require_shape(op.output, widths.sum(axis=1) + shape)
    for axis in reversed(range(x.ndim)):
        places = np.arange(shape[axis])
        symmetric = op.options.get("mode")
        indices = np.pad(places, widths[axis], "symmetric" if symmetric else "reflect")
        source = _taken(builder, "mirror pad", source, shape, axis, indices)
    builder.bind(op.output, source)


RULES = {
    **dict.fromkeys(("EMBEDDING_LOOKUP", "GATHER"), _gather),
    "MIRROR_PAD": _mirror_pad,
    "RESIZE_NEAREST_NEIGHBOR": _resize,
}
