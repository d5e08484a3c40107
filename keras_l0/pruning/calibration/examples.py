"""Reads the samples once, checks them, and holds some out from the fit."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0._utils.spool import Spool, Stored
from keras_l0.model.samples import Samples

FEWEST = 8
"""One example in this many is held out, so fewer than this are refused."""


@dataclass
class Examples:
    """Batches that are the same on every pass, whatever their source does."""

    batches: list[list[Stored]] = field(default_factory=list)
    count: int = 0

    def pieces(self, size: int, count: int | None = None) -> list[Callable[[], Batch]]:
        """Every example, or about `count` from all over, in batches of at most `size`."""

        def piece(batch: list[Stored], start: int) -> Batch:
            return [array()[start : start + size] for array in batch]

        sizes = [len(batch[0]()) for batch in self.batches]
        places = sorted((x, i) for i, length in enumerate(sizes) for x in range(0, length, size))
        return [
            partial(piece, self.batches[i], x)
            for x, i in places[: count and math.ceil(count / size)]
        ]

    def _add(self, batch: Batch, size: int, exact: bool, spool: Spool) -> None:
        for start in range(0, len(batch[0]), size):
            part = [array[start : start + size] for array in batch]
            if len(part[0]) == size or not exact:
                self.batches.append([spool.put(array) for array in part])
                self.count += len(part[0])


def split(samples: Samples, size: int, exact: bool, spool: Spool) -> tuple[Examples, Examples]:
    """The examples to fit on and those held out, in batches of `size` or, unless `exact`, less."""
    fitted, held, seen, different = Examples(), Examples(), 0, set[bytes]()
    for batch in samples.batches(FEWEST * size, mixed=True):
        out = (seen + np.arange(len(batch[0]))) % FEWEST == FEWEST - 1
        fitted._add([array[~out] for array in batch], size, exact, spool)
        held._add([array[out] for array in batch], size, exact, spool)
        seen += len(out)
        for row in zip(*batch, strict=True) if len(different) < FEWEST else ():
            different.add(_digest(row))
    if len(different) == 1 < seen:
        raise ValueError(
            f"`samples` are constant: all {seen:,} examples are the same. Pass real inputs, "
            "prepared as for `predict`."
        )
    if len(different) < FEWEST or not held.count:
        least = FEWEST * (size if exact else 1)
        repeats = (
            f", of which {len(different)} differ" if len(different) < min(seen, FEWEST) else ""
        )
        raise ValueError(
            f"`samples` are too few: it takes {least} different examples, and a few hundred are "
            f"best. Received: {seen:,}{repeats}."
        )
    return fitted, held


def _digest(row: tuple[np.ndarray, ...]) -> bytes:
    parts = (np.asarray(x) for x in row)
    data = (repr(x.tolist()).encode() if x.dtype.kind in "OSU" else x.tobytes() for x in parts)
    return hashlib.sha256(b"".join(data)).digest()
