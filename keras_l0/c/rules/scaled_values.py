"""Operators on single int16 values, and the rarer ones on pairs of int8, as in TFLite Micro."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from keras_l0.c import fixed_point as fixed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import elementwise, operands
from keras_l0.c.rules.builder import Builder, bounds
from keras_l0.c.rules.elementwise import Formula
from keras_l0.c.rules.unscaled_values import COMPARISONS
from keras_l0.c.steps import INT16, Array, Buffer, Record
from keras_l0.ir import Op

_SIGMOID = Array("sigmoid", fixed.sigmoid_table())


def scales(op: Op, first: float = 0, second: float = 0, result: float = 0) -> Record:
    """`l0_scales`, with these factors and the operator's own zero points and limits."""
    a, b = (x.zero_point for x in (op.inputs[0], op.inputs[-1]))
    values = [a, *fixed.split(first), b, *fixed.split(second), op.output.zero_point]
    values += (*fixed.split(result), *((0, 1) if op.output.dtype == bool else bounds(op)))
    names = "a_zero a_multiplier a_shift b_zero b_multiplier b_shift out_zero multiplier shift"
    return Record("l0_scales", dict(zip([*names.split(), "low", "high"], values, strict=True)), 44)


def _formula(op: Op, result: str, *factors: float) -> Formula:
    rescales = sum(result.count(x) for x in ("l0_first", "l0_second", "l0_result"))
    work = {"rescale": rescales, "saturate": 1, "arithmetic": 4, "load": 2 * rescales}
    return Formula(op.kind.lower(), result, work, "scales", {"op": scales(op, *factors)})


# Each of these takes the scales of the inputs, and then that of the output.


def _add(op: Op, a: float, b: float, out: float) -> Formula:
    twice, sign = 2 * max(a, b), "+" if op.kind == "ADD" else "-"
    result = f"l0_result(op, l0_first(op, x, 32768) {sign} l0_second(op, y, 32768))"
    return _formula(op, result, a / twice, b / twice, twice / (2**15 * out))


def _multiply(op: Op, a: float, b: float, out: float) -> Formula:
    return _formula(op, "l0_result(op, (x - op->a_zero) * (y - op->b_zero))", 0, 0, a * b / out)


def _prelu(op: Op, a: float, b: float, out: float) -> Formula:
    below = "l0_result(op, (x - op->a_zero) * (y - op->b_zero))"
    result = f"x < op->a_zero ? {below} : l0_bounded(op, l0_first(op, x, 1))"
    return _formula(op, result, a / out, 0, a * b / out)


def _extreme(op: Op, a: float, b: float, out: float) -> Formula:
    result = f"x {'>' if op.kind == 'MAXIMUM' else '<'} y ? x : y"
    return Formula(op.kind.lower(), result, {"arithmetic": 3})


def _squared_difference(op: Op, a: float, b: float, out: float) -> Formula:
    twice, gain = 2 * max(a, b), 1 if op.output.dtype == INT16 else 128
    result = f"l0_result(op, l0_squared(l0_first(op, x, {gain}) - l0_second(op, y, {gain})))"
    return _formula(op, result, a / twice, b / twice, twice**2 / (gain**2 * out))


def _divide(op: Op, a: float, b: float, out: float) -> Formula:
    found = _formula(op, "l0_quotient(op, x, y)", 0, 0, a / (b * out))
    return replace(found, work={"rescale": 11, "arithmetic": 70}, needs="quotient")


def _compare(op: Op, a: float, b: float, out: float) -> Formula:
    symbol = COMPARISONS[op.kind].result.split()[1]
    return _formula(op, f"l0_first(op, x, 256) {symbol} l0_second(op, y, 256)", a, b)


def _relu(op: Op, a: float, out: float) -> Formula:
    return _formula(op, "l0_result(op, x > op->a_zero ? x - op->a_zero : 0)", 0, 0, a / out)


