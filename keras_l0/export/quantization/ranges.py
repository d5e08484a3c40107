"""Runs a float32 program on samples, and finds the range of every tensor."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.export.quantization import selection
from keras_l0.ir import Graph, Program, Tensor
from keras_l0.model import drawing
from keras_l0.tflite import litert

Ranges = dict[int, tuple[float, float]]
"""The least and the greatest value of each tensor, by its `origin`."""

_STRAY = 6
"""A stray value is this many times what nine examples in ten stay within."""
_FEWEST = 8
_LOOP_BATCHES = 200
"""The batches to calibrate a loop on. Each of their steps is a call from Python."""


@dataclass(frozen=True)
class Observed:
    """What the tensors held.

    Attributes:
        extremes: For each tensor's `origin`, its least and greatest value in each batch.
        strays: Whether each batch has a value far beyond the others where it enters the network.
        stray_input: The input that has the most of those.
        held: Whether each batch is held out, and so sets no range.
    """

    extremes: dict[int, np.ndarray]
    strays: np.ndarray
    stray_input: str
    held: np.ndarray

    def used(self, with_strays: bool) -> np.ndarray:
        """Whether each batch sets ranges."""
        return (~self.strays | with_strays) & ~self.held

    def ranges(self, with_strays: bool, tail: float = 0) -> Ranges:
        """The `tail` is the share of batches whose values are clipped, at each end of a tensor."""
        used, found = self.used(with_strays), {}
        for origin, rows in self.extremes.items():
            # A loop's tensors are seen in fewer batches, and some batches may skip it.
            rows = rows[used & (rows[:, 0] <= rows[:, 1])]
            if len(rows):
                cut = int(tail * len(rows))
                found[origin] = (
                    float(np.sort(rows[:, 0])[cut]),
                    float(np.sort(rows[:, 1])[-1 - cut]),
                )
        return found


def observe(program: Program, batches: list[Batch], held: np.ndarray) -> Observed:
    watcher, extremes = _Watcher(program), {}
    used = np.flatnonzero(~held)
    looped = set(used[drawing.spread(len(used), _LOOP_BATCHES)])
    for number, batch in enumerate(batches):
        for tensor, values in watcher.run(0, batch, into_loops=number in looped):
            if tensor.origin not in extremes:
                extremes[tensor.origin] = np.tile([np.inf, -np.inf], (len(batches), 1))
            low, high = values.min(), values.max()
            if not np.isfinite(high - low):
                finite = values[np.isfinite(values)]
                low, high = finite.min(initial=0), finite.max(initial=0)
            row = extremes[tensor.origin][number]
            row[:] = min(row[0], low), max(row[1], high)
    by_input = {
        x.name: _strays(program.main, x, extremes, len(batches)) for x in program.main.inputs
    }
    worst = max(by_input, key=lambda name: by_input[name].sum())
    return Observed(extremes, np.any([*by_input.values()], axis=0), worst, held)


def of_columns(
    program: Program, tensors: list[Tensor], batches: list[Batch]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each tensor, the least and the greatest value at each place of its last axis."""
    probe = litert.Probe(program, program.main, tensors)
    found = [(np.full(x.shape[-1], np.inf), np.full(x.shape[-1], -np.inf)) for x in tensors]
    for batch in batches:
        seen = probe(batch)
        for tensor, (low, high) in zip(tensors, found, strict=True):
            rows = np.nan_to_num(seen[tensor], posinf=0, neginf=0).reshape(-1, len(low))
            np.minimum(low, rows.min(axis=0), out=low)
            np.maximum(high, rows.max(axis=0), out=high)
    return found


def _strays(graph: Graph, start: Tensor, extremes: dict[int, np.ndarray], count: int) -> np.ndarray:
    """A value can look ordinary beside other columns until it is normalized, so this follows it."""
    reached, early = {start}, selection.before_any_kernel(graph)
    for op in early:
        reached.update(op.outputs if reached.intersection(op.inputs) else ())
    entering = {x for op in graph.ops if op not in early for x in op.inputs if x in reached}
    found = np.zeros(count, bool)
    for tensor in (x for x in {start} | entering if x.origin in extremes and count >= _FEWEST):
        peaks = np.abs(extremes[tensor.origin]).max(axis=1)
        usual = np.quantile(peaks, 0.9, method="lower")
        found |= (peaks > _STRAY * usual) & (usual > 0)
    return found


class _Watcher:
    """Runs each graph as a model of its own, to see every tensor at every step of a loop."""

    def __init__(self, program: Program) -> None:
        self._graphs = program.graphs
        self._probes = [litert.Probe(program, graph, _watched(graph)) for graph in program.graphs]

    def run(
        self, number: int, batch: Batch, into_loops: bool
    ) -> Generator[tuple[Tensor, np.ndarray], None, Batch]:
        """Each float tensor with its values. The generator returns the graph's outputs."""
        graph, seen = self._graphs[number], self._probes[number](batch)
        yield from ((x, values) for x, values in seen.items() if x.is_float and values.size)
        for loop in (op for op in graph.ops if op.kind == "WHILE" and into_loops):
            state = [x.values if x.is_constant else seen[x] for x in loop.inputs]
            test, body = loop.options["condSubgraphIndex"], loop.options["bodySubgraphIndex"]
            while (yield from self.run(test, state, True))[0]:
                state = yield from self.run(body, state, True)
        return [x.values if x.is_constant else seen[x] for x in graph.outputs]


def _watched(graph: Graph) -> list[Tensor]:
    looped = {x for op in graph.ops if op.kind == "WHILE" for x in op.inputs}
    return [x for x in graph.computed() if x.is_float or x in looped or x in graph.outputs]
