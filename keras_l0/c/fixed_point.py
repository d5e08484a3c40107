"""TFLite's fixed-point arithmetic, on arrays of int64 that hold 32-bit values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

ONE = 2**31 - 1
"""The nearest that Q31, with 31 bits after the point, comes to 1."""
_ONE_HIGHER = [4, 8, 12, 14, 15, 16, 17, 19, 20, 21, 22, 25, 27, 28, 29, 30, 31, 33, 34, 35, 37, 39]
_ONE_HIGHER += [40, 41, 43, 44, 45, 46, 49, 50, 54, 62, 63, 64, 66, 82, 86, 93, 100, 103, 112, 116]
_ONE_HIGHER += [135, 255]
"""Where TFLite's table of the sigmoid is not the nearest integer."""


def nearest(x: Any) -> np.ndarray:
    """Rounds halves away from zero, as C does. The result is kept within 31 bits."""
    x = np.clip(np.asarray(x, np.float64), -(2**30), 2**30)
    return np.asarray(np.trunc(x + np.copysign(0.5, x))).astype(np.int64)


def split(factor: Any) -> tuple[int, int]:
    """A factor as a multiplier in Q31 and a shift to the right."""
    if not 0 <= factor < 2**30 - 1:
        raise OverflowError(f"its scales differ by a factor of {factor:.3g}")
    fraction, exponent = math.frexp(float(factor))
    multiplier = math.floor(fraction * 2**31 + 0.5)
    if multiplier == 2**31:
        multiplier, exponent = 2**30, exponent + 1
    return (0, 0) if exponent < -31 else (multiplier, -exponent)


def wrap(x: Any) -> np.ndarray:
    return np.asarray(x, np.int64).astype(np.int32).astype(np.int64)


def multiply(x: Any, y: Any, bits: int = 31) -> np.ndarray:
    """x * y / 2**bits, with halves rounded up."""
    return np.asarray((np.asarray(x, np.int64) * y + (1 << bits - 1)) >> bits)


def divide(x: np.ndarray, shift: Any) -> np.ndarray:
    """x / 2**shift, with halves rounded away from zero."""
    return np.asarray(np.sign(x) * ((np.abs(x) + (np.int64(1) << shift >> 1)) >> shift))


def rescale(x: Any, multiplier: Any, shift: Any) -> np.ndarray:
    shift = np.asarray(shift, np.int64)
    raised = wrap(np.asarray(x, np.int64) << np.maximum(-shift, 0))
    return divide(multiply(raised, multiplier), np.maximum(shift, 0))


