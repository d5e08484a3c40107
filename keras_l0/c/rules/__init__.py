"""A rule for each operator. It checks the operator's shapes, and adds its steps to a `Builder`."""

from collections.abc import Callable

from keras_l0.c.rules import activations, arithmetic, movement, reductions, transposed, weighted
from keras_l0.c.rules.builder import Builder
from keras_l0.ir import Op

RULES: dict[str, Callable[[Builder, Op], None]] = {
    **activations.RULES,
    **arithmetic.RULES,
    **movement.RULES,
    **reductions.RULES,
    **transposed.RULES,
    **weighted.RULES,
}
