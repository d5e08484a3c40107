"""A transposed convolution, as a plain one that computes a block of output pixels at each input.

The outputs at one place of the block, a phase, read every stride-th tap of the kernel. So each
weight is stored and multiplied once, and the blocks are then interleaved.
"""

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.rules import copies, operands, weighted, wide_weighted, windows
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import Axis
from keras_l0.c.weights.matrix import Matrix
from keras_l0.ir import Op


def _of_blocks(forward: Axis) -> Axis:
    """`forward` is the window of the convolution whose transpose this is."""
    taps = -(-forward.taps // forward.stride)
    first, last = ((forward.padding + at) // forward.stride for at in (0, forward.inputs - 1))
    return Axis(forward.outputs, last - first + 1, taps, padding=taps - 1 - first)


def _phases(kernel: np.ndarray, down: int, across: int) -> np.ndarray:
    """A plain kernel for each phase."""
    outputs, height, width, channels = kernel.shape
    kernel = np.pad(kernel, ((0, 0), (0, -height % down), (0, -width % across), (0, 0)))
    split = kernel.reshape(outputs, -1, down, kernel.shape[2] // across, across, channels)
    kernels = split[:, ::-1, :, ::-1].transpose(2, 4, 0, 1, 3, 5)
    return kernels.reshape(down * across, *kernels.shape[2:])


def _matrix(op: Op, phases: np.ndarray) -> Matrix:
    parts = [weighted.matrix_of(op, x.transpose(0, 3, 1, 2).reshape(len(x), -1)) for x in phases]
    fields = zip(*((x.weights, x.biases, x.multipliers, x.shifts) for x in parts), strict=True)
    weights, biases, multipliers, shifts = map(np.concatenate, fields)
    return Matrix(weights, biases, multipliers, shifts, parts[0].zero_point)


def _transposed(builder: Builder, op: Op) -> None:
    tensor, kernel, shape = operands.operand(op, 2), weighted.kernel_of(op, 4), op.output.shape
    source, outputs = builder.take(tensor), len(kernel)
    operands.stored_type(op.output)
    y, x = windows.over(op, shape, kernel.shape[1:3])
    operands.require_shape(tensor, (shape[0], y.outputs, x.outputs, kernel.shape[3]))
    operands.require_shape(op.output, (*shape[:3], outputs))
    if y.stride * x.stride * outputs >= 2**16:
        raise refusals.Unsupported("its strides times its channels are more than 65,535")
    plain = Op(op.kind, [tensor, op.inputs[1], *op.inputs[3:]], op.outputs, op.options)
    down, across = _of_blocks(y), _of_blocks(x)
    phases = _phases(kernel, y.stride, x.stride)
    if is_wide := wide_weighted.is_wide(source):
        rows = phases.reshape(len(phases) * outputs, -1)
        result = wide_weighted.convolve(builder, plain, rows, source, down, across, 1)
    else:
        result = weighted.convolve(builder, plain, _matrix(plain, phases), source, down, across, 1)
    blocks = copies.blank((shape[0], down.outputs, across.outputs, y.stride, x.stride, outputs))
    result = copies.viewed(builder, "interleave", result, blocks.swapaxes(2, 3))
    whole = copies.blank((shape[0], down.outputs * y.stride, across.outputs * x.stride, outputs))
    kept = whole[:, y.padding % y.stride :, x.padding % x.stride :][:, : y.inputs, : x.inputs]
    result = copies.viewed(builder, "crop", result, kept)
    if is_wide:
        builder.bind(op.output, result)
    else:
        builder.activate(op, result)


RULES = {"TRANSPOSE_CONV": _transposed}
