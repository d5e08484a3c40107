"""Gives integer operators the four axes that CMSIS-NN's kernels assume.

With five, its TRANSPOSE gives garbage and reports no error. Its PAD misread fewer than four
until 2026-05-27.
"""

import math
from collections.abc import Callable

import numpy as np

from keras_l0._utils.arrays import Shape
from keras_l0.errors import ExportError
from keras_l0.ir import Graph, Op, Program, Tensor
from keras_l0.tflite.passes import PassContext


def use_four_axes(program: Program, context: PassContext) -> None:
    for graph, op in program.ops(*_RULES):
        rank = len(op.output.shape)
        if op.output.quantization is None or rank == 4 or (rank < 4 and op.kind not in _PADS):
            continue
        if not _RULES[op.kind](graph, op):
            raise ExportError(
                f"Layer {op.layer!r} has a {op.kind} of {rank} axes whose settings are computed "
                "while the model runs, and CMSIS-NN gets that wrong. Make them constants, or name "
                "the layer in `keep_float`."
            )
        graph.ops.remove(op)


def _shaped(graph: Graph, before: Op, tensor: Tensor, shape: Shape) -> Tensor:
    if tensor.data is not None:
        return Tensor.constant(tensor.data.reshape(shape), tensor)
    return graph.reshape(before, tensor, shape)


def _step(graph: Graph, op: Op, inputs: list[Tensor], shape: Shape) -> Tensor:
    return graph.insert(op, op.kind, inputs, op.output.like(shape), op.options, op.version)


def _transpose(graph: Graph, op: Op) -> bool:
    """Axes that stay neighbours count as one. If more than four are left, they move one by one."""
    current, order = op.inputs[0], op.inputs[1].data
    if order is None:
        return False
    sizes = current.shape
    kept = [axis for axis in range(len(sizes)) if sizes[axis] > 1]
    runs: list[list[int]] = []
    for axis in (int(axis) % len(sizes) for axis in order if sizes[axis] > 1):
        if runs and kept.index(axis) == kept.index(runs[-1][-1]) + 1:
            runs[-1].append(axis)
        else:
            runs.append([axis])
    present = sorted(runs)

    def size(part: list[list[int]]) -> int:
        return math.prod(sizes[axis] for run in part for axis in run)

    def swap(source: Tensor, shape: list[int], moves: list[int]) -> Tensor:
        inputs = [graph.reshape(op, source, shape), Tensor.integers(moves)]
        return _step(graph, op, inputs, tuple(shape[axis] for axis in moves))

    if 1 < len(runs) <= 4:
        current = swap(current, [size([run]) for run in present], list(map(present.index, runs)))
    for place, run in enumerate(runs if len(runs) > 4 else []):
        if (at := present.index(run)) != place:
            parts = present[:place], present[place:at], [run], present[at + 1 :]
            current = swap(current, list(map(size, parts)), [0, 2, 1, 3])
            present.insert(place, present.pop(at))
    graph.reshape(op, current, op.output)
    return True


def _pad(graph: Graph, op: Op) -> bool:
    current, margins = op.inputs[0], op.inputs[1].data
    if margins is None:
        return False
    shape, steps = list(current.shape), []
    if len(shape) < 4:
        steps.append(
            ([1] * (4 - len(shape)) + shape, np.pad(margins, [(4 - len(shape), 0), (0, 0)]))
        )
    else:
        for axis in np.flatnonzero(margins.any(axis=1)):
            around = [1, math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])]
            steps.append((around, np.pad(margins[axis : axis + 1], [(2, 1), (0, 0)])))
            shape[axis] += int(margins[axis].sum())
    for before, added in steps:
        inputs = [graph.reshape(op, current, before), Tensor.integers(added), *op.inputs[2:]]
        current = _step(graph, op, inputs, tuple(before + added.sum(axis=1)))
    graph.reshape(op, current, op.output)
    return True


def _repeated(graph: Graph, op: Op, tensor: Tensor, shape: Shape, full: Shape) -> Tensor:
    """The tensor, which has this shape, broadcast along its first axes to `full`."""
    sizes = list(shape)
    for axis in (axis for axis, size in enumerate(full) if size > shape[axis]):
        outer, inner = math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :])
        wide, sizes[axis] = tensor.like((outer, full[axis], inner)), full[axis]
        inputs = [_shaped(graph, op, tensor, (outer, 1, inner)), Tensor.integers(wide.shape)]
        tensor = graph.insert(op, "BROADCAST_TO", inputs, wide, version=3)
    return _shaped(graph, op, tensor, tuple(sizes))


def _broadcast(graph: Graph, op: Op) -> bool:
    """Merges neighbouring axes along which both inputs broadcast alike.

    If too many are left, it broadcasts the inputs first.
    """
    rank, matrix = len(op.output.shape), 2 * (op.kind == "BATCH_MATMUL")
    shapes = [(1,) * (rank - len(x.shape)) + x.shape for x in (*op.inputs, op.output)]
    merged: list[np.ndarray] = []
    for sizes in np.array(shapes).T[: rank - matrix]:
        if merged and np.array_equal(merged[-1] > 1, sizes > 1):
            merged[-1] = merged[-1] * sizes
        elif sizes.max() > 1:
            merged.append(sizes)
    if len(merged) + matrix > 4:
        full = op.output.shape[: rank - matrix]
        pairs = zip(op.inputs, shapes, strict=False)
        op.inputs = [_repeated(graph, op, x, shape, full) for x, shape in pairs]
        return _broadcast(graph, op)
    padding = [np.ones(3, int)] * (4 - matrix - len(merged))
    columns = np.array([*padding, *merged, *np.array(shapes).T[rank - matrix :]]).T
    *given, result = map(tuple, columns.tolist())
    inputs = [_shaped(graph, op, x, shape) for x, shape in zip(op.inputs, given, strict=True)]
    graph.reshape(op, _step(graph, op, inputs, result), op.output)
    return True


_PADS = ("PAD", "PADV2")
_RULES: dict[str, Callable[[Graph, Op], bool]] = {
    "TRANSPOSE": _transpose,
    **dict.fromkeys(_PADS, _pad),
    **dict.fromkeys(("BATCH_MATMUL", "MAXIMUM", "MINIMUM"), _broadcast),
}
