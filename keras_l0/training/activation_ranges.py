"""Finds the tensors that int8 is too coarse for, and the ranges to start training from."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0.model import copying, probing, splicing
from keras_l0.model.range_layer import Int8Range, rounded

Range = tuple[float, float]
TrainedRanges = list[Range | None]
"""An entry for each place of `splicing.spliced`."""

_NOTICEABLE = 0.02
"""The distance by which a tensor's rounding has to move the outputs, to get a range."""
_TAILS = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2)
"""The shares of the values to try clipping, at each end."""
_POLICIES = {"float16": "mixed_float16", "bfloat16": "mixed_bfloat16"}


class _Trial(keras.Layer):
    """Remembers what passes, and rounds it if it has `bounds`. It only runs eagerly."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.supports_masking = True
        self.bounds: Any = None
        self.see: Callable[[np.ndarray], None] | None = None

    def call(self, inputs: Any) -> Any:
        if self.see is not None:
            self.see(ops.convert_to_numpy(inputs).ravel())
        if self.bounds is None:
            return ops.copy(inputs)
        low, high = self.bounds
        values = ops.clip(ops.cast(inputs, "float32"), low, high)
        return ops.cast(rounded(values, (high - low) / 255), inputs.dtype)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape


def candidates(values: np.ndarray) -> list[Range]:
    """Ranges that hold zero, the widest first."""
    values = values[np.isfinite(values) & (values != 0)].astype(np.float32)
    if not values.size:
        return []
    lows, highs = np.quantile(values, [_TAILS, np.subtract(1, _TAILS)]).tolist()
    found = ((min(low, 0.0), max(high, 0.0)) for low, high in zip(lows, highs, strict=True))
    return list(dict.fromkeys(found))


def distance(outputs: list[np.ndarray], wanted: list[np.ndarray]) -> float:
    """The mean error of an example, relative to its size and at most 1.

    A squared error would be set by the few examples with large values, which are those to clip.
    """
    shares = []
    for got, right in zip(outputs, wanted, strict=True):
        errors = np.linalg.norm(np.nan_to_num(got - right, nan=np.inf), axis=1)
        sizes = np.linalg.norm(right - np.median(right, axis=0), axis=1)
        sizes = np.maximum(sizes, np.median(sizes) or sizes.mean() or 1)
        shares.append(np.minimum(errors / sizes, 1).mean())
    return float(max(shares, default=0))


def find(model: keras.Model, batch: Any, everywhere: bool = False) -> TrainedRanges:
    """Goes from the inputs to the outputs, with the earlier ranges in effect.

    With `everywhere`, a tensor gets a range if its rounding moves the outputs at all.
    """
    trials: list[_Trial] = []

    def make(_: int, tensor: Any) -> keras.Layer:
        trials.append(_Trial(dtype=tensor.dtype))
        return trials[-1]

    probe = splicing.spliced(model, make)

    def run(trial: _Trial | None = None, bounds: Range | None = None) -> list[np.ndarray]:
        if trial is not None:
            trial.bounds = bounds
        found = map(ops.convert_to_numpy, keras.tree.flatten(probing.infer(probe, batch)))
        return [x.reshape(len(x), -1).astype(np.float32) for x in found if x.ndim and x.size]

    wanted, ranges = run(), TrainedRanges()
    for trial in trials:
        seen: list[np.ndarray] = []
        trial.see = seen.append
        before, trial.see = run(), None
        options, best = candidates(np.concatenate(seen)), None
        if options and distance(run(trial, options[0]), before) > (not everywhere) * _NOTICEABLE:
            best = min(options, key=lambda x: distance(run(trial, x), wanted))
        trial.bounds = best
        ranges.append(best)
    return ranges


def applied(model: keras.Model, ranges: TrainedRanges) -> keras.Model:
    """A model with `model`'s very variables and these ranges. It is not compiled."""
    taken = {layer.name for layer in model.layers}

    def make(place: int, tensor: Any) -> keras.Layer | None:
        if (bounds := ranges[place]) is None:
            return None
        name = f"int8_range_{place}"
        while name in taken:
            name += "_again"
        return Int8Range(*bounds, name=name, dtype=_POLICIES.get(tensor.dtype, tensor.dtype))

    # A twin leaves behind the calls of the graph that this one was made from.
    return copying.twin(splicing.spliced(model, make))[0]
