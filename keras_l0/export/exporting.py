"""`export_tflite`: checks its arguments, has the file made and verified, and only then writes."""

import gzip
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import keras

from keras_l0._utils import files, quiet
from keras_l0.export import arena, c_source, inputs, runtimes
from keras_l0.export.errors import ExportError
from keras_l0.export.forms import Form
from keras_l0.export.making import Made, Maker
from keras_l0.export.report import ExportReport
from keras_l0.model import weights


def export_tflite(
    model: keras.Model,
    path: files.PathLike,
    *,
    target: str = "size",
    quantize: str | None = None,
    sparse: bool | None = None,
    samples: Any = None,
    int8_io: bool = False,
    c_array: files.PathLike | None = None,
    tolerance: float | None = None,
) -> ExportReport:
    """Writes a TFLite file, after running it and comparing it with what `predict` gives.

    Args:
        model: A built model. It is not changed.
        path: The file to write. An older one stays whole if anything fails.
        target: `"size"` for the fewest bytes, `"latency"` for speed in the default interpreter,
            or `"micro"` for TFLite Micro.
        quantize: None, `"float16"` or `"int8_weights"` for the stored weights, or `"int8"` for
            the arithmetic too.
        sparse: None for sparse weights where every supported runtime runs them correctly, which
            leaves out `"micro"`. False for dense ones, as GPU and NPU delegates need. True for
            sparse ones wherever they are smaller, even if the file then needs a newer runtime.
        samples: Inputs to check on, and to calibrate `"int8"` on: whatever `fit` or the stock
            converter takes. Labels are ignored, and up to 1,000 examples are used.
        int8_io: With `"int8"`, makes the file's inputs and outputs int8 rather than float32.
        c_array: A C source file to write the model to as well, with a `.h` file beside it.
        tolerance: The difference from Keras to accept, as a fraction of the output's range.

    Returns:
        The file's size, its difference from Keras, its arena, and how each weight is stored.

    Raises:
        ExportError: If the model does not convert, or the file fails its check.
        ValueError: If an argument is invalid, or `samples` does not fit the model.
        OSError: If a file cannot be written.

    >>> model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(64)])
    >>> _ = keras_l0.prune(model, sparsity=0.95)
    >>> report = export_tflite(model, "model.tflite")
    >>> report.bytes < report.dense_bytes / 5
    True
    """
    form = Form(target, quantize, sparse, int8_io)
    _check_arguments(form, samples, tolerance)
    files.require_writable(path)
    for other in [] if c_array is None else [Path(c_array), Path(c_array).with_suffix(".h")]:
        files.require_writable(other)
        if os.path.realpath(other) == os.path.realpath(path):
            raise ValueError("`c_array` and its header must be other files than `path`.")
    weights.require_built(model)
    weights.require_finite(model)
    given = inputs_for(model, samples, target)

    # Keras traces a grouped convolution anew for each call.
    with quiet.logs_dropped("tensorflow", "triggered tf.function retracing"):
        maker = Maker(model, given, form, tolerance)
        made = maker.make()
    file, notes = made.built.file, list(made.built.notes)
    content, dense = file.to_bytes(), maker.whole.floats.to_bytes(keep_names=True)
    written = {Path(path): content}
    if c_array is not None:
        written |= _c_files(Path(c_array), content, made, form, notes)
    with ExitStack() as stack:
        for place, data in written.items():
            stack.enter_context(files.replacing(place)).write_bytes(data)
    return ExportReport(
        path=os.fspath(path),
        bytes=len(content),
        gzip_bytes=len(gzip.compress(content, 6)),
        dense_bytes=len(dense),
        dense_gzip_bytes=len(gzip.compress(dense, 6)),
        max_difference=made.difference.largest,
        relative_difference=made.difference.relative,
        operators=sorted(file.operator_names()),
        tensors=list(made.built.tensors.values()),
        notes=notes,
        arena_bytes=made.arena_bytes,
        oldest_runtime=runtimes.oldest(file, target),
    )


def inputs_for(model: keras.Model, samples: Any, target: str) -> inputs.Inputs:
    given = inputs.describe(model, samples)
    if target != "micro":
        return given
    if samples is None and given.has_free_sizes:
        raise ExportError("TFLite Micro needs fixed input sizes. Fix them, or pass `samples`.")
    return given.with_fixed_sizes()  # It allocates once.


def require_tensorflow() -> None:
    if keras.backend.backend() != "tensorflow":
        raise ExportError(
            "`export_tflite` needs the TensorFlow back end, and so does a limit in bytes. Save the "
            "model as .keras, and open it in a process with KERAS_BACKEND=tensorflow."
        )


def _check_arguments(form: Form, samples: Any, tolerance: float | None) -> None:
    require_tensorflow()
    if form.quantize == "int8" and samples is None:
        raise ValueError(
            "quantize='int8' needs `samples`: a few hundred real inputs to calibrate on. "
            "'int8_weights' needs none."
        )
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be above 0. Received: tolerance={tolerance}.")


def _c_files(
    path: Path, content: bytes, made: Made, form: Form, notes: list[str]
) -> dict[Path, bytes]:
    """The source and its header. A header of the user's own is left alone, with a note."""
    name, file, setup = c_source.array_name(path.stem), made.built.file, ""
    if form.target == "micro":
        size, operators = made.arena_bytes or arena.estimate(file), sorted(file.operator_names())
        setup = c_source.micro_setup(name, operators, size, measured=bool(made.arena_bytes))
    source, header = c_source.source(content, name).encode(), c_source.header(name, setup).encode()
    beside = path.with_suffix(".h")
    if path.suffix.lower() == ".h":
        return {path: header + source}
    older = beside.read_bytes() if beside.exists() else b""
    if older.strip() and not older.startswith(c_source.MARK.encode()):
        notes.append(f"No header was written, as '{beside}' is not ours. Move it to get one.")
        return {path: source}
    return {path: source, beside: header}
