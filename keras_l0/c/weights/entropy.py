"""Entropy-codes a layer's weights, as pure functions on arrays. `kernels/coded.c` reads them."""

from dataclasses import dataclass

import numpy as np

from keras_l0.ir.codecs import bits

_LONGEST_GAP, _LONGEST_VALUE = 15, 10
"""Bits in a code. One read of four bytes, at any bit of the first, has both."""
_CLASS_BITS = 16


@dataclass(frozen=True)
class Code:
    """A prefix code whose class `n` has the next `2 ** widths[n]` symbols.

    A symbol is `n` zeros, a one unless the class is the last, and its place in the class. For
    symbols in falling order of their counts that is about as short as Huffman's code, and a
    decoder needs only to count the zeros.
    """

    widths: np.ndarray

    @property
    def _firsts(self) -> np.ndarray:
        return np.cumsum(1 << self.widths) - (1 << self.widths)

    @property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """For each class, the length of its codes, and a symbol less its code."""
        numbers = np.arange(len(self.widths))
        has_one = numbers < numbers[-1]
        return numbers + has_one + self.widths, self._firsts - (has_one << self.widths)

    def table(self) -> np.ndarray:
        return np.column_stack(self._table).reshape(-1).astype(np.uint8)

    def spell(self, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their codes, and the lengths of those."""
        classes = np.searchsorted(self._firsts, symbols, "right") - 1
        lengths, offsets = self._table
        return symbols - offsets[classes], lengths[classes]


def best_code(counts: np.ndarray, longest: int) -> Code:
    """The one that takes the fewest bits with its table, for up to 256 symbols."""
    size, widths = len(counts), np.arange(9)[:, None]
    ends = np.minimum(np.arange(size) + (1 << widths), size)
    below = np.concatenate([[0], np.cumsum(counts)])
    members, is_last = below[ends] - below[:size], ends == size
    # From the last class to the first: the bits for all the symbols from each one on.
    rest, choices = np.append(np.full(size, np.inf), 0), []
    for number in range(longest, -1, -1):
        lengths = number + widths + ~is_last
        costs = np.where(lengths > longest, np.inf, members * lengths + _CLASS_BITS + rest[ends])
        choices.append(costs.argmin(axis=0))
        rest = np.append(costs.min(axis=0), 0)
    found, first = [], 0
    while first < size:
        found.append(int(choices.pop()[first]))
        first += 1 << found[-1]
    return Code(np.array(found))


def pack(
    heads: np.ndarray, spare: int, gaps: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tables and the stream, in bytes.

    Args:
        heads: For each part of a row: its count of weights, its bias, its flags and shift, and its
            multiplier. A part with no weights has only the first two.
        spare: How many of the lowest bits are 0 in every multiplier.
        gaps: The zeros before each weight, up to 255.
        weights: Those of all the parts, as uint8.
    """
    present = (heads[:, :1] > 0) | (np.arange(4) < 2)
    heads = heads >> np.array([0, 0, 0, spare])
    columns = [column[kept] for column, kept in zip(heads.T, present.T, strict=True)]
    least = np.array([x.min() if len(x) else 0 for x in columns])
    widths = np.array([int(np.ptp(x)).bit_length() if len(x) else 0 for x in columns])

    counts = np.bincount(weights, minlength=256)
    values = np.argsort(-counts, kind="stable")
    ranks, values = np.argsort(values), values[: max(np.count_nonzero(counts), 1)]
    gap_code = best_code(np.bincount(gaps, minlength=1), _LONGEST_GAP)
    value_code = best_code(counts[values], _LONGEST_VALUE)
    first, first_length = (x[gaps] for x in gap_code.spell(np.arange(256)))
    second, second_length = (x[weights] for x in value_code.spell(ranks))

    places = np.repeat(np.cumsum(heads[:, 0]) - heads[:, 0], 4)
    codes = np.insert(first << second_length | second, places, ((heads - least) * present).ravel())
    lengths = np.insert(first_length + second_length, places, (widths * present).ravel())
    fields = np.column_stack([least.astype(">u4").view(np.uint8).reshape(4, 4), widths])
    sizes = np.array([spare, len(gap_code.widths), len(value_code.widths)])
    tables = [fields.ravel(), sizes, gap_code.table(), value_code.table(), values]
    # The decoder reads four bytes at a time, even for a code of no bits at the very end.
    stream = np.pad(bits.pack(codes, lengths), (0, 3 + (lengths.sum() % 8 == 0)))
    return np.concatenate(tables).astype(np.uint8), stream
