"""Takes examples from the arguments of a `fit`, and leaves it all of its training data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.model.samples import Samples

Labelled = tuple[Any, ...]
"""A batch of arrays: the inputs, and any targets and sample weights."""

_PEEKED_BATCHES = 16


def _are_arrays(x: Any) -> bool:
    return all(hasattr(part, "shape") for part in keras.tree.flatten(x))


def _is_stream(x: Any) -> bool:
    return isinstance(x, Iterator) and not isinstance(x, keras.utils.PyDataset)


def _some_rows(arrays: Any, held_out: float | None, most: int) -> Any:
    """Arrays may be sorted by class, and their last rows held out."""
    count = math.floor(keras.tree.flatten(arrays)[0].shape[0] * (1 - (held_out or 0)))
    rows = np.random.default_rng(0).permutation(count)[:most]
    return keras.tree.map_structure(
        lambda part: part.iloc[rows] if hasattr(part, "iloc") else np.asarray(part)[rows], arrays
    )


def inputs(fit_args: dict[str, Any], most: int) -> Any:
    """The training data as `Samples` reads it. Of arrays, at most this many rows."""
    x = fit_args["x"]
    return _some_rows(x, fit_args.get("validation_split"), most) if _are_arrays(x) else x


def peeked(fit_args: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arguments to read from, and those to train with: a generator gets back what was read."""
    if not _is_stream(x := fit_args["x"]):
        return fit_args, fit_args
    first = list(itertools.islice(x, _PEEKED_BATCHES))
    whole = (batch for batch in itertools.chain(first, x))
    return fit_args | {"x": _Peeked(first)}, fit_args | {"x": whole}


class _Peeked:
    def __init__(self, batches: list[Any]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches)


def samples(
    model: keras.Model, fit_args: dict[str, Any], most: int
) -> tuple[Samples, dict[str, Any]]:
    """Samples, and the arguments to train with."""
    read, fit_args = peeked(fit_args)
    source = iter(read["x"]) if isinstance(read["x"], _Peeked) else inputs(read, most)
    return Samples(model, source, most), fit_args


def labelled(arguments: dict[str, Any], most: int) -> list[Labelled]:
    """About this many examples from the arguments of `fit` or `evaluate`. None of a generator."""
    x, y = arguments["x"], arguments.get("y")
    if _is_stream(x):
        return []
    if _are_arrays(x):
        whole = keras.utils.pack_x_y_sample_weight(x, y, arguments.get("sample_weight"))
        whole = whole if y is not None else (x,)
        rows = _as_arrays(_some_rows(whole, arguments.get("validation_split"), most))
        count, size = len(keras.tree.flatten(rows)[0]), max(arguments.get("batch_size") or 0, 128)
        return [
            keras.tree.map_structure(lambda part, at=at: part[at : at + size], rows)
            for at in range(0, count, size)
        ]
    found: list[Labelled] = []
    for batch in map(x.__getitem__, _indices(x)) if isinstance(x, keras.utils.PyDataset) else x:
        found.append(_as_arrays(tuple(batch) if isinstance(batch, tuple | list) else (batch,)))
        if (most := most - len(keras.tree.flatten(found[-1])[0])) <= 0:
            break
    return found


def _indices(dataset: keras.utils.PyDataset) -> Any:
    return itertools.count() if dataset.num_batches is None else range(dataset.num_batches)


def _as_arrays(batch: Any) -> Any:
    return keras.tree.map_structure(np.asarray, batch)
