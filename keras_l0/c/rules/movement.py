"""Operators that only move values. NumPy's views of a blank array work out their strides."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import operands
from keras_l0.c.rules.builder import Builder, Padded, merged
from keras_l0.c.rules.operands import axis_of, integers, operand
from keras_l0.c.steps import (
    INT8,
    INT32,
    Array,
    Axis,
    Buffer,
    Call,
    Function,
    Place,
    Range,
    Record,
    Rows,
    Way,
)
from keras_l0.ir import ABSENT, Op, Tensor

_SHORTEST_MEMCPY = 8


def blank(shape: Sequence[int]) -> np.ndarray:
    return np.empty(shape, np.int8)


def _offset(view: np.ndarray) -> int:
    return 0 if view.base is None else view.ctypes.data - view.base.ctypes.data


def _copy(source: Buffer, read: np.ndarray, result: Buffer, written: np.ndarray) -> Call:
    require(read.shape == written.shape, "its shapes do not fit together")
    require(source.dtype == result.dtype, "its types do not fit together")
    (*loops, count), (a, b) = merged(read.shape, read.strides, written.strides)
    origin, goal = Place(source, _offset(read), a[:-1]), Place(result, _offset(written), b[:-1])
    if a[-1] == b[-1] == 1 and count >= _SHORTEST_MEMCPY:
        return Call(Function("memcpy"), (goal, origin, count * source.dtype.itemsize), tuple(loops))
    function = typed.instance("copy", "copy", source.dtype)
    return Call(function, (origin, a[-1], goal, b[-1], count), tuple(loops))


def _step(
    builder: Builder,
    kind: str,
    reads: list[Buffer],
    writes: list[Buffer],
    *calls: Call,
    rows: Rows | None = None,
) -> Buffer:
    turns, size = sum(math.prod(call.loops) for call in calls), sum(x.nbytes for x in writes)
    is_bytewise = any(call.function.kernel for call in calls)
    work = {"copied_value" if is_bytewise else "memcpy_byte": size, "call": turns}
    return builder.add(kind, reads, writes, [Way(calls, work)], rows=rows)


def copied(builder: Builder, kind: str, source: Buffer, view: np.ndarray) -> Buffer:
    """A new buffer with the values that a view shows, in its order."""
    result = Buffer(view.size, source.dtype)
    return _step(builder, kind, [source], [result], _copy(source, view, result, blank(view.shape)))


def viewed(builder: Builder, kind: str, source: Buffer, view: np.ndarray) -> Buffer:
    """Like `copied`, but free if the view shows all of the source in its own order."""
    return source if _is_all_of(source, view) else copied(builder, kind, source, view)


def _is_all_of(source: Buffer, view: np.ndarray) -> bool:
    return view.size == source.size and view.flags.c_contiguous


def _source(builder: Builder, op: Op, index: int = 0) -> tuple[Buffer, np.ndarray]:
    """An input, and a blank of its shape. The outputs' sizes are then known to be sound."""
    tensor = operand(op, index)
    for output in op.outputs:
        operands.stored_type(output)
    return builder.take(tensor), blank(tensor.shape)


def _bind(builder: Builder, op: Op, source: Buffer, view: np.ndarray, out: Tensor) -> None:
    require(view.size == out.size, f"its output cannot have shape {out.shape}")
    builder.bind(out, viewed(builder, op.kind.lower().replace("_", " "), source, view))


def _view_rule(view: Callable[[Op, np.ndarray], np.ndarray]) -> Callable[[Builder, Op], None]:
    def rule(builder: Builder, op: Op) -> None:
        source, x = _source(builder, op)
        _bind(builder, op, source, view(op, x), op.output)

    return rule


def _transpose(op: Op, x: np.ndarray) -> np.ndarray:
    view = x.transpose(integers(op, 1).tolist())
    operands.require_shape(op.output, view.shape)
    return view


def _slice(op: Op, x: np.ndarray) -> np.ndarray:
    starts, sizes = integers(op, 1), integers(op, 2)
    ends = np.where(sizes == -1, x.shape, starts + sizes)
    require((starts >= 0).all() and (ends <= x.shape).all(), "it reads outside its input")
    view = x[tuple(map(slice, starts, ends))]
    operands.require_shape(op.output, view.shape)
    return view


def strided_slice(op: Op, x: np.ndarray) -> np.ndarray:
    def has(mask: str, axis: int) -> bool:
        return bool(op.options.get(f"{mask}Mask", 0) >> axis & 1)

    if op.options.get("ellipsisMask") or op.options.get("newAxisMask") or op.options.get("offset"):
        raise Unsupported("it has an ellipsis, a new axis or relative ends")
    parts = []
    limits = (integers(op, index).tolist() for index in (1, 2, 3))
    for axis, (start, stop, stride) in enumerate(zip(*limits, strict=True)):
        start, stop = None if has("begin", axis) else start, None if has("end", axis) else stop
        if has("shrinkAxis", axis):
            start = axis_of(start or 0, x.shape[axis])
            stop, stride = start + 1, 1
        parts.append(slice(start, stop, stride))
    return x[tuple(parts)]