def _relu6(op: Op, a: float, out: float) -> Formula:
    """The output has the input's scale, as `relu6.rescale_first` sees to."""
    six = int(fixed.nearest(np.float32(6) / np.float32(a)))
    return Formula("relu6", "l0_clamp(x, 0, six)", {"saturate": 1}, "clamp", {"six": six})


def _abs(op: Op, a: float, out: float) -> Formula:
    return _formula(op, "l0_result(op, x < 0 ? -(int32_t)x : x)", 0, 0, a / out)


def _leaky_relu(op: Op, a: float, out: float) -> Formula:
    slope = a * float(np.float32(op.options.get("alpha", 0))) / out
    result = "l0_bounded(op, x < op->a_zero ? sign * l0_second(op, x, 1) : l0_first(op, x, 1))"
    found = _formula(op, result, a / out, abs(slope))
    return replace(found, settings={**found.settings, "sign": -1 if slope < 0 else 1})


def _squash(op: Op, a: float, out: float) -> Formula:
    """The input is brought to where 3 * 4096 stands for 1."""
    require(abs(math.log2(out) + 15) < 1e-3, "its output's scale is not 1/32768")
    multiplier, shift, power = a * 3 * 4096, 0, 12 + math.log2(a)
    if abs(power - round(power)) < 1e-3 and round(power) in (0, op.kind == "TANH"):
        multiplier = 3 << round(power)
    else:
        while multiplier <= 32767 / 2 and shift <= 30:
            multiplier, shift = 2 * multiplier, shift + 1
    if multiplier >= 2**15:
        raise Unsupported(f"its input's scale of {a:.3g} is too coarse")
    name = "sigmoid" if op.kind == "LOGISTIC" else "tanh"
    result = f"l0_fixed_{name}(table, (x * m + ((int32_t)1 << shift >> 1)) >> shift)"
    work = {"load": 2, "multiply": 2, "arithmetic": 14, "branch": 1}
    settings: elementwise.Settings = {"table": _SIGMOID, "m": int(multiplier), "shift": shift}
    return Formula(name, result, work, "sigmoid_s16", settings)


def _rule(make: Callable[..., Formula], count: int) -> Callable[[Builder, Op], None]:
    def rule(builder: Builder, op: Op) -> None:
        sources = elementwise.operands_of(builder, op, count)
        if op.kind == "PRELU" and (slopes := sources[1][0].data) is not None:  # They may be int8.
            sources[1] = Buffer.constant(slopes.astype(INT16)), sources[1][1]
        before = [operands.any_scale_of(x).scale for x in op.inputs[:count]]
        if op.kind in COMPARISONS:
            require(op.output.dtype == bool, "its output is not a truth")
            after = 1.0
        else:
            after = operands.scale_of(op.output, sources[0][0].dtype).scale
        formula, dtype = make(op, *before, after), operands.stored_type(op.output)
        builder.bind(op.output, elementwise.apply(builder, formula, sources, dtype))

    return rule


FOR_INT8 = {
    **dict.fromkeys(COMPARISONS, _rule(_compare, 2)),
    "DIV": _rule(_divide, 2),
    "SQUARED_DIFFERENCE": _rule(_squared_difference, 2),
}
FOR_INT16 = {
    **dict.fromkeys(("ADD", "SUB"), _rule(_add, 2)),
    **dict.fromkeys(("MAXIMUM", "MINIMUM"), _rule(_extreme, 2)),
    **dict.fromkeys(("LOGISTIC", "TANH"), _rule(_squash, 1)),
    "ABS": _rule(_abs, 1),
    "LEAKY_RELU": _rule(_leaky_relu, 1),
    "MUL": _rule(_multiply, 2),
    "PRELU": _rule(_prelu, 2),
    "RELU": _rule(_relu, 1),
    "RELU6": _rule(_relu6, 1),
    "SQUARED_DIFFERENCE": _rule(_squared_difference, 2),
}
