"""Quantizes one float32 program, by any number of plans, from one look at the samples."""

import enum
import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.export.quantization import dynamic, ends, integers, ranges
from keras_l0.export.quantization.ranges import Ranges
from keras_l0.ir import Graph, Op, Program, codes, kernels, streaming

ACTIVATIONS: dict[str, np.dtype] = {"int8": np.dtype(np.int8), "int16x8": np.dtype(np.int16)}
_SATURATED = 8.0
"""Beyond this, a sigmoid or a tanh gives its last int8 value."""


class Mend(enum.Enum):
    """A departure from plain quantization. Its value is the report's note."""

    CHANNEL_SCALES = "Every kernel has a scale for each channel, as one was too coarse."
    FLOAT_LOOPS = "Inside the recurrent layers only the matrix products are quantized."
    STANDARD_INPUTS = "The inputs' columns are brought to one range in float32, and then quantized."
    STANDARD_OUTPUTS = "The outputs get their scales and offsets in float32."
    FLOAT_HEAD = "The arithmetic on the raw inputs runs in float32."
    FLOAT_TAIL = "What follows the last kernels runs in float32."
    CLIP_TAILS = "The rarest large values of each tensor are clipped, as that measured better."
    CLIP_LONG_TAILS = "The large values of each tensor are clipped, as they are skewed."
    CLIP_STRAYS = "Samples with stray values do not set the ranges, so such values are clipped."


Mends = frozenset[Mend]
TAILS = {Mend.CLIP_TAILS: 0.02, Mend.CLIP_LONG_TAILS: 0.07}
"""The share of the samples that each may clip, at either end of a tensor's range."""
CLIPS = frozenset({*TAILS, Mend.CLIP_STRAYS})
"""These change only scales, and not the file's size."""
AT_THE_ENDS = frozenset(
    {Mend.STANDARD_INPUTS, Mend.STANDARD_OUTPUTS, Mend.FLOAT_HEAD, Mend.FLOAT_TAIL}
)


