"""Reckons the memory that TFLite Micro needs for a program, without running it."""

import math

import numpy as np

from keras_l0.ir import Graph, Op, Program

_HELIUM_CHANNELS = 124
"""The channels that CMSIS-NN's depthwise kernel stages at once on a core with Helium."""


def _aligned(count: int) -> int:
    return 16 * math.ceil(count / 16)


def live_bytes(graph: Graph) -> np.ndarray:
    """For each operator, the bytes of the computed tensors that exist while it runs."""
    end = max(len(graph.ops) - 1, 0)
    first, last = dict.fromkeys(graph.inputs, 0), {}
    for place, op in enumerate(graph.ops):
        first.update(dict.fromkeys(op.outputs, place))
        last.update(dict.fromkeys((*op.inputs, *op.outputs), place))
    last.update(dict.fromkeys(graph.outputs, end))
    live = np.zeros(end + 1, np.int64)
    for tensor, start in first.items():
        live[start : last.get(tensor, start) + 1] += _aligned(tensor.nbytes)
    return live


def estimate(program: Program) -> int:
    """An arena that should be ample: the tensors with room for gaps, and the kernels' own data."""
    total = 2048
    for graph in program.graphs:
        total += int(1.5 * live_bytes(graph).max()) + 64 * len(graph.tensors())
        for op in graph.ops:
            total += 256 + (_aligned(op.output.nbytes) if op.kind == "READ_VARIABLE" else 0)
            if op.kind.endswith(("CONV", "CONV_2D", "CONNECTED", "MEAN", "SUM")):
                # These keep a multiplier for each channel, or sum their whole output in int32.
                whole = op.kind in ("TRANSPOSE_CONV", "MEAN", "SUM")
                sums = 4 * op.output.size * (1 + (op.output.dtype == np.int16))
                total += 8 * (op.output.shape or (1,))[-1] + sums * whole
    return _aligned(total) + for_cmsis_nn(program)


def for_cmsis_nn(program: Program) -> int:
    """What CMSIS-NN's kernels can take beyond the reference ones, on any Cortex-M."""
    ops = [op for _, op in program.ops() if op.outputs and op.output.quantization is not None]
    kept = sum(_kept(op) for op in ops if op.kind == "FULLY_CONNECTED")
    return kept + max(map(_scratch, ops), default=0)


def _kept(op: Op) -> int:
    """What a dense layer keeps for good. With Helium that is the sum of each row of its kernel.

    Above rank 2 it runs as a convolution, which takes a multiplier and a shift for each output.
    """
    spreads_its_scale = len(op.output.shape) > 2 and not op.inputs[1].per_channel
    return _aligned(4 * op.output.shape[-1]) * (1 + spreads_its_scale)


def _scratch(op: Op) -> int:
    """The buffers that one layer asks for while it runs."""
    if op.kind == "AVERAGE_POOL_2D":
        return _aligned(4 * op.output.shape[-1])
    if op.kind == "BATCH_MATMUL":
        return _aligned(4 * max(*op.inputs[1].shape[-2:], op.output.shape[-1]))
    if op.kind not in ("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV"):
        return 0
    kernel, itemsize = op.inputs[1], op.output.dtype.itemsize
    _, height, width, channels = kernel.shape
    columns = 4 * itemsize * _aligned(height * width * channels)
    if op.kind == "CONV_2D":
        return columns
    if op.kind == "DEPTHWISE_CONV_2D":
        staged = max(2 * channels * itemsize**2, 4 * _HELIUM_CHANNELS) * height * width
        return _aligned(staged + kernel.size * (op.inputs[0].shape[-1] == 1))
    stride = max(op.options["strideW"], op.options["strideH"])
    row = (op.inputs[2].shape[2] * stride + max(width, stride)) * op.output.shape[-1]
    return _aligned(max(4 * row * max(height, stride), columns)) + _aligned(kernel.size)
