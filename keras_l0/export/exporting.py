"""`export_tflite`: shrink, convert, encode, verify, and only then write."""

import dataclasses
import gzip
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import keras

from keras_l0._utils import files, quiet
from keras_l0.export import building, converting, inputs, micro, verifying
from keras_l0.export.building import EXACT, Built
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.export.report import ExportReport
from keras_l0.model import copying, internals, weights
from keras_l0.surgery.shrinking import shrink

TARGETS = ("size", "latency", "micro")
TOLERANCES = {None: EXACT, "float16": 0.01, "int8_weights": 0.05, "int8": 0.1}

_WORTH_CHANNEL_SCALES = 0.01
"""From this typical difference on, a scale for every channel is tried too."""


def export_tflite(
    model: keras.Model,
    path: files.PathLike,
    *,
    target: str = "size",
    quantize: str | None = None,
    samples: Any = None,
    int8_io: bool = False,
    c_array: files.PathLike | None = None,
    tolerance: float | None = None,
) -> ExportReport:
    """Writes a TFLite file, after running it and comparing it with Keras.

    Args:
        model: A built model. It is not changed.
        path: The file to write. An older one stays whole if anything fails.
        target: `"size"` for the fewest bytes, `"latency"` for speed in the default interpreter,
            or `"micro"` for TFLite Micro.
        quantize: None, `"float16"` or `"int8_weights"` for the stored weights, or `"int8"` for
            the arithmetic too.
        samples: Inputs to check on, and to calibrate `"int8"` on: arrays nested like the model's
            inputs, or a batched `tf.data.Dataset`. Up to 1,000 are used.
        int8_io: With `"int8"`, makes the file's inputs and outputs int8 rather than float32.
        c_array: A C source file to write the model to as well.
        tolerance: The difference from Keras to accept, as a fraction of the output's range.

    Raises:
        ExportError: If the model does not convert, or the file fails its check.

    >>> model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(64)])
    >>> _ = keras_l0.prune(model, sparsity=0.95)
    >>> report = export_tflite(model, "model.tflite")
    >>> report.bytes < report.dense_bytes / 5
    True
    """
    _check_arguments(target, quantize, samples, int8_io, tolerance)
    files.require_writable(path)
    if c_array is not None:
        files.require_writable(c_array)
        if os.path.realpath(c_array) == os.path.realpath(path):
            raise ValueError("`c_array` must name another file than `path`.")
    weights.require_built(model)
    weights.require_finite(model)
    given = inputs.describe(model, samples)
    if target == "micro":  # It allocates once, so sizes of None take those of the samples.
        if samples is None and any(None in shape for shape in given.shapes):
            raise ExportError("TFLite Micro needs fixed input sizes. Fix them, or pass `samples`.")
        shapes = [(s[0], *x.shape[1:]) for s, x in zip(given.shapes, given.examples, strict=True)]
        given = dataclasses.replace(given, shapes=shapes)

    with quiet.silenced():
        fixed = not any(None in shape for shape in given.shapes)
        reference = converting.convertible(
            model, fixed and (target == "micro" or quantize == "int8")
        )
        expected = verifying.keras_outputs(reference, given)
        dense = converting.convert(reference, given)
        small, notes = _shrunk(reference)
        limit = TOLERANCES[quantize] if tolerance is None else tolerance

        def build(per_channel: bool) -> tuple[Built, verifying.Difference]:
            file = converted
            if quantize == "int8":
                file = converting.convert(small, given, True, per_channel, int8_io)
            built = building.build(file, given, target, quantize, per_channel)
            return built, verifying.compare(built.outputs, expected)

        converted = dense if small is reference else converting.convert(small, given)
        if quantize:  # Quantization's wide tolerance must not hide a wrong conversion.
            outputs = verifying.run(converted.to_bytes(keep_names=True), given.batches())
            _require(
                verifying.compare(outputs, expected).relative, max(EXACT, tolerance or 0), None
            )
        built, difference = build(per_channel=False)
        if quantize in ("int8", "int8_weights") and difference.typical > min(
            _WORTH_CHANNEL_SCALES, limit
        ):
            finer, closer = build(per_channel=True)
            if (
                closer.typical < 0.7 * difference.typical
                or closer.typical <= limit < difference.typical
            ):
                built, difference = finer, closer
        _require(difference.typical if quantize else difference.relative, limit, quantize)
        if target == "micro":
            notes += _check_on_micro(built.content, given, expected, limit, quantize)

    with ExitStack() as stack:
        stack.enter_context(files.replacing(path)).write_bytes(built.content)
        if c_array is not None:
            source = micro.c_array(built.content, Path(c_array).stem)
            stack.enter_context(files.replacing(c_array)).write_text(source, encoding="ascii")
    dense_content = dense.to_bytes(keep_names=True)
    return ExportReport(
        path=os.fspath(path),
        bytes=len(built.content),
        gzip_bytes=len(gzip.compress(built.content, 6)),
        dense_bytes=len(dense_content),
        dense_gzip_bytes=len(gzip.compress(dense_content, 6)),
        max_difference=difference.largest,
        relative_difference=difference.relative,
        operators=sorted(File(built.content).operator_names()),
        tensors=list(built.tensors.values()),
        notes=notes + built.notes,
    )


