"""The geometry that convolutions and pooling share."""

from keras_l0.c import refusals
from keras_l0.c.rules import operands
from keras_l0.c.steps import Axis
from keras_l0.ir import Op, codes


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
