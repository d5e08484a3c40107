"""A user's `.tflite` file as the source of C: lowers it, and reads samples with no Keras model."""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0 import c
from keras_l0._utils.tables import printable
from keras_l0.errors import ExportError
from keras_l0.ir import Program, Tensor, kernels
from keras_l0.model.samples import Samples
from keras_l0.tflite.passes import micro_operators

_KERAS_SUFFIXES = (".keras", ".h5", ".hdf5")


def lowered(path: Path) -> c.Network:
    name = printable(str(path))
    if path.suffix.lower() in _KERAS_SUFFIXES or path.is_dir():
        raise ValueError(
            f"'{name}' is not a .tflite file. For a Keras model, pass `keras_l0.load_model(path)`."
        )
    program = c.read(path.read_bytes(), name)
    try:
        return c.lower(program)
    except c.Refused as error:
        raise ExportError(f"{error.causes} {_way_out(program)}") from None


def _way_out(program: Program) -> str:
    """For a file that cannot be compiled."""
    pairs = (op.inputs[:2] for _, op in program.ops(*kernels.AFFINE) if len(op.inputs) > 1)
    # TFLite Micro has neither uint8 weights nor dynamic quantization.
    is_odd = any(y.dtype == np.uint8 or x.is_float != y.is_float for x, y in pairs)
    fits_micro = program.kinds() <= micro_operators.OPERATORS and not is_odd
    way_out = f"Run the file in {'TFLite Micro or ' * fits_micro}LiteRT."
    return f"{way_out} Or try its Keras model, which export quantizes and partly rewrites."


def stand_in(program: Program) -> keras.Model:
    """A Keras model with the same inputs, for whatever reads data for one."""
    inputs = [keras.Input(x.shape[1:], name=name) for name, x in _inputs(program).items()]
    return keras.Model(inputs, [keras.layers.Identity()(x) for x in inputs])


def _inputs(program: Program) -> dict[str, Tensor]:
    """By the file's names, where Keras takes those."""
    names = [tensor.name for tensor in program.main.inputs]
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        names = [f"input{index}" for index in range(len(names))]
    return dict(zip(names, program.main.inputs, strict=True))


def examples(network: c.Network, samples: Any, most: int) -> list[np.ndarray]:
    """As the C takes them. Integers of the inputs' own types are taken as they are stored."""
    sizes = [end.shape[0] if end.shape else 1 for end in network.inputs]
    arrays = Samples(stand_in(network.program), samples, most * max(sizes)).arrays()
    if not (count := len(arrays[0]) // max(sizes)):
        raise ValueError(
            f"`samples` needs at least {max(sizes)} examples, as the file's batch has."
        )
    rows = [x[: count * size].reshape(count, -1) for x, size in zip(arrays, sizes, strict=True)]
    given = samples if isinstance(samples, list | tuple) else [samples]
    types = [end.buffer.dtype for end in network.inputs]
    if [getattr(x, "dtype", None) for x in given[: len(rows)]] == types:
        rows = [
            x if network.dtype(end) == end.buffer.dtype else end.quantization.real(x)
            for x, end in zip(rows, network.inputs, strict=True)
        ]
        return [x.astype(network.dtype(end)) for x, end in zip(rows, network.inputs, strict=True)]
    return c.inputs_from(network, list(map(list, zip(*rows, strict=True))))
