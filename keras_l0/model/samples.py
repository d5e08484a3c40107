"""Reads a model's inputs from whatever `fit` or the stock TFLite converter takes."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import keras
import numpy as np

from keras_l0.model import signature

Batch = list[np.ndarray]
"""One array for each of the model's inputs, flattened, with the examples on axis 0."""

_ROWS_AT_ONCE = 64


class Samples:
    """Checked, unlabelled examples for a model, which can be read any number of times.

    Each pass reads the source again, a batch at a time, so a source that shuffles or augments
    gives other examples each time. Only a generator, which cannot start again, is kept in memory.

    Args:
        model: The model whose inputs these are.
        source: Arrays, tensors or data frames, alone or nested like the model's inputs. Or a
            dataset, `PyDataset`, generator or list of batches or single examples, with or
            without labels. Or a function that returns one, such as a `representative_dataset`.
        limit: The most examples to use. Those of an array or a `PyDataset` are spread over all
            of it, since it may be sorted by class. Those of a stream are its first.

    Attributes:
        signature: The model's inputs.

    Raises:
        ValueError: If the source is empty or does not fit the model. A bad value further on
            raises when it is read.
    """

    _source: Any
    _limit: int

    def __init__(self, model: keras.Model, source: Any, limit: int) -> None:
        if isinstance(source, Samples):
            source, limit = source._source, min(limit, source._limit)
        source = getattr(source, "input_gen", source)  # `tf.lite.RepresentativeDataset`
        if isinstance(source, Iterator) and not isinstance(source, keras.utils.PyDataset):
            source = _Replay(source)
        self._source, self._limit = source, limit
        self.signature = signature.of_model(model) or signature.of_batch(_first_inputs(source))
        if next(self._chunks(), None) is None:
            raise ValueError("`samples` is empty.")

    def batches(self, size: int) -> Iterator[Batch]:
        """Batches of `size`. The last is smaller, as is one before the examples change shape."""
        for _, run in itertools.groupby(self._chunks(), _shapes):
            waiting: list[Batch] = []
            for chunk in run:
                waiting.append(chunk)
                count = sum(len(part[0]) for part in waiting)
                if count >= size:
                    joined, whole = _join(waiting), count - count % size
                    for start in range(0, whole, size):
                        yield [array[start : start + size] for array in joined]
                    waiting = [[array[whole:] for array in joined]] if whole < count else []
            if waiting:
                yield _join(waiting)

    def nested(self, size: int) -> Iterator[Any]:
        """The same batches, each arranged as the model is called."""
        return map(self.signature.nest, self.batches(size))

    def arrays(self) -> Batch:
        """All the examples that have the first one's shape, in memory."""
        chunks = self._chunks()
        first = next(chunks)
        return _join([first, *(chunk for chunk in chunks if _shapes(chunk) == _shapes(first))])

    def _chunks(self) -> Iterator[Batch]:
        left = self._limit
        for chunk in self._read():
            if len(chunk[0]):
                described = zip(self.signature.names, self.signature.dtypes, chunk, strict=True)
                yield [
                    _cast(array[:left], name, dtype if self.signature.declared else None)
                    for name, dtype, array in described
                ]
            left -= len(chunk[0])
            if left <= 0:
                return

    def _read(self) -> Iterator[Batch]:
        source = self._source() if callable(self._source) else self._source
        if isinstance(source, keras.utils.PyDataset):
            elements: Iterable[Any] = self._spread_batches(source)
        elif (columns := self._columns(source)) is not None:
            count = _count(columns)
            chosen = _spread(count, self._limit)
            for start in range(0, len(chosen), _ROWS_AT_ONCE):
                rows = chosen[start : start + _ROWS_AT_ONCE]
                yield self._shaped([_rows(column, rows) for column in columns], count)
            return
        elif isinstance(source, Iterable) and not isinstance(source, str | bytes | os.PathLike):
            elements = source
        else:
            raise ValueError(
                "`samples` must be arrays, a data frame, a dataset, a generator, or a function "
                f"that returns one. Received: a {type(source).__name__}."
            )
        for element in elements:
            yield self._element(element)

    def _spread_batches(self, dataset: Any) -> Iterator[Any]:
        total = dataset.num_batches
        if not total:
            return map(dataset.__getitem__, itertools.count() if total is None else ())
        size = max(len(self._element(dataset[0])[0]), 1)
        return (dataset[int(i)] for i in _spread(total, math.ceil(self._limit / size)))

    def _columns(self, source: Any) -> list[Any] | None:
        """For each input, all its examples, unread. None if the source is a stream of elements."""
        if isinstance(source, list):
            if not _is_plain(source) and not self._is_one_array_each(source):
                return None
        elif not (hasattr(source, "shape") or isinstance(source, tuple | Mapping)):
            return None
        return [x if hasattr(x, "shape") else np.asarray(x) for x in self._by_input(source)]

    def _is_one_array_each(self, source: list[Any]) -> bool:
        """Whether a list holds the model's inputs, and not batches or single examples."""
        leaves, shapes = _leaves(source), self.signature.shapes
        if len(shapes) > 1:
            return len(leaves) == len(shapes) or (bool(source) and hasattr(source[0], "shape"))
        return len(leaves) == 1 and len(np.shape(leaves[0])) >= len(shapes[0])

    def _element(self, element: Any) -> Batch:
        if isinstance(element, tuple) and len(element) == 2 and isinstance(element[0], str):
            element = element[1]  # The stock converter's (signature key, inputs).
        return self._shaped([_to_numpy(value) for value in self._by_input(element)], None)

    def _by_input(self, value: Any) -> list[Any]:
        """One value for each input, without labels or sample weights."""
        names = self.signature.names
        if isinstance(value, tuple) and 1 <= len(value) <= 3:
            first = _leaves(value[0])
            whole = isinstance(value[0], Mapping) or hasattr(value[0], "columns")
            if len(first) == len(names) or (whole and len(_leaves(value)) != len(names)):
                value = value[0]
        if hasattr(value, "columns") and len(names) > 1:
            value = {str(name): value[name] for name in value.columns}
        if isinstance(value, Mapping):
            paths = _named_leaves(value)
            if set(paths) >= set(names):
                return [paths[name] for name in names]
            if len(paths) == len(names) == 1:
                return list(paths.values())
            received: Any = list(paths)
        else:
            found = _leaves(value)
            if len(found) != len(names) and isinstance(value, list) and _is_plain(value):
                found = value
            if len(found) == len(names):
                return found
            received = f"{len(found)} array(s)"
        raise ValueError(f"`samples` must hold the inputs {names}. Received: {received}.")

    def _shaped(self, arrays: Batch, total: int | None) -> Batch:
        """The arrays as a batch. Without a `total` of rows, they may be a single example."""
        declared = self.signature.declared
        wanted = [s if declared else (None,) * len(s) for s in self.signature.shapes]
        readings = [arrays] if total is not None else [arrays, [array[None] for array in arrays]]
        for loose, reading in itertools.product((False, True), readings):
            if loose:
                reading = list(map(_with_rank, reading, self.signature.shapes))
            if all(map(_fits, reading, wanted)):
                _count(reading)
                return reading
        name, array, shape = next(
            (name, array, shape)
            for name, array, shape, lax in zip(
                self.signature.names, arrays, self.signature.shapes, wanted, strict=True
            )
            if not _fits(_with_rank(array, shape), lax)
        )
        received = array.shape if total is None else (total, *array.shape[1:])
        raise ValueError(
            f"`samples` for input {name!r} must have shape {('N', *shape[1:])}. "
            f"Received: {received}."
        )


