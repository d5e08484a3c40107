"""Finds where a file's error arises, by running it beside the float32 program."""

import numpy as np

from keras_l0.export.ir import Graph, Program, Tensor
from keras_l0.export.verify import litert
from keras_l0.model.samples import Batch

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
        tensor: _error(a, b, tensor in ends)
        for tensor, a, b in zip(tensors, got, wanted, strict=True)
        if a.shape == b.shape and a.size
    }
    return _added(floats.main, errors)


def _values(program: Program, tensors: list[Tensor], batches: list[Batch]) -> list[np.ndarray]:
    probe, found = litert.Probe(program, program.main, tensors), [[] for _ in tensors]  # type: ignore[var-annotated]
    for batch in batches:
        seen = probe(batch)
        for rows, tensor in zip(found, tensors, strict=True):
            table = seen[tensor].reshape(-1, *seen[tensor].shape[-1:] if seen[tensor].size else [1])
            rows.append(np.array(table[:: max(table.size // _MOST_VALUES, 1) | 1]))
    return [
        np.concatenate(rows) if len({x.shape[1:] for x in rows}) == 1 else np.zeros(0)
        for rows in found
    ]


def _error(got: np.ndarray, wanted: np.ndarray, is_end: bool) -> float:
    """At the ends each column matters alike. Inside, the weights decide, so they are pooled."""
    with np.errstate(all="ignore"):
        got, wanted = (np.nan_to_num(x, posinf=0, neginf=0).astype(float) for x in (got, wanted))
        squares, variances = np.square(got - wanted).mean(axis=0), wanted.var(axis=0)
    varies = variances > 1e-12 * np.square(wanted).mean(axis=0)
    if not np.any(varies):
        return 0.0
    if is_end:
        return float(np.sqrt(np.minimum(squares[varies] / variances[varies], 1).mean()))
    return float(np.sqrt(min(squares.mean() / variances.mean(), 1)))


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
