"""How weights lie in flash. Each layout has its reader in `kernels/`, which describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_l0.c import coding, fixed_point

LANE_LIMIT = 32767
"""The largest sum of |weight| for which two pixels' sums stay apart in one 64-bit accumulator."""
LONGEST_LIST = 1024
_LONGEST_SPAN = 8 * 8191  # A part's count has 16 bits.
_UNUSUAL, _MORE = 0x40, 0x80


@dataclass(frozen=True)
class Rows:
    """A layer as a matrix with a row for each output, and what turns a row's sum into int8.

    Attributes:
        biases: These include the input's zero point, so that kernels read inputs as they are.
    """

    weights: np.ndarray
    biases: np.ndarray
    multipliers: np.ndarray
    shifts: np.ndarray
    zero_point: int

    def reach(self) -> np.ndarray:
        """How far each row's sum can be from its bias."""
        return np.asarray(128 * np.abs(self.weights.astype(np.int64)).sum(axis=1))

    def results(self, sums: np.ndarray) -> np.ndarray:
        scaled = fixed_point.rescale(sums, self.multipliers, self.shifts)
        return fixed_point.saturate(scaled + self.zero_point)

    def starts(self) -> np.ndarray:
        """Each row's bias, or its very output if it has no weights."""
        return np.where(self.weights.any(axis=1), self.biases, self.results(self.biases))

    def without_idle_weights(self) -> "Rows":
        """Empties the rows whose output is the same for every input."""
        reach = self.reach()
        ordered = np.abs(self.biases) + reach < 2.0 ** (31 + np.minimum(self.shifts, 0)) - 256
        idle = ordered & (self.results(self.biases - reach) == self.results(self.biases + reach))
        weights = np.where(idle[:, None], np.int8(0), self.weights)
        return Rows(weights, self.biases, self.multipliers, self.shifts, self.zero_point)


# An encoder takes a run of weights, and gives its bytes, its units, and how many weights the
# decoder moves on by. That may be fewer than the run has, or a few more.
Coded = tuple[np.ndarray, int, int]


def _dense(run: np.ndarray) -> Coded:
    return run.view(np.uint8), len(run), len(run)


def _bitmask(run: np.ndarray) -> Coded:
    eights = np.pad(run, (0, -len(run) % 8)).reshape(-1, 8).view(np.uint8)
    cells = np.hstack([np.packbits(eights != 0, axis=1, bitorder="little"), eights])
    kept = np.hstack([np.ones((len(eights), 1), bool), eights != 0])
    return cells[kept], len(eights), eights.size


