"""Pooling, means and softmax."""

import math

import numpy as np

from keras_l0.c import fixed_point, refusals
from keras_l0.c.rules import movement, operands, windows
from keras_l0.c.rules.builder import EVERY_VALUE, Builder
from keras_l0.c.steps import Axis, Buffer, Call, Function, Place, Record, Way
from keras_l0.c.work import times, total
from keras_l0.ir import Op

_LARGEST = Function("l0_pool_max_s8", "pool_max")
_AVERAGE = Function("l0_pool_average_s8", "pool_average")


def _lead(y: Axis, x: Axis, channels: int) -> int:
    """Each output pixel must end before the first input that it or a later one reads."""
    tops, lefts = (np.maximum(np.arange(a.outputs) * a.stride - a.padding, 0) for a in (y, x))
    firsts = (tops[:, None] * x.inputs + lefts).ravel()
    due = np.minimum.accumulate(firsts[::-1])[::-1]
    return int((np.arange(1, len(due) + 1) - due).max()) * channels


def _slide(
    builder: Builder, window: Function, source: Buffer, y: Axis, x: Axis, channels: int
) -> Buffer:
    before, after = y.inputs * x.inputs * channels, y.outputs * x.outputs * channels
    batch = source.size // before
    result = Buffer(batch * after)
    fields = {
        **{"in_height": y.inputs, "in_width": x.inputs},
        **{"out_height": y.outputs, "out_width": x.outputs, "channels": channels},
        **{"height": y.taps, "width": x.taps, "y_stride": y.stride, "x_stride": x.stride},
        **{"y_padding": y.padding, "x_padding": x.padding},
    }
    places = Place(source, 0, (before,)), Place(result, 0, (after,))
    arguments = (Record("l0_pool", fields, 44), window, *places)
    kind = "maximum" if window is _LARGEST else "average"
    each = {f"{kind}_value": y.taps * x.taps, f"{kind}_line": y.taps, f"{kind}_output": 1}
    way = Way(
        (Call(Function("l0_pool_s8", "pool"), arguments, (batch,)),),
        total(times(result.size, each), {"pool_pixel": result.size // channels}),
        lead=_lead(y, x, channels),
    )
    return builder.add(kind, [source], [result], [way])


def _pool(builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, channels = builder.read(tensor), tensor.shape[-1]
    operands.require_same_scale(tensor, op.output)
    taps = operands.setting(op, "filterHeight"), operands.setting(op, "filterWidth")
    window = _LARGEST if op.kind == "MAX_POOL_2D" else _AVERAGE
    y, x = windows.axes(op, taps, channels)
    builder.activate(op, _slide(builder, window, source, y, x, channels))


def _as_rows(builder: Builder, op: Op) -> tuple[Buffer, int, int]:
    """The input as matrices whose rows are to be reduced, and their numbers of rows and columns."""
    tensor = operands.operand(op, 0)
    source, shape = builder.read(tensor), tensor.shape
    axes = sorted({operands.axis_of(x, len(shape)) for x in operands.integers(op, 1).ravel()})
    others = [axis for axis in range(len(shape)) if axis not in axes]
    before = [axis for axis in others if axis < max(axes, default=0)]
    after = others[len(before) :]
    view = movement.blank(shape).transpose(before + axes + after)
    rows, columns = (math.prod(shape[axis] for axis in part) for part in (axes, after))
    return movement.viewed(builder, "transpose", source, view), rows, columns


def _extreme(builder: Builder, op: Op) -> None:
    """A minimum is the maximum in the reverse order of values."""
    source, rows, columns = _as_rows(builder, op)
    operands.require_same_scale(op.inputs[0], op.output)

    def ordered(values: Buffer) -> Buffer:
        return builder.look_up(values, EVERY_VALUE[::-1]) if op.kind == "REDUCE_MIN" else values

    result = _slide(builder, _LARGEST, ordered(source), Axis(1, 1), Axis(rows, 1, rows), columns)
    builder.bind(op.output, ordered(result))


def _sum(builder: Builder, op: Op) -> None:
    source, rows, columns = _as_rows(builder, op)
    before, after = operands.scale_of(op.inputs[0]), operands.scale_of(op.output)
    multiplier, shift = fixed_point.split(before.scale / after.scale)
    if op.kind == "MEAN":  # The division goes into the multiplier, which keeps its 31 bits.
        extra = min(rows.bit_length() - 1, 31 - shift)
        multiplier, shift = (multiplier << extra) // rows, shift + extra
    result = Buffer(source.size // rows)
    fields = {"rows": rows, "columns": columns, "bias": -before.zero_point * rows}
    fields |= {"multiplier": multiplier, "shift": shift, "zero": after.zero_point}
    places = Place(source, 0, (rows * columns,)), Place(result, 0, (columns,))
    arguments = (Record("l0_reduction", fields, 24), *places)
    call = Call(Function("l0_sum_s8", "sum"), arguments, (result.size // columns,))
    adding = times(source.size, load=1, arithmetic=2, branch=1)
    ending = times(result.size, rescale=1, saturate=1, store=1, arithmetic=7, branch=1)
    way = Way((call,), total(adding, ending), lead=0)
    builder.bind(op.output, builder.add(op.kind.lower(), [source], [result], [way]))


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
