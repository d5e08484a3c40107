"""TFLite Micro's format for Huffman-coded int8 tensors, as pure functions on arrays.

A tensor is two byte strings: a code for each entry, and a header followed by tables. Each table is
indexed by the next few bits. Its 16-bit entries hold a value, or lead to another table.
"""

import heapq
import math

import numpy as np

from keras_l0.ir.codecs import bits
from keras_l0.ir.codecs.bitmask import Strings

_KIND, _VERSION = 1, 1
_HEADER_BYTES = 16
_LEAF, _COUNT_SHIFT, _VALUE_MASK = 0x8000, 11, 0x7FF
_WIDEST, _LONGEST = 8, 24
"""The most bits that index one table, and that a code has."""

Codes = dict[int, tuple[int, int]]
"""For each byte that occurs, its code and that one's length."""


def _lengths(counts: np.ndarray) -> np.ndarray:
    heap = [(int(count), [byte]) for byte, count in enumerate(counts) if count]
    lengths = np.zeros(256, np.int64)
    heapq.heapify(heap)
    while len(heap) > 1:
        (first, some), (second, others) = heapq.heappop(heap), heapq.heappop(heap)
        lengths[some + others] += 1
        heapq.heappush(heap, (first + second, some + others))
    return lengths if lengths.max() <= _LONGEST else _lengths((counts + 1) // 2)


def _codes(counts: np.ndarray) -> Codes:
    """Canonical, so that codes of one length are neighbours and fill their tables."""
    if np.count_nonzero(counts) < 2:  # A table has two entries at least.
        counts = counts + (np.arange(256) == counts.argmin())
    lengths, codes, start = _lengths(counts), {}, 0
    for byte in sorted(np.flatnonzero(lengths).tolist(), key=lambda byte: lengths[byte]):
        length = int(lengths[byte])
        codes[byte] = start >> (_LONGEST - length), length
        start += 1 << (_LONGEST - length)
    return codes


def _tables(codes: Codes) -> tuple[int, list[int]]:
    """The first table's index bits, and the fewest entries that all the tables can have."""
    leaves = {code: byte for byte, code in codes.items()}
    known: dict[tuple[int, int], tuple[int, list[int]]] = {}

    def with_width(prefix: int, depth: int, width: int) -> list[int]:
        entries = [0] * (1 << width)
        for index in range(1 << width):
            code = prefix << width | index
            for used in range(1, width + 1):
                if (byte := leaves.get((code >> (width - used), depth + used))) is not None:
                    entries[index] = _LEAF | used << _COUNT_SHIFT | byte
                    break
            else:
                next_width, below = best(code, depth + width)
                entries[index] = (next_width - 1) << _COUNT_SHIFT | len(entries) - index
                entries += below
        return entries

    def best(prefix: int, depth: int) -> tuple[int, list[int]]:
        if (prefix, depth) not in known:
            found = 1, with_width(prefix, depth, 1)
            for width in range(2, _WIDEST + 1):
                if 1 << width > len(found[1]):
                    break
                if len(entries := with_width(prefix, depth, width)) <= len(found[1]):
                    found = width, entries
            known[prefix, depth] = found
        return known[prefix, depth]

    return best(0, 0)


def _bytes(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.int8:
        raise ValueError(f"Only int8 is Huffman-coded. Received: {array.dtype}.")
    return array.reshape(-1).view(np.uint8)


def encode_together(arrays: list[np.ndarray]) -> list[Strings]:
    """With one table for them all, which a file then holds once."""
    codes = _codes(sum((np.bincount(_bytes(x), minlength=256) for x in arrays), np.zeros(256, int)))
    width, entries = _tables(codes)
    header = bytes([_KIND, _VERSION, 0, 0, _VERSION, (width - 1) << 4]).ljust(_HEADER_BYTES, b"\0")
    table = np.frombuffer(header + np.array(entries, "<u2").tobytes(), np.uint8)
    spelling = np.array([codes.get(byte, (0, 0)) for byte in range(256)]).T
    streams = (bits.pack(*spelling[:, _bytes(array)]) for array in arrays)
    # The last look-up reads past the last code, and the runtime reads whole words.
    return [(np.pad(x, (0, 1 + -(len(x) + 1) % 4)), table) for x in streams]


def encode(array: np.ndarray) -> Strings:
    """The codes, most significant bit first, and the tables."""
    return encode_together([array])[0]


def is_kind(table: np.ndarray) -> bool:
    """Whether this second string is of this format, with entries of 16 bits."""
    header = table.tobytes()[:_HEADER_BYTES]
    return len(header) == _HEADER_BYTES and header[0] == _KIND and not header[5] & 1


def decode(encoded: Strings, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    stream, table = (string.tobytes() for string in encoded)
    if not is_kind(encoded[1]) or dtype != np.int8:
        raise ValueError("The table does not start with the header of a Huffman-coded int8 tensor.")
    entries = np.frombuffer(table[_HEADER_BYTES:], "<u2").tolist()
    padded = np.frombuffer(stream + bytes(2), np.uint8).astype(np.int32)
    windows = (padded[:-2] << 16 | padded[1:-1] << 8 | padded[2:]).tolist()
    result, at, first = bytearray(math.prod(shape)), 0, (table[5] >> 4) + 1
    try:
        for index in range(len(result)):
            place, width = 0, first
            while True:
                place += windows[at >> 3] >> (24 - width - (at & 7)) & ((1 << width) - 1)
                if (entry := entries[place]) & _LEAF:
                    break
                at, place = at + width, place + (entry & _VALUE_MASK)
                width = (entry >> _COUNT_SHIFT) + 1
            result[index] = entry & 255
            at += entry >> _COUNT_SHIFT & 15
    except IndexError:
        raise ValueError("A code leads past the end of the stream, or of the tables.") from None
    return np.frombuffer(result, np.int8).reshape(shape)


def nbytes(encoded: Strings) -> int:
    return sum(string.nbytes for string in encoded)


def describe(encoded: Strings) -> str:
    return "Huffman"
