"""The inputs to convert and check with: the user's samples, or generated stand-ins."""

from dataclasses import dataclass, field, replace
from typing import Any

import keras
import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0.errors import ExportError
from keras_l0.model import drawing, internals, signature
from keras_l0.model.samples import Samples

MOST_SAMPLES = 1500
_GENERATED = 32
_UNKNOWN_SIZE = 32


@dataclass(frozen=True)
class Inputs:
    """The model's inputs, flattened.

    Attributes:
        signature: Their names and nesting.
        shapes: Their shapes, starting with the batch size to convert at.
        examples: For each input, an array of examples.
        fixed_batch: Whether the model itself fixes its batch size.
        are_real: Whether the examples are the user's.
        is_stream: Whether the model has a state, so that each batch follows on the one before.
        output_names: For several outputs, the name that the user gave each one's layer, if any.
        others: The examples of other shapes, in batches for the file. They only set ranges.
        notes: What the user should know of how the samples were read.
    """

    signature: signature.Signature
    shapes: list[tuple[int | None, ...]]
    examples: Batch
    fixed_batch: bool
    are_real: bool
    is_stream: bool = False
    output_names: tuple[str | None, ...] = ()
    others: list[Batch] = field(default_factory=list)
    notes: tuple[str, ...] = ()

    @property
    def batch_size(self) -> int:
        return self.shapes[0][0] or 1

    @property
    def has_free_sizes(self) -> bool:
        return any(None in shape for shape in self.shapes)

    def batches(self, most: int | None = None) -> list[Batch]:
        """The examples in batches for the file: all, or those that are `chosen`."""
        size, chosen = self.batch_size, self.chosen(most)
        return [[array[i * size : (i + 1) * size] for array in self.examples] for i in chosen]

    def chosen(self, most: int | None) -> np.ndarray:
        """The numbers of up to `most` batches: evenly spaced, or the start of a stream."""
        count = len(self.examples[0]) // self.batch_size
        return np.arange(count)[:most] if self.is_stream else drawing.spread(count, most or count)

    def with_fixed_sizes(self) -> "Inputs":
        """Sizes of None become those of the examples."""
        shapes = [(self.batch_size, *x.shape[1:]) for x in self.examples]
        note = f"The samples differ in size, and the file takes only the commonest: {shapes}."
        notes = (*self.notes, note) if self.others else self.notes
        return replace(self, shapes=shapes, others=[], notes=notes)


def describe(model: keras.Model, samples: Any, is_static: bool, most: int = MOST_SAMPLES) -> Inputs:
    """The model's inputs, with `samples` or generated values as the examples.

    For a runtime that `is_static`, every size is fixed.
    """
    given = _described(model, samples, most)
    if is_static and samples is None and given.has_free_sizes:
        raise ExportError("TFLite Micro needs fixed input sizes. Fix them, or pass `samples`.")
    return given.with_fixed_sizes() if is_static else given


def _described(model: keras.Model, samples: Any, most: int) -> Inputs:
    takes = signature.of_model(model)
    if takes is not None and "string" in takes.dtypes:
        raise ExportError(
            "TFLite's builtin operators cannot take this model's string input. Export the part "
            "after the text preprocessing, with integer inputs."
        )
    rest, notes = list[Batch](), list[str]()
    if samples is not None:
        read = Samples(model, samples, most)
        takes, (examples, *rest) = read.signature, read.by_shape()
        notes += [read.note] if read.note else []
    elif takes is None:
        raise ExportError(
            f"Model {model.name!r} has no known inputs. Pass `samples`, or call it on a batch."
        )
    batch = takes.shapes[0][0]
    shapes = [(batch or 1, *shape[1:]) for shape in takes.shapes]
    if samples is None:
        dtypes = ["float32" if "float" in dtype else dtype for dtype in takes.dtypes]
        examples = list(map(np.asarray, _generate(model, shapes, dtypes), dtypes))
    count = len(examples[0])
    if count < (batch or 1):
        raise ValueError(f"`samples` needs at least {batch} examples. Received: {count}.")
    examples = [array[: count - count % (batch or 1)] for array in examples]
    is_stream, names = bool(internals.recurrent_states(model)), signature.output_names(model)
    is_fixed, are_real = batch is not None or is_stream, samples is not None
    size = batch or 1
    others = [
        [array[end - size : end] for array in alike]
        for alike in rest
        for end in range(size, len(alike[0]) + 1, size)
    ]
    inputs = Inputs(
        takes, shapes, examples, is_fixed, are_real, is_stream, names, others, (*notes,)
    )
    # A subclass records only the sizes of its first call, so the samples know better.
    return inputs if takes.declared or samples is None else inputs.with_fixed_sizes()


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
