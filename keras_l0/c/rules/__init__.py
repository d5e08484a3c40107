"""A rule for each operator. It checks the operator's shapes, and adds its steps to a `Builder`."""

from collections.abc import Callable

from keras_l0.c.rules import (
    activations,
    arithmetic,
    conversions,
    fused_lstm,
    movement,
    recurrent,
    reductions,
    transposed,
    weighted,
)
from keras_l0.c.rules.builder import Builder
from keras_l0.ir import Op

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
"""Those for int8."""
_FOR_ANY_TYPE: dict[str, Rule] = {**movement.RULES, **conversions.RULES}


def find(op: Op) -> Rule | None:
    """The rule for an operator on the types that it has."""
    is_int8 = all(x.dtype == "int8" for x in op.inputs[:1] + op.outputs[:1])
    if op.kind in _FOR_ANY_TYPE and not (is_int8 and op.kind in RULES):
        return _FOR_ANY_TYPE[op.kind]
    return RULES.get(op.kind)
