"""Draws examples from all over a stream, which may be sorted or endless."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils.arrays import Batch

MOST_BYTES = 2**28
_ALWAYS_KEPT = 1000
"""This many examples are kept however large they are."""
_SECONDS, _SECONDS_IF_FINITE = 30.0, 120.0
_ENDLESS_EXAMPLES, _ENDLESS_BATCHES = 1_000_000, 20_000
"""A stream of unknown length is taken for endless once it has given both."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_AT_ONCE = 2**20


def _ranks(places: np.ndarray, run: int) -> np.ndarray:
    """Multiples of the golden ratio, modulo 1. However many of the lowest are taken, they are
    evenly spread, and unlike a fixed stride they fall in step with no period of the data."""
    return (places // run).astype(np.uint64) * _GOLDEN


def _lowest(places: np.ndarray, most: int, run: int) -> np.ndarray:
    return np.lexsort((places, _ranks(places, run)))[:most]


def spread(count: int, most: int, run: int = 1) -> np.ndarray:
    """Up to `most` rising indices from all over `range(count)`, in runs of consecutive ones."""
    found = np.arange(0)
    for start in range(0, count, _AT_ONCE):
        found = np.append(found, np.arange(start, min(start + _AT_ONCE, count)))
        found = found[_lowest(found, most, run)]
    return np.sort(found)


def shapes(batch: Batch) -> tuple[tuple[int, ...], ...]:
    return tuple(array.shape[1:] for array in batch)


def join(batches: Iterable[Batch]) -> Batch:
    return [x[0] if len(x) == 1 else np.concatenate(x) for x in zip(*batches, strict=True)]


def length(source: Any) -> int | None:
    """How many elements a stream has. None if it is endless, or does not say."""
    if isinstance(source, keras.utils.PyDataset):
        return source.num_batches
    try:
        return len(source)
    except (TypeError, NotImplementedError):
        return None


def elements(source: Any) -> Iterator[Any]:
    """The elements of a stream, in order."""
    if any(cls.__name__ == "DataLoader" for cls in type(source).__mro__):
        # PyTorch's gives a list where `fit` means a tuple of inputs and labels.
        return (tuple(batch) if isinstance(batch, list) else batch for batch in source)
    if not isinstance(source, keras.utils.PyDataset):
        return iter(source)
    total = source.num_batches
    return map(source.__getitem__, itertools.count() if total is None else range(total))


def snapshot(value: Any) -> Any:
    """An element to keep. A generator may fill the same buffer again for its next one."""
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(snapshot, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def warn_of_rest(count: int) -> str:
    """Says that a stream went on after this many examples, and returns the text."""
    text = (
        f"Only the first {count:,} examples of the stream were read, as it is endless or long, "
        "and the samples are drawn from those. If it is sorted, they may lack classes: shuffle "
        "it, or pass arrays of examples from all over it."
    )
    warnings.warn(text, stacklevel=2)
    return text


@dataclass(frozen=True)
class Shuffled:
    """A function that returns a stream in random order, of which the start is as good as any."""

    start: Callable[[], Iterable[Any]]

    def __call__(self) -> Iterable[Any]:
        return self.start()


class Reservoir:
    """Keeps a bounded number of the examples that it is shown, the same however they are batched.

    Args:
        limit: The most examples to keep. Of large ones it keeps fewer.
        lanes: For a model with a state, its batch size. Examples are then kept in runs.

    Attributes:
        note: How much was read, if that was not the whole stream.
    """

    def __init__(self, limit: int, lanes: int = 0) -> None:
        self._limit, self._lanes, self.note = limit, lanes, ""
        self._run = lanes * max(min(limit, _ALWAYS_KEPT) // (16 * lanes), 1) if lanes else 1
        self._parts: list[tuple[np.ndarray, Batch]] = []
        self._seen = self._kept = 0
        self._highest = np.uint64(2**64 - 1)

    @property
    def count(self) -> int:
        """How many examples it has kept."""
        return min(self._kept, self._limit)

    def _make_room(self, batch: Batch) -> None:
        each = 4 * sum(map(math.prod, shapes(batch)))
        limit = min(self._limit, max(MOST_BYTES // max(each, 1), _ALWAYS_KEPT))
        self._limit = limit - limit % (self._lanes or 1) or limit

    def add(self, batch: Batch, places: np.ndarray | None = None) -> None:
        """Shows it the next examples, or those at these places in the stream."""
        if places is None:
            places = np.arange(self._seen, self._seen + len(batch[0]))
        self._seen += len(places)
        if (chosen := _ranks(places, self._run) <= self._highest).any():
            self._make_room(batch)
            kept = batch if chosen.all() else [array[chosen] for array in batch]
            self._parts.append((places[chosen], kept))
            self._kept += int(chosen.sum())
            if self._kept > 1.25 * self._limit:
                self._trim()

    def _trim(self) -> None:
        if self._kept <= self._limit:
            return
        places = np.concatenate([at for at, _ in self._parts])
        lowest = _lowest(places, self._limit, self._run)
        self._highest, self._kept = _ranks(places[lowest], self._run).max(), len(lowest)
        stays, parts = np.isin(np.arange(len(places)), lowest), []
        while self._parts:  # One by one, so that the examples are not in memory twice.
            at, batch = self._parts.pop()
            stays, chosen = stays[: -len(at)], stays[-len(at) :]
            if chosen.any():
                parts.append((at[chosen], [array[chosen] for array in batch]))
        self._parts = parts

    def read_rows(self, count: int, rows: Callable[[np.ndarray], Batch]) -> None:
        """Draws from arrays, and asks for no other `rows` than it keeps."""
        if count:
            self._make_room(rows(np.arange(1)))
        places = spread(count, self._limit, self._run)
        size = max(count, 1) if len(places) == count else 64  # All of an array needs no copy.
        for start in range(0, len(places), size):
            self.add(rows(at := places[start : start + size]), at)

    def read_drawn(self, other: "Reservoir") -> None:
        """Draws as if from the stream that `other` has read."""
        for places, batch in other._parts:
            self.add(batch, places)
        self.note = other.note

    def read(self, source: Any, parse: Callable[[Any], Batch], is_shuffled: bool = False) -> None:
        """Draws from a stream, until its end or a bound. It warns if the bound came first."""
        total, began = length(source), time.monotonic()
        if total and isinstance(source, keras.utils.PyDataset):
            # In this order, whatever has been read when the time is up is from all over.
            size = max(len(parse(source[0])[0]), 1)
            for index in _lowest(np.arange(total), self._limit, max(self._run // size, 1)):
                batch = parse(source[int(index)])
                self.add(batch, index * size + np.arange(len(batch[0])))
                if self._seen >= self._limit and time.monotonic() - began > _SECONDS:
                    break
            return
        for count, element in enumerate(elements(source), 1):
            self.add(parse(element))
            if self._seen < self._limit or count == total:
                continue
            if is_shuffled:
                return
            is_late = time.monotonic() - began > (_SECONDS_IF_FINITE if total else _SECONDS)
            is_long = self._seen >= _ENDLESS_EXAMPLES and count >= _ENDLESS_BATCHES
            if is_late or (is_long and not total):
                self.note = warn_of_rest(self._seen)
                return

    def drawn(self, mixed: bool = False) -> Iterator[Batch]:
        """What it has kept, in small batches: in the stream's order, or `mixed` within each shape.

        The examples of a model with a state are never mixed.
        """
        self._trim()
        parts = [batch for _, batch in sorted(self._parts, key=lambda part: part[0][0])]
        if not mixed or self._lanes:
            yield from parts
            return
        rows: dict[Any, list[Batch]] = {}
        for batch in parts:
            alike = rows.setdefault(shapes(batch), [])
            alike += ([array[at : at + 1] for array in batch] for at in range(len(batch[0])))
        for alike in rows.values():
            yield from (alike[at] for at in np.random.default_rng(0).permutation(len(alike)))

    def batches(self, size: int, mixed: bool = False) -> Iterator[Batch]:
        """Batches of `size`. The last is smaller, as is one before the examples change shape."""
        for _, run in itertools.groupby(self.drawn(mixed), shapes):
            waiting, count = list[Batch](), 0
            for chunk in run:
                waiting.append(chunk)
                if (count := count + len(chunk[0])) >= size:
                    joined, whole = join(waiting), count - count % size
                    for start in range(0, whole, size):
                        yield [array[start : start + size] for array in joined]
                    waiting, count = [[array[whole:] for array in joined]], count - whole
            if count:
                yield join(waiting)

    def convert(self, function: Callable[[Batch], Batch]) -> None:
        """Replaces what it has kept."""
        self._trim()
        for at, (places, batch) in enumerate(self._parts):
            self._parts[at] = places, function(batch)
