"""A rule for each operator. It checks the operator's shapes, and adds its steps to a `Builder`."""

from collections.abc import Callable

import numpy as np

from keras_l0.c.rules import (
    activations,
    arithmetic,
    bilinear,
    conversions,
    folds,
    fused_lstm,
    matmul,
    movement,
    normalizing,
    operands,
    recurrent,
    reductions,
    scaled_values,
    transposed,
    unscaled_values,
    weighted,
)
from keras_l0.c.rules.builder import Builder
from keras_l0.ir import Op, Tensor

Rule = Callable[[Builder, Op], None]

RULES: dict[str, Rule] = {
    **activations.RULES,
    **arithmetic.RULES,
    **fused_lstm.RULES,
    **movement.RULES,
    **recurrent.RULES,
    **reductions.RULES,
    **transposed.RULES,
    **weighted.RULES,
}
"""The common operators on int8, which have kernels of their own."""
_MOVING: dict[str, Rule] = {
    **movement.RULES,
    **conversions.RULES,
    **folds.PLACES,
    **unscaled_values.SELECTIONS,
}
_SUMMING: dict[str, Rule] = {
    **matmul.RULES,
    **recurrent.RULES,
    **transposed.RULES,
    **weighted.RULES,
}
BY_TYPE: dict[str, dict[str, Rule]] = {
    "int8": {
        **_MOVING,
        **RULES,
        **conversions.RULES,
        **bilinear.RULES,
        **matmul.RULES,
        **normalizing.FOR_INT8,
        **scaled_values.FOR_INT8,
    },
    "int16": {
        **_MOVING,
        **_SUMMING,
        **folds.RULES,
        **normalizing.FOR_INT16,
        **scaled_values.FOR_INT16,
    },
    "float32": {
        **_MOVING,
        **_SUMMING,
        **bilinear.RULES,
        **folds.RULES,
        **normalizing.FOR_FLOATS,
        **unscaled_values.FOR_FLOATS,
    },
    "uint8": _MOVING,
    "whole numbers": {**_MOVING, **folds.FOR_WHOLE_NUMBERS, **unscaled_values.FOR_WHOLE_NUMBERS},
}


def _data(op: Op) -> Tensor | None:
    """The input whose type the operator computes in."""
    return next(iter(op.inputs[2 * (op.kind == "TRANSPOSE_CONV") :]), None)


def find(op: Op) -> Rule | None:
    """The rule for an operator on the type that it has."""
    if (data := _data(op)) is None or data.dtype == np.int8:
        return BY_TYPE["int8"].get(op.kind)
    is_whole = data.dtype.kind in "biu" and (data.quantization is None or data.dtype.itemsize > 2)
    return BY_TYPE.get("whole numbers" if is_whole else data.dtype.name, {}).get(op.kind)


def lack(op: Op) -> str | None:
    """Why `find` has no rule, if there is more to say than that."""
    if op.kind == "WHILE":
        return recurrent.OTHER_LOOPS
    is_known = any(op.kind in rules for rules in BY_TYPE.values())
    data = _data(op)
    return f"it works on {operands.type_name(data)}" if is_known and data else None
