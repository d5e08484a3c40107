"""The geometry that convolutions and pooling share."""

import functools
from dataclasses import dataclass

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.rules import operands
from keras_l0.c.steps import Axis, Buffer, Place, Range
from keras_l0.ir import Op, codes


@dataclass(frozen=True)
class Convolution:
    """All of one but its weights.

    Attributes:
        rectified: Whether it has no output below its zero point.
        has_rows: Whether its step has `Rows`, and they are those of `y`.
    """

    y: Axis
    x: Axis
    in_channels: int
    out_channels: int
    groups: int
    in_zero: int
    out_zero: int
    rectified: bool
    batch: int = 1
    has_rows: bool = True

    @property
    def row_length(self) -> int:
        return self.y.taps * self.x.taps * self.in_channels // self.groups

    @property
    def range(self) -> tuple[Range, Range] | tuple[int, int]:
        """The arguments that say which rows to compute."""
        return (Range.TOP, Range.ROWS) if self.has_rows else (0, self.y.outputs)

    def places(self, *buffers: Buffer) -> list[Place]:
        return [Place(buffer, 0, (buffer.size // self.batch,)) for buffer in buffers]


def moves(axis: Axis) -> tuple[int, ...]:
    return axis.taps, axis.stride, axis.dilation, axis.padding


@functools.lru_cache(256)
def lead(y: Axis, x: Axis, in_channels: int, out_channels: int, staged: int = 0) -> int:
    """For a kernel that goes pixel by pixel: each must end before any input that is still due.

    If it first copies the inputs of `staged` pixels at a time, theirs are no longer due.
    """
    tops, lefts = (np.maximum(np.arange(a.outputs) * a.stride - a.padding, 0) for a in (y, x))
    firsts = (tops[:, None] * x.inputs + np.minimum(lefts, x.inputs)).ravel()
    due = np.minimum.accumulate(np.minimum(firsts, y.inputs * x.inputs)[::-1])[::-1] * in_channels
    ends = (np.arange(len(due)) + (not staged)) * out_channels
    return int((ends - due)[:: staged or 1].max(initial=0))


@functools.lru_cache(256)
def taps_inside(axis: Axis) -> np.ndarray:
    """For each output and each tap, whether that reads the input and not its padding."""
    starts = np.arange(axis.outputs) * axis.stride - axis.padding
    places = starts[:, None] + np.arange(axis.taps) * axis.dilation
    return np.asarray((places >= 0) & (places < axis.inputs))


def axes(op: Op, taps: tuple[int, ...], channels: int) -> tuple[Axis, Axis]:
    """How the operator's window moves down and across. Checks its output's shape against that."""
    y, x = over(op, op.inputs[0].shape, taps)
    operands.require_shape(op.output, (op.inputs[0].shape[0], y.outputs, x.outputs, channels))
    return y, x


def over(op: Op, shape: tuple[int, ...], taps: tuple[int, ...]) -> list[Axis]:
    """How a window with the operator's options moves over images of that shape."""
    padding = op.options.get("padding", codes.SAME)
    refusals.require(len(shape) == 4, f"its input has shape {shape}")
    refusals.require(padding in (codes.SAME, codes.VALID), "its padding is of no known kind")
    found = []
    for letter, size, count in zip("HW", shape[1:3], taps, strict=True):
        stride = operands.setting(op, f"stride{letter}")
        dilation = operands.setting(op, f"dilation{letter}Factor", 1) if count > 1 else 1
        span = (count - 1) * dilation + 1
        if span > operands.widest(op):
            raise refusals.Unsupported(f"its window spans {span:,} inputs")
        outputs = (size - (1 if padding == codes.SAME else span)) // stride + 1
        before = max((outputs - 1) * stride + span - size, 0) // 2
        found.append(Axis(size, outputs, count, stride, dilation, before))
    return found
