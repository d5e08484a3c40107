"""Compares the C with an interpreter one operator at a time, each on the C's own inputs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_l0 import c
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.c import refusals
from keras_l0.c.measuring import end_values
from keras_l0.c.planning.arena import Plan
from keras_l0.costs import Limits
from keras_l0.export.verify import c_runner
from keras_l0.ir import Graph, Op, Program, Tensor
from keras_l0.tflite import litert

_CURVED = "COS ELU GELU LOG LOG_SOFTMAX LOGISTIC SIN SOFTMAX TANH".split()
"""These are as exact as float32 is around 1, however small their results are."""

RunC = Callable[[Plan, Sequence[np.ndarray]], list[np.ndarray]]
RunFile = Callable[[Program, list[Batch]], Outputs]


class Distance(NamedTuple):
    """The most steps between an operator's two results."""

    subject: str
    kind: str
    steps: int


def _results(graph: Graph) -> list[Tensor]:
    return [x for op in graph.ops if op.kind != "VAR_HANDLE" for x in op.outputs]


def _in_c(program: Program, inputs: Sequence[np.ndarray], run_c: RunC) -> list[np.ndarray]:
    """The outputs and then all `_results`, as the numbers that they stand for."""
    graph = (program := program.copy()).main
    graph.outputs += [x for x in _results(graph) if x not in graph.outputs]
    network = c.lower(program)
    real = list(map(litert.real, graph.inputs, inputs))
    stored = end_values.from_batches(network, list(map(list, zip(*real, strict=True))))
    return end_values.real_outputs(network, run_c(c.compile(network, Limits()).plan, stored))


def differs(mine: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    theirs = theirs.reshape(mine.shape)
    return np.asarray((mine != theirs) & ~(np.isnan(mine) & np.isnan(theirs)))


def _is_defined(op: Op, values: dict[Tensor, np.ndarray]) -> np.ndarray | bool:
    """The interpreters overflow when they round an infinity, or a quotient that is next to 0."""
    scale = op.output.quantization.scale if op.output.quantization else 0
    if op.kind == "QUANTIZE" and op.inputs[0] in values:
        return np.asarray(np.abs(values[op.inputs[0]]) < scale * 2**30)
    if op.kind == "DIV" and scale:
        quotients = values[op.output]
        return np.asarray((quotients != 0) & (np.abs(quotients) < np.abs(quotients).max()))
    return True


def _steps(op: Op, tensor: Tensor, values: dict[Tensor, np.ndarray], theirs: np.ndarray) -> int:
    mine, theirs = (np.nan_to_num(x.astype("f4")).astype(float) for x in (values[tensor], theirs))
    gaps = np.abs(mine - theirs.reshape(mine.shape)) * _is_defined(op, values)
    if tensor.is_float or tensor.quantization is None:  # Only float32's own rounding may differ.
        size = max(np.abs(mine).max(), op.kind in _CURVED)
        return 0 if gaps.max() <= 1e-5 * size * tensor.is_float else 256
    return round(float(gaps.max()) / tensor.quantization.scale)


def distances(
    program: Program,
    inputs: Sequence[np.ndarray],
    outputs: Sequence[np.ndarray],
    run_c: RunC,
    run_file: RunFile,
) -> list[Distance] | None:
    """For each result. None if C that shows them all does not give these `outputs` too."""
    values = _in_c(program, inputs, run_c)
    if not all(np.array_equal(x, y, equal_nan=True) for x, y in zip(outputs, values, strict=False)):
        return None
    graph = program.copy().main
    results = _results(graph)
    shown = graph.outputs + [x for x in results if x not in graph.outputs]
    mine = dict(zip(shown, values, strict=True))
    fed = {x: x.like() for x in results if graph.readers(x)}
    mine |= {twin: mine[x] for x, twin in fed.items()}
    for op in graph.ops:
        op.inputs = [fed.get(x, x) for x in op.inputs]
    apart = Program(
        [Graph([*graph.inputs, *fed.values()], results, graph.ops), *program.graphs[1:]], False
    )
    batches = c_runner.as_batches(apart, [*inputs, *(mine[x] for x in fed)])
    theirs = dict(zip(results, run_file(apart, batches), strict=True))
    return [
        Distance(refusals.subject(op, number), op.kind, _steps(op, x, mine, theirs[x]))
        for number, op in enumerate(graph.ops)
        for x in op.outputs
        if x in theirs
    ]
