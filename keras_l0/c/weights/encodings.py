"""How weights lie in flash. Each encoding has its reader in `kernels/`, which describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_l0.c.weights import entropy, units
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.weights.units import Units
from keras_l0.c.work import Work

LANE_LIMIT = 32767
"""The largest sum of |weight| for which two pixels' sums stay apart in one 64-bit accumulator."""
_MOST_ENTRIES = 1024
_MOST_UNITS = 2**16 - 1  # A part's count has 16 bits.
_UNUSUAL, _MORE = 0x40, 0x80


@dataclass(frozen=True)
class Encoding:
    """A way to store a convolution's weights.

    Attributes:
        name: That of its decoder.
        skips: Whether zeros are left out of the list that it is decoded to.
        is_coded: Whether its gaps and weights are then entropy-coded.
        densities: The shares of non-zero weights at which it may be the best.
    """

    name: str
    words: str
    spell: Callable[[np.ndarray], Units]
    skips: bool = True
    is_coded: bool = False
    densities: tuple[float, float] = (0, 1)


ENCODINGS = (
    Encoding("dense", "dense", units.dense, skips=False),
    Encoding("bitmask", "bitmask", units.bitmask, densities=(0, 0.97)),
    Encoding("gaps4", "4-bit gaps", units.gaps4, densities=(0, 0.95)),
    Encoding("gaps8", "8-bit gaps", units.gaps8, densities=(0, 0.95)),
    Encoding("coded", "coded gaps", units.gaps8, is_coded=True, densities=(0, 0.95)),
    Encoding("coded", "coded", units.no_gaps, is_coded=True, densities=(0.4, 1)),
)


def suited(matrix: Matrix) -> list[Encoding]:
    """The encodings that may be the best for it. The dense one is always there, and works."""
    size = np.count_nonzero(matrix.counts) * matrix.weights.shape[1]
    density = matrix.counts.sum() / max(size, 1)
    return [x for x in ENCODINGS if x.densities[0] <= density <= x.densities[1]]


@dataclass(frozen=True, eq=False)
class EncodedWeights:
    """A layer's weights in one encoding.

    Attributes:
        tables: What its decoder needs beside the data.
        units: How many turns the decoder's loop takes.
        entries: How many weights get multiplied.
        longest: The most of those in one part.
        mass: The sum of their sizes, by which plain C cuts them into runs.
        parts: How many parts all the rows have.
        unusual: How many rows miss the quick ending.
    """

    encoding: Encoding
    tables: np.ndarray
    data: np.ndarray
    units: int
    entries: int
    longest: int
    mass: int
    parts: int
    unusual: int = 0

    @property
    def nbytes(self) -> int:
        return self.tables.nbytes + self.data.nbytes

    @property
    def decoding(self) -> Work:
        """What it takes to decode all of it once."""
        counts = {"part": self.parts, "unit": self.units, "entry": self.entries}
        return {f"{self.encoding.name}_{what}": count for what, count in counts.items()}


class _Parts(NamedTuple):
    """The parts that rows are cut into. A row with no weights has one, of no units."""

    rows: np.ndarray
    units: np.ndarray
    entries: np.ndarray


def for_convolution(matrix: Matrix, encoding: Encoding) -> EncodedWeights | None:
    """None if a row has more zeros on end than the encoding can skip."""
    spelled = encoding.spell(matrix.weights)
    if (parts := _parts(matrix, spelled, encoding.skips)) is None:
        return None
    is_unusual = (np.bincount(parts.rows) > 1) | ((matrix.counts > 0) & ~matrix.is_quick)
    has_more = np.diff(parts.rows, append=-1) == 0
    heads = (matrix.shifts + 32 + _UNUSUAL * is_unusual)[parts.rows] + _MORE * has_more
    return _packed(matrix, encoding, spelled, parts, heads, int(is_unusual.sum()))


def for_dense_layer(matrix: Matrix, encoding: Encoding) -> EncodedWeights:
    """What `l0_dense_coded_s8` reads: one part for each row, with its shift as its head."""
    spelled = encoding.spell(matrix.weights)
    parts = _Parts(np.arange(len(matrix.weights)), spelled.counts, matrix.counts)
    return _packed(matrix, encoding, spelled, parts, matrix.shifts)