def _check_arguments(
    target: str, quantize: str | None, samples: Any, int8_io: bool, tolerance: float | None
) -> None:
    if keras.backend.backend() != "tensorflow":
        raise ExportError(
            "`export_tflite` needs the TensorFlow back end. Save the model as .keras, and export "
            "it in a process with KERAS_BACKEND=tensorflow."
        )
    if target not in TARGETS:
        raise ValueError(f"`target` must be one of {TARGETS}. Received: target={target!r}.")
    if quantize not in tuple(TOLERANCES):
        raise ValueError(
            f"`quantize` must be one of {tuple(TOLERANCES)}. Received: quantize={quantize!r}."
        )
    if quantize == "int8" and samples is None:
        raise ValueError(
            "quantize='int8' needs `samples`: a few hundred real inputs to calibrate on. "
            "'int8_weights' needs none."
        )
    if int8_io and quantize != "int8":
        raise ValueError("`int8_io` needs quantize='int8'.")
    if target == "micro" and quantize == "float16":
        raise ValueError("TFLite Micro has no float16. Use quantize='int8', or None.")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be above 0. Received: tolerance={tolerance}.")


def _shrunk(model: keras.Model) -> tuple[keras.Model, list[str]]:
    if not internals.is_graph(model):
        return model, ["Dead units stay: only Keras 3 Sequential and Functional models shrink."]
    try:
        small = shrink(model)
    except copying.CopyError as error:
        return model, [f"Dead units stay. {error}"]
    return (small if small.count_params() < model.count_params() else model), []


def _require(difference: float, limit: float, quantize: str | None) -> None:
    if not difference <= limit:
        remedy = (
            f"quantize={quantize!r} is too coarse for it: use a finer one or real `samples`"
            if quantize
            else "A layer that is random at inference, or that converts wrongly, can cause this"
        )
        raise ExportError(
            f"The file's outputs differ from Keras's by {difference:.2g} of their range, where "
            f"{limit:g} is allowed, so nothing was written. {remedy}. If the difference is "
            "acceptable, pass a larger `tolerance`."
        )


def _check_on_micro(
    content: bytes,
    given: inputs.Inputs,
    expected: verifying.Outputs,
    limit: float,
    quantize: str | None,
) -> list[str]:
    micro.require_operators(File(content))
    notes = []
    if quantize == "int8_weights":
        notes.append("TFLite Micro expands these weights in RAM on every call; 'int8' does not.")
    if not micro.is_installed():
        return [*notes, "Not run in TFLite Micro: install the `tflite-micro` package for that."]
    difference = verifying.compare(micro.run(content, given.batches()), expected)
    _require(difference.typical if quantize else difference.relative, limit, quantize)
    return notes
