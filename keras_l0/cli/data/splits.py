"""A set of examples: arrays in memory, or a stream that is read a batch at a time."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from keras_l0.model import drawing, internals

InputsAndTargets = tuple[np.ndarray, Any]
"""Inputs, and their targets or None."""
Preparation = Callable[[Any, Any], InputsAndTargets]
Guard = Callable[[], AbstractContextManager[Any]]

_NAMES = {"train": "train(ing)?", "validation": "val(id(ation)?)?|dev", "test": "test(ing)?"}


def split_named(word: str) -> str | None:
    """Which of the three sets a folder's or a key's word means."""
    return next((name for name, form in _NAMES.items() if re.fullmatch(form, word.lower())), None)


def _rows(count: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    held, rest = np.split(np.random.default_rng(0).permutation(count), [math.ceil(share * count)])
    return rest, held


@dataclass(frozen=True)
class LoadedSplit:
    x: np.ndarray
    y: Any = None

    def __post_init__(self) -> None:
        for name, array in (("inputs", self.x), ("targets", self.y)):
            if array is not None and not (array.ndim and len(array)):
                raise ValueError(f"its {name} must be numbers, with a row for each example.")
        if self.y is not None and len(self.x) != len(self.y):
            raise ValueError(f"it has {len(self.x):,} inputs and {len(self.y):,} targets.")

    def __len__(self) -> int:
        return len(self.x)

    def guarded(self, guard: Guard) -> "LoadedSplit":
        return self

    def mapped(self, preparation: Preparation) -> "LoadedSplit":
        return LoadedSplit(*preparation(self.x, self.y))

    def divided(self, share: float) -> tuple["LoadedSplit", "LoadedSplit"]:
        rest, held = _rows(len(self), share)
        return LoadedSplit(self.x[rest], self.y[rest]), LoadedSplit(self.x[held], self.y[held])

    def first(self, count: int) -> InputsAndTargets:
        return self.x[:count], None if self.y is None else self.y[:count]

    def batches(self, size: int, count: int) -> Iterator[InputsAndTargets]:
        """This many whole batches, from all over: the examples may be sorted by class."""
        starts = size * drawing.spread(len(self) // size, count)
        return ((self.x[i : i + size], self.y[i : i + size]) for i in starts)

    def inputs(self) -> Any:
        return self.x

    def to_evaluate(self, batch_size: int) -> dict[str, Any]:
        return {"x": self.x, "y": self.y, "batch_size": batch_size}

    def to_fit(self, batch_size: int) -> dict[str, Any]:
        return self.to_evaluate(batch_size)

    def to_validate(self, batch_size: int) -> Any:
        return self.x, self.y


class SplitReader(Protocol):
    """Examples on disk, in an order that does not follow their classes."""

    def __len__(self) -> int: ...

    def part(self, start: int, stop: int) -> "SplitReader": ...

    def batches(self, size: int, shuffled: bool) -> Iterator[InputsAndTargets]: ...


@dataclass(frozen=True)
class StreamedSplit:
    """Has `LoadedSplit`'s methods. `guard` surrounds the reading, to name the source in errors."""

    reader: SplitReader
    preparations: tuple[Preparation, ...] = ()
    guard: Guard = nullcontext

    def __len__(self) -> int:
        return len(self.reader)

    def guarded(self, guard: Guard) -> "StreamedSplit":
        return replace(self, guard=guard)

    def mapped(self, preparation: Preparation) -> "StreamedSplit":
        result = replace(self, preparations=(*self.preparations, preparation))
        result.first(1)  # What does not fit the model fails now, and not in training.
        return result

    def divided(self, share: float) -> tuple["StreamedSplit", "StreamedSplit"]:
        count = math.ceil(share * len(self))
        rest, held = self.reader.part(count, len(self)), self.reader.part(0, count)
        return replace(self, reader=rest), replace(self, reader=held)

    def first(self, count: int) -> InputsAndTargets:
        return next(self._batches(count, shuffled=False))

    def batches(self, size: int, count: int) -> Iterator[InputsAndTargets]:
        return itertools.islice(self._batches(size, shuffled=False), count)

    def inputs(self) -> Any:
        return drawing.Shuffled(lambda: (x for x, _ in self._batches(32, shuffled=False)))

    def to_evaluate(self, batch_size: int) -> dict[str, Any]:
        return {"x": self._dataset(batch_size, shuffled=False)}

    def to_fit(self, batch_size: int) -> dict[str, Any]:
        return {"x": self._dataset(batch_size, shuffled=True), "shuffle": False}

    def to_validate(self, batch_size: int) -> Any:
        return self._dataset(batch_size, shuffled=False)

    def _batches(self, size: int, shuffled: bool) -> Iterator[InputsAndTargets]:
        with self.guard():
            for pair in self.reader.batches(size, shuffled):
                for preparation in self.preparations:
                    pair = preparation(*pair)
                yield pair

    def _dataset(self, size: int, shuffled: bool) -> Any:
        specs = tuple(tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in self.first(1))
        dataset = tf.data.Dataset.from_generator(
            lambda: self._batches(size, shuffled), output_signature=specs
        )
        count = tf.data.experimental.assert_cardinality(math.ceil(len(self) / size))
        return internals.untuned(dataset.apply(count).prefetch(2))


Split = LoadedSplit | StreamedSplit


class Contents(NamedTuple):
    """What a source holds: `"train"`, and perhaps `"validation"` and `"test"`."""

    splits: dict[str, Split]
    classes: list[str] | None = None
