"""Computes a layer as several narrower ones, and joins their results."""

import math
from dataclasses import replace

import numpy as np

from keras_l0.ir import ABSENT, Graph, Op, Options, Program, Quantization, Tensor
from keras_l0.tflite.passes import PassContext

MOST_JOINED = 10
"""The inputs that TFLite Micro's CONCATENATION takes."""


def split_grouped_convolutions(program: Program, context: PassContext) -> None:
    """esp-nn and Xtensa HiFi have no integer kernel for groups."""
    for graph, op in program.ops("CONV_2D"):
        source, kernel = op.inputs[:2]
        groups = source.shape[3] // kernel.shape[3]
        if groups == 1 or source.quantization is None or kernel.data is None:
            continue
        is_wide = source.dtype == np.int16
        if kernel.shape[3] == 1:
            _as_depthwise(op, kernel, groups, is_wide)
            continue
        pieces = [source.like((*source.shape[:3], kernel.shape[3])) for _ in range(groups)]
        options = Options("Split", numSplits=groups)
        split = Op(
            "SPLIT", [Tensor.integers(3), source], pieces, options, 2 + 2 * is_wide, op.layers
        )
        graph.ops.insert(graph.ops.index(op), split)
        parts = []
        for piece, channels in zip(
            pieces, np.split(np.arange(kernel.shape[0]), groups), strict=True
        ):
            inputs = [piece, *(take(x, channels, 0) for x in op.inputs[1:])]
            part = op.output.like((*op.output.shape[:3], len(channels)))
            parts.append(graph.insert(op, "CONV_2D", inputs, part, op.options, 3 + is_wide))
        join(graph, op, parts, op.output)
        graph.ops.remove(op)


def _as_depthwise(op: Op, kernel: Tensor, groups: int, is_wide: bool) -> None:
    moved = op.inputs[1] = Tensor.constant(kernel.values.transpose(3, 1, 2, 0).copy(), kernel)
    if moved.quantization is not None and moved.per_channel:
        moved.quantization = replace(moved.quantization, axis=3)
    fields = {name: value for name, value in op.options.items() if name != "quantizedBiasType"}
    op.options = Options("DepthwiseConv2D", **fields, depthMultiplier=kernel.shape[0] // groups)
    op.kind, op.version = "DEPTHWISE_CONV_2D", 3 + 2 * is_wide


def take(tensor: Tensor, channels: np.ndarray, axis: int) -> Tensor:
    """Some channels of a constant, with their scales."""
    if tensor is ABSENT:
        return tensor
    part = Tensor.constant(tensor.values.take(channels, axis), tensor)
    if tensor.quantization is not None and tensor.per_channel:
        part.quantization = Quantization.of(tensor.quantization.scales[channels])
    return part


def join(graph: Graph, before: Op, parts: list[Tensor], result: Tensor | None = None) -> Tensor:
    """Concatenates any number of tensors along their last axis."""
    while len(parts) > MOST_JOINED:
        groups = np.array_split(np.arange(len(parts)), math.ceil(len(parts) / MOST_JOINED))
        parts = [join(graph, before, [parts[at] for at in group]) for group in groups]
    *outer, _ = parts[0].shape
    result = result or parts[0].like((*outer, sum(part.shape[-1] for part in parts)))
    options, version = Options("Concatenation", axis=len(outer)), 2 + (result.dtype == np.int16)
    return graph.insert(before, "CONCATENATION", parts, result, options, version)
