"""Convolutions and dense layers on int16 and float32. They skip zeros, as those on int8 do."""

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import folds, operands, unscaled_values, windows
from keras_l0.c.rules.builder import Builder, activation_range, bounds
from keras_l0.c.steps import (
    FLOAT32,
    INT16,
    Argument,
    Array,
    Axis,
    Buffer,
    Call,
    Function,
    Place,
    Range,
    Record,
    Rows,
    Scratch,
    Way,
    WeightForm,
)
from keras_l0.c.work import times, total
from keras_l0.ir import ABSENT, Op, codes

_LANES = 4
"""The pixels of an int16 convolution that each weight is loaded for."""
_RATE = 100
_LONGEST_HOP = 255


def is_wide(source: Buffer) -> bool:
    return source.dtype in (INT16, FLOAT32)


def _entries(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """How many weights each row keeps, those weights, and their hops if skipping is smaller."""
    is_used, length = weights != 0, weights.shape[1]
    ends = (length - is_used[:, ::-1].argmax(axis=1)) * is_used.any(axis=1)
    rows, columns = np.nonzero(is_used)
    hops = np.where(np.diff(rows, prepend=-1), columns, np.diff(columns, prepend=0))
    # A longer hop is broken up by weights of 0.
    spans = np.maximum(hops - 1, 0) // _LONGEST_HOP + 1
    if spans.sum() * (weights.itemsize + 1) >= ends.sum() * weights.itemsize:
        return ends, weights[np.arange(length) < ends[:, None]], None
    values, short = np.zeros(spans.sum(), weights.dtype), np.full(spans.sum(), _LONGEST_HOP, "u1")
    lasts = np.cumsum(spans) - 1
    values[lasts], short[lasts] = weights[rows, columns], hops - _LONGEST_HOP * (spans - 1)
    return np.bincount(rows, spans, len(weights)).astype(np.int64), values, short


def _biases(op: Op, count: int) -> np.ndarray:
    """Their type says how wide the sums of an int16 layer are."""
    if len(op.inputs) < 3 or (bias := op.inputs[2]) is ABSENT:
        is_short = op.options.get("quantizedBiasType") == codes.TYPES[np.dtype(np.int32)]
        return np.zeros(count, "f4" if op.output.is_float else "i4" if is_short else "i8")
    is_sound = bias.data is not None and bias.size == count and bias.is_float == op.output.is_float
    require(is_sound, "its bias is not a constant of the right type for each output")
    return bias.values.reshape(-1)


def _int16_heads(op: Op, counts: np.ndarray, biases: np.ndarray, axis: int) -> np.ndarray:
    require(op.inputs[0].zero_point == op.output.zero_point == 0, "an int16 zero point is not 0")
    multipliers, shifts = operands.factors(op, len(biases), axis)
    if biases.dtype != np.int32:
        if shifts.min() <= -8 or np.abs(biases.astype(float)).max() >= 2**46:
            raise Unsupported("its bias or its output's scale overflows a sum of 48 bits")
        multipliers = biases.astype(np.int64) >> 32 << 16 | fixed_point.short_multiplier(
            multipliers
        )
    heads = np.column_stack([shifts & 255, biases, multipliers])
    heads = np.tile(heads, (len(counts) // len(biases), 1))
    heads[:, 0] |= counts << 8
    return heads.reshape(-1)


def _int16_kernel(lanes: int, is_long: bool) -> Function:
    each = range(lanes)
    if is_long:
        bias = "(int64_t)((int32_t)last >> 16) * 65536 * 65536 + low"
        result = "l0_rescale_long(totals[lane], (int32_t)(last & 0xFFFF), shift)"
    else:
        bias, result = "low", "l0_rescale((int32_t)totals[lane], (int32_t)last, shift)"
    return typed.instance(
        "dense_s16",
        f"dense{lanes}{'' if is_long else '_short'}",
        INT16,
        lanes=lanes,
        flash=260 + 60 * lanes,
        bias=bias,
        biases=", ".join("bias" for _ in each),
        products=", ".join(f"sums[{at}] += weight * x[{at}]" for at in each),
        additions=", ".join(f"totals[{at}] += sums[{at}]" for at in each),
        result=result,
    )


def _layer(op: Op, weights: np.ndarray, groups: int, lanes: int) -> tuple[Record, Function, int]:
    """The layer's `l0_wide`, the kernel that reads it, and how many weights that multiplies."""
    axis = 3 * (op.kind == "DEPTHWISE_CONV_2D")
    (counts, values, hops), biases = _entries(weights), _biases(op, op.inputs[1].shape[axis])
    if op.output.is_float:
        require(np.isfinite([*biases, values.sum()]).all(), "a weight is not a finite number")
        values = np.insert(values, np.cumsum(counts), np.resize(biases, len(counts)))
        heads, limits, function = counts, (0, 0), Function("l0_dense_f32", "dense_f32")
    else:
        heads, limits = _int16_heads(op, counts, biases, axis), bounds(op)
        function = _int16_kernel(lanes, biases.dtype != np.int32)
    fields = {
        "heads": Array("heads", heads.astype(np.uint32)),
        "weights": Array(
            "weights", np.resize(values, max(len(values), 1))
        ),  # C has no empty array.
        "hops": 0 if hops is None else Array("hops", hops),
        **{"outputs": len(weights), "group_outputs": len(weights) // groups},
        **{"length": weights.shape[1], "low": limits[0], "high": limits[1]},
    }
    return Record("l0_wide", fields, 32), function, int(counts.sum())


def convolve(
    builder: Builder, op: Op, weights: np.ndarray, source: Buffer, y: Axis, x: Axis, groups: int
) -> Buffer:
    """`weights` has a row for each output, tap by tap. The result has had its activation."""
    require(op.output.dtype == source.dtype, "its input and its output have different types")
    (outputs, length), dtype, is_float = weights.shape, source.dtype, source.dtype == FLOAT32
    channels = length // (y.taps * x.taps) * groups
    if is_plain := y.is_plain and x.is_plain:
        y, x = Axis(source.size // channels, source.size // channels), Axis(1, 1)
    elif y.inputs == 1 and y.is_plain:  # A sequence has its rows along its length.
        y, x = x, Axis(1, 1)
    batch = source.size // (y.inputs * x.inputs * channels)
    pixels = y.outputs * x.outputs
    lanes = 1 if is_float or pixels < _LANES else _LANES
    layer, dense, entries = _layer(op, weights, groups, lanes)
    result, turns = Buffer(batch * pixels * outputs, dtype), batch * -(-pixels // lanes)

    in_software = times(is_float, float_add=1, float_multiply=1, arithmetic=8)
    product = total(in_software, {"load": 1.5 + lanes, "multiply": lanes, "branch": 1})
    ending = {"float_add": is_float, "arithmetic": 25 + 25 * lanes, "store": lanes}
    work = total(times(turns * entries, product), times(turns * outputs, ending), {"call": turns})
    if is_plain and lanes == 1:
        places = Place(source, 0, (channels,)), Place(result, 0, (outputs,))
        way, rows = Way((Call(dense, (layer, *places, 1), (pixels,)),), work), None
    else:
        fields = {"lanes": lanes, "dense": dense.name, "needs": dense.kernel}
        function = typed.instance("wide_conv", f"conv_by_{dense.name[3:-4]}", dtype, **fields)
        rows = Rows(y, (source,)) if batch == 1 else None
        taken: tuple[Argument, ...] = (Range.TOP, Range.ROWS) if rows else (0, y.outputs)
        ends = (Place(buffer, 0, (buffer.size // batch,)) for buffer in (source, result))
        arguments = folds.sliding(y, x, channels), layer, *ends, *taken, Scratch(dtype)
        staged = turns * lanes * y.taps * x.taps
        staging = times(
            staged, load=channels, store=channels, branch=2 * channels + 3 * groups + 15
        )
        lead = windows.lead(y, x, channels, outputs) * dtype.itemsize if batch == 1 else None
        scratch = lanes * groups * length * dtype.itemsize
        way = Way((Call(function, arguments, (batch,)),), total(work, staging), scratch, lead)

    kind = "dense" if is_plain else "depthwise" if 1 < groups == channels else "convolution"
    kind += f" in {dtype}" + ", 8-bit gaps" * bool(layer.fields["hops"])
    ways = (lambda prices: [way]), (lambda prices, pace: [way])
    form = WeightForm(kind, way.kernels, way.constant_bytes, way.work, *ways)
    builder.add_weighted([source], [result], (weights != 0) * np.int8(1), [form], _RATE, rows)
    return unscaled_values.clipped(builder, result, *activation_range(op)) if is_float else result