def _reverse(op: Op, x: np.ndarray) -> np.ndarray:
    return np.flip(x, integers(op, 1).reshape(-1).tolist())


def _depth_to_space(op: Op, x: np.ndarray) -> np.ndarray:
    size = operands.setting(op, "blockSize")
    return x.reshape(*x.shape[:3], size, size, -1).transpose(0, 1, 3, 2, 4, 5)


def _space_to_depth(op: Op, x: np.ndarray) -> np.ndarray:
    size, (batch, height, width, depth) = operands.setting(op, "blockSize"), x.shape
    return x.reshape(batch, height // size, size, width // size, size, depth).swapaxes(2, 3)


def _tile(op: Op, x: np.ndarray) -> np.ndarray:
    pairs = [size for pair in zip(integers(op, 1).tolist(), x.shape, strict=True) for size in pair]
    return np.broadcast_to(np.expand_dims(x, tuple(range(0, len(pairs), 2))), pairs)


def _split(builder: Builder, op: Op) -> None:
    source, x = _source(builder, op, int(op.kind == "SPLIT"))
    if op.kind == "UNPACK":
        axis = axis_of(op.options.get("axis", 0), x.ndim)
        sizes = [1] * len(op.outputs)
    else:
        axis = axis_of(integers(op, 0 if op.kind == "SPLIT" else 2).item(), x.ndim)
        sizes = [output.shape[axis] for output in op.outputs]
    require(sum(sizes) == x.shape[axis], "its outputs do not add up to its input")
    writes, calls = [], []
    for view, output in zip(np.split(x, np.cumsum(sizes)[:-1], axis), op.outputs, strict=True):
        result = source if _is_all_of(source, view) else Buffer(view.size, source.dtype)
        builder.bind(output, result)
        if result is not source and output in builder.wanted:
            writes.append(result)
            calls.append(_copy(source, view, result, blank(view.shape)))
    if writes:
        _step(builder, "split", [source], writes, *calls)


def _concatenate(builder: Builder, op: Op) -> None:
    sources = [_source(builder, op, index) for index in range(max(len(op.inputs), 1))]
    if op.options.get("fusedActivationFunction"):
        raise Unsupported("it has a fused activation")
    for tensor in op.inputs:
        operands.require_same_scale(tensor, op.output)
    result, whole = Buffer(op.output.size, sources[0][0].dtype), blank(op.output.shape)
    axis = axis_of(op.options.get("axis", 0), whole.ndim)
    views = [np.expand_dims(x, axis) if op.kind == "PACK" else x for _, x in sources]
    ends = np.cumsum([view.shape[axis] for view in views])
    require(ends[-1] == whole.shape[axis], "its inputs do not add up to its output")
    reads = [source for source, _ in sources]
    parts = zip(reads, views, np.split(whole, ends[:-1], axis), strict=True)
    calls = [_copy(source, view, result, part) for source, view, part in parts]
    builder.bind(op.output, _step(builder, "concatenation", reads, [result], *calls))


def _padded(builder: Builder, padding: Padded) -> tuple[Buffer, np.ndarray]:
    source, shape, widths = padding.source, padding.shape, padding.widths
    require(widths.shape == (len(shape), 2) and (widths >= 0).all(), "its padding is not valid")
    full = (widths.sum(axis=1) + shape).tolist()
    require(min(full) > 0 and math.prod(full) <= operands.LARGEST_TENSOR, "its padding is too wide")
    whole = blank(full)
    if not widths.any():
        return source, whole
    result, inside = (
        Buffer(whole.size, source.dtype),
        whole[tuple(map(slice, widths[:, 0], widths[:, 0] + shape))],
    )
    fill = Call(Function("memset"), (Place(result), int(padding.value), result.nbytes))
    if padding.value and source.dtype.itemsize > 1:
        value = Buffer.constant(np.array([padding.value], source.dtype))
        fill = _copy(value, np.broadcast_to(blank([1]), whole.shape), result, whole)
    builder.paddings[result] = padding
    copy, rows = _copy(source, blank(shape), result, inside), _padded_rows(padding, result)
    return _step(builder, "pad", [source], [result], fill, copy, rows=rows), whole


def _padded_rows(padding: Padded, result: Buffer) -> Rows | None:
    """How to pad an image or a sequence a few rows at a time."""
    axes = [(n, *x) for n, x in zip(padding.shape, padding.widths.tolist(), strict=True)]
    axes = [axis for axis in axes if axis != (1, 0, 0)]
    if not 0 < len(axes) <= 3 or result.dtype != INT8:
        return None
    (height, above, below), *inner = axes
    (width, left, right), (depth, front, back) = [(1, 0, 0)] * (2 - len(inner)) + inner
    pixel = front + depth + back
    row, margin = (left + width + right) * pixel, left * pixel + front
    if pixel == depth:  # A row is then copied in one piece.
        width, depth = 1, width * depth
    fields = {"above": above, "height": height, "width": width, "in_pixel": depth}
    fields |= {"out_pixel": pixel, "out_row": row, "margin": margin, "value": padding.value}
    places = Place(padding.source), Place(result)
    arguments = Record("l0_padding", fields, 32), *places, Range.TOP, Range.ROWS
    work = {"memcpy_byte": 2 * result.size, "call": height * width}
    way = Way((Call(Function("l0_pad_s8", "pad"), arguments),), work)
    return Rows(Axis(height, above + height + below, padding=above), (padding.source,), ways=(way,))


def _pad(builder: Builder, op: Op) -> None:
    source, x = _source(builder, op)
    value: float = op.output.zero_point
    if len(op.inputs) > 2 and op.inputs[2] is not ABSENT:
        if (constant := builder.take(op.inputs[2]).data) is None:
            raise Unsupported("the value that it pads with is computed while the model runs")
        value = constant.item()
    result, whole = _padded(builder, Padded(source, x.shape, integers(op, 1), value))
    operands.require_shape(op.output, whole.shape)
    builder.bind(op.output, result)


def _blocks(op: Op, x: np.ndarray) -> tuple[np.ndarray, list[int], np.ndarray]:
    """A 1-D or 2-D batch of images as 2-D, with its blocks, and the margins of all four axes."""
    sizes, margins = integers(op, 1).tolist(), integers(op, 2)
    require(x.ndim in (3, 4) and margins.shape == (len(sizes), 2) == (x.ndim - 2, 2), "bad blocks")
    require(min(sizes) > 0 and margins.min() >= 0, "its blocks are not valid")
    margins = np.pad(margins, ((1, 5 - x.ndim), (0, 0)))
    return x if x.ndim == 4 else x[:, :, None], [*sizes, 1][:2], margins


def _space_to_batch(builder: Builder, op: Op) -> None:
    source, x = _source(builder, op)
    x, (a, b), widths = _blocks(op, x)
    require(not widths.any(), "its padding is not valid")  # `batch_padding` takes a valid one out.
    batch, height, width, depth = x.shape
    view = x.reshape(batch, height // a, a, width // b, b, depth).transpose(2, 4, 0, 1, 3, 5)
    _bind(builder, op, source, view, op.output)


def _batch_to_space(builder: Builder, op: Op) -> None:
    source, x = _source(builder, op)
    x, (a, b), crops = _blocks(op, x)
    _, height, width, depth = x.shape
    view = x.reshape(a, b, -1, height, width, depth).transpose(2, 3, 0, 4, 1, 5)
    source = viewed(builder, "batch to space", source, view)
    whole = blank((len(view), height * a, width * b, depth))
    kept = whole[tuple(map(slice, crops[:, 0], np.maximum(whole.shape - crops[:, 1], 0)))]
    _bind(builder, op, source, kept, op.output)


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
    return _step(builder, kind, [source], [result], call)


def _gather(builder: Builder, op: Op) -> None:
    is_lookup = op.kind == "EMBEDDING_LOOKUP"
    (source, x), numbers = _source(builder, op, int(is_lookup)), operand(op, int(not is_lookup))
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
    source, x = _source(builder, op)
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
            source = viewed(builder, "upsampling", source, repeated)
        else:
            source = _taken(builder, "upsampling", source, shape, axis, indices)
    builder.bind(op.output, source)


def _mirror_pad(builder: Builder, op: Op) -> None:
    source, x = _source(builder, op)
    shape, widths = list(x.shape), integers(op, 1)
    require(widths.shape == (x.ndim, 2) and widths.min() >= 0, "its padding is not valid")
    operands.require_shape(op.output, widths.sum(axis=1) + shape)
    for axis in reversed(range(x.ndim)):
        places = np.arange(shape[axis])
        symmetric = op.options.get("mode")
        indices = np.pad(places, widths[axis], "symmetric" if symmetric else "reflect")
        source = _taken(builder, "mirror pad", source, shape, axis, indices)
    builder.bind(op.output, source)


RESHAPES = ("RESHAPE", "SQUEEZE", "EXPAND_DIMS")
RULES = {
    **dict.fromkeys(RESHAPES, _view_rule(lambda op, x: x)),
    **dict.fromkeys(("SPLIT", "SPLIT_V", "UNPACK"), _split),
    **dict.fromkeys(("CONCATENATION", "PACK"), _concatenate),
    **dict.fromkeys(("PAD", "PADV2"), _pad),
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": _view_rule(lambda op, x: np.broadcast_to(x, op.output.shape)),
    "DEPTH_TO_SPACE": _view_rule(_depth_to_space),
    "EMBEDDING_LOOKUP": _gather,
    "GATHER": _gather,
    "MIRROR_PAD": _mirror_pad,
    "RESIZE_NEAREST_NEIGHBOR": _resize,
    "REVERSE_V2": _view_rule(_reverse),
    "SLICE": _view_rule(_slice),
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPACE_TO_DEPTH": _view_rule(_space_to_depth),
    "STRIDED_SLICE": _view_rule(strided_slice),
    "TILE": _view_rule(_tile),
    "TRANSPOSE": _view_rule(_transpose),
}
