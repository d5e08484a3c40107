"""What the C is run on and gives: for each end a matrix, with a row for each example.

Its type is the one that `Network.dtype` names.
"""

from collections.abc import Sequence

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.c import fixed_point
from keras_l0.c.network import End, Network

_INVERSES = {"+": np.subtract, "*": np.divide, "/": np.multiply}


def row_bytes(network: Network) -> list[int]:
    """The bytes of each input and then of each output, for one example."""
    return [x.buffer.size * network.dtype(x).itemsize for x in network.inputs + network.outputs]


def joined(inputs: Sequence[np.ndarray]) -> np.ndarray:
    """For each example, the bytes of one input after another."""
    return np.hstack([np.ascontiguousarray(rows).view(np.int8) for rows in inputs])


def outputs_in(network: Network, rows: np.ndarray) -> list[np.ndarray]:
    """From rows that have the bytes of one output after another."""
    parts = np.split(rows, np.cumsum(row_bytes(network)[len(network.inputs) : -1], dtype=int), 1)
    return [x.copy().view(network.dtype(y)) for x, y in zip(parts, network.outputs, strict=True)]


def real_outputs(network: Network, outputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The numbers that they stand for."""
    pairs = zip(network.outputs, outputs, strict=True)
    return [end.quantization.real(rows) if rows.dtype.kind != "f" else rows for end, rows in pairs]


def _giving(network: Network, end: End, stored: np.ndarray) -> np.ndarray:
    """An input that becomes these stored values, as far as its scaling can be undone."""
    if network.dtype(end).kind != "f":
        return stored
    values = end.quantization.real(stored)
    with np.errstate(all="ignore"):
        for symbol, constants in reversed(end.scaling or ()):
            if symbol in _INVERSES:
                values = _INVERSES[symbol](values, np.resize(constants, end.buffer.size))
    return np.where(np.isfinite(values), values, 0).astype(np.float32)


def made_up(network: Network, count: int) -> list[np.ndarray]:
    """Noise over the whole range, and then over ever less of it, around the zero point."""
    random, found = np.random.default_rng(0), []
    shares = 0.5 ** (np.arange(count) % 4)[:, None]
    for end in network.inputs:
        shape = count, end.buffer.size
        if end.buffer.dtype.itemsize == 4:  # These have no known range, and may be a table's ids.
            small = (2 * random.random(shape) * shares).astype(end.buffer.dtype)
            found.append(small.astype(network.dtype(end)))
            continue
        zero, limits = end.quantization.zero_point, np.iinfo(end.buffer.dtype)
        noise = random.integers(limits.min, limits.max + 1, shape)
        found.append(_giving(network, end, (zero + (noise - zero) * shares).astype(limits.dtype)))
    return found


def from_batches(network: Network, batches: Sequence[Batch]) -> list[np.ndarray]:
    """From real numbers. Those that are not scaled get rounded as the function on floats does."""
    return [
        np.concatenate([_row(network, end, array) for array in arrays])
        for end, arrays in zip(network.inputs, zip(*batches, strict=True), strict=True)
    ]


def _row(network: Network, end: End, array: np.ndarray) -> np.ndarray:
    """One at a time, as rounding takes several copies in wide types."""
    row = array.astype(np.float32).reshape(1, -1)
    if end.needs_floats:
        return row
    levels = fixed_point.nearest(row / end.quantization.scales[0])
    limits = np.iinfo(end.buffer.dtype)
    stored = np.clip(levels + end.quantization.zero_point, limits.min, limits.max)
    return _giving(network, end, stored.astype(limits.dtype))
