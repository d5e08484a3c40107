"""Takes examples from the arguments of a `fit`, and leaves it all of its training data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.model import drawing
from keras_l0.model.samples import Samples

Labelled = tuple[Any, ...]
"""A batch of arrays: the inputs, and any targets and sample weights."""

EXAMPLES = 2048
"""How many are kept of those that a generator gives to a `fit`."""
_PEEKED_BATCHES = 16
_AMPLE_BATCHES = 4096
"""A stream with no end is read for the run's steps, but beyond its first epoch only up to here."""


def _are_arrays(x: Any) -> bool:
    return all(hasattr(part, "shape") for part in keras.tree.flatten(x))


def _is_stream(x: Any) -> bool:
    return isinstance(x, Iterator) and not isinstance(x, keras.utils.PyDataset)


def _some_rows(arrays: Any, held_out: float | None, most: int) -> Any:
    """Arrays may be sorted by class, and their last rows held out."""
    count = math.floor(keras.tree.flatten(arrays)[0].shape[0] * (1 - (held_out or 0)))
    rows = np.random.default_rng(0).permutation(drawing.spread(count, most))
    return keras.tree.map_structure(
        lambda part: part.iloc[rows] if hasattr(part, "iloc") else np.asarray(part)[rows], arrays
    )


def _steps(arguments: dict[str, Any]) -> int | None:
    """How many batches stand for a stream that does not end by itself."""
    steps = arguments.get("steps_per_epoch") or arguments.get("steps")
    if not steps or steps < 0:
        return None
    return max(steps, min(steps * arguments.get("epochs", 1), _AMPLE_BATCHES))


@dataclass(frozen=True)
class _Start:
    """The first batches of a stream."""

    stream: Any
    steps: int

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(drawing.elements(self.stream), self.steps)


class _Drawn:
    """Labelled examples from all over a stream. They come in its order, and its batch size."""

    def __init__(self, most: int) -> None:
        self.reservoir = drawing.Reservoir(most)
        self._structure: Any = None
        self._sizes = set[int]()
        self._error: Exception | None = None

    def parse(self, batch: Any) -> drawing.Batch:
        batch = tuple(batch) if isinstance(batch, tuple | list) else (batch,)
        while batch[-1] is None:
            batch = batch[:-1]
        self._structure = self._structure or keras.tree.map_structure(lambda _: 0, batch)
        arrays = list(map(_as_array, keras.tree.flatten(batch)))
        self._sizes.add(len(arrays[0]))
        return arrays

    def watch(self, batch: Any) -> Any:
        try:
            self.reservoir.add(self.parse(batch))
        except Exception as error:  # It must not stop the training, so the reader gets it.
            self._error = error
        return batch

    def __iter__(self) -> Iterator[Labelled]:
        if self._error is not None:
            raise self._error
        reservoir, size = self.reservoir, max(self._sizes, default=1)
        if len(self._sizes) == 1 and reservoir.count > size:  # The model may take no other size.
            reservoir = drawing.Reservoir(reservoir.count - reservoir.count % size)
            reservoir.read_drawn(self.reservoir)
        return (keras.tree.pack_sequence_as(self._structure, x) for x in reservoir.batches(size))


def _whole(arguments: dict[str, Any]) -> Any:
    """The stream, with an end if the arguments give it one."""
    x, steps = arguments["x"], _steps(arguments)
    return _Start(x, steps) if steps and drawing.length(x) is None else x


def inputs(fit_args: dict[str, Any], most: int) -> Any:
    """The training data as `Samples` reads it. Of arrays, at most this many rows."""
    if isinstance(x := fit_args["x"], _Drawn):
        return x
    if _are_arrays(x):
        return _some_rows(x, fit_args.get("validation_split"), most)
    return _whole(fit_args)


def peeked(fit_args: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arguments to read from after the training, and those to train with.

    A generator cannot start again, so examples are drawn from it as it passes. The few batches that
    are read ahead serve if there is no training after all.
    """
    if not _is_stream(x := fit_args["x"]):
        return fit_args, fit_args
    drawn = _Drawn(EXAMPLES)
    watched = map(drawn.watch, x)
    first = [drawing.snapshot(batch) for batch in itertools.islice(watched, _PEEKED_BATCHES)]
    return fit_args | {"x": drawn}, fit_args | {"x": _after(first, watched)}


def _after(first: list[Any], rest: Iterator[Any]) -> Iterator[Any]:
    while first:
        yield first.pop(0)
    for batch in rest:  # noqa: UP028  `yield from` would close a generator that is still needed.
        yield batch


def samples(
    model: keras.Model, fit_args: dict[str, Any], most: int
) -> tuple[Samples, dict[str, Any]]:
    """Samples, and the arguments to train with: a generator gets back what was read."""
    if not _is_stream(x := fit_args["x"]):
        return Samples(model, inputs(fit_args, most), most), fit_args
    first: list[Any] = []

    def ahead() -> Iterator[Any]:
        held = count = 0
        for batch in itertools.islice(x, _steps(fit_args)):
            first.append(drawing.snapshot(batch))
            yield batch
            parts = [part for part in keras.tree.flatten(batch) if hasattr(part, "shape")]
            held += sum(4 * math.prod(part.shape) for part in parts)
            count += parts[0].shape[0] if parts else 0
            if held > drawing.MOST_BYTES and len(first) >= _PEEKED_BATCHES:
                drawing.warn_of_rest(count)
                return

    return Samples(model, ahead(), most), fit_args | {"x": _after(first, x)}


def labelled(arguments: dict[str, Any], most: int) -> list[Labelled]:
    """Up to this many examples from the arguments of `fit` or `evaluate`. None of a generator."""
    x, y = arguments["x"], arguments.get("y")
    if isinstance(x, _Drawn):
        return list(x)
    if _is_stream(x):
        return []
    if _are_arrays(x):
        whole = keras.utils.pack_x_y_sample_weight(x, y, arguments.get("sample_weight"))
        whole = whole if y is not None else (x,)
        rows = _some_rows(whole, arguments.get("validation_split"), most)
        rows = keras.tree.map_structure(np.asarray, rows)
        count, size = len(keras.tree.flatten(rows)[0]), max(arguments.get("batch_size") or 0, 128)
        return [
            keras.tree.map_structure(lambda part, at=at: part[at : at + size], rows)
            for at in range(0, count, size)
        ]
    drawn = _Drawn(most)
    drawn.reservoir.read(_whole(arguments), drawn.parse)
    return list(drawn)


def _as_array(part: Any) -> np.ndarray:
    return np.asarray(keras.ops.convert_to_numpy(part) if keras.ops.is_tensor(part) else part)
