"""`export_c`: checks its arguments, builds, compiles, verifies, and only then writes."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras

from keras_l0 import c, ir
from keras_l0._utils import files
from keras_l0._utils.checks import is_number
from keras_l0._utils.tables import printable
from keras_l0.costs import TIMES, Limits
from keras_l0.export import c_limits, held_limits, requirements, tflite_source
from keras_l0.export.budget import Budget, require_budget
from keras_l0.export.build import Build, BuildOptions, build, kept_names
from keras_l0.export.c_report import CReport
from keras_l0.export.form import Form, c_form
from keras_l0.export.frontend import float_file, inputs
from keras_l0.export.verify import against_model, c_outputs, c_runner
from keras_l0.model import weights
from keras_l0.model.weights import Layers

SUFFIXES = (".c", ".cc", ".cpp")
_JUDGED = 200
"""On how many of the samples the C itself is held against the Keras model."""
_SOURCE = files.FileKind.starting("keras_l0 did not write it as a compiled model", c.MARK)


@dataclass(frozen=True)
class Written:
    """The report, and what it takes to run the same C again."""

    report: CReport
    compiled: c.Compiled


def export_c(
    source: keras.Model | files.PathLike,
    path: files.PathLike,
    *,
    samples: Any = None,
    cpu: str | None = None,
    ram: int | None = None,
    instructions: int | None = None,
    cycles: int | None = None,
    quantize: str | None = None,
    keep_float: Layers = None,
    tflite: files.PathLike | None = None,
    tolerance: float | None = None,
    budget: Budget | None = None,
) -> CReport:
    """Compiles a model to C99 that skips its zeros, and runs that before writing it.

    Args:
        source: A built Keras model, which is not changed, or the path of a `.tflite` file from
            any converter.
        path: The `.c` file to write. Its header goes beside it, and its name starts every name
            in them. They replace only empty files or those of an earlier `export_c`, which stay
            whole if anything fails.
        samples: Real inputs, in any form that `export_tflite` takes. A Keras model, or a
            float32 or dynamic-range file, needs a few hundred to calibrate on. A file in int8 or
            int16 is only checked on them.
        cpu: `"cortex-m0plus"`, `"cortex-m3"`, `"cortex-m4"`, `"cortex-m7"`, `"cortex-m33"` or
            `"rv32imc"`, to plan the code for that core and measure it in an emulator. It needs
            the `arm` extra. The C serves every processor.
        ram: The most bytes that the arena, the stack and any state may take. The fastest code
            within that is written.
        instructions: The most that one run may take on `cpu`. The weights are then stored in the
            least flash within that. Without it, they are coded where that costs little time.
        cycles: The same for the estimate of its cycles, on an M0+, an M3 or an M4.
        quantize: `"int8"` or `"int16x8"`, for the activations. By default they are int8, but for
            the layers that need int16 or float32 to do the model's job.
        keep_float: Layers, names or a predicate. These stay in float32. A file's go by the names
            in the report.
        tflite: A file to write as well: the dense model whose outputs the C reproduces.
            It has float32 ends if the model scales its inputs or outputs.
        tolerance: The difference from the float32 model to accept, as in `export_tflite`.
        budget: The `Budget` to hold the C to, which also sets `cpu` if that is left out. Without
            it, any limits that the model was cut to for C hold. `ram`, `instructions` and `cycles`
            override either.

    Returns:
        Flash, RAM and time, for each layer and in all, and what was checked.

    Warns:
        UserWarning: If the C is clearly worse than the float32 model.

    Raises:
        ExportError: If a layer has no kernel, the file is damaged, the C is useless, or
            it cannot be within `ram`, `instructions`, `cycles` or the budget.
        ValueError: If an argument is invalid, or `samples` does not fit the model.
        OSError: If a file cannot be read or written, or another kind of file has its name.

    >>> model = keras.Sequential([keras.Input((256,)), keras.layers.Dense(64)])
    >>> _ = keras_l0.prune(model, sparsity=0.95)
    >>> report = export_c(model, "model.c", samples=np.random.rand(100, 256))
    >>> report.flash_bytes < 256 * 64 / 4
    True
    """
    return write(
        source,
        path,
        samples=samples,
        cpu=cpu,
        ram=ram,
        instructions=instructions,
        cycles=cycles,
        quantize=quantize,
        keep_float=keep_float,
        tflite=tflite,
        tolerance=tolerance,
        budget=budget,
    ).report


def write(
    source: keras.Model | files.PathLike,
    path: files.PathLike,
    *,
    samples: Any = None,
    cpu: str | None = None,
    ram: int | None = None,
    instructions: int | None = None,
    cycles: int | None = None,
    quantize: str | None = None,
    keep_float: Layers = None,
    tflite: files.PathLike | None = None,
    tolerance: float | None = None,
    budget: Budget | None = None,
) -> Written:
    """`export_c`, for a caller that goes on to run the C."""
    _check_source(source, samples)
    _check_budget(budget)
    cpu = budget.cpu if budget and cpu is None else cpu
    check_arguments(cpu, ram, tolerance, instructions, cycles)
    beside = check_paths(source, Path(path), tflite)
    given = Limits(
        None, ram and int(ram), instructions and int(instructions), cpu, cycles and int(cycles)
    )
    kept = kept_names(source, keep_float)
    form = c_form(quantize or held_limits.c_quantize(source, budget), bool(kept))
    held = held_limits.of(source, form, budget)
    options = BuildOptions(form, kept, tolerance, held.bytes, widens=quantize is None)

    built: Build | None = None
    if isinstance(source, keras.Model):
        built = _built(source, samples, options)
    elif float_file.needs_calibration(file := tflite_source.read(Path(source))):
        built = tflite_source.built(file, samples, options)
    else:
        _refuse_for_integers(quantize=quantize, keep_float=keep_float, tolerance=tolerance)
        network = tflite_source.lowered(file)
        real = (
            [] if samples is None else tflite_source.examples(network, samples, c_limits.COMPARED)
        )
        fitted = c_limits.of_network(network, given, held, real)
    if built:
        built, fitted = c_limits.of_build(built, given, held)
    compiled, examples, notes = fitted
    network, verified = compiled.plan.network, _verified(source, built, compiled) if built else None
    checks = c_outputs.verify(compiled, cpu, examples)

    texts = c.files(compiled, Path(path).stem)
    written = {x: text.encode() for x, text in zip((Path(path), beside), texts, strict=True)}
    if tflite is not None:
        written[Path(tflite)] = ir.write(network.program)
    if verified is not None:
        notes = [*verified.notes, *notes, *held_limits.notes(source, form, budget)]
        for warning in verified.warnings:  # A filter may turn one into an error, so they are first.
            warnings.warn(warning, stacklevel=3)
    files.write_all(written)
    judged = (verified.verdict.agreement, verified.layer_errors) if verified else ({}, {})
    notes = [*network.notes, *notes, *checks.notes]
    return Written(CReport.of(compiled, path, beside, checks.is_exact, *judged, notes), compiled)


def _built(model: keras.Model, samples: Any, options: BuildOptions) -> Build:
    requirements.require_backend("`export_c` of a Keras model")
    weights.require_built(model)
    weights.require_finite(model)
    return build(model, inputs.describe(model, samples, is_static=True), options)


def _refuse_for_integers(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(
            f"`{name}` is for a Keras model or a float32 file. This file is quantized already, "
            "and the C gives its outputs exactly."
        )


def _verified(source: Any, built: Build, compiled: c.Compiled) -> against_model.Verified:
    """So that the C itself is judged against the float32 model."""
    outputs, _ = c_runner.run(compiled, built.candidates.inputs.batches(_JUDGED))
    shapes = [tensor.shape for tensor in built.program.main.outputs]
    outputs = [y.reshape(-1, *shape) for y, shape in zip(outputs, shapes, strict=True)]
    model = source if isinstance(source, keras.Model) else built.floats.model
    return against_model.verify(model, built, against_model.OwnRun(outputs, _JUDGED))


def _check_budget(budget: Any) -> None:
    """One that names no form of file has plain limits, which serve for C too."""
    if budget is None:
        return
    require_budget(budget)
    if budget.form.target.runtime != "c" and budget.form != Form.of("size", None, None, False):
        raise ValueError(f"This `budget` is for TFLite, with {budget.form}. Pass target='c'.")


def _check_source(source: Any, samples: Any) -> None:
    if isinstance(source, str | os.PathLike):
        return
    if not isinstance(source, keras.Model):
        raise ValueError(
            "`source` must be a Keras 3 model or the path of a .tflite file. "
            f"Received: a {type(source).__name__}."
        )
    if samples is None:
        raise ValueError(
            "A Keras model needs `samples`: a few hundred real inputs to calibrate on."
        )


def check_arguments(cpu: Any, ram: Any, tolerance: Any, instructions: Any, cycles: Any) -> None:
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be above 0. Received: tolerance={tolerance}.")
    given = {"ram": ram, "instructions": instructions, "cycles": cycles}
    for name, x in given.items():
        if x is not None and not (is_number(x) and x > 0 and float(x).is_integer()):
            raise ValueError(f"`{name}` must be a whole number above 0. Received: {name}={x!r}.")
    c.require_cpu(cpu, [name for name in TIMES if given[name] is not None])


def check_paths(source: Any, path: Path, tflite: files.PathLike | None) -> Path:
    """Fails if the files could not be written, or would replace another. Returns the header's."""
    shown = printable(str(path))
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"`path` must end in {' or '.join(SUFFIXES)}. Received: '{shown}'.")
    beside = path.with_suffix(".h")
    is_spellable = path.name.isprintable() and not re.search(r"[\"\\]|\?\?", path.name)
    if not is_spellable or beside.name.lower() in ("string.h", "stdint.h"):
        raise ValueError(f"C cannot include a header named after '{shown}'. Choose another name.")
    taken = [source] if isinstance(source, str | os.PathLike) else []
    outputs: list[tuple[files.PathLike, files.FileKind]] = [(path, _SOURCE), (beside, _SOURCE)]
    outputs += [] if tflite is None else [(tflite, files.TFLITE)]
    for place, _ in outputs:
        if any(files.is_same(place, other) for other in taken):
            raise ValueError(
                f"Cannot write '{printable(str(place))}': it is also the source, or another "
                "output. Name a new file."
            )
        taken.append(place)
    for place, kind in outputs:
        files.require_replaceable(place, kind)
    return beside
