"""One step of a recurrent cell in builtin operators: on real numbers, or on the C's integers.

The integers are kept in float32, which every runtime computes exactly up to 2**24. So LiteRT and
TFLite Micro both give the very bytes that `c/kernels/recurrent.c` and its cells do.
"""

import numpy as np

from keras_l0.ir import cells, codes
from keras_l0.ir.cells import Cell, CellKind, FixedCell, Gives, Product, Rescaling
from keras_l0.ir.expressions import Expression
from keras_l0.ir.nodes import Options, Quantization, Tensor

_ALL = slice(None)


class RealArithmetic:
    """What a step is made of.

    Attributes:
        activated: All that went into the activation, for calibration.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, self.activated = cell, list[Expression]()

    def features(self, x: Expression) -> Expression:
        return x

    def first(self, gives: Gives, state: Expression) -> Expression:
        return state

    def output(self, gives: Gives, state: Expression, like: Tensor) -> Expression:
        return state

    def of_features(self, x: Expression) -> Expression:
        return _dense(x, self.cell.kernel, self.cell.bias)

    def of_hidden(self, h: Expression, rows: slice = _ALL) -> Expression:
        return _dense(h, self.cell.recurrent_kernel[rows], self.cell.recurrent_bias[rows])

    def of_both(self, x: Expression, h: Expression) -> Expression:
        return self.added(self.of_features(x), self.of_hidden(h))

    def added(self, a: Expression, b: Expression, bits: int = 16) -> Expression:
        return a + b

    def gates(self, sums: Expression) -> Expression:
        slope = self.cell.gate_slope
        return sums.op("LOGISTIC") if slope is None else (sums * slope + 0.5).within(0, 1)

    def activation(self, sums: Expression, is_carry: bool = False) -> Expression:
        self.activated.append(sums)
        if self.cell.activation == "tanh":
            return sums.op("TANH")
        return sums.at_least(0) if self.cell.activation == "relu" else sums

    def gated(self, value: Expression, gate: Expression, bits: int = 16) -> Expression:
        return value * gate

    def hidden(self, value: Expression, gate: Expression | None = None) -> Expression:
        return value if gate is None else value * gate


class FixedArithmetic(RealArithmetic):
    """The same, as the C computes it."""

    def __init__(self, fixed: FixedCell) -> None:
        super().__init__(fixed.real)
        self._fixed = fixed

    def features(self, x: Expression) -> Expression:
        return (x.cast(np.float32) - x.tensor.zero_point) * self._fixed.gain

    def first(self, gives: Gives, state: Expression) -> Expression:
        bits, shift = (cells.CARRY_BITS, 0) if gives is Gives.CARRY else (16, self._fixed.shift)
        rescaling = cells.entering(state.tensor, self._fixed.unit * 2**shift)
        return _rescaled(state.cast(np.float32), rescaling, bits)

    def output(self, gives: Gives, state: Expression, like: Tensor) -> Expression:
        stored = _rescaled(state, cells.leaving(self._fixed, gives, like), 8 * like.dtype.itemsize)
        return stored.cast(like.dtype, like.quantization)

    def of_features(self, x: Expression) -> Expression:
        assert self._fixed.inputs is not None
        return _multiplied(x, self._fixed.inputs)

    def of_hidden(self, h: Expression, rows: slice = _ALL) -> Expression:
        return _multiplied(h, self._fixed.recurrent.rows(rows))

    def of_both(self, x: Expression, h: Expression) -> Expression:
        return super().of_both(x, h) if self._fixed.inputs else self.of_hidden(h.then(x))

    def added(self, a: Expression, b: Expression, bits: int = 16) -> Expression:
        return _clamped(a + b, bits)

    def gates(self, sums: Expression) -> Expression:
        return _on_curve(sums, 16, cells.curve(self.cell.gate_slope))

    def activation(self, sums: Expression, is_carry: bool = False) -> Expression:
        if self.cell.activation != "tanh":
            return sums.within(0 if self.cell.activation == "relu" else -(2**15), 2**15 - 1)
        bits = 19 if is_carry else 15  # tanh(x) is 2 * sigmoid(2 * x) - 1.
        return _on_curve(_clamped(sums, bits), bits, cells.curve()) - 2**15

    def gated(self, value: Expression, gate: Expression, bits: int = 16) -> Expression:
        return _product(value, bits, gate, 16)

    def hidden(self, value: Expression, gate: Expression | None = None) -> Expression:
        shift = self._fixed.shift
        if gate is None:
            return (value + (1 << shift >> 1)) >> shift
        return _product(value, 16, gate, 16 + shift)


def step(do: RealArithmetic, x: Expression, state: list[Expression]) -> list[Expression]:
    """The next hidden state, and after it an LSTM's next carry."""
    kind, units, h = do.cell.kind, do.cell.units, state[0]
    if kind is CellKind.SIMPLE:
        return [do.hidden(do.activation(do.of_both(x, h)))]
    if kind is CellKind.LSTM:
        sums = do.of_both(x, h)
        admit, keep, _, show = do.gates(sums).parts(4)
        fresh = do.gated(do.activation(sums.part(2 * units, 3 * units)), admit)
        carry = do.added(do.gated(state[1], keep, cells.CARRY_BITS), fresh, cells.CARRY_BITS)
        return [do.hidden(do.activation(carry, is_carry=True), show), carry]
    given, split = do.of_features(x), 2 * units
    keep, reset = do.gates(do.added(given.part(0, split), do.of_hidden(h, slice(split)))).parts(2)
    if kind is CellKind.GRU:
        recalled = do.of_hidden(h, slice(split, None))
        do.activated.append(recalled)
        recalled = do.gated(recalled, reset)
    else:
        recalled = do.of_hidden(do.gated(h, reset), slice(split, None))
    do.activated.append(recalled)
    fresh = do.activation(do.added(given.part(split, 3 * units), recalled))
    return [fresh + do.gated(h - fresh, keep, 17)]


