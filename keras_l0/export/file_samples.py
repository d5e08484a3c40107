"""Reads the user's samples for a `.tflite` file, which has no Keras model to read them for."""

from typing import Any

import keras
import numpy as np

from keras_l0 import c
from keras_l0.ir import Program, Tensor
from keras_l0.model.samples import Samples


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


def read(network: c.Network, samples: Any, most: int) -> list[np.ndarray]:
    """As the C takes them. Arrays of int8 are taken to be quantized already."""
    sizes = [end.shape[0] if end.shape else 1 for end in network.inputs]
    arrays = Samples(stand_in(network.program), samples, most * max(sizes)).arrays()
    if not (count := len(arrays[0]) // max(sizes)):
        raise ValueError(
            f"`samples` needs at least {max(sizes)} examples, as the file's batch has."
        )
    rows = [x[: count * size].reshape(count, -1) for x, size in zip(arrays, sizes, strict=True)]
    given = samples if isinstance(samples, list | tuple) else [samples]
    is_int8 = all(getattr(x, "dtype", None) == np.int8 for x in given[: len(rows)])
    if is_int8 and not network.is_scaled:
        return [x.astype(np.int8) for x in rows]
    return c.inputs_from(network, list(map(list, zip(*rows, strict=True))))
