"""A user's `.tflite` file as the source of C: lowered as it is, or quantized first."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_l0 import c
from keras_l0._utils.tables import printable
from keras_l0.agreement.judge import Judge
from keras_l0.errors import ExportError
from keras_l0.export import build, output_kinds
from keras_l0.export.frontend import float_file, inputs
from keras_l0.export.frontend.float_program import FloatProgram
from keras_l0.ir import Program, Tensor, kernels, streaming
from keras_l0.model.samples import Samples
from keras_l0.tflite import litert
from keras_l0.tflite.passes import micro_operators

_KERAS_SUFFIXES = (".keras", ".h5", ".hdf5")


def read(path: Path) -> Program:
    name = printable(str(path))
    if path.suffix.lower() in _KERAS_SUFFIXES or path.is_dir():
        raise ValueError(
            f"'{name}' is not a .tflite file. For a Keras model, pass `keras_l0.load_model(path)`."
        )
    return c.read(path.read_bytes(), name)


def lowered(program: Program) -> c.Network:
    """A file that is compiled as it is."""
    with _with_way_out(program):
        return c.lower(program)


def built(file: Program, samples: Any, options: build.BuildOptions) -> build.Build:
    """A file that is quantized first, and judged against its own outputs."""
    if samples is None:
        raise ExportError(
            "The file's layers work on float32 or uint8, so it needs `samples` (--data in the "
            "shell): a few hundred real inputs to quantize it on."
        )
    with _with_way_out(file):
        program = float_file.program_of(file)
        model = stand_in(program, is_typed=True)
        given = inputs.describe(model, _real(file, samples), is_static=True)
        given = replace(given, is_stream=streaming.keeps_state(file.main))
        expected = litert.run(file, given.batches())
        kinds = output_kinds.kinds_of(program.main, model)
        judge = Judge(expected, kinds, True, set(), options.tolerance)
        return build.of_program(FloatProgram(model, program, True), given, judge, options)


def _real(file: Program, samples: Any) -> Any:
    """An array of a file's own uint8 is taken as it is stored."""
    (first, *others), dtype = file.main.inputs, getattr(samples, "dtype", None)
    return litert.real(first, samples) if dtype == first.dtype and not others else samples


@contextmanager
def _with_way_out(program: Program) -> Iterator[None]:
    try:
        yield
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


def stand_in(program: Program, is_typed: bool = False) -> keras.Model:
    """A Keras model with the same inputs, for whatever reads data for one.

    Unless it `is_typed`, it takes floats, in batches of any size.
    """
    ends = [
        keras.Input(batch_shape=x.shape, dtype=x.dtype.name, name=name)
        if is_typed
        else keras.Input(x.shape[1:], name=name)
        for name, x in _inputs(program).items()
    ]
    return keras.Model(ends, [keras.layers.Identity()(x) for x in ends])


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
