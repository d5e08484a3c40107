"""Marks the operators that stay in float32 because integers between them would ruin the result."""

from collections.abc import Collection

import numpy as np

from keras_l0.export.quantization import selection
from keras_l0.ir import Graph, Op, Program, Tensor, kernels, operators
from keras_l0.ir.cells import RECURRENT

_PRODUCTS = ("BATCH_MATMUL", "FULLY_CONNECTED")
_AS_INFINITY = 1e4
"""A mask lowers scores by this or more: Keras by 1e9 or 3e38, and BERT by 10,000."""


def mark_curves(program: Program, float_only: Collection[str]) -> None:
    """Softplus is `log(exp(x) + 1)`. If one step needs floats, the others must not round."""
    for graph in program.graphs:
        for ops in operators.curves(graph).values():
            if any(op.kind in float_only or op.kind not in operators.INTEGER_FORMS for op in ops):
                for op in ops:
                    op.is_exact = True


def mark_masks(graph: Graph) -> None:
    """From the huge constant of a mask, which would set the scores' scale, to its softmax."""

    def is_huge(tensor: Tensor) -> bool:
        return (
            tensor.is_float and tensor.is_constant and np.abs(tensor.values).max() >= _AS_INFINITY
        )

    def passes_on(op: Op) -> bool:
        return op.kind in operators.ELEMENTWISE or operators.moves(op.kind)

    needed = {op.inputs[0] for op in graph.ops if op.kind == "SOFTMAX"}
    for op in reversed(graph.ops):
        if passes_on(op) and needed.intersection(op.outputs):
            needed.update(op.inputs)
    masked = {x for x in needed if x.size and is_huge(x)}
    for op in graph.ops:
        leads_there = passes_on(op) and needed.intersection(op.outputs)
        if (leads_there or op.kind == "SOFTMAX") and masked.intersection(op.inputs):
            op.is_exact = True
            masked.update(op.outputs if leads_there else ())


def mark_spectra(graph: Graph) -> None:
    """From the raw signal through a Fourier transform, to the first trained layer.

    A spectrum spans many orders of magnitude until its logarithm is taken. A product before that
    logarithm is a bank of filters, and belongs to it.
    """
    transforms = [op for op in graph.ops if op.is_exact or op.kind == "RFFT2D"]
    marked = _downstream(graph, transforms)
    made = {x for op in marked for x in op.outputs}
    for bank in (op for op in graph.ops if op.kind in _PRODUCTS and op.inputs[0] in made):
        if any(op.kind == "LOG" for op in _downstream(graph, [bank])):
            marked += _downstream(graph, [bank])
    needed = {x for op in transforms for x in op.inputs}
    for op in reversed(selection.before_any_kernel(graph)):
        if needed.intersection(op.outputs):
            needed.update(op.inputs)
            marked.append(op)
    for op in marked:
        op.is_exact = True


def _downstream(graph: Graph, starts: list[Op]) -> list[Op]:
    """These, and the operators without weights that read nothing but their results."""
    found, made = list(starts), {x for op in starts for x in op.outputs}
    for op in graph.ops:
        has_weights = op.kind in (*kernels.AFFINE, *_PRODUCTS, "WHILE", RECURRENT)
        computed = [x for x in op.inputs if not x.is_constant and x.dtype.kind in "fc"]
        if computed and made.issuperset(computed) and not has_weights:
            made.update(op.outputs)
            found.append(op)
    return found