def dense_words(matrix: Matrix) -> np.ndarray:
    """What `l0_dense_s8` reads."""
    heads = np.column_stack([matrix.biases, matrix.multipliers, matrix.shifts]).astype(np.uint32)
    weights = np.pad(matrix.weights, ((0, 0), (0, -matrix.weights.shape[1] % 8)))
    return np.hstack([heads, weights.view("<u4")]).reshape(-1)


def sparse_words(matrix: Matrix) -> np.ndarray:
    """What `l0_dense_sparse_s8` reads. Every row has a pair of words, even with no weight."""
    counts, hops, values = units.with_gaps(matrix.weights, 255, 255, own=0)
    empty = np.cumsum(counts)[counts == 0]
    entries = np.maximum(counts, 1), np.insert(hops, empty, 0), np.insert(values, empty, 0)
    counts, hops, values = units.padded(*entries, multiple=4, filler=0)
    pairs, words = counts // 4, np.column_stack([hops.view("<u4"), values.view("<u4")]).reshape(-1)
    heads = np.column_stack([matrix.biases, matrix.multipliers, pairs << 8 | matrix.shifts & 255])
    places = np.repeat(2 * (np.cumsum(pairs) - pairs), 3)
    return np.insert(words.astype(np.uint32), places, heads.astype(np.uint32).reshape(-1))


def _parts(matrix: Matrix, spelled: Units, skips: bool) -> _Parts | None:
    """Cuts the rows whose sums or lists would overflow. None if a part would have no entry."""
    counts, firsts = spelled.counts, np.cumsum(spelled.counts) - spelled.counts
    entries = matrix.counts if skips else counts
    is_long = (matrix.masses > LANE_LIMIT) | (entries > _MOST_ENTRIES) | (counts > _MOST_UNITS)
    found = [np.column_stack([np.arange(len(counts)), counts, entries])[~is_long]]
    for row in np.flatnonzero(is_long):
        weights = spelled.weights[firsts[row] : firsts[row] + counts[row]].astype(np.int64)
        masses, listed = (
            np.concatenate([[0], np.cumsum(x.sum(axis=1))])
            for x in (np.abs(weights), (weights != 0) | (not skips))
        )
        start = 0
        while start < len(weights):
            light = np.searchsorted(masses, masses[start] + LANE_LIMIT, "right") - 1
            short = np.searchsorted(listed, listed[start] + _MOST_ENTRIES, "right") - 1
            end = min(int(light), int(short), start + _MOST_UNITS)
            if listed[end] == listed[start]:
                return None
            found.append(np.array([[row, end - start, listed[end] - listed[start]]]))
            start = end
    table = np.vstack(found)
    return _Parts(*table[np.argsort(table[:, 0], kind="stable")].T)


def _packed(
    matrix: Matrix,
    encoding: Encoding,
    spelled: Units,
    parts: _Parts,
    heads: np.ndarray,
    unusual: int = 0,
) -> EncodedWeights:
    pack = _in_codes if encoding.is_coded else _in_bytes
    tables, data = pack(matrix, spelled, parts, heads * (parts.units > 0))
    sizes = parts.units.sum(), parts.entries.sum(), parts.entries.max(), (parts.units > 0).sum()
    count, entries, longest, used = map(int, sizes)
    mass = int(matrix.masses.sum())
    return EncodedWeights(encoding, tables, data, count, entries, longest, mass, used, unusual)


def _in_bytes(
    matrix: Matrix, spelled: Units, parts: _Parts, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    places = np.repeat(np.cumsum(parts.units) - parts.units, 3) * spelled.cells.shape[1]
    cells = np.column_stack([heads, parts.units & 255, parts.units >> 8]).astype(np.uint8)
    has = ((parts.units[:, None] > 0) | (np.arange(3) == 0)).reshape(-1)
    data = np.insert(spelled.cells.reshape(-1), places[has], cells.reshape(-1)[has])
    if spelled.kept is not None:
        data = data[np.insert(spelled.kept.reshape(-1), places[has], True)]
    return np.column_stack([matrix.starts, matrix.multipliers]).reshape(-1).astype(np.uint32), data


def _in_codes(
    matrix: Matrix, spelled: Units, parts: _Parts, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    multipliers, spare = matrix.short_multipliers
    fields = [parts.units, matrix.starts[parts.rows], heads, multipliers[parts.rows]]
    return entropy.pack(np.column_stack(fields), spare, *spelled.cells.T)
