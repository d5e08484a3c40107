"""Weights in few bits: whole multiples of one step. Pure NumPy."""

from typing import Any

import numpy as np

_SHARES = np.geomspace(1.25, 0.3, 24, dtype=np.float32)
"""The steps to try, as shares of the one that just reaches the largest weight."""
_LEVELS = np.arange(1, 128)
_TOLERANCE = 1e-6
"""Each factor that is folded into a kernel, as BatchNormalization's is, rounds it by 6e-8."""
WITNESSES = 4
"""A channel's peak is a multiple of any step, and another weight is by chance once in a hundred."""


def check_bits(bits: Any) -> None:
    if isinstance(bits, bool) or not isinstance(bits, int | np.integer) or not 2 <= bits <= 8:
        raise ValueError(f"`bits` must be a whole number from 2 to 8. Received: bits={bits!r}.")


def largest_multiple(bits: int) -> int:
    """Zero needs no code of its own, so both signs get half of the codes. Int8 has no 128."""
    return min(2 ** (int(bits) - 1), 127)


def multiples(values: np.ndarray, steps: np.ndarray, bits: int) -> np.ndarray:
    """The nearest whole multiples that the bits allow, as floats."""
    most = largest_multiple(bits)
    return np.clip(np.rint(values / steps), -most, most)


def fit(
    values: np.ndarray,
    bits: int,
    axis: int | tuple[int, ...] | None = None,
    importance: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The steps of least squared error, in a shape that broadcasts against `values`.

    Args:
        values: The weights.
        bits: From 2 to 8.
        axis: The axes along which weights share a step. By default, all.
        importance: What each weight's squared error is multiplied by.

    >>> fit(np.array([[0.5, -1.0, 0.0], [3.0, 3.0, 6.0]]), bits=2, axis=1).ravel().tolist()
    [0.5, 3.0]
    """

    def total(array: np.ndarray) -> np.ndarray:
        return np.asarray((array * importance).sum(axis, keepdims=True))

    reach = np.abs(values).max(axis, keepdims=True)
    reach = np.where(reach > 0, reach, 1)
    values = values / reach  # At a size of 1, no square underflows.
    best = np.full_like(reach, 1 / largest_multiple(bits))
    least = np.full_like(reach, np.inf)
    for start in (1, *_SHARES):
        whole = multiples(values, np.full_like(reach, start / largest_multiple(bits)), bits)
        squares = total(np.square(whole))
        steps = np.divide(total(whole * values), squares, out=best.copy(), where=squares > 0)
        error = total(np.square(values - whole * steps))
        best, least = np.where(error < least, steps, best), np.minimum(error, least)
    return np.asarray(best * reach)


def _are_whole(numbers: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(numbers - np.rint(numbers)) <= _TOLERANCE * numbers)


def common_step(sizes: np.ndarray) -> float | None:
    """The largest step of which these positive values are all multiples, up to 127 times."""
    peak, levels = float(sizes.max()), _LEVELS
    for some in (sizes[:4], sizes):  # A few values rule out nearly every count of levels.
        levels = levels[_are_whole(np.outer(levels, some.astype(np.float64) / peak)).all(1)]
    return peak / levels[0] if len(levels) else None


def find(kernel: np.ndarray, output_axes: int) -> tuple[np.ndarray, int] | None:
    """Each output's step and the largest multiple, or None if the kernel was never rounded.

    An output with few weights fits several steps, and then takes the one that most others have.
    """
    shape = kernel.shape[-output_axes:]
    columns = np.abs(kernel).reshape(-1, int(np.prod(shape))).T.astype(np.float64)
    steps, witnesses = np.zeros((2, len(columns)))
    for index, column in enumerate(columns):
        if (sizes := np.unique(column[column != 0])).size:
            if (step := common_step(sizes)) is None:
                return None
            steps[index], witnesses[index] = step, np.count_nonzero(column) - 1
    if witnesses.sum() < WITNESSES:
        return None
    usual = common_step(np.unique(columns[columns != 0])) or steps[witnesses.argmax()]
    fits = _are_whole(columns / usual).all(1) & (columns.max(1) / usual < _LEVELS[-1] + 0.5)
    steps[fits] = usual
    return steps.reshape(shape).astype(np.float32), round((columns.max(1) / steps).max())
