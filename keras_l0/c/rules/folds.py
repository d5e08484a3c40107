"""Pools, sums and extremes of int16 and float32, and the place of an extreme in any type."""

from dataclasses import dataclass

import numpy as np

from keras_l0.c import typed
from keras_l0.c.refusals import require
from keras_l0.c.rules import elementwise, operands, reductions, unscaled_values, windows
from keras_l0.c.rules.builder import Builder, activation_range, bounds
from keras_l0.c.steps import (
    FLOAT32,
    INT32,
    Argument,
    Axis,
    Buffer,
    Call,
    Place,
    Range,
    Record,
    Rows,
    Way,
)
from keras_l0.c.work import times, total
from keras_l0.ir import Op

_LARGEST = ("MAX_POOL_2D", "REDUCE_ANY", "REDUCE_MAX")
_LEAST = ("REDUCE_ALL", "REDUCE_MIN")


@dataclass(frozen=True)
class Fold:
    """C for a window's first `total`, for the next from a value `x`, and for the result."""

    name: str
    start: str
    step: str
    result: str = "total"
    settings: elementwise.Settings | None = None


def sliding(y: Axis, x: Axis, channels: int) -> Record:
    fields = {"in_height": y.inputs, "in_width": x.inputs, "out_width": x.outputs}
    names = "height y_stride y_dilation y_padding width x_stride x_dilation x_padding".split()
    moves = dict(zip(names, windows.moves(y) + windows.moves(x), strict=True))
    return Record("l0_sliding", {**fields, "channels": channels, **moves}, 48)


def _fold_for(op: Op, dtype: np.dtype, count: int) -> Fold:
    is_float = dtype == FLOAT32
    if op.kind in _LARGEST:
        return Fold(
            "largest", "-3.4028234e38f" if is_float else "INT32_MIN", "x > total ? x : total"
        )
    if op.kind in _LEAST:
        return Fold("least", "3.4028234e38f" if is_float else "INT32_MAX", "x < total ? x : total")
    if is_float and op.kind != "SUM":
        return Fold("mean", "0", "total + x", "total / (float)count")
    if is_float or op.inputs[0].quantization is None:
        return Fold("sum", "0", "total + x" if is_float else "l0_offset(total, x)")
    if op.kind == "AVERAGE_POOL_2D":
        result = "l0_offset(total, total > 0 ? count / 2 : -count / 2) / count"
        return Fold("mean", "0", "l0_offset(total, x)", result)
    require(op.inputs[0].zero_point == op.output.zero_point == 0, "an int16 zero point is not 0")
    multiplier, shift = reductions.sum_factor(op, count)
    result = typed.saturated("l0_rescale(total, m, shift)", dtype)
    return Fold("scaled_sum", "0", "l0_offset(total, x)", result, {"m": multiplier, "shift": shift})


def slide(builder: Builder, fold: Fold, source: Buffer, y: Axis, x: Axis, channels: int) -> Buffer:
    before, after = y.inputs * x.inputs * channels, y.outputs * x.outputs * channels
    batch, is_float, settings = source.size // before, source.dtype == FLOAT32, fold.settings or {}
    function = typed.instance(
        "fold",
        f"fold_{fold.name}",
        source.dtype,
        total="float" if is_float else "int32_t",
        start=fold.start,
        step=fold.step,
        result=fold.result,
        parameters=elementwise.parameters(settings),
        needs="soft_float" if is_float else "offset clamp rescale",
    )
    result = Buffer(batch * after, source.dtype)
    rows = Rows(y, (source,)) if batch == 1 < y.outputs else None
    taken: tuple[Argument, ...] = (Range.TOP, Range.ROWS) if rows else (0, y.outputs)
    places = Place(source, 0, (before,)), Place(result, 0, (after,))
    call = Call(function, (sliding(y, x, channels), *places, *taken, *settings.values()), (batch,))
    each = times(y.taps * x.taps, load=1, arithmetic=3, branch=1, float_add=is_float)
    ending = {"store": 1, "arithmetic": 10 * y.taps + 10, "rescale": bool(settings)}
    work = total(times(result.size, total(each, ending)), {"call": 4 * batch})
    way = Way((call,), work, lead=windows.lead(y, x, channels, channels) * source.dtype.itemsize)
    return builder.add(fold.name.replace("_", " "), [source], [result], [way], rows=rows)


def _pool(builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, channels = builder.take(tensor), tensor.shape[-1]
    operands.require_same_scale(tensor, op.output)
    taps = operands.setting(op, "filterHeight"), operands.setting(op, "filterWidth")
    fold = _fold_for(op, source.dtype, 0)
    result = slide(builder, fold, source, *windows.axes(op, taps, channels), channels)
    limits = activation_range(op)
    if source.dtype != FLOAT32:
        limits = np.where(np.isfinite(limits), bounds(op), np.inf).tolist()
    builder.bind(op.output, unscaled_values.clipped(builder, result, *limits))


def _reduce(builder: Builder, op: Op) -> None:
    source, rows, columns = reductions.as_rows(builder, op)
    if op.kind in _LARGEST + _LEAST:
        operands.require_same_scale(op.inputs[0], op.output)
    fold = _fold_for(op, source.dtype, rows)
    builder.bind(op.output, slide(builder, fold, source, Axis(1, 1), Axis(rows, 1, rows), columns))


def along_rows(builder: Builder, kind: str, source: Buffer, length: int) -> Buffer:
    """The sum or the largest of each `length` floats."""
    fold = _fold_for(Op(kind, [], []), FLOAT32, length)
    return slide(builder, fold, source, Axis(1, 1), Axis(length, 1, length), 1)


def _place(builder: Builder, op: Op) -> None:
    source, rows, columns = reductions.as_rows(builder, op)
    result, is_float = Buffer(source.size // rows, INT32), source.dtype == FLOAT32
    fields = {"better": ">" if op.kind == "ARG_MAX" else "<", "needs": "soft_float" * is_float}
    function = typed.instance("arg_best", op.kind.lower(), source.dtype, **fields)
    places = Place(source, 0, (rows * columns,)), Place(result, 0, (columns,))
    call = Call(function, (*places, rows, columns), (result.size // columns,))
    work = times(source.size, load=2, arithmetic=4, branch=1, float_compare=is_float)
    kind = op.kind.lower().replace("_", " ")
    builder.bind(op.output, builder.add(kind, [source], [result], [Way((call,), work)]))


RULES = {
    **dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D"), _pool),
    **dict.fromkeys(("MEAN", "REDUCE_MAX", "REDUCE_MIN", "SUM"), _reduce),
}
FOR_WHOLE_NUMBERS = dict.fromkeys(
    ("REDUCE_ALL", "REDUCE_ANY", "REDUCE_MAX", "REDUCE_MIN", "SUM"), _reduce
)
PLACES = dict.fromkeys(("ARG_MAX", "ARG_MIN"), _place)
