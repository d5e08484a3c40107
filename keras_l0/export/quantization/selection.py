"""Chooses the operators of a graph that compute in integers."""

from collections.abc import Callable

import numpy as np

from keras_l0.ir import Graph, Op, Tensor, kernels, operators
from keras_l0.ir.cells import RECURRENT
from keras_l0.ir.operators import INTEGER_FORMS, Role

_NEED_EXACT_INPUTS = frozenset(
    """CAST CEIL EQUAL FLOOR FLOOR_DIV FLOOR_MOD GREATER GREATER_EQUAL LESS LESS_EQUAL NOT_EQUAL
    ROUND""".split()
)


def floats_in(op: Op) -> list[Tensor]:
    """The float32 inputs that the graph computes."""
    return [x for x in op.inputs if x.is_float and not x.is_constant]


def before_any_kernel(graph: Graph) -> list[Op]:
    """The operators that see the graph's inputs before any weights have."""
    raw, found = set(graph.inputs), []
    for op in graph.ops:
        has_weights = (
            op.kind in kernels.INPUTS and op.inputs[kernels.INPUTS[op.kind][0]].is_constant
        )
        follows = all(x in raw or x.is_constant for x in op.inputs)
        if follows and not has_weights and op.kind not in ("WHILE", RECURRENT, *kernels.AFFINE):
            raw.update(op.outputs)
            found.append(op)
    return found


def exact_tensors(graph: Graph) -> set[Tensor]:
    """Floats that hold ids or codes: they reach a cast or a comparison before any weights."""
    exact: set[Tensor] = set()
    for op in reversed(before_any_kernel(graph)):
        if op.kind in _NEED_EXACT_INPUTS or exact.intersection(op.outputs):
            exact.update(floats_in(op))
    return exact


def choose(graph: Graph, is_able: Callable[[Op], bool], is_loop: bool, ends: bool) -> set[Op]:
    """Those that are able to, less the ones that would only move floats as integers.

    Args:
        graph: A float32 graph.
        is_able: Whether the runtime and the user allow an operator that has a rule.
        is_loop: A loop's state is float32, and no step should convert its whole sequence.
        ends: Whether the outputs are wanted as integers.
    """
    exact = set() if is_loop else exact_tensors(graph)
    able = [
        op for op in graph.ops if _has_rule(op) and is_able(op) and exact.isdisjoint(op.outputs)
    ]
    wanted = set(graph.outputs if ends else ())
    for op in reversed(able):
        if INTEGER_FORMS[op.kind].role in (Role.AFFINE, Role.RESCALES) or wanted.intersection(
            op.outputs
        ):
            wanted.update(op.inputs)
    chosen, integers = set(), set[Tensor]()
    for op in able:
        role, fed = INTEGER_FORMS[op.kind].role, [x in integers for x in floats_in(op)]
        if role is Role.MOVES and not is_loop:
            worth_it = any(fed) or not fed or bool(wanted.intersection(op.outputs))
        else:
            worth_it = role in (Role.AFFINE, Role.RESCALES) or all(fed)
        if worth_it:
            chosen.add(op)
            integers.update(op.outputs)
    return chosen


def _has_rule(op: Op) -> bool:
    if op.kind not in operators.INTEGER_FORMS or not any(x.is_float for x in op.inputs):
        return False
    if op.kind in kernels.AFFINE:
        return kernels.is_affine(op)
    return all(np.isfinite(x.values).all() for x in op.inputs if x.is_float and x.is_constant)
