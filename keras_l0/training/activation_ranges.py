"""Finds the tensors that int8 is too coarse for, and the ranges to start training from."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0._utils import progress
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0._utils.precision import exact_float32
from keras_l0.model import copying, internals, splicing
from keras_l0.model.range_layer import Int8Range, rounded
from keras_l0.pruning.calibration.layer_by_layer import LayerCalls

Bounds = tuple[float, float]
TrainedRanges = list[Bounds | None]
"""An entry for each place of `splicing.spliced`."""

_NOTICEABLE = 0.02
"""The distance by which a tensor's rounding has to move the outputs, to get a range."""
_TAILS = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2)
"""The shares of the values to try clipping, at each end."""
_PAST_THE_BEST = 1.1
"""Once clipping more makes the error this many times the least so far, no more is tried."""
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


class _Rerun:
    """Runs a model from a place on, again and again, without the layers before it."""

    def __init__(self, model: keras.Model, batch: Batch, nest: Callable[[Batch], Any]) -> None:
        self._calls = LayerCalls(model, nest, len(batch), opened=True)
        self._batch, self._live, self._place = batch, self._calls.start(batch), 0

    def __call__(self) -> Outputs:
        """The outputs, with a row for each example."""
        self._calls.run(live := dict(self._live), self._place, len(self._calls.steps), {})
        found = map(
            ops.convert_to_numpy, keras.tree.flatten([live[x] for x in self._calls.outputs])
        )
        return [x.reshape(len(x), -1).astype(np.float32) for x in found if x.ndim and x.size]

    def advance_to(self, trial: _Trial) -> np.ndarray:
        """Moves on to the first call that runs this layer, and gives all values that pass it."""
        places = [i for i, x in enumerate(self._calls.steps) if _is_or_holds(x.operation, trial)]
        if places[0] < self._place:  # Nested models can run in another order than they are built.
            self._live, self._place = self._calls.start(self._batch), 0
        self._calls.run(self._live, self._place, places[0], {})
        self._place, seen = places[0], list[np.ndarray]()
        trial.see = seen.append
        self._calls.run(dict(self._live), self._place, places[-1] + 1, {})
        trial.see = None
        return np.concatenate(seen)


def _is_or_holds(operation: Any, layer: keras.Layer) -> bool:
    return operation is layer or (
        internals.is_graph(operation) and layer in internals.walk(operation)
    )


def candidates(values: np.ndarray) -> list[Bounds]:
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


@exact_float32()
def find(
    model: keras.Model, batch: Batch, nest: Callable[[Batch], Any], everywhere: bool, verbose: bool
) -> TrainedRanges:
    """Goes from the inputs to the outputs, with the earlier ranges in effect.

    With `everywhere`, a tensor gets a range if its rounding moves the outputs at all.
    """
    trials: list[_Trial] = []

    def make(_: int, tensor: Any) -> keras.Layer:
        trials.append(_Trial(dtype=tensor.dtype))
        return trials[-1]

    run = _Rerun(splicing.spliced(model, make), batch, nest)
    wanted, ranges = run(), TrainedRanges()
    before = wanted
    for trial in progress.bar(trials, "Finding ranges", verbose):
        options, best = candidates(run.advance_to(trial)), None
        if options:
            trial.bounds = options[0]
            if distance(widest := run(), before) > (not everywhere) * _NOTICEABLE:
                best, before = _best(trial, options, widest, run, wanted)
        trial.bounds = best
        ranges.append(best)
    return ranges


def _best(
    trial: _Trial, options: list[Bounds], widest: Outputs, run: _Rerun, wanted: Outputs
) -> tuple[Bounds, Outputs]:
    """The range that leaves the outputs nearest to the `wanted` ones, and those outputs."""
    best, outputs, least = options[0], widest, distance(widest, wanted)
    for option in options[1:]:
        trial.bounds = option
        if (error := distance(found := run(), wanted)) < least:
            best, outputs, least = option, found, error
        elif error > _PAST_THE_BEST * least:
            break
    return best, outputs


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
