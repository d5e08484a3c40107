"""Runs a file in the default interpreter and compares it with Keras."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from keras_l0._utils import quiet
from keras_l0.export import tracing
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Graph
from keras_l0.export.inputs import Inputs
from keras_l0.model.samples import Batch

EXACT = 1e-3
"""The largest difference, as a fraction of the output's range, put down to float32 rounding."""

FEW = 32
"""How many batches it takes to tell whether two files compute the same."""

Outputs = list[np.ndarray]
"""For each output, its values for every batch, stacked on a new first axis."""


@dataclass(frozen=True)
class Difference:
    """How far a file's outputs are from the expected ones, at the worst output.

    Attributes:
        largest: The largest absolute difference.
        relative: That, as a fraction of the output's range.
        typical: The mean over batches of their largest difference, as a fraction of the output's
            range or magnitude. A classifier's probabilities can jump on one borderline example
            under rounding that is harmless, so this is what quantized files are judged by.
    """

    largest: float
    relative: float
    typical: float


def keras_outputs(model: keras.Model, inputs: Inputs) -> Outputs:
    """What `predict` gives for the batches that the file will get."""
    size = inputs.batch_size
    count = len(inputs.examples[0])
    chunk = size if inputs.fixed_batch else 32

    def run(start: int, chunk: int) -> list[np.ndarray]:
        batch = [keras.ops.convert_to_tensor(x[start : start + chunk]) for x in inputs.examples]
        result = tracing.infer(model, inputs.signature.nest(batch))
        outputs = map(np.asarray, keras.tree.flatten(result))
        return [y.astype(np.float32) if "float" in y.dtype.name else y for y in outputs]

    try:
        first = run(0, size)
        parts = [run(start, chunk) for start in range(0, count, chunk)]
        joined = [np.concatenate(list(map(np.atleast_1d, x))) for x in zip(*parts, strict=True)]
        if all(
            y.size == one.size * (count // size)
            and np.allclose(
                y.ravel()[: one.size], one.ravel(), rtol=1e-3, atol=1e-5, equal_nan=True
            )
            for y, one in zip(joined, first, strict=True)
        ):
            return [y.reshape(-1, *one.shape) for y, one in zip(joined, first, strict=True)]
        # The model mixes the examples of a batch, so it has to see the file's batches.
        parts = [run(start, size) for start in range(0, count, size)]
        return [np.stack(x) for x in zip(*parts, strict=True)]
    except Exception as error:
        raise ExportError(
            f"Keras cannot run the model on the inputs to check it with. Pass real ones as "
            f"`samples`. The cause: {error}"
        ) from error


def to_stored(graph: Graph, batch: Batch) -> Batch:
    """A batch in the types that a file takes."""

    def stored(index: int, array: np.ndarray) -> np.ndarray:
        if array.dtype == np.float32 and graph.dtype(index) == np.int8:
            scale, zero = graph.scale_and_zero(index)
            array = np.clip(np.rint(array / scale) + zero, -128, 127)
        return array.astype(graph.dtype(index), copy=False)

    return list(map(stored, graph.inputs, batch))


def from_stored(graph: Graph, results: list[Batch]) -> Outputs:
    """What a file gave for each batch, as the numbers that it stands for."""

    def real(index: int, array: np.ndarray) -> np.ndarray:
        if array.dtype != np.int8 or not len(graph.scales(index)):
            return array
        scale, zero = graph.scale_and_zero(index)
        return (array.astype(np.float32) - zero) * scale

    return list(map(real, graph.outputs, map(np.stack, zip(*results, strict=True))))


def run(file: File, batches: list[Batch], delegate: bool = True) -> Outputs:
    """The file's outputs in LiteRT: as it runs by default, or with only its builtin kernels."""
    kind = OpResolverType.AUTO if delegate else OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    content, graph = file.to_bytes(), file.main
    try:
        with quiet.native_logs_filtered():
            interpreter = Interpreter(model_content=content, experimental_op_resolver_type=kind)
            feeds = [details["index"] for details in interpreter.get_input_details()]
            for index, array in zip(feeds, batches[0], strict=True):
                interpreter.resize_tensor_input(index, array.shape, strict=True)
            interpreter.allocate_tensors()
        ends = [details["index"] for details in interpreter.get_output_details()]
        results = []
        for batch in batches:
            for index, array in zip(feeds, to_stored(graph, batch), strict=True):
                interpreter.set_tensor(index, array)
            interpreter.invoke()
            results.append(list(map(interpreter.get_tensor, ends)))
    except (RuntimeError, ValueError) as error:
        raise ExportError(f"The converted model does not run in LiteRT: {error}") from error
    return from_stored(graph, results)


class Reference:
    """A file that is known to be right, to hold edited ones against.

    An edit must change nothing in the builtin kernels. The default delegate rounds int8 results
    differently, so there an int8 file may be off by as much as the two kinds of kernel are.
    """

    def __init__(self, file: File, inputs: Inputs) -> None:
        self._batches = inputs.batches(FEW)
        self._outputs, self._builtin = (self._if_it_runs(file, x) for x in (True, False))
        # The delegate refuses the scales of a dead int8 network. If neither runs it, this raises.
        either = self._outputs or self._builtin or run(file, self._batches)
        self._rounding = compare(either, self._builtin or either).relative

    def _if_it_runs(self, file: File, delegate: bool) -> Outputs | None:
        try:
            return run(file, self._batches, delegate)
        except ExportError:
            return None

    def matches(self, file: File) -> bool:
        ways = [
            (False, self._builtin, EXACT),
            (True, self._outputs, max(EXACT, 3 * self._rounding)),
        ]
        try:
            return all(
                compare(run(file, self._batches, delegate), wanted).relative <= allowed
                for delegate, wanted, allowed in ways
                if wanted is not None
            )
        except ExportError:
            return False


def compare(actual: Outputs, expected: Outputs, chosen: Any = slice(None)) -> Difference:
    """How far `actual` is from the `chosen` batches of `expected`, against the range of them all.

    Entries at which Keras itself gives NaN or infinity are left out.
    """
    if [y.shape for y in actual] != [y[chosen].shape for y in expected]:
        return Difference(np.inf, np.inf, np.inf)
    rows = []
    for got, wanted in zip(actual, expected, strict=True):
        got, wanted = (y.reshape(len(y), -1).astype(np.float64) for y in (got, wanted))
        valid = np.isfinite(wanted)
        if not valid.any():
            raise ExportError(
                "Keras gives only NaN or infinity on the inputs to check with. Pass real ones as "
                "`samples`."
            )
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(got - wanted[chosen]), nan=np.inf, posinf=np.inf)
        gaps = np.where(valid[chosen], gaps, 0)
        span, peak = np.ptp(wanted[valid]), np.abs(wanted[valid]).max()
        # A nearly constant output has no range to speak of, but still has rounding.
        floor = max(peak / 100, 1e-30) if peak else 1e-2
        rows.append(
            (
                gaps.max(),
                gaps.max() / max(span, floor),
                gaps.max(axis=1).mean() / max(span, peak, floor),
            )
        )
    return Difference(*map(float, np.max(rows, axis=0)))
