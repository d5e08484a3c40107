"""Chooses the samples that judge a file and set none of its ranges."""

import numpy as np

from keras_l0.model import drawing

_FEWEST = 600
"""With fewer batches than this, the ranges need them all."""
_FEW_COLUMNS = 32


def choose(arrays: list[np.ndarray]) -> np.ndarray:
    """Whether each batch is held out, given the inputs and the outputs with batches on axis 0.

    A third of them are, but none with an extreme value: it may be the only example of a rare event.
    """
    held = np.zeros(count := len(arrays[0]), bool)
    if count < _FEWEST:
        return held
    held[drawing.spread(count, count // 3)] = True
    for table in (x.reshape(count, -1) for x in arrays if x.size and x.dtype.kind == "f"):
        if table.shape[1] > _FEW_COLUMNS:
            table = np.stack([table.min(axis=1), table.max(axis=1)], axis=1)
        held[table.argmin(axis=0)] = held[table.argmax(axis=0)] = False
    return held
