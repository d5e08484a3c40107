"""The int8 inputs that the C is run on: for each input a matrix, with a row for each example."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_l0.export.c import fixed_point
from keras_l0.export.c.steps import End, Network
from keras_l0.model.samples import Batch, Samples

_ARITHMETIC = {"+": np.add, "*": np.multiply, "/": np.divide, ">": np.maximum, "<": np.minimum}


def made_up(network: Network, count: int) -> list[np.ndarray]:
    """Noise over the whole range, and then over ever less of it, around the zero point."""
    random, found = np.random.default_rng(0), []
    shares = 0.5 ** (np.arange(count) % 4)[:, None]
    for end in network.inputs:
        zero = end.quantization.zero_point
        noise = random.integers(-128, 128, (count, end.buffer.size))
        found.append((zero + (noise - zero) * shares).astype(np.int8))
    return found


def scaled(end: End, values: np.ndarray) -> np.ndarray:
    """Rows of float32 values after the arithmetic that the function on floats does at this end."""
    for symbol, constants in end.scaling or ():
        values = _ARITHMETIC[symbol](values, np.resize(constants, end.buffer.size))
    return values


def stored(network: Network, batches: Sequence[Batch]) -> list[np.ndarray]:
    """Batches of real numbers, as the function on floats rounds them."""
    found = []
    for end, arrays in zip(network.inputs, zip(*batches, strict=True), strict=True):
        real = scaled(end, np.stack(arrays).astype(np.float32).reshape(len(arrays), -1))
        steps = fixed_point.nearest(real / end.quantization.scales[0])
        found.append(fixed_point.saturate(steps + end.quantization.zero_point).astype(np.int8))
    return found


def stand_in(network: Network) -> keras.Model:
    """A Keras model with the same inputs, for whatever reads data for one."""
    inputs = [keras.Input(end.shape[1:], name=name) for name, end in _inputs(network).items()]
    return keras.Model(inputs, [keras.layers.Identity()(x) for x in inputs])


def _inputs(network: Network) -> dict[str, End]:
    """By the file's names, where Keras takes those."""
    names = [end.name for end in network.inputs]
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        names = [f"input{index}" for index in range(len(names))]
    return dict(zip(names, network.inputs, strict=True))


def from_samples(network: Network, samples: Any, most: int) -> list[np.ndarray]:
    """For a file, with no Keras model. Arrays of int8 are taken to be quantized already."""
    sizes = [end.shape[0] if end.shape else 1 for end in network.inputs]
    arrays = Samples(stand_in(network), samples, most * max(sizes)).arrays()
    if not (count := len(arrays[0]) // max(sizes)):
        raise ValueError(
            f"`samples` needs at least {max(sizes)} examples, as the file's batch has."
        )
    rows = [x[: count * size].reshape(count, -1) for x, size in zip(arrays, sizes, strict=True)]
    given = samples if isinstance(samples, list | tuple) else [samples]
    if all(getattr(x, "dtype", None) == np.int8 for x in given[: len(rows)]):
        return [x.astype(np.int8) for x in rows]
    return stored(network, list(map(list, zip(*rows, strict=True))))