class Quantizer:
    """Makes the forms that change the arithmetic. Other forms come back as they are.

    Attributes:
        floats: The program that it starts from.
    """

    def __init__(self, program: Program, batches: list[Batch], held: np.ndarray) -> None:
        """`held` says of each batch whether it is held out from the ranges."""
        self.floats, self._batches, self._held = program.copy(), batches, held
        self._columns: dict[tuple[int, bool], tuple[np.ndarray, np.ndarray]] = {}
        for graph, op in self.floats.ops():
            _separate_tanh(graph, op)

    @cached_property
    def observed(self) -> ranges.Observed:
        return ranges.observe(self.floats, self._batches, self._held)

    def mends(self, quantize: str | None) -> Mends:
        """Those that would change this program."""
        if quantize not in ACTIVATIONS:
            return frozenset({Mend.CHANNEL_SCALES} if quantize == "int8_weights" else ())
        graph = self.floats.main
        applies = {
            Mend.CHANNEL_SCALES: True,
            Mend.FLOAT_LOOPS: len(self.floats.graphs) > 1,
            Mend.STANDARD_INPUTS: ends.first_layers(graph),
            Mend.STANDARD_OUTPUTS: ends.last_layers(graph),
            Mend.FLOAT_HEAD: ends.head(graph),
            Mend.FLOAT_TAIL: ends.tail(graph),
            **dict.fromkeys(TAILS, len(self._batches) >= 50),
            Mend.CLIP_STRAYS: self.observed.strays.any(),
        }
        return frozenset(mend for mend, found in applies.items() if found)

    def __call__(
        self,
        quantize: str | None,
        plan: Mends,
        stays_float: Callable[[Op], bool],
        int8_io: bool,
        own_type: Callable[[Op], str | None] = lambda op: None,
    ) -> Program:
        """`own_type` may name another `quantize` for an operator."""
        if quantize == "dynamic":
            return dynamic.quantized(self.floats, stays_float)
        program = self.floats.copy()
        if quantize not in ACTIVATIONS:
            return program
        graph, with_strays = program.main, Mend.CLIP_STRAYS not in plan
        found = self.observed.ranges(with_strays, sum(TAILS.get(mend, 0) for mend in plan))
        floats = set(ends.head(graph) if plan & {Mend.FLOAT_HEAD, Mend.STANDARD_INPUTS} else ())
        floats.update(ends.tail(graph) if plan & {Mend.FLOAT_TAIL, Mend.STANDARD_OUTPUTS} else ())
        if Mend.FLOAT_LOOPS in plan:
            looped = [op for x in program.graphs[1:] for op in x.ops] + streaming.recurrence(graph)
            floats.update(op for op in looped if not kernels.is_affine(op))
        _fit_to_activations(program, found, lambda op: op in floats or stays_float(op))
        present = set(graph.ops)
        self._standardize(graph, plan, found, stays_float)
        kept = {op.output.origin for op in floats | (set(graph.ops) - present) if op.outputs}
        scheme = integers.Scheme(
            lambda op: ACTIVATIONS[own_type(op) or quantize],
            lambda op: op.output.origin in kept or stays_float(op),
            per_channel=Mend.CHANNEL_SCALES in plan,
            ends=int8_io,
        )
        return integers.quantized(program, found, scheme)

    def _standardize(
        self, graph: Graph, plan: Mends, found: Ranges, stays_float: Callable[[Op], bool]
    ) -> None:
        firsts = ends.first_layers(graph) if Mend.STANDARD_INPUTS in plan else []
        lasts = ends.last_layers(graph) if Mend.STANDARD_OUTPUTS in plan else []
        jobs = [(op, op.inputs[0], ends.standardize_input) for op in firsts]
        jobs += [(op, op.output, ends.standardize_output) for op in lasts]
        clips = Mend.CLIP_STRAYS in plan
        if missing := [x for _, x, _ in jobs if (x.origin, clips) not in self._columns]:
            batches = list(itertools.compress(self._batches, self.observed.used(not clips)))
            seen = ranges.of_columns(Program([graph, *self.floats.graphs[1:]]), missing, batches)
            self._columns |= {(x.origin, clips): y for x, y in zip(missing, seen, strict=True)}
        for op, tensor, standardize in jobs:
            if not stays_float(op):
                low, high = self._columns[tensor.origin, clips]
                if any(x.kind == "LOGISTIC" for x in graph.readers(tensor)):
                    low, high = _on_both_sides(low, high)
                found[standardize(graph, op, low, high).origin] = ends.STANDARD


def _separate_tanh(graph: Graph, op: Op) -> None:
    """Integer kernels ignore a fused tanh."""
    if op.options.get("fusedActivationFunction") == codes.ACTIVATIONS["TANH"]:
        result, op.outputs = op.output, [op.output.like()]
        op.options = op.options.but(fusedActivationFunction=codes.ACTIVATIONS["NONE"])
        graph.ops.insert(
            graph.ops.index(op) + 1, Op("TANH", [op.output], [result], layers=op.layers)
        )


def _on_both_sides(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sigmoid's input can change its sign, even if no sample raises the alarm."""
    reach = np.minimum(np.maximum(high, -low), _SATURATED)
    return np.where(low >= 0, -reach, low), np.where(high <= 0, reach, high)


def _fit_to_activations(program: Program, found: Ranges, stays_float: Callable[[Op], bool]) -> None:
    """Gives the input of a sigmoid, a tanh or a softmax the range in which that responds."""
    for graph, op in program.ops("LOGISTIC", "TANH", "SOFTMAX"):
        source = op.inputs[0]
        if source.origin not in found or not graph.is_private(source):
            continue
        low, high = found[source.origin]
        if op.kind == "LOGISTIC":
            low, high = map(float, _on_both_sides(np.array(low), np.array(high)))
        if op.kind == "SOFTMAX":
            high = max(high, 1e-4)  # TFLite Micro aborts on a much finer scale.
        elif not stays_float(op):
            low, high = max(low, -_SATURATED), min(high, _SATURATED)
        found[source.origin] = low, high