def shortened(multipliers: np.ndarray, shifts: np.ndarray, zero: int) -> tuple[np.ndarray, int]:
    """Multipliers that give the same int8 for every sum, and how many low bits are 0 in all.

    An output rises at no more than 255 sums, and a multiplier is free as long as none moves.
    """
    is_free = (shifts >= 1) & (shifts <= 22) & (multipliers >= 2**30)
    levels = np.concatenate([np.arange(1, 128 - zero), np.arange(1, 129 + zero)])
    halves = (2 * levels - 1) << (shifts[is_free, None] - 1)
    products = ((2 * halves - 1) << 30) + (np.arange(255) >= 127 - zero)  # A negative tie goes up.
    sums = -(-products // multipliers[is_free, None])
    low, high = multipliers.copy(), multipliers.copy()
    low[is_free] = (-(-products // sums)).max(axis=1, initial=2**30)
    highest = np.where(sums > 1, (products - 1) // np.maximum(sums - 1, 1), ONE)
    high[is_free] = highest.min(axis=1, initial=ONE)
    spare = next(bits for bits in range(30, -1, -1) if (high >> bits << bits >= low).all())
    return high >> spare << spare, spare


def saturate(x: Any) -> np.ndarray:
    return np.asarray(np.clip(wrap(x), -128, 127))


def _constant(value: float, bits: int = 31) -> int:
    return round(value * 2**bits)


def exp(x: np.ndarray, bits: int) -> np.ndarray:
    """exp(x) in Q31, for x <= 0 with `bits` bits after the point."""
    quarter = 1 << bits - 2
    part = (x & (quarter - 1)) - quarter
    t = (part << 31 - bits) + (1 << 28)  # The series is taken around -1/8.
    t2 = multiply(t, t)
    tail = multiply(divide(multiply(t2, t2), 2) + multiply(t2, t), _constant(1 / 3))
    eighth = _constant(math.exp(-1 / 8))
    result = eighth + multiply(t + divide(tail + t2, 1), eighth)
    for power in range(-2, 31 - bits):
        lowered = multiply(result, _constant(math.exp(-(2.0**power))))
        result = np.where((part - x) >> (bits + power) & 1, lowered, result)
    return np.where(x == 0, ONE, result)


def _two_over_one_plus(x: np.ndarray) -> np.ndarray:
    """In Q29, for x from 0 to 1 in Q31, by Newton's method."""
    half = (x + 2**31) >> 1
    inverse = _constant(48 / 17, 29) + multiply(half, _constant(-32 / 17, 29))
    for _ in range(3):
        inverse = inverse + 4 * multiply(inverse, 2**29 - multiply(half, inverse))
    return np.asarray(inverse)


def logistic(x: np.ndarray) -> np.ndarray:
    """From Q27 to Q31."""
    upper = np.minimum(2 * _two_over_one_plus(exp(-np.abs(x), 27)), ONE)
    return np.select([x > 0, x < 0], [upper, ONE - upper], 2**30)


def tanh(x: np.ndarray) -> np.ndarray:
    """From Q27 to Q31."""
    size = np.minimum(4 * (_two_over_one_plus(exp(-np.abs(x), 26)) - 2**29), ONE)
    return np.asarray(np.sign(x) * size)


def inverse_root(x: int) -> tuple[int, int]:
    """1 / sqrt(x) as a multiplier and a shift, for x below 2**29, by Newton's method in Q28."""
    if x <= 1:
        return ONE, 0
    pairs = (29 - x.bit_length()) // 2
    half, root = divide(np.array(x << 2 * pairs >> 1), 1), np.array(2**28)
    for _ in range(5):
        cube = np.minimum(multiply(multiply(root, root), root) << 6, ONE)
        root = np.minimum(multiply(root, 3 << 27) - multiply(half, cube) << 3, ONE)
    return int(multiply(root, _constant(math.sqrt(0.5)))) << max(pairs - 11, 0), max(11 - pairs, 0)


def short_multiplier(multiplier: Any) -> np.ndarray:
    """In Q15, as the kernels with sums of 64 bits take it."""
    return np.asarray(np.minimum((multiplier + 2**15) >> 16, 2**15 - 1))


def sigmoid_table() -> np.ndarray:
    """TFLite's, in Q16 at steps of 1/24."""
    table = np.rint(2**16 / (1 + np.exp(-np.arange(256) / 24))).astype(np.uint16)
    table[_ONE_HIGHER] += 1
    return table


def curve_table(curve: Callable[[np.ndarray], np.ndarray], span: float, zero: int) -> np.ndarray:
    """TFLite's 512 pieces of a curve in Q15, for int16 inputs that cover `span`.

    Each piece is moved by half of its error in the middle. All is worked out in float32.
    """
    real = np.float32
    low, high = real(span) / real(65535) * (np.array([-32768, 32767], real) - real(zero))
    step, unit = (high - low) / real(512), real(2) / real(65535)
    gain = real(65536) / (unit * real(32767) - unit * real(-32768))
    places = low + np.arange(513, dtype=real) * step
    values, middles = curve(places) * gain, nearest(curve(places[:-1] + step / real(2)) * gain)
    starts = nearest(values[:-1])
    errors = nearest((values[1:] + starts.astype(real)) / real(2)) - middles
    table = np.append(starts - nearest(errors / 2), nearest(curve(np.array([high])) * gain))
    return np.asarray(np.clip(table, -32768, 32767), np.int16)
