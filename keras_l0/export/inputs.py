"""A model's inputs: their specs, the user's samples, and generated stand-ins."""

import itertools
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.export.errors import ExportError
from keras_l0.model import internals, weights

MOST_SAMPLES = 1000
_GENERATED = 32
_UNKNOWN_SIZE = 32


@dataclass(frozen=True)
class Inputs:
    """The model's inputs, flattened.

    Attributes:
        structure: How the model wants them nested.
        names: Their names in the file's signature.
        shapes: Their shapes, starting with the batch size to convert at.
        examples: For each input, an array of examples.
        fixed_batch: Whether the model itself fixes its batch size.
    """

    structure: Any
    names: list[str]
    shapes: list[tuple[int | None, ...]]
    examples: list[np.ndarray]
    fixed_batch: bool

    def nest(self, flat: list[Any]) -> Any:
        return keras.tree.pack_sequence_as(self.structure, flat)

    def batches(self, size: int | None = None) -> list[list[np.ndarray]]:
        size = size or self.shapes[0][0] or 1
        starts = range(0, len(self.examples[0]) - size + 1, size)
        return [[array[start : start + size] for array in self.examples] for start in starts]


def leaf_names(structure: Any, defaults: list[str]) -> list[str]:
    """A dictionary's keys, and otherwise the defaults."""
    if not isinstance(structure, dict):
        return defaults
    return ["_".join(map(str, path)) for path, _ in keras.tree.flatten_with_path(structure)]


def describe(model: keras.Model, samples: Any) -> Inputs:
    """The model's inputs, with `samples` or generated values as the examples."""
    structure = internals.input_structure(model)
    if isinstance(structure, list | tuple) and len(structure) == 1:
        structure = structure[0]
    if structure is None:
        raise ExportError(f"Model {model.name!r} has no known inputs. Call it once on a batch.")
    specs = keras.tree.flatten(structure)
    declared = internals.is_keras_2(model) or hasattr(model, "inputs")
    dtypes = [weights.dtype_name(spec) for spec in specs]
    if "string" in dtypes:
        raise ExportError(
            "TFLite's builtin operators cannot take this model's string input. Export the part "
            "after the text preprocessing, with integer inputs."
        )
    given = [spec.name if declared and spec.name else f"input_{i}" for i, spec in enumerate(specs)]
    names = leaf_names(structure, given)
    batch = specs[0].shape[0]
    shapes = [(batch or 1, *tuple(spec.shape)[1:]) for spec in specs]
    if samples is None:
        examples = _generate(model, shapes, dtypes)
    else:
        examples = _read(samples, names)
        if not declared:  # A subclass records the shapes it was first called on, and no types.
            dtypes = [array.dtype.name for array in examples]
        for name, array, shape in zip(names, examples, shapes, strict=True):
            _check(name, array, shape)
    dtypes = ["float32" if "float" in dtype else dtype for dtype in dtypes]
    count = min(map(len, examples))
    count -= count % (batch or 1)
    examples = [array[:count].astype(dtype) for array, dtype in zip(examples, dtypes, strict=True)]
    return Inputs(structure, names, shapes, examples, batch is not None)


def _check(name: str, array: np.ndarray, shape: tuple[Any, ...]) -> None:
    sizes = zip(array.shape[1:], shape[1:], strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, size) for size, wanted in sizes):
        raise ValueError(
            f"`samples` for input {name!r} must have shape {('N', *shape[1:])}. "
            f"Received: {array.shape}."
        )
    if len(array) < shape[0]:
        raise ValueError(f"`samples` needs at least {shape[0]} example(s). Received: {len(array)}.")
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"`samples` for input {name!r} must hold finite numbers.")


def _read(samples: Any, names: list[str]) -> list[np.ndarray]:
    """Up to `MOST_SAMPLES` examples of each input, from arrays or from batches."""
    if isinstance(samples, keras.utils.PyDataset):
        source = samples
        batches: Any = map(source.__getitem__, range(source.num_batches or MOST_SAMPLES))
    elif hasattr(samples, "element_spec") or hasattr(samples, "__next__"):
        batches = samples
    else:
        arrays = _by_input(samples, names)
        # Spread over the whole set, which may be sorted by class.
        count = min(len(array) if array.ndim else 0 for array in arrays)
        chosen = np.linspace(0, count - 1, min(count, MOST_SAMPLES)).astype(int)
        return [array[chosen] for array in arrays] if count else arrays
    parts, count = [], 0
    for batch in itertools.islice(batches, MOST_SAMPLES):
        labelled = isinstance(batch, tuple) and (len(names) == 1 or keras.tree.is_nested(batch[0]))
        parts.append(_by_input(batch[0] if labelled else batch, names))
        if [x.shape[1:] for x in parts[-1]] != [x.shape[1:] for x in parts[0]]:
            parts.pop()
        count = sum(len(np.atleast_1d(part[0])) for part in parts)
        if count >= MOST_SAMPLES:
            break
    if not parts:
        raise ValueError("`samples` is empty.")
    return [
        np.concatenate([np.atleast_1d(x) for x in column])[:MOST_SAMPLES]
        for column in zip(*parts, strict=True)
    ]


def _by_input(samples: Any, names: list[str]) -> list[np.ndarray]:
    if isinstance(samples, dict) and set(samples) >= set(names):
        return [np.asarray(samples[name]) for name in names]
    several = isinstance(samples, dict) or (
        isinstance(samples, list | tuple)
        and all(hasattr(x, "shape") for x in keras.tree.flatten(samples))
    )
    arrays = keras.tree.flatten(samples) if several else [samples]
    if len(arrays) != len(names) or (isinstance(samples, dict) and len(names) > 1):
        received = list(samples) if isinstance(samples, dict) else f"{len(arrays)} arrays"
        raise ValueError(
            f"`samples` must hold the inputs {names} and no labels. Received: {received}."
        )
    return [np.asarray(array) for array in arrays]


def _generate(model: Any, shapes: list[Any], dtypes: list[str]) -> list[np.ndarray]:
    random = np.random.default_rng(0)
    tables = [
        x.input_dim
        for x in internals.walk(model)
        if hasattr(x, "embeddings") and hasattr(x, "input_dim")
    ]
    # Keras lets float inputs feed an embedding, and then they have to be valid indices.
    floats_are_ids = bool(tables) and not any("int" in dtype for dtype in dtypes)
    examples = []
    for (batch, *sizes), dtype in zip(shapes, dtypes, strict=True):
        count = batch * max(1, _GENERATED // batch)
        shape = (count, *(size or _UNKNOWN_SIZE for size in sizes))
        if "float" in dtype and not floats_are_ids:
            values: np.ndarray = random.random(shape)
            values[1::2] = random.normal(size=values[1::2].shape)
        else:
            values = random.integers(0, min(tables, default=256 if dtype == "uint8" else 2), shape)
        examples.append(values)
    return examples
