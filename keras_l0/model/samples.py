"""Reads a model's inputs from whatever `fit` or the stock TFLite converter takes."""

import collections
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import keras
import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.model import drawing, internals, signature


class Samples:
    """Checked, unlabelled examples for a model, drawn once from all over their source.

    Args:
        model: The model whose inputs these are.
        source: Arrays, tensors or data frames, alone or nested like the model's inputs. Or a
            dataset, `PyDataset`, generator or list of batches or single examples, with or
            without labels. Or a function that returns one, such as a `representative_dataset`.
        limit: The most examples to use. Those for a model with a state come in unbroken runs.

    Attributes:
        signature: The model's inputs.

    Warns:
        UserWarning: If a stream is too long to read to its end.

    Raises:
        ValueError: If the source is empty or does not fit the model.
    """

    signature: signature.Signature
    _reservoir: drawing.Reservoir

    def __init__(self, model: keras.Model, source: Any, limit: int) -> None:
        is_shuffled = isinstance(source, drawing.Shuffled)
        source = getattr(source, "input_gen", source)  # `tf.lite.RepresentativeDataset`
        source = source() if callable(source) else source
        if (takes := signature.of_model(model)) is None and isinstance(source, Samples):
            takes = source.signature
        if takes is None:
            first, source = _first_inputs(source)
            takes = signature.of_batch(first)
        lanes = (takes.shapes[0][0] or 1) if internals.recurrent_states(model) else 0
        self.signature, self._reservoir = takes, drawing.Reservoir(limit, lanes)
        self._draw(source, is_shuffled)
        self._reservoir.convert(self._checked)
        if not self.count:
            raise ValueError("`samples` is empty.")

    @property
    def count(self) -> int:
        return self._reservoir.count

    @property
    def note(self) -> str:
        """How much of the stream was read, if that was not all of it."""
        return self._reservoir.note

    def batches(self, size: int, mixed: bool = False) -> Iterator[Batch]:
        """Batches of `size`, or fewer where the shape changes. `mixed` undoes any sorting."""
        return self._reservoir.batches(size, mixed)

    def nested(self, size: int, mixed: bool = False) -> Iterator[Any]:
        """The same batches, each arranged as the model is called."""
        return map(self.signature.nest, self.batches(size, mixed))

    def by_shape(self) -> list[Batch]:
        """All the examples, in one batch for each shape. The commonest comes first."""
        found = collections.defaultdict(list)
        for batch in self._reservoir.drawn():
            found[drawing.shapes(batch)].append(batch)
        return sorted(map(drawing.join, found.values()), key=lambda batch: -len(batch[0]))

    def arrays(self) -> Batch:
        """All the examples that have the commonest shape."""
        return self.by_shape()[0]

    def _draw(self, source: Any, is_shuffled: bool) -> None:
        if isinstance(source, Samples):
            self._reservoir.read_drawn(source._reservoir)
        elif (columns := self._columns(source)) is not None:
            count = _count(columns)
            self._reservoir.read_rows(
                count, lambda rows: self._shaped([_rows(x, rows) for x in columns], count)
            )
        elif isinstance(source, keras.utils.PyDataset) or (
            isinstance(source, Iterable) and not isinstance(source, str | bytes | os.PathLike)
        ):
            self._reservoir.read(source, self._element, is_shuffled)
        else:
            raise ValueError(
                "`samples` must be arrays, a data frame, a dataset, a generator, or a function "
                f"that returns one. Received: a {type(source).__name__}."
            )

    def _checked(self, batch: Batch) -> Batch:
        described = zip(self.signature.names, self.signature.dtypes, batch, strict=True)
        declared = self.signature.declared
        return [_cast(x, name, dtype if declared else None) for name, dtype, x in described]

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


def _first_inputs(source: Any) -> tuple[Any, Any]:
    """A batch to stand for the inputs of a model that recorded none, and the whole source."""
    value = source
    if isinstance(source, keras.utils.PyDataset):
        value = source[0]
    elif not (hasattr(source, "shape") or isinstance(source, list | tuple | Mapping)):
        first = list(itertools.islice(drawing.elements(source), 1))
        value = first[0] if first else np.empty(0)
        source = itertools.chain(first, source) if isinstance(source, Iterator) else source
    if isinstance(value, tuple) or (isinstance(value, list) and len(value) == 1):
        value = value[0]  # The rest of a tuple is labels.
    return np.asarray(value) if _is_plain(value) else value, source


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
    if isinstance(column, np.ndarray) and rows[-1] - rows[0] == len(rows) - 1:
        return np.asarray(column[rows[0] : rows[-1] + 1])  # A view, which takes no memory.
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
        result = array.astype("float32" if "float" in dtype else dtype, order="C", copy=False)
    if not all(np.isfinite([x.min(initial=0), x.max(initial=0)]).all() for x in (array, result)):
        raise ValueError(f"{problem} Received: NaN or infinity.")
    if "int" in dtype and not np.array_equal(result, array):
        raise ValueError(
            f"`samples` for input {name!r} must hold whole numbers that fit its type, {dtype}. "
            f"Received: {array[result != array][0]}."
        )
    return result
