"""Runs a model on a few made-up inputs, to compare it with a copy. No weight is changed."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils.precision import exact_float32
from keras_l0.model import internals, weights

_FREE_SIZES = (8, 32, 96, 224)
"""Tried in turn for an axis of no fixed size: short texts suit some models, large images others."""


@dataclass(frozen=True)
class ModelProbe:
    """Inputs that a model accepts, and its outputs for them.

    Attributes:
        steady: False if a second run gave other outputs, so that no copy can be held to them.
    """

    inputs: Any
    outputs: Any
    steady: bool


def probe(model: keras.Model, example: Any = None) -> ModelProbe | None:
    """The model's run on a real batch or on made-up inputs; None if it takes none of them."""
    for inputs in _made_up(model) if example is None else [_first_rows(model, example)]:
        try:
            outputs = infer(model, inputs)
            return ModelProbe(
                inputs, outputs, agree(infer(model, inputs), outputs, tolerance(model))
            )
        except Exception:  # A user's `call` may raise anything at inputs that it was not made for.
            continue
    return None


@exact_float32()
def infer(
    model: Any, inputs: Any, stand_ins: Iterable[tuple[Any, Any]] = (), training: bool = False
) -> Any:
    """What `predict` would give for a batch, with these values in place of some variables'."""
    with keras.StatelessScope(list(stand_ins)), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mode = {"training": training} if training or internals.takes(model, "training") else {}
        return model(as_tensors(inputs), **mode)


def as_tensors(arrays: Any) -> Any:
    """New tensors for a nest of arrays. Keras hangs masks on tensors, so none is used twice."""

    def convert(array: np.ndarray) -> Any:
        if array.dtype.kind in "OSU":
            import tensorflow as tf

            return tf.constant(array)
        return keras.ops.convert_to_tensor(array)

    return keras.tree.map_structure(convert, arrays)


def tolerance(model: Any) -> float:
    """The share of an output's size by which rounding may move it."""
    half = any(str(layer.compute_dtype).endswith("float16") for layer in internals.walk(model))
    return 5e-2 if half else 1e-3


def agree(actual: Any, expected: Any, share: float | None) -> bool:
    """Whether two nests of tensors are equal to within a share of each one's largest value.

    With no share, only their shapes are compared, and whether they hold NaN.
    """
    got, wanted = keras.tree.flatten(actual), keras.tree.flatten(expected)
    return len(got) == len(wanted) and all(
        _close(x, y, share) for x, y in zip(got, wanted, strict=True)
    )


def _close(actual: Any, expected: Any, share: float | None) -> bool:
    if actual is None or expected is None:
        return actual is expected
    got, wanted = (np.asarray(keras.ops.convert_to_numpy(x)) for x in (actual, expected))
    if share is None:
        return got.shape == wanted.shape and bool((got == got).all() or (wanted != wanted).any())
    if got.shape != wanted.shape or "float" not in wanted.dtype.name:
        return np.array_equal(got, wanted)
    got, wanted = got.astype(float), wanted.astype(float)
    size = np.abs(wanted[np.isfinite(wanted)]).max(initial=1e-3)
    return np.allclose(got, wanted, rtol=0, atol=share * size, equal_nan=True)


def _first_rows(model: keras.Model, example: Any) -> Any:
    specs = keras.tree.flatten(internals.input_structure(model))
    rows = (specs[0] is not None and specs[0].shape[0]) or 2
    return keras.tree.map_structure(
        lambda x: np.resize(keras.ops.convert_to_numpy(x[:rows]), (rows, *x.shape[1:])), example
    )


def _made_up(model: keras.Model) -> Iterator[Any]:
    structure = internals.input_structure(model)
    if structure is None:
        return
    specs = keras.tree.flatten(structure)
    free = any(None in tuple(spec.shape)[1:] for spec in specs)
    declared = [weights.dtype_name(spec) for spec in specs]
    layers = internals.walk(model)
    # A subclass records the shapes of its inputs, and not their types.
    guesses = [declared]
    if not hasattr(model, "inputs"):
        guesses += [["int32"] * len(specs), ["string"] * len(specs)]
    # Ids can arrive as floats, and must then be whole.
    ids = min((x.input_dim for x in layers if isinstance(x, keras.layers.Embedding)), default=0)
    for dtypes in guesses:
        for size in _FREE_SIZES if free else _FREE_SIZES[:1]:
            random = np.random.default_rng(0)
            arrays = [
                _values(random, tuple(spec.shape), dtype, size, ids)
                for spec, dtype in zip(specs, dtypes, strict=True)
            ]
            yield keras.tree.pack_sequence_as(structure, arrays)


def _values(random: Any, shape: tuple[Any, ...], dtype: str, size: int, ids: int) -> np.ndarray:
    shape = tuple(n or (size if axis else 2) for axis, n in enumerate(shape))
    if dtype == "string":
        return random.choice(["a", "the", "a word"], shape).astype(object)
    if "float" in dtype and not ids:
        values = random.normal(size=shape)
    else:
        values = random.integers(int(ids != 1), ids or 2, shape)
    if len(shape) > 1:
        values[0, (shape[1] + 1) // 2 :] = 0  # Padding, which brings masks into play.
    return values.astype(dtype)
