"""Pooling, means and softmax."""

import math

import numpy as np

from keras_l0.c import fixed_point, refusals
from keras_l0.c.rules import copies, operands, windows
from keras_l0.c.rules.builder import EVERY_VALUE, Builder
from keras_l0.c.steps import Argument, Axis, Buffer, Call, Function, Place, Range, Record, Rows, Way
from keras_l0.c.work import Work, times, total
from keras_l0.ir import Op

_LARGEST = Function("l0_pool_max_s8", "pool_max")
_AVERAGE = Function("l0_pool_average_s8", "pool_average")
_TOTALS = np.dtype(np.int32)


def _reduction(
    kernel: str, source: Buffer, result: Buffer, rows: int, columns: int, **settings: int
) -> tuple[Way, Rows | None]:
    """The way for whole matrices, and if there is just one, how to take it a few rows at a time."""
    fields = {"rows": rows, "columns": columns, "start": 0, "multiplier": 0, "shift": 0, "zero": 0}
    places = Place(source, 0, (rows * columns,)), Place(result, 0, (columns,))
    arguments = Record("l0_reduction", fields | settings, 24), *places
    function = Function(f"l0_{kernel}_s8", kernel)
    each = _maximum(columns) if kernel == "largest" else {"reduction_value": columns}
    work = total(times(source.size // columns, each), {"reduction_output": result.size})
    call = Call(function, (*arguments, 0, 0, rows), (result.size // columns,))
    whole, totals = Way((call,), work, lead=0), Buffer(columns, _TOTALS)
    running = Way((Call(function, (*arguments, Place(totals), Range.TOP, Range.ROWS)),), work)
    ranges = Rows(Axis(rows, rows), (source,), ways=(running,), totals=totals)
    return whole, ranges if result.size == columns else None


def _slide(
    builder: Builder, window: Function, source: Buffer, y: Axis, x: Axis, channels: int
) -> Buffer:
    if y.inputs == 1 and y.is_plain:  # A sequence has its rows along its length.
        y, x = x, Axis(1, 1)
    before, after = y.inputs * x.inputs * channels, y.outputs * x.outputs * channels
    batch, kind = source.size // before, "maximum" if window is _LARGEST else "average"
    result = Buffer(batch * after)
    if all(a.outputs == 1 and a.taps - a.padding >= a.inputs for a in (y, x)):
        kernel = "largest" if window is _LARGEST else "average"
        way, rows = _reduction(kernel, source, result, y.inputs * x.inputs, channels)
        return builder.add(kind, [source], [result], [way], rows=rows)
    fields = {
        **{"in_height": y.inputs, "in_width": x.inputs, "out_width": x.outputs},
        **{"channels": channels, "height": y.taps, "width": x.taps},
        **{"y_stride": y.stride, "x_stride": x.stride},
        **{"y_padding": y.padding, "x_padding": x.padding},
    }
    rows = Rows(y, (source,)) if batch == 1 else None
    places = Place(source, 0, (before,)), Place(result, 0, (after,))
    taken: tuple[Argument, ...] = (Range.TOP, Range.ROWS) if rows else (0, y.outputs)
    arguments = Record("l0_pool", fields, 40), window, *places, *taken
    pixels, read = batch * y.outputs * x.outputs, batch * _rows_read(y) * _rows_read(x)
    each = _maximum(channels) if window is _LARGEST else {"average_value": channels}
    work = total(times(read, each), {"pool_pixel": pixels, f"{kind}_output": result.size})
    call = Call(Function("l0_pool_s8", "pool"), arguments, (batch,))
    way = Way((call,), work, lead=windows.lead(y, x, channels, channels))
    return builder.add(kind, [source], [result], [way], rows=rows)


def _rows_read(axis: Axis) -> int:
    """By all the windows together, without their padding."""
    starts = np.arange(axis.outputs) * axis.stride - axis.padding
    return int((np.minimum(starts + axis.taps, axis.inputs) - np.maximum(starts, 0)).sum())


def _maximum(channels: int) -> Work:
    """For a pixel of input. Some processors take four channels at a time."""
    return {"maximum_word": channels // 4, "maximum_value": channels % 4}


def _pool(builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, channels = builder.read(tensor), tensor.shape[-1]
    operands.require_same_scale(tensor, op.output)
    taps = operands.setting(op, "filterHeight"), operands.setting(op, "filterWidth")
    window = _LARGEST if op.kind == "MAX_POOL_2D" else _AVERAGE
    y, x = windows.axes(op, taps, channels)
    builder.activate(op, _slide(builder, window, source, y, x, channels))


def as_rows(builder: Builder, op: Op) -> tuple[Buffer, int, int]:
    """The input as matrices whose rows are to be reduced, and their numbers of rows and columns."""
    tensor = operands.operand(op, 0)
    source, shape = builder.take(tensor), tensor.shape
    axes = sorted({operands.axis_of(x, len(shape)) for x in operands.integers(op, 1).ravel()})
    others = [axis for axis in range(len(shape)) if axis not in axes]
    before = [axis for axis in others if axis < max(axes, default=0)]
    after = others[len(before) :]
    view = copies.blank(shape).transpose(before + axes + after)
    rows, columns = (math.prod(shape[axis] for axis in part) for part in (axes, after))
    return copies.viewed(builder, "transpose", source, view), rows, columns


def _extreme(builder: Builder, op: Op) -> None:
    """A minimum is the maximum in the reverse order of values."""
    source, rows, columns = as_rows(builder, op)
    operands.scale_of(op.inputs[0])
    operands.require_same_scale(op.inputs[0], op.output)

    def ordered(values: Buffer) -> Buffer:
        return builder.look_up(values, EVERY_VALUE[::-1]) if op.kind == "REDUCE_MIN" else values

    result = _slide(builder, _LARGEST, ordered(source), Axis(1, 1), Axis(rows, 1, rows), columns)
    builder.bind(op.output, ordered(result))


def sum_factor(op: Op, count: int) -> tuple[int, int]:
    """The multiplier and the shift for the sum or the mean of so many values."""
    before, after = operands.any_scale_of(op.inputs[0]), operands.any_scale_of(op.output)
    multiplier, shift = fixed_point.split(before.scale / after.scale)
    if op.kind != "MEAN":
        return multiplier, shift
    # The division goes into the multiplier, which keeps its 31 bits.
    extra = min(count.bit_length() - 1, 31 - shift)
    return (multiplier << extra) // count, shift + extra


def _sum(builder: Builder, op: Op) -> None:
    source, rows, columns = as_rows(builder, op)
    before, after = operands.scale_of(op.inputs[0]), operands.scale_of(op.output)
    multiplier, shift = sum_factor(op, rows)
    result = Buffer(source.size // rows)
    settings = {"multiplier": multiplier, "shift": shift, "zero": after.zero_point}
    settings["start"] = -before.zero_point * rows
    way, ranges = _reduction("sum", source, result, rows, columns, **settings)
    builder.bind(op.output, builder.add(op.kind.lower(), [source], [result], [way], rows=ranges))


def _softmax(builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, count, out = builder.read(tensor), tensor.shape[-1], operands.scale_of(op.output)
    operands.require_shape(op.output, tensor.shape)
    usual = (out.scale, out.zero_point) == (1 / 256, -128)
    refusals.require(usual, "its output does not have scale 1/256 and zero point -128")
    factor = float(np.float32(op.options.get("beta", 0))) * operands.scale_of(tensor).scale * 2**26
    refusals.require(factor > 1, "its input's scale times its beta is too small")
    # From a factor of 2**29 on, only the largest inputs have a share.
    multiplier, shift = fixed_point.split(min(factor, 2**29))
    least = -(31 * 2**26 >> -shift)
    result = Buffer(source.size)
    places = Place(source, 0, (count,)), Place(result, 0, (count,))
    arguments = (*places, count, multiplier, 1 << -shift, max(least, -255))
    call = Call(Function("l0_softmax_s8", "softmax"), arguments, (source.size // count,))
    way = Way((call,), {"softmax_value": source.size}, lead=0)
    builder.bind(op.output, builder.add("softmax", [source], [result], [way]))


RULES = {
    "AVERAGE_POOL_2D": _pool,
    "MAX_POOL_2D": _pool,
    "MEAN": _sum,
    "REDUCE_MAX": _extreme,
    "REDUCE_MIN": _extreme,
    "SOFTMAX": _softmax,
    "SUM": _sum,
}
