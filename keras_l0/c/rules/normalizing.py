"""Operators that normalize the last axis: its softmax, the logarithm of that, and its length."""

import numpy as np

from keras_l0.c import fixed_point as fixed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import elementwise, folds, operands
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.elementwise import Operand
from keras_l0.c.rules.unscaled_values import compute, number
from keras_l0.c.steps import INT16, Argument, Array, Buffer, Call, Function, Place, Way
from keras_l0.c.work import Work, times, total
from keras_l0.ir import Op

_EXPS = Array("exps", fixed.curve_table(lambda x: np.exp(x, dtype="f8").astype("f4"), 10, 32767))
_INVERSES = Array("inverses", fixed.curve_table(lambda x: 1 / (1 + x), 1, -32768))
_LONGEST = 2**15
"""The sums of a longer row may not fit in 32 bits."""


def _rows(builder: Builder, op: Op) -> Operand:
    """The input, as a matrix."""
    ((source, shape),) = elementwise.operands_of(builder, op, 1)
    return source, (source.size // shape[-1], shape[-1])


def _row_by_row(
    builder: Builder, op: Op, function: Function, each: Work, once: Work, *settings: Argument
) -> None:
    """`each` is the work for a value, and `once` what a row adds."""
    source, (rows, count) = _rows(builder, op)
    if count > _LONGEST:
        raise Unsupported(f"its last axis is longer than {_LONGEST:,}")
    result = Buffer(source.size, source.dtype)
    places = Place(source, 0, (count,)), Place(result, 0, (count,))
    call = Call(function, (*places, count, *settings), (rows,))
    way = Way((call,), total(times(source.size, each), times(rows, once)), lead=0)
    kind = op.kind.lower().replace("_", " ")
    builder.bind(op.output, builder.add(kind, [source], [result], [way]))


def _require_scale(op: Op, scale: float, zero: int) -> None:
    found = operands.any_scale_of(op.output)
    fits = abs(found.scale / scale - 1) < 1e-3 and found.zero_point == zero
    require(fits, f"its output does not have scale {scale:g} and zero point {zero}")


def _log_softmax_of_int8(builder: Builder, op: Op) -> None:
    _require_scale(op, 1 / 16, 127)
    factor = operands.scale_of(op.inputs[0]).scale * 2**26
    require(factor > 1, "its input's scale is too small")
    multiplier, shift = fixed.split(min(factor, 2**29))
    settings = multiplier, 1 << -shift, max(-(31 * 2**26 >> -shift), -255)
    back = fixed.split(2 ** (31 + shift) / multiplier)
    function, each = Function("l0_log_softmax_s8", "log_softmax"), {"softmax_value": 0.6}
    _row_by_row(builder, op, function, each, {"rescale": 40}, *settings, *back)


def _unit_norm_of_int8(builder: Builder, op: Op) -> None:
    _require_scale(op, 1 / 128, 0)
    function, each = Function("l0_unit_norm_s8", "unit_norm"), {"rescale": 1, "arithmetic": 12}
    zero = operands.scale_of(op.inputs[0]).zero_point
    _row_by_row(builder, op, function, each, {"rescale": 28}, zero)


def _softmax_of_int16(builder: Builder, op: Op) -> None:
    _require_scale(op, 2**-15, 0)
    scale = operands.scale_of(op.inputs[0], INT16).scale
    factor = scale * float(np.float32(op.options.get("beta", 0))) / (10 / 65535)
    if factor >= 2**15:
        raise Unsupported(f"its input's scale of {scale:.3g} is too coarse")
    function, each = Function("l0_softmax_s16", "softmax_s16"), {"rescale": 1, "arithmetic": 45}
    _row_by_row(builder, op, function, each, {"call": 6}, *fixed.split(factor), _EXPS, _INVERSES)


def _folded(builder: Builder, kind: str, matrix: Operand) -> Operand:
    source, (rows, count) = matrix
    return folds.along_rows(builder, kind, source, count), (rows, 1)


def _softmax_of_floats(builder: Builder, op: Op) -> None:
    x, beta = _rows(builder, op), op.options.get("beta", 1)
    require(np.isfinite(beta), f"its beta is {beta}")
    x = compute(builder, "SUB", x, _folded(builder, "REDUCE_MAX", x))
    terms = compute(builder, "EXP", x if beta == 1 else compute(builder, "MUL", x, number(beta)))
    sums = _folded(builder, "SUM", terms)
    if op.kind == "SOFTMAX":
        result, _ = compute(builder, "DIV", terms, sums)
    else:
        result, _ = compute(builder, "SUB", x, compute(builder, "LOG", sums))
    builder.bind(op.output, result)


def _unit_norm_of_floats(builder: Builder, op: Op) -> None:
    x = _rows(builder, op)
    lengths = compute(builder, "SQRT", _folded(builder, "SUM", compute(builder, "SQUARE", x)))
    lengths = compute(builder, "MAXIMUM", lengths, number(1e-6))
    builder.bind(op.output, compute(builder, "DIV", x, lengths)[0])


FOR_INT8 = {"L2_NORMALIZATION": _unit_norm_of_int8, "LOG_SOFTMAX": _log_softmax_of_int8}
FOR_INT16 = {"SOFTMAX": _softmax_of_int16}
FOR_FLOATS = {
    "L2_NORMALIZATION": _unit_norm_of_floats,
    "LOG_SOFTMAX": _softmax_of_floats,
    "SOFTMAX": _softmax_of_floats,
}
