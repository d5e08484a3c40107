"""A convolution in three dimensions, which microcontrollers lack, as one in two."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Tensor, codes

_OF_DEPTH = ("strideD", "dilationDFactor")
_MOST_DEPTH = 10
"""The inputs that TFLite Micro's CONCATENATION takes."""


def lower(program: Program) -> None:
    """The frames under the kernel are stacked as channels, and each output frame is an image."""
    for graph, op in program.ops("CONV_3D"):
        source, kernel, *bias = op.inputs
        if kernel.data is None or not source.is_static or kernel.shape[0] > _MOST_DEPTH:
            continue
        depth, rows, columns, channels, filters = kernel.shape
        batch, frames, *size, _ = op.output.shape
        shape = (batch * frames, *source.shape[2:4], depth * channels)
        images = graph.reshape(op, _stacked(graph, op, depth), shape)
        flat = kernel.values.transpose(4, 1, 2, 0, 3).reshape(filters, rows, columns, -1)
        if not bias or bias[0].size != filters or not bias[0].is_float:
            bias = [Tensor.constant(np.zeros(filters, np.float32))]
        fields = {name: x for name, x in op.options.items() if name not in _OF_DEPTH}
        inputs = [images, Tensor.constant(flat, kernel), *bias]
        result = op.output.like((batch * frames, *size, filters))
        graph.insert(op, "CONV_2D", inputs, result, Options("Conv2D", **fields))
        graph.reshape(op, result, op.output)
        graph.ops.remove(op)


def _stacked(graph: Graph, op: Op, depth: int) -> Tensor:
    """The input as `[example, output frame, pixel, channel of each frame that it reads]`."""
    batch, length, height, width, channels = op.inputs[0].shape
    stride, dilation = (op.options[name] for name in _OF_DEPTH)
    pixels, frames = height * width, op.output.shape[1]
    x = graph.reshape(op, op.inputs[0], (batch, length, pixels, channels))
    reach = (frames - 1) * stride + 1
    missing = reach + (depth - 1) * dilation - length
    if op.options["padding"] == codes.SAME and missing > 0:
        sides = Tensor.integers([[0, 0], [missing // 2, missing - missing // 2], [0, 0], [0, 0]])
        x = graph.insert(op, "PAD", [x, sides], x.like((batch, length + missing, pixels, channels)))
    parts = []
    for start in range(0, depth * dilation, dilation):
        bounds = [0, start, 0, 0], [batch, start + reach, pixels, channels], [1, stride, 1, 1]
        inputs = [x, *map(Tensor.integers, bounds)]
        part = x.like((batch, frames, pixels, channels))
        parts.append(graph.insert(op, "STRIDED_SLICE", inputs, part, Options("StridedSlice")))
    if depth == 1:
        return parts[0]
    joined = x.like((batch, frames, pixels, depth * channels))
    return graph.insert(op, "CONCATENATION", parts, joined, Options("Concatenation", axis=3))
