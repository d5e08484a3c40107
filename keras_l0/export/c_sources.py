"""The two things that C is made from: a `.tflite` file, and a Keras model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0._utils import quiet
from keras_l0._utils.tables import printable
from keras_l0.agreement.outputs import Agreement
from keras_l0.c import lowering, reading, refusals
from keras_l0.c.measuring import end_values
from keras_l0.c.rules import weighted
from keras_l0.c.steps import Network
from keras_l0.errors import ExportError
from keras_l0.export import export_tflite, file_samples, pipeline
from keras_l0.export.form import Form
from keras_l0.export.frontend import source
from keras_l0.export.targets import micro
from keras_l0.export.targets.c import C
from keras_l0.ir import Program
from keras_l0.model import weights

_CHECKED = 32
"""How many of the samples the final C is compared on. TFLite Micro's reference kernels are slow."""
_KERAS_SUFFIXES = (".keras", ".h5", ".hdf5")


@dataclass(frozen=True)
class Model:
    """An int8 model that has been lowered, and what the user should know of it.

    Attributes:
        examples: Some of the samples as the C takes them, if there are any.
    """

    network: Network
    examples: list[np.ndarray]
    notes: list[str]
    warnings: list[str]
    agreement: dict[str, Agreement] = field(default_factory=dict)
    layer_errors: dict[str, float] = field(default_factory=dict)


def _way_out(program: Program) -> str:
    """For a file that cannot be compiled."""
    pairs = (op.inputs[:2] for _, op in program.ops(*weighted.RULES) if len(op.inputs) > 1)
    # TFLite Micro has neither uint8 weights nor dynamic quantization.
    is_odd = any(y.dtype == np.uint8 or x.is_float != y.is_float for x, y in pairs)
    fits_micro = program.kinds() <= micro.OPERATORS and not is_odd
    way_out = f"Run the file in {'TFLite Micro or ' * fits_micro}LiteRT."
    if "VAR_HANDLE" in program.kinds():  # A Keras model with a state is refused too.
        return way_out
    return f"{way_out} Or try its Keras model, which export quantizes and partly rewrites."


def from_file(path: Path, samples: Any) -> Model:
    name = printable(str(path))
    if path.suffix.lower() in _KERAS_SUFFIXES or path.is_dir():
        raise ValueError(
            f"'{name}' is not a .tflite file. For a Keras model, pass `keras_l0.load_model(path)`."
        )
    program = reading.read(path.read_bytes(), name)
    try:
        network = lowering.lower(program)
    except refusals.Refused as error:
        raise ExportError(f"{error.causes} {_way_out(program)}") from None
    found = [] if samples is None else file_samples.read(network, samples, _CHECKED)
    return Model(network, found, network.notes, [])


def from_keras(
    model: keras.Model, samples: Any, tolerance: float | None, limit: int | None = None
) -> Model:
    if keras.backend.backend() != "tensorflow":
        raise ExportError(
            "`export_c` needs the TensorFlow back end for a Keras model. Save the model as .keras, "
            "and open it in a process with KERAS_BACKEND=tensorflow."
        )
    weights.require_built(model)
    weights.require_finite(model)
    given = export_tflite.inputs_for(model, samples, Form(C, "int8"))
    model, found, errors = source.exportable(model), [], list[ExportError]()
    # One int8 scale may be too coarse for raw inputs or outputs. They are then scaled as floats.
    for int8_io in (True, False):
        try:
            with quiet.logs_dropped("tensorflow", export_tflite.RETRACING):
                form = Form(C, "int8", False, int8_io)
                found.append(pipeline.compile_model(model, given, form, (), tolerance, limit))
        except refusals.Refused as error:
            errors.append(error)
            break
        except ExportError as error:
            errors.append(error)
        if found and not found[0].verdict.is_worse:
            break
    if not found:
        raise errors[0]
    compiled = found[-1] if found[-1].verdict.is_better_than(found[0].verdict) else found[0]
    network = lowering.lower(compiled.built.program, real_ends=True)
    return Model(
        network,
        end_values.from_batches(network, given.batches(_CHECKED)),
        [*network.notes, *compiled.notes],
        compiled.warnings,
        compiled.verdict.agreement,
        compiled.layer_errors,
    )
