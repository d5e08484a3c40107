"""Functions of one value, as tables of what TFLite Micro gives for each of the 256 inputs.

Whether a factor is worked out in 32 or in 64 bits follows the reference too, as it changes results.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from keras_l0.c import fixed_point as fixed
from keras_l0.c import refusals
from keras_l0.c.rules import operands
from keras_l0.c.rules.builder import EVERY_VALUE, Builder
from keras_l0.ir import Op, Quantization

Tabulate = Callable[[np.ndarray, Quantization, Quantization, Op], np.ndarray]
"""Takes the inputs less their zero point, and both scales. The result is clamped afterwards."""


def _scaled(x: np.ndarray, factor: float, out: Quantization) -> np.ndarray:
    return fixed.rescale(x, *fixed.split(factor)) + out.zero_point


def _requantize(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    return _scaled(x, source.scale / out.scale, out)


def _relu(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    return np.maximum(_scaled(x, source.scale / out.scale, out), out.zero_point)


def _relu6(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    """The output has the input's scale, as `relu6.rescale_first` sees to."""
    return np.clip(x, 0, fixed.nearest(np.float32(6) / source.scales[0])) + source.zero_point


def _abs(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    return _scaled(np.abs(x), source.scale / out.scale, out)


def _leaky_relu(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    slope = source.scale * float(np.float32(op.options.get("alpha", 0))) / out.scale
    below = fixed.rescale(x, *fixed.split(abs(slope))) * (-1 if slope < 0 else 1)
    above = _scaled(x, source.scale / out.scale, out)
    return np.where(x < 0, below + out.zero_point, above)


def _elu(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    real = source.scales[0] * x.astype(np.float32)
    # NumPy's float32 exp is less exact than C's.
    below = np.exp(np.minimum(real, 0), dtype=np.float64).astype(np.float32) - np.float32(1)
    inverse = np.float32(1) / out.scales[0]
    return fixed.nearest(np.where(real < 0, below, real) * inverse) + out.zero_point


def _squashed(x: np.ndarray, source: Quantization, curve: Callable[..., np.ndarray]) -> np.ndarray:
    """A curve's int8 result, for the inputs that fit in Q27. The others are at its ends."""
    multiplier, shift = fixed.split(min(source.scale, 4.0) * 2**27)
    radius = int(15 * 2.0 ** (27 - math.frexp(source.scale * 2**27)[1]))
    inside = curve(fixed.rescale(np.where(np.abs(x) < radius, x, 0), multiplier, shift))
    return np.select([x <= -radius, x >= radius], [-128, 127], inside)


def _logistic(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    refusals.require(out.zero_point == -128, "its output's zero point is not -128")
    return _squashed(x, source, lambda q: fixed.divide(fixed.logistic(q), 23) - 128)


def _tanh(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    return _squashed(x, source, lambda q: fixed.divide(fixed.tanh(q), 24))


def _hard_swish(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    """x * clip(x / 6 + 1 / 2, 0, 1), in 16 bits."""

    def times(divisor: float) -> tuple[int, int]:
        multiplier, shift = fixed.split(source.scale / 128 / divisor)
        return min((multiplier + 2**15) >> 16, 2**15 - 1), shift

    def raised(value: np.ndarray, bits: int) -> np.ndarray:
        return np.asarray(np.clip(value << bits, -(2**15), 2**15 - 1))

    multiplier, shift = times(3 / 2**15)
    gate = fixed.multiply(raised(128 * x, max(-shift - 1, 0)), multiplier, 15)
    gate = raised(gate, 1) if shift < 0 else fixed.divide(gate, shift)
    multiplier, shift = times(out.scale)
    refusals.require(shift >= 0, "its output's scale is too fine for its input's")
    product = ((gate + 2**15) >> 1) * fixed.multiply(128 * x, multiplier, 15)
    return fixed.divide(np.sign(product) * (np.abs(product) >> 15), shift) + out.zero_point


def _rsqrt(x: np.ndarray, source: Quantization, out: Quantization, op: Op) -> np.ndarray:
    """TFLite Micro stops at a negative input, which here counts as 0."""
    roots = [fixed.inverse_root(int(value)) for value in np.maximum(x, 1)]
    multipliers, shifts = np.array(roots).T
    multiplier, shift = fixed.split(1 / (math.sqrt(source.scale) * out.scale))
    found = fixed.rescale(fixed.rescale(1, multipliers, shifts - 20), multiplier, shift + 20)
    return np.where(x > 0, found + out.zero_point, 127)


def _rule(table: Tabulate, builder: Builder, op: Op) -> None:
    tensor = operands.operand(op, 0)
    source, scale = builder.read(tensor), operands.scale_of(tensor)
    operands.require_shape(op.output, tensor.shape)
    results = table(EVERY_VALUE - scale.zero_point, scale, operands.scale_of(op.output), op)
    builder.bind(op.output, builder.look_up(source, fixed.saturate(results)))


_TABLES: dict[str, Tabulate] = {
    "ABS": _abs,
    "ELU": _elu,
    "HARD_SWISH": _hard_swish,
    "LEAKY_RELU": _leaky_relu,
    "LOGISTIC": _logistic,
    "QUANTIZE": _requantize,
    "RELU": _relu,
    "RELU6": _relu6,
    "RSQRT": _rsqrt,
    "TANH": _tanh,
}
RULES = {kind: functools.partial(_rule, table) for kind, table in _TABLES.items()}
