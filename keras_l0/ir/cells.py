"""A recurrent layer as one operator, which the C computes as a loop.

TFLite has no such operator, so `cell_loops` spells it out wherever a program is written or run.
Its inputs are a sequence, as batch by steps by features, then the first state unless that is
zero, and last any mask. Its option `cell` is a `Cell`, or a `FixedCell` once it is quantized.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_l0.ir.nodes import Op, Tensor

RECURRENT = "RECURRENT"
GATE_UNIT = 2.0**-11
"""What 1 stands for in a gate's sum, so that 16 bits reach from -16 to 16."""
TANH_UNIT = 2.0**-15
CARRY_BITS = 24


class CellKind(enum.Enum):
    """The gates are in Keras's order: i, f, c, o in an LSTM, and z, r, h in a GRU."""

    SIMPLE = "simple RNN"
    LSTM = "LSTM"
    GRU = "GRU"
    EARLY_GRU = "GRU that resets before its product"

    @property
    def is_gru(self) -> bool:
        return self in (CellKind.GRU, CellKind.EARLY_GRU)


class Gives(enum.Enum):
    """What an output of the operator is."""

    SEQUENCE = "the hidden state after each step, in the order in which the steps are taken"
    LAST = "the hidden state after the last step"
    CARRY = "an LSTM's carry after the last step"
    PEAK = "in float32, the largest size that each unit's values had, to calibrate on"


@dataclass(frozen=True, eq=False)
class Cell:
    """A layer in float32. Both kernels have a row for each gate of each unit, gate after gate.

    Attributes:
        activation: "tanh", "relu" or "linear".
        gate_slope: That of a hard sigmoid, or None if the gates are sigmoids.
        is_stateful: Whether it starts from where the call before left off.
    """

    kind: CellKind
    kernel: np.ndarray
    bias: np.ndarray
    recurrent_kernel: np.ndarray
    recurrent_bias: np.ndarray
    activation: str
    gate_slope: float | None
    is_backwards: bool
    is_stateful: bool

    @property
    def units(self) -> int:
        return int(self.recurrent_kernel.shape[1])

    @property
    def features(self) -> int:
        return int(self.kernel.shape[1])


class Product(NamedTuple):
    """A matrix of int8 for a vector of int16. Each row gives `round((bias + sum) * factor)`.

    Attributes:
        multipliers: The factors times 2**32. They are even, and have at most 15 significant bits.
    """

    weights: np.ndarray
    biases: np.ndarray
    multipliers: np.ndarray

    def rows(self, chosen: slice | np.ndarray) -> "Product":
        return Product(*(x[chosen] for x in self))


@dataclass(frozen=True, eq=False)
class FixedCell:
    """The same layer in integers. Sums are clamped to 16 bits, and gates run from 0 to 65535.

    Attributes:
        recurrent: The product of the hidden state. Without `inputs`, the features follow that in
            its vector, which is quicker, and each row then has one scale for both.
        gain: What the features are multiplied by, once their zero point is off.
        unit: What 1 stands for in an activation's result, and in the carry.
        shift: The hidden state's unit is 2**shift of those.
    """

    real: Cell
    recurrent: Product
    inputs: Product | None
    gain: int
    unit: float
    shift: int


class Rescaling(NamedTuple):
    """From one kind of integers to another: `round((x - before) * multiplier / 2**shift) + after`.

    Attributes:
        bits: The most that `x - before` has, with its sign.
        multiplier: It has at most 15 bits.
    """

    bits: int
    before: int
    multiplier: int
    shift: int
    after: int

    @classmethod
    def of(cls, bits: int, before: int, factor: float, after: int) -> "Rescaling":
        """A factor so large that 32 bits would overflow is lowered, as its results saturate."""
        factor = min(factor, 2.0 ** (30 - bits))
        shift = min(15 - math.frexp(factor)[1], 31)
        return cls(bits, before, min(round(factor * 2**shift), 2**15 - 1), shift, after)


def entering(tensor: Tensor, unit: float) -> Rescaling:
    """From a quantized tensor to multiples of `unit`."""
    assert tensor.quantization is not None
    bits = 9 if tensor.dtype == np.int8 else 16
    return Rescaling.of(bits, tensor.zero_point, tensor.quantization.scale / unit, 0)


def leaving(cell: FixedCell, gives: Gives, tensor: Tensor) -> Rescaling:
    """From the state to an output."""
    assert tensor.quantization is not None
    bits, shift = (CARRY_BITS, 0) if gives is Gives.CARRY else (16, cell.shift)
    factor = cell.unit * 2**shift / tensor.quantization.scale
    return Rescaling.of(bits, 0, factor, tensor.zero_point)


def inputs_of(op: Op) -> tuple[Tensor, list[Tensor], Tensor | None]:
    """The sequence, the first state, and the mask. Where that is false, the state is kept."""
    source, *rest = op.inputs
    return (
        (source, rest[:-1], rest[-1]) if rest and rest[-1].dtype == bool else (source, rest, None)
    )


def outputs_of(op: Op) -> dict[Gives, Tensor]:
    return dict(zip(op.options["gives"], op.outputs, strict=True))


def curve(slope: float | None = None) -> np.ndarray:
    """A sigmoid from -16 to 16 in 256 straight pieces, or a hard one of this slope."""
    x = np.linspace(-16, 16, 257)
    y = 1 / (1 + np.exp(-x)) if slope is None else slope * x + 0.5
    return np.asarray(np.clip(np.rint(y * 2**16), 0, 2**16 - 1), np.uint16)
