"""Folds a narrow convolution's columns into its channels.

Vector kernels work on 8 or 16 channels at a time, and pay for each tap of the filter. A pruned
convolution with a few channels leaves most lanes idle. Reading `f` neighbouring pixels as one
pixel of `f` times the channels moves no data, and gives fewer taps with fuller lanes.
"""

import math
from dataclasses import dataclass

import numpy as np

from keras_l0.ir import ABSENT, Program, Quantization, Tensor, codes, kernels
from keras_l0.tflite.passes import PassContext, checked

_LANES = 16
"""Output channels that a kernel computes at once."""
_TAP_COST = 4
"""What visiting one tap costs, in input channels."""
_WORTHWHILE = 0.85
_LARGEST_FACTOR = 8


@dataclass(frozen=True)
class Columns:
    """A convolution along its width."""

    inputs: int
    outputs: int
    stride: int
    same_padding: bool


@checked
def fold_columns(program: Program, context: PassContext) -> None:
    graph = program.main
    for op, kernel in kernels.private(graph, "CONV_2D"):
        options, source, result = op.options, op.inputs[0], op.output
        batch, height, width, channels = source.shape
        _, out_height, out_width, filters = result.shape
        if options["dilationWFactor"] != 1 or kernel.shape[3] != channels:
            continue
        columns = Columns(width, out_width, options["strideW"], options["padding"] == codes.SAME)
        factor = best_factor(kernel, columns)
        if factor == 1 or (folded := fold(kernel, columns, factor)) is None:
            continue
        for place, old in enumerate(op.inputs):
            if place and old is not ABSENT:
                values = folded if place == 1 else np.tile(old.values, factor)
                new = op.inputs[place] = Tensor.constant(values, old)
                if old.quantization is not None and old.per_channel:
                    new.quantization = Quantization.of(np.tile(old.quantization.scales, factor))
        block, op.options = factor * columns.stride, options.but(strideW=1)
        op.inputs[0] = graph.reshape(op, source, (batch, height, width // block, block * channels))
        op.outputs = [result.like((batch, out_height, out_width // factor, factor * filters))]
        graph.reshape(graph.after(op), op.output, result)


def fold(kernel: np.ndarray, columns: Columns, factor: int) -> np.ndarray | None:
    """The `[out, height, width, in]` kernel that makes `factor` output columns at a time.

    It reads `factor * stride` input columns as one, at stride 1. None if the widths do not divide.
    """
    filters, height, width, channels = kernel.shape
    block = factor * columns.stride
    if columns.inputs % block or columns.outputs % factor:
        return None
    reach = columns.stride * (factor - 1) + width
    if columns.same_padding:
        padding = max(width - columns.stride, 0) // 2
        right = (reach - padding - 1) // block
        left = max(math.ceil(padding / block), right - 1)
        taps, start = left + 1 + max(right, left), left * block - padding
    else:
        taps, start = math.ceil(reach / block), 0
        if columns.inputs // block - taps + 1 != columns.outputs // factor:
            return None
    wide = np.zeros((factor, filters, height, taps * block, channels), kernel.dtype)
    for phase in range(factor):
        first = start + phase * columns.stride
        wide[phase, :, :, first : first + width] = kernel
    return wide.reshape(factor * filters, height, taps, block * channels)


def best_factor(kernel: np.ndarray, columns: Columns) -> int:
    """The factor that should run fastest; 1 for the convolution as it is."""
    depth = 8 if kernel.dtype == np.int8 else 1  # Input channels that a kernel reads at once.

    def cost(shape: tuple[int, ...], factor: int) -> float:
        filters, _, taps, channels = shape
        per_tap = math.ceil(channels / depth) * depth + _TAP_COST
        return math.ceil(filters / _LANES) * taps * per_tap / factor

    costs = {1: _WORTHWHILE * cost(kernel.shape, 1)}
    for factor in range(2, _LARGEST_FACTOR + 1):
        if (folded := fold(kernel, columns, factor)) is not None:
            costs[factor] = cost(folded.shape, factor)
    return min(costs, key=costs.__getitem__)
