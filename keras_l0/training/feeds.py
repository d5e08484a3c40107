"""Takes examples from the arguments of a `fit`, and leaves it all of its training data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.model.samples import Samples

_PEEKED_BATCHES = 16


def inputs(fit_args: dict[str, Any], most: int) -> Any:
    """The training data as `Samples` reads it. Of arrays, at most this many rows."""
    x = fit_args["x"]
    if not all(hasattr(part, "shape") for part in keras.tree.flatten(x)):
        return x
    # Arrays may be sorted by class, and their last rows held out.
    held_out = fit_args.get("validation_split") or 0
    count = math.floor(keras.tree.flatten(x)[0].shape[0] * (1 - held_out))
    rows = np.random.default_rng(0).permutation(count)[:most]
    return keras.tree.map_structure(
        lambda part: part.iloc[rows] if hasattr(part, "iloc") else np.asarray(part)[rows], x
    )


def samples(
    model: keras.Model, fit_args: dict[str, Any], most: int
) -> tuple[Samples, dict[str, Any]]:
    """Samples, and the arguments to train with: a generator gets back what was read from it."""
    x = fit_args["x"]
    if not isinstance(x, Iterator) or isinstance(x, keras.utils.PyDataset):
        return Samples(model, inputs(fit_args, most), most), fit_args
    first = list(itertools.islice(x, _PEEKED_BATCHES))
    whole = (batch for batch in itertools.chain(first, x))
    return Samples(model, iter(first), most), fit_args | {"x": whole}
