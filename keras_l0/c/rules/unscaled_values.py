"""Operators on single values that stand for themselves: float32, whole numbers and truths.

Each also has its function in NumPy. So a chain of them that starts and ends in int8 becomes one
table, and takes no floats on the device.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_l0.c import typed
from keras_l0.c.refusals import require
from keras_l0.c.rules import elementwise, operands
from keras_l0.c.rules.builder import Builder, activation_range
from keras_l0.c.rules.elementwise import Formula, Operand
from keras_l0.c.steps import FLOAT32, UINT8, Buffer
from keras_l0.c.work import Work
from keras_l0.ir import Op


class Operation(NamedTuple):
    """C of `x` and `y`, the same in NumPy, what it takes in float32, and the kernels it calls."""

    result: str
    function: Callable[..., np.ndarray]
    work: Work
    needs: str = ""


def _rounded(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """NumPy's own float32 functions are less exact than C's."""
    return lambda *xs: function(*(x.astype(np.float64) for x in xs)).astype(np.float32)


def _series(terms: int, divisions: int = 0) -> Work:
    return {"float_add": terms, "float_multiply": terms, "float_divide": divisions, "call": 1}


_ADD, _MULTIPLY, _COMPARE = {"float_add": 1}, {"float_multiply": 1}, {"float_compare": 1}
_EXP, _ROOT = _rounded(np.exp), {"arithmetic": 200, "float_compare": 3}
_ERF = np.vectorize(math.erf)
_BY_TANH = "x / (1.0f + l0_exp_f32(x * (-1.59576912f - l0_rounded(0.0713548163f * x * x))))"

COMPARISONS = {
    "EQUAL": Operation("x == y", np.equal, _COMPARE),
    "GREATER": Operation("x > y", np.greater, _COMPARE),
    "GREATER_EQUAL": Operation("x >= y", np.greater_equal, _COMPARE),
    "LESS": Operation("x < y", np.less, _COMPARE),
    "LESS_EQUAL": Operation("x <= y", np.less_equal, _COMPARE),
    "NOT_EQUAL": Operation("x != y", np.not_equal, _COMPARE),
}
_ORDERING = {
    **COMPARISONS,
    "MAXIMUM": Operation("x > y ? x : y", np.maximum, _COMPARE),
    "MINIMUM": Operation("x < y ? x : y", np.minimum, _COMPARE),
}
_WHOLE = {
    **_ORDERING,
    # Unsigned arithmetic wraps, where signed is undefined.
    "ADD": Operation("(uint32_t)x + (uint32_t)y", np.add, {}),
    "LOGICAL_AND": Operation("x && y", np.logical_and, {}),
    "LOGICAL_NOT": Operation("!x", np.logical_not, {}),
    "LOGICAL_OR": Operation("x || y", np.logical_or, {}),
    "MUL": Operation("(uint32_t)x * (uint32_t)y", np.multiply, {}),
    "SUB": Operation("(uint32_t)x - (uint32_t)y", np.subtract, {}),
}
_FLOAT = {
    **_ORDERING,
    "ABS": Operation("x < 0.0f ? -x : x", np.abs, _COMPARE),
    "ADD": Operation("x + y", np.add, _ADD),
    "CEIL": Operation("l0_whole(x) + (float)(l0_whole(x) < x)", np.ceil, _series(3), "float_bits"),
    "COS": Operation("l0_sine_f32(x, 1)", _rounded(np.cos), _series(11), "sine_f32"),
    "DIV": Operation("x / y", np.divide, {"float_divide": 1}),
    "ELU": Operation(
        "x < 0.0f ? l0_exp_f32(x) - 1.0f : x",
        lambda x: np.where(x < 0, _EXP(x) - 1, x),
        _series(7),
        "exp_f32",
    ),
    "EXP": Operation("l0_exp_f32(x)", _EXP, _series(12), "exp_f32"),
    "FLOOR": Operation(
        "l0_whole(x) - (float)(l0_whole(x) > x)", np.floor, _series(3), "float_bits"
    ),
    "GELU": Operation(
        "l0_gelu_f32(x)",
        _rounded(lambda x: x * (1 + _ERF(x / math.sqrt(2))) / 2),
        _series(20, 1),
        "gelu_f32",
    ),
    "HARD_SWISH": Operation(
        "x * (x < -3.0f ? 0.0f : x > 3.0f ? 6.0f : x + 3.0f) / 6.0f",
        lambda x: x * np.clip(x + 3, 0, 6) / 6,
        _series(2, 1),
    ),
    "LOG": Operation("l0_log_f32(x)", _rounded(np.log), _series(9, 1), "log_f32"),
    "LOGISTIC": Operation(
        "1.0f / (1.0f + l0_exp_f32(-x))", lambda x: 1 / (1 + _EXP(-x)), _series(12, 1), "exp_f32"
    ),
    "MUL": Operation("x * y", np.multiply, _MULTIPLY),
    "NEG": Operation("-x", np.negative, {}),
    "POW": Operation("l0_pow_f32(x, y)", _rounded(np.power), _series(22, 1), "pow_f32"),
    "PRELU": Operation("x < 0.0f ? x * y : x", lambda x, y: np.where(x < 0, x * y, x), _series(1)),
    "ROUND": Operation("l0_whole(x)", np.rint, _series(2), "float_bits"),
    "RSQRT": Operation("1.0f / l0_sqrt_f32(x)", lambda x: 1 / np.sqrt(x), _ROOT, "sqrt_f32"),
    "SIGN": Operation("(x > 0.0f) - (x < 0.0f)", np.sign, _series(1)),
    "SIN": Operation("l0_sine_f32(x, 0)", _rounded(np.sin), _series(11), "sine_f32"),
    "SQRT": Operation("l0_sqrt_f32(x)", np.sqrt, _ROOT, "sqrt_f32"),
    "SQUARE": Operation("x * x", np.square, _MULTIPLY),
    "SQUARED_DIFFERENCE": Operation("(x - y) * (x - y)", lambda x, y: (x - y) ** 2, _series(1)),
    "SUB": Operation("x - y", np.subtract, _ADD),
    "TANH": Operation("l0_tanh_f32(x)", _rounded(np.tanh), _series(13, 1), "tanh_f32"),
    "TANH_GELU": Operation(
        _BY_TANH,
        _rounded(lambda x: x / (1 + np.exp(-1.59576912 * x - 0.0713548163 * x**3))),
        _series(15, 1),
        "exp_f32",
    ),
}
_PAIRWISE = {*_ORDERING, *"ADD DIV LOGICAL_AND LOGICAL_OR MUL POW PRELU SUB".split()}
_PAIRWISE.add("SQUARED_DIFFERENCE")
_CLIPS = {"RELU": (0, math.inf), "RELU6": (0, 6), "RELU_0_TO_1": (0, 1), "RELU_N1_TO_1": (-1, 1)}


def _follow_curve(
    builder: Builder,
    function: Callable[..., np.ndarray],
    sources: Sequence[Operand],
    result: Buffer,
) -> None:
    """Notes the result's table, if all the operands are constant or come from one int8 buffer."""
    origins, tables = set(), []
    for buffer, _ in sources:
        if buffer.data is not None and buffer.data.min() == buffer.data.max():
            tables.append(np.full(256, buffer.data[0]))
        elif buffer in builder.curves and buffer.size == result.size:
            origins.add(builder.curves[buffer][0])
            tables.append(builder.curves[buffer][1])
        else:
            return
    if len(origins) == 1:
        builder.curves[result] = origins.pop(), function(*tables).astype(result.dtype)


