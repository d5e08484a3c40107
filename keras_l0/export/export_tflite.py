"""`export_tflite`: checks its arguments, builds, verifies, and only then writes."""

import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import keras

from keras_l0 import ir
from keras_l0._utils import files, quiet
from keras_l0.costs import Costs, Limits
from keras_l0.export import held_limits, requirements
from keras_l0.export.budget import Budget, require_budget
from keras_l0.export.build import RETRACING, Build, BuildOptions, build, kept_names
from keras_l0.export.form import Form
from keras_l0.export.frontend import converter, float_program, inputs
from keras_l0.export.tflite_report import EndReport, ExportReport
from keras_l0.export.verify import against_model, micro_run
from keras_l0.model import weights
from keras_l0.model.weights import Layers
from keras_l0.tflite import c_array as c_arrays

_GZIPPED_WHOLE = 2**22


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
    keep_float: Layers = None,
    budget: Budget | None = None,
) -> ExportReport:
    """Writes a TFLite file, after running it and comparing it with what `predict` gives.

    Args:
        model: A built model. It is not changed.
        path: The file to write. It replaces only a `.tflite` file or an empty one, and that stays
            whole if anything fails.
        target: `"size"` for the fewest bytes, `"latency"` for speed in the default interpreter,
            or `"micro"` for TFLite Micro.
        quantize: None, `"float16"` or `"int8_weights"` for the stored weights alone. `"dynamic"`
            for int8 weights that LiteRT multiplies in int8. `"int8"` or `"int16x8"` for int8
            weights and activations of 8 or 16 bits.
        sparse: None for sparse weights where they cost no time, which leaves out `"micro"`. False
            for dense ones, as GPU and NPU delegates need. True for sparse ones wherever they are
            smaller, even if the file is then slower or needs a newer runtime.
        samples: Inputs to check on, and to calibrate activations on: whatever `fit` or the stock
            converter takes. Labels are ignored, and up to 1,500 are drawn from all over it.
        int8_io: With `"int8"`, makes the file's inputs and outputs int8 rather than float32.
        c_array: A C source file to write the model to as well, with a `.h` file beside it. It
            replaces only what an earlier `c_array` wrote.
        tolerance: The difference from Keras to accept, as a fraction of the output's range. No
            other measure of accuracy then refuses the file.
        keep_float: Layers, names or a predicate. These stay in float32 in a quantized file.
        budget: The `Budget` to hold the file to. It also sets `target`, `quantize`, `sparse` and
            `int8_io` where they are left out. By default it is the one that the model was cut to,
            if that is for this form of file.

    Returns:
        The file's size, its agreement with Keras, its arena, and how each weight is stored.

    Warns:
        UserWarning: If the file is clearly worse than the model.

    Raises:
        ExportError: If the model does not convert, or the file is useless or over its budget.
        ValueError: If an argument is invalid, or `samples` does not fit the model.
        OSError: If a file cannot be written, or another kind of file has its name.

    >>> model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(64)])
    >>> _ = keras_l0.prune(model, sparsity=0.95)
    >>> report = export_tflite(model, "model.tflite")
    >>> report.bytes < report.dense_bytes / 5
    True
    """
    form = _form(target, quantize, sparse, int8_io, budget)
    _check_arguments(form, samples, tolerance, keep_float)
    check_paths(path, c_array)
    if isinstance(model, str | os.PathLike):
        raise ValueError(
            "`model` must be a Keras model, and not a path. Open a saved one with "
            "`keras_l0.load_model`. A .tflite file cannot be exported again, except by `export_c`."
        )
    weights.require_built(model)
    weights.require_finite(model)
    given, kept = (
        inputs.describe(model, samples, form.target.is_static),
        kept_names(model, keep_float),
    )
    held = held_limits.of(model, form, budget)

    built = build(model, given, BuildOptions(form, kept, tolerance, held.bytes))
    program, is_micro = built.program, form.target.runtime == "micro"
    ran = micro_run.run(built.finished, given) if is_micro else micro_run.MicroRun()
    verified = against_model.verify(model, built, ran.own_run)
    notes = [*verified.notes, *ran.notes, *held_limits.notes(model, form, budget)]

    content = ir.write(program)
    arena = ran.arena_bytes or (
        form.target.estimate(built.finished, Limits()).ram if is_micro else None
    )
    if held.exceeded_by(costs := Costs(len(content), arena)):
        raise held_limits.refusal(held, costs)
    dense_sizes, written = _dense_sizes(model, built), {Path(path): content}
    if c_array is not None:
        name = c_arrays.array_name(Path(c_array).stem)
        body = c_arrays.ends(name, program)
        if arena:
            body += c_arrays.micro_setup(name, program, arena, measured=bool(ran.arena_bytes))
        written |= c_arrays.files(Path(c_array), content, body, notes)
    for warning in verified.warnings:  # A filter may turn one into an error, so they come first.
        warnings.warn(warning, stacklevel=2)
    files.write_all(written)
    return ExportReport(
        os.fspath(path),
        len(content),
        _gzipped(content),
        *dense_sizes,
        max_difference=verified.verdict.difference.largest,
        relative_difference=verified.verdict.difference.relative,
        operators=sorted(program.kinds()),
        tensors=[weight.report() for weight in built.finished.weights],
        notes=notes,
        arena_bytes=ran.arena_bytes,
        oldest_runtime=form.target.oldest_runtime(program),
        agreement=verified.verdict.agreement,
        layer_errors=verified.layer_errors,
        inputs=list(map(EndReport.of, program.main.inputs)),
        outputs=list(map(EndReport.of, program.main.outputs)),
    )