def _dense(x: Expression, kernel: np.ndarray, bias: np.ndarray) -> Expression:
    like = x.tensor.like((x.tensor.shape[0], len(kernel)))
    options = Options("FullyConnected")
    return x.op("FULLY_CONNECTED", x.of(kernel), x.of(bias), like=like, options=options)


def _multiplied(vector: Expression, product: Product) -> Expression:
    """A convolution of int16 rounds once, in 64 bits, and keeps 15 bits of each multiplier."""
    (batch, columns), rows, one = vector.tensor.shape, len(product.weights), Quantization.of(1)
    scales = Quantization.of(product.multipliers / 2**32)
    kernel = Tensor.constant(product.weights.reshape(rows, 1, 1, columns))
    bias = Tensor.constant(product.biases.astype(np.int64))
    kernel.quantization = bias.quantization = scales
    image = vector.reshaped(1, batch, 1, columns).cast(np.int16, one)
    options = Options("Conv2D", padding=codes.VALID, strideW=1, strideH=1)
    like = image.tensor.like((1, batch, 1, rows))
    sums = image.op("CONV_2D", kernel, bias, like=like, options=options, version=4)
    return sums.cast(np.float32).reshaped(batch, rows)


def _clamped(x: Expression, bits: int) -> Expression:
    return x.within(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _on_curve(x: Expression, bits: int, curve: np.ndarray) -> Expression:
    """Values of so many bits span the whole curve."""
    piece = x >> bits - 8
    at = (piece + 128).cast(np.int32)
    rise = x.of(np.diff(curve.astype(np.int32))).taken(at) * (x - piece * 2 ** (bits - 8))
    return x.of(curve).taken(at) + (rise >> bits - 8)


def _product(x: Expression, bits: int, factor: Expression | int, shift: int) -> Expression:
    """round(x * factor / 2**shift), a byte of x at a time. The factor has up to 16 bits."""
    count, dropped = 1 if bits <= 9 else -(-bits // 8), 0
    total: Expression | float = 0
    for index in range(count):
        is_last, rest = index == count - 1, x >> 8 * (index < count - 1)
        byte, x = x if is_last else x - rest * 256, rest
        goal = shift if is_last else min(shift, 8 * index + 8)
        half = 2.0 ** (goal - dropped - 1) if dropped < goal == shift else 0
        total = (byte * factor * 2.0 ** (8 * index - dropped) + total + half) >> goal - dropped
        dropped = goal
    assert isinstance(total, Expression)
    return total


def _rescaled(x: Expression, rescaling: Rescaling, bits: int) -> Expression:
    scaled = _product(x - rescaling.before, rescaling.bits, rescaling.multiplier, rescaling.shift)
    return _clamped(scaled + rescaling.after, bits)
