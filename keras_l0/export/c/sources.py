"""The two things that C is made from: a `.tflite` file, and a Keras model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0._utils import quiet
from keras_l0._utils.tables import printable
from keras_l0.export import api, pipeline
from keras_l0.export.c import checking, ends, examples, header, lowering
from keras_l0.export.c.ends import Core
from keras_l0.export.c.steps import Network
from keras_l0.export.errors import ExportError
from keras_l0.export.form import Form
from keras_l0.export.frontend import source
from keras_l0.export.targets.c import C, core_of
from keras_l0.export.verify.agreement import Agreement
from keras_l0.model import weights

_CHECKED = 32
"""How many of the samples the final C is compared on. TFLite Micro's reference kernels are slow."""
_KERAS_SUFFIXES = (".keras", ".h5", ".hdf5")


@dataclass(frozen=True)
class Model:
    """An int8 model that has been lowered, and what the user should know of it.

    Attributes:
        examples: Some of the samples in int8, if there are any.
    """

    core: Core
    network: Network
    examples: list[np.ndarray]
    notes: list[str]
    warnings: list[str]
    agreement: dict[str, Agreement] = field(default_factory=dict)
    layer_errors: dict[str, float] = field(default_factory=dict)


def _scaled_ends(network: Network) -> list[str]:
    """A warning, if some int8 end is not in the model's own units."""
    names = " and ".join(name for name, end in header.ends(network).items() if end.scaling)
    text = (
        f"The model scales its {names} in float32, so call the header's function on floats. The "
        "function on int8, and the `tflite` file, leave that scaling out."
    )
    return [text] if names else []


def from_file(path: Path, samples: Any) -> Model:
    name = printable(str(path))
    if path.suffix.lower() in _KERAS_SUFFIXES or path.is_dir():
        raise ValueError(
            f"'{name}' is not a .tflite file. For a Keras model, pass `keras_l0.load_model(path)`."
        )
    core = ends.core_of(checking.read(path.read_bytes(), name))
    network = lowering.lower(core)
    found = [] if samples is None else examples.from_samples(network, samples, _CHECKED)
    return Model(core, network, found, _scaled_ends(network), _scaled_ends(network))


def from_keras(model: keras.Model, samples: Any, tolerance: float | None) -> Model:
    if keras.backend.backend() != "tensorflow":
        raise ExportError(
            "`export_c` needs the TensorFlow back end for a Keras model. Save the model as .keras, "
            "and open it in a process with KERAS_BACKEND=tensorflow."
        )
    weights.require_built(model)
    weights.require_finite(model)
    given = api.inputs_for(model, samples, Form(C, "int8"))
    model, found, errors = source.exportable(model), [], list[ExportError]()
    # One int8 scale may be too coarse for raw inputs or outputs. They are then scaled as floats.
    for int8_io in (True, False):
        try:
            with quiet.logs_dropped("tensorflow", api.RETRACING):
                form = Form(C, "int8", False, int8_io)
                found.append(pipeline.compile_model(model, given, form, (), tolerance))
        except checking.Refused as error:
            errors.append(error)
            break
        except ExportError as error:
            errors.append(error)
        if found and not found[0].verdict.is_worse:
            break
    if not found:
        raise errors[0]
    compiled = found[-1] if found[-1].verdict.is_better_than(found[0].verdict) else found[0]
    core = core_of(compiled.built.program)
    network = lowering.lower(core)
    return Model(
        core,
        network,
        examples.stored(network, given.batches(_CHECKED)),
        [*_scaled_ends(network), *compiled.notes],
        [*_scaled_ends(network), *compiled.warnings],
        compiled.verdict.agreement,
        compiled.layer_errors,
    )
