"""Runs a file in the default interpreter and compares it with Keras."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from ai_edge_litert.interpreter import Interpreter

from keras_l0.export.errors import ExportError
from keras_l0.export.inputs import Inputs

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
    """The model's outputs for the batches that the file will get."""
    size = inputs.shapes[0][0] or 1
    count = len(inputs.examples[0])
    chunk = size if inputs.fixed_batch else 32

    def run(start: int, chunk: int) -> list[np.ndarray]:
        batch = [keras.ops.convert_to_tensor(x[start : start + chunk]) for x in inputs.examples]
        return [np.asarray(y) for y in keras.tree.flatten(model(inputs.nest(batch)))]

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


def to_stored(array: np.ndarray, details: dict[str, Any]) -> np.ndarray:
    """Quantizes a float input if the file takes it as int8."""
    if array.dtype != np.float32 or details["dtype"] != np.int8:
        return array
    scale, zero = _scale_and_zero(details)
    return np.clip(np.rint(array / scale) + zero, -128, 127).astype(np.int8)


def from_stored(array: np.ndarray, details: dict[str, Any]) -> np.ndarray:
    if array.dtype != np.int8 or not len(details["quantization_parameters"]["scales"]):
        return array
    scale, zero = _scale_and_zero(details)
    return (array.astype(np.float32) - zero) * scale


def _scale_and_zero(details: dict[str, Any]) -> tuple[float, int]:
    parameters = details["quantization_parameters"]
    return float(parameters["scales"][0]), int(parameters["zero_points"][0])


def run(content: bytes, batches: list[list[np.ndarray]]) -> Outputs:
    try:
        interpreter = Interpreter(model_content=content)
        feeds = interpreter.get_input_details()
        for details, array in zip(feeds, batches[0], strict=True):
            interpreter.resize_tensor_input(details["index"], array.shape, strict=True)
        interpreter.allocate_tensors()
        results = []
        for batch in batches:
            for details, array in zip(feeds, batch, strict=True):
                interpreter.set_tensor(details["index"], to_stored(array, details))
            interpreter.invoke()
            outputs = interpreter.get_output_details()
            results.append([from_stored(interpreter.get_tensor(x["index"]), x) for x in outputs])
    except (RuntimeError, ValueError) as error:
        raise ExportError(f"The converted model does not run in LiteRT: {error}") from error
    return [np.stack(column) for column in zip(*results, strict=True)]


def compare(actual: Outputs, expected: Outputs) -> Difference:
    """Entries at which Keras itself gives NaN or infinity are left out."""
    if [y.shape for y in actual] != [y.shape for y in expected]:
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
            gaps = np.where(
                valid, np.nan_to_num(np.abs(got - wanted), nan=np.inf, posinf=np.inf), 0
            )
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
