"""Spells all the rows of a matrix in units: what one turn of a decoder's loop reads.

The zeros after a row's last weight get no unit.
"""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """Those of all rows, one row after another.

    Attributes:
        counts: How many each row has.
        cells: For each unit, the most bytes that it can have.
        kept: Which of those it does have. None if it has all.
        weights: For each unit, those that it holds.
    """

    counts: np.ndarray
    cells: np.ndarray
    kept: np.ndarray | None
    weights: np.ndarray


def dense(weights: np.ndarray) -> Units:
    counts, values = _up_to_the_last(weights, weights != 0)
    return Units(counts, values.view(np.uint8)[:, None], None, values[:, None])


def bitmask(weights: np.ndarray) -> Units:
    eights = np.pad(weights, ((0, 0), (0, -weights.shape[1] % 8))).reshape(len(weights), -1, 8)
    masks = np.packbits(eights != 0, axis=2, bitorder="little")
    cells = np.concatenate([masks, eights.view(np.uint8)], axis=2)
    counts, cells = _up_to_the_last(cells, masks[:, :, 0] != 0)
    return _without_zeros(counts, cells)


def gaps4(weights: np.ndarray) -> Units:
    counts, gaps, values = padded(*with_gaps(weights, 15, 15), multiple=2, filler=15)
    cells = np.column_stack([gaps[::2] | gaps[1::2] << 4, values.reshape(-1, 2)])
    return _without_zeros(counts // 2, cells)


def gaps8(weights: np.ndarray) -> Units:
    counts, gaps, values = with_gaps(weights, 256, 255)
    return Units(counts, np.column_stack([gaps, values]), None, values.view(np.int8)[:, None])


def no_gaps(weights: np.ndarray) -> Units:
    """As `gaps8`, but zeros are weights like any other. A gap of always 0 is coded in no bits."""
    found = dense(weights)
    return found._replace(cells=np.hstack([np.zeros_like(found.cells), found.cells]))


def with_gaps(
    weights: np.ndarray, span: int, filler: int, own: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many entries each row has, and the gap and the weight of each entry, as bytes.

    A long gap is broken up by entries of weight 0 and gap `filler`, each of which covers `span`.
    With `own=0`, a gap is the distance from the weight before, and not the zeros between them.
    """
    at = np.flatnonzero(weights)
    rows, columns = np.divmod(at, weights.shape[1])
    gaps = np.minimum(np.diff(at, prepend=-own) - own, columns)
    ends = np.cumsum(gaps // span + 1)
    count = ends[-1] if len(ends) else 0
    short, values = np.full(count, filler, np.uint8), np.zeros(count, np.uint8)
    short[ends - 1], values[ends - 1] = gaps % span, weights.reshape(-1)[at].view(np.uint8)
    return np.bincount(rows, gaps // span + 1, len(weights)).astype(np.int64), short, values


def padded(
    counts: np.ndarray, gaps: np.ndarray, values: np.ndarray, multiple: int, filler: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fills each row's entries up to a multiple."""
    extra = -counts % multiple
    places = np.repeat(np.cumsum(counts), extra)
    return counts + extra, np.insert(gaps, places, filler), np.insert(values, places, 0)


def _up_to_the_last(cells: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = is_used.shape[1]
    counts = (length - is_used[:, ::-1].argmax(axis=1)) * is_used.any(axis=1)
    return counts, cells[np.arange(length) < counts[:, None]]


def _without_zeros(counts: np.ndarray, cells: np.ndarray) -> Units:
    """Each unit is a byte, and then those of its weights that are not zero."""
    kept = cells != 0
    kept[:, 0] = True
    return Units(counts, cells, kept, cells[:, 1:].view(np.int8))
