"""TFLite Micro's format for pruned tensors, as pure functions on arrays.

A tensor is two byte strings: one bit for each entry, set where it is not zero, and a header
followed by those entries. The operator `TFLM_DECODE` expands them on every call.
"""

import math

import numpy as np

DECODE = "TFLM_DECODE"
_PRUNING, _VERSION = 2, 1
HEADER = bytes([_PRUNING, _VERSION, 0, 0, _VERSION]).ljust(16, b"\0")

OPERATOR_BYTES = 144
"""What the operator, its two inputs and their alignment add to the file, roughly."""


Strings = tuple[np.ndarray, np.ndarray]


def bytes_for(array: np.ndarray, itemsize: int) -> int:
    """The bytes of both strings, at `itemsize` bytes a value."""
    return math.ceil(array.size / 8) + len(HEADER) + int(np.count_nonzero(array)) * itemsize


def least_bytes(array: np.ndarray, itemsize: int) -> int:
    """What `array` adds to a file at `itemsize` bytes an entry: encoded, or dense if smaller."""
    return min(bytes_for(array, itemsize) + OPERATOR_BYTES, array.size * itemsize)


def encode(array: np.ndarray) -> Strings:
    """The mask, most significant bit first, and the table of values."""
    present = array != 0
    return np.packbits(present.ravel()), np.frombuffer(HEADER + array[present].tobytes(), np.uint8)


def decode(encoded: Strings, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    mask, table = encoded
    if table[: len(HEADER)].tobytes() != HEADER:
        raise ValueError("The table does not start with the header of a pruned tensor.")
    places = np.arange(math.prod(shape))
    present = np.flatnonzero(mask[places // 8] >> (7 - places % 8) & 1)
    values = np.frombuffer(table[len(HEADER) :].tobytes(), dtype)
    if len(values) != len(present):
        raise ValueError(f"The mask marks {len(present)} entries, but the table has {len(values)}.")
    result = np.zeros(len(places), dtype)
    result[present] = values
    return result.reshape(shape)


def nbytes(encoded: Strings) -> int:
    return sum(string.nbytes for string in encoded)


def describe(encoded: Strings) -> str:
    return "bitmask"
