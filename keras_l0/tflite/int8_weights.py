"""Symmetric integer weights, as pure functions on arrays. Zero stays exactly zero."""

import numpy as np

from keras_l0.ir import Quantization

SMALLEST_DYNAMIC = 1024
"""In a dynamic file, a smaller kernel stays in float32: its scales would take what it saves."""
_NOISE_LIMIT = 0.02
"""One scale serves a tensor if the root mean square of its channels' errors is below this."""
_LOOKED_AT = 2**20
"""The entries that are enough to tell that from."""
_AT_ONCE = 2**18


def _other_axes(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(array.ndim) if other != axis)


def scales_for(
    array: np.ndarray, axis: int | None, least: np.ndarray | float = 0, highest: int = 127
) -> Quantization:
    """One scale for each index along `axis`, or one in all, that takes the peak to `highest`.

    No scale is below `least`, which may have a value for each channel.
    """
    over = None if axis is None else _other_axes(array, axis)
    peaks = np.maximum(array.max(axis=over), -array.min(axis=over)).astype(np.float64)
    # An empty channel takes an ordinary scale, as runtimes refuse extreme ones.
    scales = np.where(peaks > 0, peaks, peaks.max() or 1) / highest
    scales = np.maximum(scales, np.max(least) if axis is None else least)
    return Quantization.of(np.maximum(scales, 1e-30), axis=axis)


def rounded(array: np.ndarray, quantization: Quantization) -> np.ndarray:
    """The array in int8. A large one is done a few rows at a time, to spare memory."""
    along = [-1 if axis == quantization.axis else 1 for axis in range(array.ndim)]
    scales = np.broadcast_to(quantization.scales.reshape(along), array.shape)
    result, rows = np.empty(array.shape, np.int8), max(_AT_ONCE * len(array) // array.size, 1)
    for start in range(0, len(array), rows):
        part = slice(start, start + rows)
        result[part] = np.rint(array[part] / scales[part]).clip(-127, 127)
    return result


def to_int8(array: np.ndarray, axis: int | None) -> tuple[np.ndarray, Quantization]:
    quantization = scales_for(array, axis)
    return rounded(array, quantization), quantization


def needs_channel_scales(array: np.ndarray, axis: int) -> bool:
    """Whether one scale would blur the small channels. A scale for each costs 12 bytes or more."""
    one = scales_for(array, None)
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    rows = rows[:, :: max(rows.size // _LOOKED_AT, 1) | 1]
    noise = np.square(one.real(rounded(rows, one)) - rows, dtype=np.float64).sum(axis=1)
    signal = np.square(rows, dtype=np.float64).sum(axis=1)
    used = signal > 0
    return len(rows) > 1 and bool(
        used.any() and np.mean(noise[used] / signal[used]) > _NOISE_LIMIT**2
    )
