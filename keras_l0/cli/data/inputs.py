"""Checks inputs against a model, and gives them its shape and type."""

import math
from typing import Any

import keras
import numpy as np


def spec_of(model: keras.Model, labelled: bool) -> Any:
    """The model's one symbolic input, or None for a subclass."""
    if not hasattr(model, "inputs"):
        return None
    if len(model.inputs) > 1 or (labelled and len(model.outputs) > 1):
        raise ValueError("the model has several inputs or outputs, which needs the Python API.")
    return model.inputs[0]


def require_numbers(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"its {name} must be numbers, with a row for each example.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError(f"its {name} hold NaN or infinity.")


def fitted(x: np.ndarray, spec: Any, scale: float | None, offset: float | None) -> np.ndarray:
    require_numbers(x, "inputs")
    dtype = "float64" if spec is not None and spec.dtype == "float64" else "float32"
    if scale is not None or offset is not None:
        x = x.astype(dtype)
        x *= scale or 1
        x += offset or 0
    if spec is None:
        return x
    if "float" in spec.dtype:
        with np.errstate(over="ignore"):
            x = x.astype(dtype, copy=False)
        require_numbers(x, f"inputs, as {dtype},")
    elif x.dtype.kind == "f" and (x % 1).any():
        raise ValueError(f"its inputs have fractions, and the model takes {spec.dtype}.")
    elif spec.dtype != "string":
        with np.errstate(invalid="ignore"):
            given, x = x, x.astype(spec.dtype, copy=False)
        if not np.array_equal(given, x):
            raise ValueError(f"its inputs go beyond the model's type, {spec.dtype}.")
    return _shaped(x, tuple(spec.shape[1:]))


def without_ones(shape: tuple[Any, ...]) -> list[Any]:
    return [size for size in shape if size != 1]


def _shaped(x: np.ndarray, wanted: tuple[Any, ...]) -> np.ndarray:
    """Flattens examples, or adds or drops axes of size 1. Any other reshaping would scramble."""
    given = x.shape[1:]
    sizes = zip(given, wanted, strict=False)
    if len(given) == len(wanted) and all(w in (None, g) for g, w in sizes):
        return x
    if wanted == (math.prod(given),) or without_ones(given) == without_ones(wanted):
        return x.reshape(len(x), *wanted)
    raise ValueError(f"its examples have shape {given}, and the model takes {wanted}.")
