"""`export_c`: checks its arguments, has the C made, run and measured, and only then writes."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0 import c, ir
from keras_l0._utils import files
from keras_l0._utils.tables import printable
from keras_l0.c.compiler import Compiled
from keras_l0.c.steps import Network
from keras_l0.costs import Limits
from keras_l0.errors import ExportError
from keras_l0.export import c_sources, promise
from keras_l0.export.c_report import CReport
from keras_l0.export.form import Form
from keras_l0.export.targets.c import C
from keras_l0.export.verify import c_outputs

SUFFIXES = (".c", ".cc", ".cpp")
_MADE_UP = 4
_FORM = Form(C, "int8", False)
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
    tflite: files.PathLike | None = None,
    tolerance: float | None = None,
    budget: promise.Budget | None = None,
) -> CReport:
    """Compiles a model to int8 C99 that skips its zeros, and runs that before writing it.

    Args:
        source: A built Keras model, which is not changed, or the path of a full int8 `.tflite`
            file from any converter.
        path: The `.c` file to write. Its header goes beside it, and its name starts every name
            in them. They replace only empty files or those of an earlier `export_c`, which stay
            whole if anything fails.
        samples: Real inputs, in any form that `export_tflite` takes. A Keras model needs a few
            hundred to calibrate on. A file is only checked on them.
        cpu: `"cortex-m0plus"`, `"cortex-m4"`, `"cortex-m7"` or `"cortex-m33"`, to measure the
            code on an emulated core. It needs the `arm` extra. The C serves every processor.
        ram: The most bytes that the arena and the stack may take. The fastest code within that
            is written.
        instructions: The most that one run may take on `cpu`. The weights are then stored in the
            least flash within that. Without it, they are coded where that costs little time.
        tflite: A file to write as well: the dense int8 model whose outputs the C reproduces.
            It has float32 ends if the model scales its inputs or outputs.
        tolerance: The difference from a Keras model to accept, as in `export_tflite`.
        budget: The `Budget` to hold the C to, which also sets `cpu` if that is left out. By default
            it is the one that the model was cut to for C. `ram` and `instructions` take the place
            of its own.

    Returns:
        Flash, RAM and instructions, for each layer and in all, and what was checked.

    Warns:
        UserWarning: If the int8 model is clearly worse than the Keras one.

    Raises:
        ExportError: If a layer has no kernel, the file is damaged, the int8 model is useless, or
            the C cannot be within `ram`, `instructions` or the budget.
        ValueError: If an argument is invalid, or `samples` does not fit the model.
        OSError: If a file cannot be read or written, or another kind of file has its name.

    >>> model = keras.Sequential([keras.Input((256,)), keras.layers.Dense(64)])
    >>> _ = keras_l0.prune(model, sparsity=0.95)
    >>> report = export_c(model, "model.c", samples=np.random.rand(100, 256))
    >>> report.flash_bytes < 256 * 64 / 4
    True
    """
    return write(source, path, samples, cpu, ram, tflite, tolerance, instructions, budget).report


def write(
    source: keras.Model | files.PathLike,
    path: files.PathLike,
    samples: Any,
    cpu: str | None,
    ram: int | None,
    tflite: files.PathLike | None,
    tolerance: float | None,
    instructions: int | None = None,
    budget: promise.Budget | None = None,
) -> Written:
    _check_source(source, samples, tolerance)
    _check_budget(budget)
    cpu = budget.cpu if budget and cpu is None else cpu
    check_arguments(cpu, ram, tolerance, instructions)
    beside = check_paths(source, Path(path), tflite)
    promise.require_flops(source, budget)
    held = promise.of(source, _FORM, budget)
    if isinstance(source, str | os.PathLike):
        model = c_sources.from_file(Path(source), samples)
    else:
        model = c_sources.from_keras(source, samples, tolerance, held.bytes)
    program, noise = model.network.program, c.made_up_inputs(model.network, _MADE_UP)
    inputs = (
        list(map(np.vstack, zip(model.examples, noise, strict=True))) if model.examples else noise
    )
    ram, instructions = (x and int(x) for x in (ram, instructions))
    usual = c.compile(model.network, Limits(None, ram, instructions, cpu), inputs)
    given = Limits(None, ram, instructions, cpu)
    fitted = _held(held, model.network, usual, given, inputs)
    notes = list(model.notes)
    if fitted is not usual:
        notes.append("Flash, RAM and time were traded to stay within the budget.")
    if budget is None and isinstance(source, keras.Model):
        notes += promise.if_for_another(source, _FORM)
    checks = c_outputs.verify(fitted, cpu, inputs)

    texts = c.files(fitted, Path(path).stem)
    written = {
        place: text.encode() for place, text in zip((Path(path), beside), texts, strict=True)
    }
    if tflite is not None:
        written[Path(tflite)] = ir.write(program)
    for warning in model.warnings:  # A filter may turn one into an error, so they come first.
        warnings.warn(warning, stacklevel=3)
    files.write_all(written)
    judged = model.agreement, model.layer_errors
    report = CReport.of(fitted, path, beside, checks.is_exact, *judged, [*notes, *checks.notes])
    return Written(report, fitted)


def _held(
    made: Limits,
    network: Network,
    usual: Compiled,
    given: Limits,
    inputs: list[np.ndarray],
) -> Compiled:
    """The plan to write under a budget.

    A limit that is `given` to the export takes the place of the budget's, and the others stay.
    Each is measured on its own core.
    """
    rest = replace(
        made,
        ram=None if given.ram else made.ram,
        instructions=None if given.instructions else made.instructions,
    )
    if rest == Limits(cpu=made.cpu):
        return usual
    is_same_core = given.cpu == made.cpu
    costs = (usual if is_same_core else c.measure(usual.plan, made.cpu, inputs)).costs
    if not rest.exceeded_by(costs):
        return usual
    instructions = (given.instructions if is_same_core else None) or rest.instructions
    both = replace(made, ram=given.ram or made.ram, instructions=instructions)
    with suppress(c.OverLimit):
        other = c.compile(network, both, inputs)
        other = other if is_same_core else c.measure(other.plan, given.cpu, inputs)
        if not given.exceeded_by(other.costs):
            return other
    excess = promise.excess(rest, bytes=costs.bytes, ram=costs.ram, instructions=costs.instructions)
    raise ExportError(f"{excess} {promise.WAY_OUT}")


def _check_budget(budget: Any) -> None:
    """One that names no form of file has plain limits, which serve for C too."""
    promise.check(budget)
    if budget and budget.form.target is not C and budget.form != Form.of("size", None, None, False):
        raise ValueError(f"This `budget` is for TFLite, with {budget.form}. Pass target='c'.")


def _check_source(source: Any, samples: Any, tolerance: Any) -> None:
    if isinstance(source, str | os.PathLike):
        if tolerance is not None:
            raise ValueError(
                "`tolerance` is for a Keras model. The C gives a .tflite file's outputs exactly."
            )
    elif not isinstance(source, keras.Model):
        raise ValueError(
            "`source` must be a Keras 3 model or the path of a .tflite file. "
            f"Received: a {type(source).__name__}."
        )
    elif samples is None:
        raise ValueError(
            "A Keras model needs `samples`: a few hundred real inputs to calibrate on."
        )


def check_arguments(cpu: Any, ram: Any, tolerance: Any, instructions: Any) -> None:
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be above 0. Received: tolerance={tolerance}.")
    for name, x in (("ram", ram), ("instructions", instructions)):
        is_number = isinstance(x, int | float | np.integer | np.floating) and not isinstance(
            x, bool
        )
        if x is not None and not (is_number and x > 0 and float(x).is_integer()):
            raise ValueError(f"`{name}` must be a whole number above 0. Received: {name}={x!r}.")
    if instructions is not None and cpu is None:
        raise ValueError("`instructions` needs a `cpu` to count them on, such as cortex-m4.")
    if cpu is not None:
        c.require_cpu(cpu)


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