def _with_fillers(
    gaps: np.ndarray, values: np.ndarray, span: int, filler: int
) -> tuple[np.ndarray, np.ndarray]:
    """Breaks long gaps up with entries of weight 0, each of which covers `span`."""
    places = np.cumsum(gaps // span + 1) - 1
    count = places[-1] + 1 if len(places) else 0
    short, weights = np.full(count, filler, np.uint8), np.zeros(count, np.uint8)
    short[places], weights[places] = gaps % span, values.view(np.uint8)
    return short, weights


def _gaps4(run: np.ndarray) -> Coded:
    at = np.flatnonzero(run)
    gaps, weights = _with_fillers(np.diff(at, prepend=-1) - 1, run[at], 15, 15)
    odd = len(gaps) % 2
    gaps, weights = np.pad(gaps, (0, odd), constant_values=15), np.pad(weights, (0, odd))
    cells = np.column_stack([gaps[::2] | gaps[1::2] << 4, weights.reshape(-1, 2)])
    kept = np.column_stack([np.ones(len(cells), bool), cells[:, 1:] != 0])
    return cells[kept], len(cells), int(at[-1]) + 1 + 15 * odd


def _gaps8(run: np.ndarray) -> Coded:
    at = np.flatnonzero(run)
    gaps, weights = _with_fillers(np.diff(at, prepend=-1) - 1, run[at], 256, 255)
    return np.column_stack([gaps, weights]).reshape(-1), len(gaps), int(at[-1]) + 1


def _no_gaps(run: np.ndarray) -> Coded:
    """Zeros are weights like any other. A gap that is always 0 is coded in no bits."""
    return np.column_stack([np.zeros_like(run), run]).reshape(-1).view("u1"), len(run), len(run)


@dataclass(frozen=True)
class Layout:
    """A way to store a convolution's weights, and its decoder's instructions on a Cortex-M4.

    Attributes:
        name: That of its decoder.
        skips: Whether zeros are left out of the list that it is decoded to.
        is_coded: Whether the encoder's gaps and weights are then entropy-coded.
        least_density: With a smaller share of non-zero weights, it is not worth trying.
    """

    name: str
    words: str
    encode: Callable[[np.ndarray], Coded]
    per_part: float
    per_unit: float
    per_entry: float
    skips: bool = True
    is_coded: bool = False
    least_density: float = 0


LAYOUTS = (
    Layout("dense", "dense", _dense, 100, 0, 5.2, skips=False),
    Layout("bitmask", "bitmask", _bitmask, 100, 6.4, 12),
    Layout("gaps4", "4-bit gaps", _gaps4, 100, 12, 7),
    Layout("gaps8", "8-bit gaps", _gaps8, 100, 9, 4),
    Layout("coded", "coded gaps", _gaps8, 210, 37, 7.5, is_coded=True),
    Layout("coded", "coded", _no_gaps, 210, 37, 7.5, is_coded=True, least_density=0.4),
)


def suited(rows: Rows) -> list[Layout]:
    """The layouts that may be the best for these. The dense one is always there, and works."""
    density = np.count_nonzero(rows.weights) / max(rows.weights[rows.weights.any(axis=1)].size, 1)
    return [layout for layout in LAYOUTS if density >= layout.least_density]


@dataclass(frozen=True)
class Stream:
    """A layer's weights in one layout.

    Attributes:
        tables: What its decoder needs beside the data.
        units: How many turns the decoder's loop takes.
        entries: How many weights get multiplied.
        longest: The most of those in one part.
        parts: How many parts all the rows have.
        unusual: How many rows miss the quick ending.
    """

    layout: Layout
    tables: np.ndarray
    data: np.ndarray
    units: int
    entries: int
    longest: int
    parts: int
    unusual: int = 0

    @property
    def nbytes(self) -> int:
        return self.tables.nbytes + self.data.nbytes

    @property
    def decoding(self) -> float:
        """The instructions that it takes to decode all of it once."""
        x = self.layout
        return x.per_part * self.parts + x.per_unit * self.units + x.per_entry * self.entries


class _Part(NamedTuple):
    """Some of a row's weights. A row with none has one part, of no units."""

    row: int
    head: int = 0
    data: np.ndarray = np.zeros(0, np.uint8)
    units: int = 0
    entries: int = 0


def _parts(row: np.ndarray, layout: Layout) -> list[tuple[np.ndarray, int, int]] | None:
    """The bytes, units and entries of each part. None if one would have no entry."""
    parts, start = [], 0
    while (rest := row[start:]).any():
        listed = (rest != 0) | (not layout.skips)
        fits = np.cumsum(np.abs(rest.astype(np.int64))) <= LANE_LIMIT
        length = min(int((fits & (np.cumsum(listed) <= LONGEST_LIST)).sum()), _LONGEST_SPAN)
        length = length if length == len(rest) else length // 8 * 8
        while listed[:length].any():
            data, units, covered = layout.encode(rest[:length])
            if not rest[length:covered].any():
                break
            length = int(np.flatnonzero(rest[:length])[-1])  # Its padding would skip a weight.
        else:
            return None
        parts.append((data, units, int(listed[:length].sum())))
        start += covered
    return parts


def _in_bytes(rows: Rows, parts: list[_Part]) -> tuple[np.ndarray, np.ndarray]:
    heads = (np.array([x.head, x.units & 255, x.units >> 8], np.uint8) for x in parts)
    pieces = (
        [head, x.data] if x.units else [head[:1]] for head, x in zip(heads, parts, strict=True)
    )
    scales = np.column_stack([rows.starts(), rows.multipliers]).reshape(-1).astype(np.uint32)
    return scales, np.concatenate([piece for pair in pieces for piece in pair])


def _in_codes(rows: Rows, parts: list[_Part]) -> tuple[np.ndarray, np.ndarray]:
    at, heads, units = np.array([(x.row, x.head, x.units) for x in parts]).T
    multipliers, used = np.zeros(len(parts), np.int64), at[units > 0]
    multipliers[units > 0], spare = fixed_point.shortened(
        rows.multipliers[used], rows.shifts[used], rows.zero_point
    )
    gaps, weights = np.concatenate([x.data for x in parts]).reshape(-1, 2).T
    fields = np.column_stack([units, rows.starts()[at], heads, multipliers])
    return coding.pack(fields, spare, gaps, weights)


def _packed(rows: Rows, layout: Layout, parts: list[_Part], unusual: int = 0) -> Stream:
    tables, data = (_in_codes if layout.is_coded else _in_bytes)(rows, parts)
    units, counts = sum(x.units for x in parts), [x.entries for x in parts if x.units]
    longest = max(counts, default=0)
    return Stream(layout, tables, data, units, sum(counts), longest, len(counts), unusual)


def stream(rows: Rows, layout: Layout) -> Stream | None:
    """A convolution's. None if a row has more zeros on end than the layout can skip."""
    quick = (rows.shifts >= 1) & (rows.shifts <= 22) & (np.abs(rows.biases) + rows.reach() < 2**28)
    parts, unusual = [], 0
    for index, row in enumerate(rows.weights):
        if (found := _parts(row, layout)) is None:
            return None
        is_odd = len(found) > 1 or (bool(found) and not quick[index])
        head = int(rows.shifts[index]) + 32 + _UNUSUAL * is_odd
        parts += [_Part(index, head + _MORE, *part) for part in found[:-1]]
        parts.append(_Part(index, head, *found[-1]) if found else _Part(index))
        unusual += is_odd
    return _packed(rows, layout, parts, unusual)


def dense_stream(rows: Rows, layout: Layout) -> Stream:
    """What `l0_dense_coded` reads: one part for each row, with its shift as its head."""
    parts = [
        _Part(index, int(shift), *layout.encode(row)[:2]) if row.any() else _Part(index)
        for index, (row, shift) in enumerate(zip(rows.weights, rows.shifts, strict=True))
    ]
    return _packed(rows, layout, parts)


def _words(values: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(values, (0, -len(values) % multiple)).view("<u4").astype(np.uint32)


def dense_words(rows: Rows) -> np.ndarray:
    """What `l0_dense` reads."""
    heads = np.column_stack([rows.biases, rows.multipliers, rows.shifts]).astype(np.uint32)
    return np.hstack([heads, [_words(row, 8) for row in rows.weights]]).reshape(-1)


def sparse_words(rows: Rows) -> np.ndarray:
    """What `l0_sparse` reads. Every row has a pair of words, even if it has no weight."""
    pieces = []
    for row, bias, multiplier, shift in zip(
        rows.weights, rows.biases, rows.multipliers, rows.shifts, strict=True
    ):
        at = np.flatnonzero(row) if row.any() else np.zeros(1, np.int64)
        steps, weights = _with_fillers(np.diff(at, prepend=0), row[at], 255, 255)
        pairs = np.column_stack([_words(steps, 4), _words(weights, 4)])
        head = np.array([bias, multiplier, len(pairs) << 8 | int(shift) & 255], np.int64)
        pieces += [head.astype(np.uint32), pairs.reshape(-1)]
    return np.concatenate(pieces)
