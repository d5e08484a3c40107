"""Symmetric int8 weights, as pure functions on arrays. Zero stays exactly zero."""

import numpy as np

_NOISE_LIMIT = 0.02
"""One scale serves a tensor if the root mean square of its channels' errors is below this."""


def _other_axes(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(array.ndim) if other != axis)


def to_int8(array: np.ndarray, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Values and scales: one scale for each index along `axis`, or one in all."""
    over = None if axis is None else _other_axes(array, axis)
    peaks = np.abs(array).max(axis=over, keepdims=True)
    scales = np.maximum(np.where(peaks > 0, peaks / 127, 1), 1e-30).astype(np.float32)
    return np.clip(np.rint(array / scales), -127, 127).astype(np.int8), scales.ravel()


def needs_channel_scales(array: np.ndarray, axis: int) -> bool:
    """Whether one scale would blur the small channels. A scale for each costs 12 bytes."""
    values, scale = to_int8(array, None)
    over = _other_axes(array, axis)
    noise = np.square(values * scale - array, dtype=np.float64).sum(axis=over)
    signal = np.square(array, dtype=np.float64).sum(axis=over)
    used = signal > 0
    return bool(used.any() and np.mean(noise[used] / signal[used]) > _NOISE_LIMIT**2)