class _Replay:
    """An iterator that can be read again. It is advanced no further than a reader asks."""

    def __init__(self, iterator: Iterator[Any]) -> None:
        self._iterator = iterator
        self._seen: list[Any] = []

    def __iter__(self) -> Iterator[Any]:
        for index in itertools.count():
            if index == len(self._seen):
                # A generator may fill the same buffer again for its next batch.
                self._seen += map(_snapshot, itertools.islice(self._iterator, 1))
            if index == len(self._seen):
                return
            yield self._seen[index]


def _snapshot(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(_snapshot, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _first_inputs(source: Any) -> Any:
    """A batch to stand for the inputs of a model that recorded none. A tuple holds labels."""
    value = source() if callable(source) else source
    if isinstance(value, keras.utils.PyDataset):
        value = value[0]
    elif not (hasattr(value, "shape") or isinstance(value, list | tuple | Mapping)):
        value = next(iter(value), np.empty(0))
    if isinstance(value, tuple) or (isinstance(value, list) and len(value) == 1):
        value = value[0]
    return np.asarray(value) if _is_plain(value) else value


def _is_plain(value: Any) -> bool:
    """Whether `value` is a number or a text, or lists of them."""
    if isinstance(value, list):
        return bool(value) and _is_plain(value[0])
    return isinstance(value, int | float | str | bytes | np.generic)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [leaf for key in sorted(value) for leaf in _leaves(value[key])]
    if isinstance(value, list | tuple) and not _is_plain(value):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value]


def _named_leaves(value: Any, path: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(value, Mapping | list | tuple) or _is_plain(value):
        return {"_".join(path): value}
    found = {}
    for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
        found.update(_named_leaves(item, (*path, str(key))))
    return found


def _spread(total: int, most: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, most)).astype(int)


def _count(columns: list[Any]) -> int:
    counts = [int(column.shape[0]) if len(column.shape) else 0 for column in columns]
    if len(set(counts)) > 1:
        raise ValueError(f"`samples` must hold as many examples of each input. Received: {counts}.")
    return counts[0]


def _rows(column: Any, rows: np.ndarray) -> np.ndarray:
    """Some rows of an array of any library, which may be on disk."""
    if hasattr(column, "iloc"):
        return _to_numpy(column.iloc[rows])
    if hasattr(column, "tocsr"):
        return column.tocsr()[rows].toarray()
    return _to_numpy(column)[rows] if keras.ops.is_tensor(column) else _to_numpy(column[rows])


def _to_numpy(value: Any) -> np.ndarray:
    if hasattr(value, "toarray"):
        return value.toarray()
    return keras.ops.convert_to_numpy(value) if keras.ops.is_tensor(value) else np.array(value)


def _with_rank(array: np.ndarray, shape: tuple[int | None, ...]) -> np.ndarray:
    """Adds or drops a last axis of size 1, as Keras does."""
    if array.ndim == len(shape) - 1 and shape[-1] == 1:
        return array[..., None]
    return array[..., 0] if array.ndim == len(shape) + 1 and array.shape[-1] == 1 else array


def _fits(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    sizes = zip(array.shape[1:], shape[1:], strict=False)
    return array.ndim == len(shape) and all(wanted in (None, size) for size, wanted in sizes)


def _cast(array: np.ndarray, name: str, dtype: str | None) -> np.ndarray:
    """The values in the input's type, or in their own for None. Every float is a float32."""
    text = isinstance(array.flat[0], str | bytes) if array.size else False
    if dtype == "string" or (dtype is None and text):
        return array.astype(object)
    problem = f"`samples` for input {name!r} must hold finite numbers."
    if array.dtype.kind == "O" and not text:  # A data frame with columns of several types.
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{problem} Encode or drop the other columns: {error}") from None
    if array.dtype.kind not in "biuf" and "float" not in array.dtype.name:
        raise ValueError(f"{problem} Received: {'text' if text else array.dtype}.")
    dtype = dtype or array.dtype.name
    with np.errstate(invalid="ignore", over="ignore"):
        result = array.astype("float32" if "float" in dtype else dtype, order="C")
    if not (np.isfinite(array).all() and np.isfinite(result).all()):
        raise ValueError(f"{problem} Received: NaN or infinity.")
    if "int" in dtype and not np.array_equal(result, array):
        raise ValueError(
            f"`samples` for input {name!r} must hold whole numbers that fit its type, {dtype}. "
            f"Received: {array[result != array][0]}."
        )
    return result


def _shapes(batch: Batch) -> list[tuple[int, ...]]:
    return [array.shape[1:] for array in batch]


def _join(batches: list[Batch]) -> Batch:
    return [np.concatenate(column) for column in zip(*batches, strict=True)]
