"""Keeps the scaling at a model's two ends in float32, where one int8 scale would wipe out columns.

The converter folds a `Rescaling` into the next kernel, and an output's offset is part of a bias.
So besides finding such operators, this takes the scaling back out of the first and last kernels.
"""

from collections.abc import Iterable

import numpy as np

from keras_l0.export.quantization import selection
from keras_l0.ir import Graph, Op, Options, Tensor, codes, kernels, operators
from keras_l0.ir.cells import RECURRENT

STANDARD = -1.25, 1.25
"""The range of a standardized tensor: -1 to 1 on the samples, and some room for other inputs."""
_ALIKE = 4
_REDUCE = ("AVERAGE_POOL_2D", "MAX_POOL_2D", "MEAN", "REDUCE_MAX", "SUM", "WHILE", RECURRENT)


def head(graph: Graph) -> list[Op]:
    """The arithmetic on the raw inputs, and what comes before it."""
    needed, found = set[Tensor](), []
    for op in reversed(selection.before_any_kernel(graph)):
        computes = not operators.moves(op.kind) and bool(selection.floats_in(op))
        if computes or needed.intersection(op.outputs):
            needed.update(op.inputs)
            found.append(op)
    return found


def tail(graph: Graph) -> list[Op]:
    """What comes after the last kernels and the last pooling."""
    inner, found = set[Tensor](), []
    for op in reversed(graph.ops):
        is_product = op.kind in kernels.INPUTS and not operators.moves(op.kind)
        if is_product or op.kind in _REDUCE or inner.intersection(op.outputs):
            inner.update(op.inputs)
        else:
            found.append(op)
    return found


def first_layers(graph: Graph) -> list[Op]:
    raw = {*graph.inputs, *(x for op in selection.before_any_kernel(graph) for x in op.outputs)}
    return [op for op in graph.ops if _is_plain(op) and op.inputs[0] in raw]


def last_layers(graph: Graph) -> list[Op]:
    after = set(tail(graph))
    return [op for op in graph.ops if _is_plain(op) and after.issuperset(graph.readers(op.output))]


def _is_plain(op: Op) -> bool:
    """Whether it is a dense layer or a convolution of one group."""
    return (
        op.kind in ("FULLY_CONNECTED", "CONV_2D")
        and kernels.is_affine(op)
        and op.inputs[0].shape[-1] == op.inputs[1].shape[-1]
    )


def standardize_input(graph: Graph, op: Op, low: np.ndarray, high: np.ndarray) -> Tensor:
    """Brings each column of a layer's input to -1 to 1, and undoes that in its weights."""
    kernel = op.inputs[1].values
    if op.options.get("padding") == codes.SAME and max(kernel.shape[1:3]) > 1:
        high = np.maximum(high, -low)  # The padding has to stay zero.
        low = -high
    center, radius = _centers_and_radii(low, high)
    shifts = (kernel.astype(np.float64) * center).reshape(len(kernel), -1).sum(axis=1)
    _set_weights(op, kernel * radius, _bias(op) + shifts)
    steps = [("SUB", center)] * bool(center.any()) + [("MUL", 1 / radius)]
    op.inputs[0] = _arithmetic(graph, op, op.inputs[0], steps)
    return op.inputs[0]


def standardize_output(graph: Graph, op: Op, low: np.ndarray, high: np.ndarray) -> Tensor:
    """Makes a layer give each column from -1 to 1, and scales that back afterwards."""
    kernel, result, after = op.inputs[1].values, op.output, graph.after(op)
    center, radius = _centers_and_radii(low, high)
    rows = radius.reshape(-1, *[1] * (kernel.ndim - 1))
    _set_weights(op, kernel / rows, (_bias(op) - center) / radius)
    op.outputs, activation = [result.like()], op.options["fusedActivationFunction"]
    op.options = op.options.but(fusedActivationFunction=codes.ACTIVATIONS["NONE"])
    start = graph.ops.index(op) + 1
    _arithmetic(graph, after, op.output, [("MUL", radius), ("ADD", center)])
    multiply, add = graph.ops[start : start + 2]
    add.outputs, add.options = [result], add.options.but(fusedActivationFunction=activation)
    multiply.layers = add.layers = op.layers
    return op.output


def _centers_and_radii(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, or one of each if that serves them all."""
    low, high = low.astype(np.float64), high.astype(np.float64)
    radius, whole = (high - low) / 2, (high.max() - low.min()) / 2
    varies = radius > 1e-6 * np.abs(high)
    if varies.all() and radius.min() * _ALIKE >= whole:
        return np.array([low.min() + whole]), np.array([whole])
    usual = radius[varies].min() if varies.any() else 1e-3 * np.abs(high).max() or 1.0
    return (low + high) / 2, np.where(varies, radius, usual)


def _bias(op: Op) -> np.ndarray:
    bias = kernels.bias_of(op)
    return np.zeros(op.inputs[1].shape[0]) if bias is None else bias.values.astype(np.float64)


def _set_weights(op: Op, kernel: np.ndarray, bias: np.ndarray) -> None:
    op.inputs[1] = Tensor.constant(kernel.astype(np.float32), like=op.inputs[1])
    kernels.set_bias(op, Tensor.constant(bias.astype(np.float32)))


def _arithmetic(
    graph: Graph, before: Op | None, source: Tensor, steps: Iterable[tuple[str, np.ndarray]]
) -> Tensor:
    for kind, values in steps:
        inputs = [source, Tensor.constant(values.astype(np.float32))]
        source = graph.insert(before, kind, inputs, source.like(), Options(kind.title()))
    return source