def compute(builder: Builder, kind: str, *sources: Operand) -> Operand:
    """Adds the step for one operation."""
    dtype = sources[0][0].dtype
    if dtype == FLOAT32:
        found = _FLOAT[kind]
        formula = Formula(kind.lower(), found.result, found.work, f"soft_float {found.needs}")
    else:
        found = _WHOLE[kind]
        formula = Formula(kind.lower(), found.result, {"arithmetic": 1})
    result = elementwise.apply(builder, formula, sources, UINT8 if kind in COMPARISONS else dtype)
    _follow_curve(builder, found.function, sources, result)
    return result, np.broadcast_shapes(*(shape for _, shape in sources))


def number(value: Any, dtype: np.dtype = FLOAT32) -> Operand:
    return Buffer.constant(np.array([value], dtype)), ()


def clipped(builder: Builder, source: Buffer, low: float, high: float) -> Buffer:
    for kind, limit in (("MAXIMUM", low), ("MINIMUM", high)):
        if math.isfinite(limit):
            source, _ = compute(
                builder, kind, (source, (source.size,)), number(limit, source.dtype)
            )
    return source


def _operation(builder: Builder, op: Op) -> None:
    sources = elementwise.operands_of(builder, op, 1 + (op.kind in _PAIRWISE))
    result, _ = compute(
        builder, "TANH_GELU" if op.options.get("approximate") else op.kind, *sources
    )
    builder.bind(op.output, clipped(builder, result, *activation_range(op)))


def _clip(builder: Builder, op: Op) -> None:
    ((source, _),) = elementwise.operands_of(builder, op, 1)
    builder.bind(op.output, clipped(builder, source, *_CLIPS[op.kind]))


def _leaky_relu(builder: Builder, op: Op) -> None:
    (source,), slope = elementwise.operands_of(builder, op, 1), op.options.get("alpha", 0)
    require(math.isfinite(slope), f"its slope is {slope}")
    builder.bind(op.output, compute(builder, "PRELU", source, number(slope))[0])


def _add_all(builder: Builder, op: Op) -> None:
    sources = elementwise.operands_of(builder, op, max(len(op.inputs), 2))
    builder.bind(
        op.output, functools.reduce(lambda a, b: compute(builder, "ADD", a, b), sources)[0]
    )


def _select(builder: Builder, op: Op) -> None:
    (test, shape), yes, no = (elementwise.operand(builder, op, index) for index in range(3))
    if op.kind == "SELECT" and len(shape) == 1:  # It then chooses whole rows.
        shape += (1,) * (len(op.output.shape) - 1)
    sources, dtype = [(test, shape), yes, no], operands.stored_type(op.output)
    require(test.dtype == UINT8 and yes[0].dtype == no[0].dtype == dtype, "its types do not fit")
    operands.require_shape(op.output, np.broadcast_shapes(shape, yes[1], no[1]))
    function = typed.instance("select", "select", dtype)
    result = elementwise.broadcast(builder, "select", function, sources, dtype, {"branch": 1})
    _follow_curve(builder, np.where, sources, result)
    builder.bind(op.output, result)


SELECTIONS = dict.fromkeys(("SELECT", "SELECT_V2"), _select)
FOR_WHOLE_NUMBERS = dict.fromkeys(_WHOLE, _operation)
FOR_FLOATS = {
    **dict.fromkeys(_FLOAT.keys() - {"TANH_GELU"}, _operation),
    **dict.fromkeys(_CLIPS, _clip),
    "ADD_N": _add_all,
    "LEAKY_RELU": _leaky_relu,
}
