"""Finds where a file's error arises, by running it beside the float32 program."""

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.ir import Graph, Program, Tensor
from keras_l0.tflite import litert

_MOST_VALUES = 2**14
"""The values of one tensor in one batch that are enough to tell its error from."""


def measure(floats: Program, built: Program, batches: list[Batch]) -> dict[str, float]:
    """For each input and layer, the error that it adds, as a share of its own values' spread."""
    twins = {x.origin: x for x in reversed(built.main.computed())}
    # An input's error shows where it is quantized, and that is its second form.
    twins |= {
        op.output.origin: op.output
        for op in built.main.ops
        if op.kind == "QUANTIZE" and op.inputs[0] in built.main.inputs
    }
    tensors = [x for x in floats.main.computed() if x.is_float and x.origin in twins]
    wanted = _values(floats, tensors, batches)
    got = _values(built, [twins[x.origin] for x in tensors], batches)
    ends = {*floats.main.inputs, *floats.main.outputs}
    errors = {
        tensor: _error(a, b, None if tensor in ends else _importance(floats.main, tensor))
        for tensor, a, b in zip(tensors, got, wanted, strict=True)
        if a.shape == b.shape and a.size
    }
    return _added(floats.main, errors)


def _values(program: Program, tensors: list[Tensor], batches: list[Batch]) -> list[np.ndarray]:
    probe = litert.Probe(program, program.main, tensors)
    found: list[list[np.ndarray]] = [[] for _ in tensors]
    for batch in batches:
        seen = probe(batch)
        for rows, tensor in zip(found, tensors, strict=True):
            table = seen[tensor].reshape(-1, *seen[tensor].shape[-1:] if seen[tensor].size else [1])
            rows.append(np.array(table[:: max(table.size // _MOST_VALUES, 1) | 1]))
    return [
        np.concatenate(rows) if len({x.shape[1:] for x in rows}) == 1 else np.zeros(0)
        for rows in found
    ]


def _importance(graph: Graph, tensor: Tensor) -> np.ndarray | float:
    """For each column, the squared weights that read it, or one number if none do directly."""
    found = [
        np.square(op.inputs[1].values).reshape(-1, tensor.shape[-1]).sum(axis=0)
        for op in graph.readers(tensor)
        if op.kind in ("CONV_2D", "FULLY_CONNECTED")
        and op.inputs[1].is_constant
        and op.inputs[1].shape[-1:] == tensor.shape[-1:]
    ]
    return np.sum(found, axis=0) if found and np.any(found) else 1.0


def _error(got: np.ndarray, wanted: np.ndarray, importance: np.ndarray | float | None) -> float:
    """At the ends, which have no `importance`, each column is held to its own spread."""
    with np.errstate(all="ignore"):
        got, wanted = (np.nan_to_num(x, posinf=0, neginf=0).astype(float) for x in (got, wanted))
        squares, variances = np.square(got - wanted).mean(axis=0), wanted.var(axis=0)
    varies = variances > 1e-12 * np.square(wanted).mean(axis=0)
    if not np.any(varies):
        return 0.0
    if importance is None:
        return float(np.sqrt(np.minimum(squares[varies] / variances[varies], 1).mean()))
    noise, signal = (float(np.mean(importance * x)) for x in (squares, variances))
    return min(noise / signal, 1) ** 0.5 if signal else 0.0


def _added(graph: Graph, errors: dict[Tensor, float]) -> dict[str, float]:
    """Independent errors add as squares. One that falls and comes back is not counted again."""
    added = {tensor.name: errors[tensor] ** 2 for tensor in graph.inputs if tensor in errors}
    carried = {tensor: errors.get(tensor, 0.0) for tensor in graph.inputs}
    for op in graph.ops:
        before = max((carried.get(x, 0.0) for x in op.inputs), default=0.0)
        for tensor in op.outputs:
            carried[tensor] = max(errors.get(tensor, 0.0), before)
        if any(x in errors for x in op.outputs):
            now = max(carried[x] for x in op.outputs)
            added[op.layer] = added.get(op.layer, 0.0) + now**2 - before**2
    return {name: float(np.sqrt(square)) for name, square in added.items()}
