"""Steps that copy values. NumPy's views of a blank array work out their strides."""

import math
from collections.abc import Sequence

import numpy as np

from keras_l0.c import typed
from keras_l0.c.refusals import require
from keras_l0.c.rules import operands
from keras_l0.c.rules.builder import Builder, merged
from keras_l0.c.rules.operands import operand
from keras_l0.c.steps import Buffer, Call, Function, Place, Rows, Way
from keras_l0.ir import Op

_SHORTEST_MEMCPY = 8


def blank(shape: Sequence[int]) -> np.ndarray:
    return np.empty(shape, np.int8)


def _offset(view: np.ndarray) -> int:
    return 0 if view.base is None else view.ctypes.data - view.base.ctypes.data


def call(source: Buffer, read: np.ndarray, result: Buffer, written: np.ndarray) -> Call:
    require(read.shape == written.shape, "its shapes do not fit together")
    require(source.dtype == result.dtype, "its types do not fit together")
    (*loops, count), (a, b) = merged(read.shape, read.strides, written.strides)
    origin, goal = Place(source, _offset(read), a[:-1]), Place(result, _offset(written), b[:-1])
    if a[-1] == b[-1] == 1 and count >= _SHORTEST_MEMCPY:
        return Call(Function("memcpy"), (goal, origin, count * source.dtype.itemsize), tuple(loops))
    function = typed.instance("copy", "copy", source.dtype)
    return Call(function, (origin, a[-1], goal, b[-1], count), tuple(loops))


def step(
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
    return step(builder, kind, [source], [result], call(source, view, result, blank(view.shape)))


def viewed(builder: Builder, kind: str, source: Buffer, view: np.ndarray) -> Buffer:
    """Like `copied`, but free if the view shows all of the source in its own order."""
    return source if is_all_of(source, view) else copied(builder, kind, source, view)


def is_all_of(source: Buffer, view: np.ndarray) -> bool:
    return view.size == source.size and view.flags.c_contiguous


def source_of(builder: Builder, op: Op, index: int = 0) -> tuple[Buffer, np.ndarray]:
    """An input, and a blank of its shape. The outputs' sizes are then known to be sound."""
    tensor = operand(op, index)
    for output in op.outputs:
        operands.stored_type(output)
    return builder.take(tensor), blank(tensor.shape)
