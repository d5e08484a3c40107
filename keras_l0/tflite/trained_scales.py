"""Finds the steps of a kernel that was rounded to few bits, so that int8 holds it exactly."""

import numpy as np

from keras_l0.few_bits import WITNESSES, common_step
from keras_l0.ir import Quantization

_STRAYS = 0.1
"""The share of channels that may have no step. The weights of a nearly dead one underflow."""


def _rows(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def find(array: np.ndarray, axis: int, each: bool = False) -> Quantization | None:
    """The steps along `axis`, or None for an ordinary kernel.

    Unless `each` is set, a kernel whose channels have a step in common gets that one.
    """
    steps, peaks = np.zeros((2, array.shape[axis]))
    witnesses, strays = 0, []
    for index, row in enumerate(np.moveaxis(array, axis, 0)):
        if not (sizes := np.abs(row[row != 0])).size:
            continue
        peaks[index] = sizes.max()
        if (step := common_step(np.unique(sizes))) is None:
            strays.append(sizes.size)
            if len(strays) > 2 + _STRAYS * index:
                return None
        else:
            witnesses += sizes.size - 1
        steps[index] = step or peaks[index] / 127
    if witnesses < WITNESSES + sum(strays) / _STRAYS / 2:
        return None
    used = peaks > 0
    if not each and (common := common_step(np.concatenate([steps[used], peaks[used]]))):
        return Quantization.of(max(common, 1e-30))
    # An empty channel takes an ordinary scale, as runtimes refuse extreme ones.
    steps = np.where(used, steps, np.median(steps[used]))
    return Quantization.of(np.maximum(steps, 1e-30), axis=axis)


def bounded(
    found: Quantization, array: np.ndarray, axis: int, least: np.ndarray | float, most: float
) -> Quantization:
    """Halves the steps until they are below `most`, as far as int8 goes. None is below `least`."""
    steps = found.scales.astype(np.float64)
    peaks = np.abs(_rows(array, axis)).max(axis=1) if found.per_channel else np.abs(array).max()
    room = np.floor(np.log2(127 / np.maximum(np.rint(peaks / steps), 1)))
    steps = steps / 2 ** np.clip(np.floor(np.log2(steps / most)) + 1, 0, room)
    if np.all(steps >= least):
        return Quantization.of(steps, axis=axis if found.per_channel else None)
    return Quantization.of(np.maximum(steps, least), axis=axis)