def _form(
    target: str,
    quantize: str | None,
    sparse: bool | None,
    int8_io: bool,
    budget: Budget | None,
) -> Form:
    if budget is None:
        return Form.of(target, quantize, sparse, int8_io)
    require_budget(budget)
    if (own := budget.form).target.runtime == "c":
        raise ValueError("This `budget` has target='c', so it is for `export_c`.")
    form = Form.of(
        own.target.name if target == "size" else target,
        quantize or own.quantize,
        own.sparse if sparse is None else sparse,
        int8_io or (own.int8_io and quantize in (None, "int8")),
    )
    if budget.ram and form.target is not own.target:
        raise ValueError(f"The `ram` of this `budget` is for target={own.target.name!r}.")
    return form


def check_paths(path: files.PathLike, c_array: files.PathLike | None) -> None:
    """Fails if the files could not be written, or would replace something else."""
    if c_array is not None:
        for other in (c_array, beside := Path(c_array).with_suffix(".h")):
            if files.is_same(other, path):
                raise ValueError("`c_array` and its header must be other files than `path`.")
        files.require_replaceable(c_array, c_arrays.SOURCE)
        files.require_writable(beside)
    files.require_replaceable(path, files.TFLITE)


def _check_arguments(form: Form, samples: Any, tolerance: float | None, keep_float: Layers) -> None:
    requirements.require_backend("`export_tflite`")
    if form.is_calibrated and samples is None:
        raise ValueError(
            f"quantize={form.quantize!r} needs `samples`: a few hundred real inputs to calibrate "
            "on. 'int8_weights' needs none."
        )
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be above 0. Received: tolerance={tolerance}.")
    if keep_float and form.quantize is None:
        raise ValueError("`keep_float` needs `quantize`: without it, every layer is float32.")


def _dense_sizes(model: keras.Model, built: Build) -> tuple[int, int]:
    """A float32 file's size, and that when gzipped. Zipping all of a large one takes seconds."""
    dense = built.floats.program
    if not built.floats.is_whole:
        with quiet.logs_dropped("tensorflow", RETRACING):
            dense = converter.convert(float_program.exportable(model), built.candidates.inputs)
    content, count = memoryview(ir.write(dense, keep_names=True)), 64
    if len(content) <= _GZIPPED_WHOLE:
        return len(content), _gzipped(content)
    starts = (len(content) * part // count for part in range(count))
    parts = b"".join(content[start : start + _GZIPPED_WHOLE // count] for start in starts)
    return len(content), round(_gzipped(parts) * len(content) / len(parts))


def _gzipped(content: bytes | memoryview) -> int:
    packer = zlib.compressobj(6, wbits=31)
    return len(packer.compress(content)) + len(packer.flush())
