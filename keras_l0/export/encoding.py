"""Chooses how to store each weight tensor of a converted file, and stores it so."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.export import quantizing, sparse
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Op, quantization

# For each operator that takes a kernel: which input it is, and its axis of output channels.
_KERNEL_INPUTS = {
    Op.FULLY_CONNECTED: (1, 0),
    Op.CONV_2D: (1, 0),
    Op.TRANSPOSE_CONV: (1, 0),
    Op.DEPTHWISE_CONV_2D: (1, 3),
    Op.CONV_3D: (1, 4),
    Op.CONV_3D_TRANSPOSE: (1, 3),
    Op.BATCH_MATMUL: (1, -1),
    Op.GATHER: (0, 0),
    Op.GATHER_ND: (0, 0),
    Op.EMBEDDING_LOOKUP: (1, 0),
}
_TAKES_MANY_KERNELS = {Op.WHILE, Op.UNIDIRECTIONAL_SEQUENCE_LSTM, Op.BIDIRECTIONAL_SEQUENCE_LSTM}
_WEIGHT_OPERATION = re.compile("conv|depthwise|separable|matmul|einsum|gather", re.IGNORECASE)

_OPERATOR_BYTES = 80
"""What a DENSIFY or DEQUANTIZE operator and its extra tensor add to the file, roughly."""

# What a fully connected layer's sparse kernels cost, in entries of XNNPACK's dense one.
_COST_OF_A_NONZERO = 22
_COST_OF_A_BLOCK = 26
_COST_OF_LEAVING_XNNPACK = 5000

Key = tuple[int, int]
"""A tensor, as the indices of its subgraph and of itself."""


@dataclass(frozen=True)
class TensorReport:
    """How one weight tensor is stored. `shape` is in TFLite's layout."""

    name: str
    shape: tuple[int, ...]
    nonzero: int
    dtype: str
    encoding: str
    bytes: int


@dataclass(frozen=True)
class _Weight:
    key: Key
    graph: Any
    values: np.ndarray
    axis: int
    readers: list[tuple[Any, int]]


def encode(
    file: File, target: str, quantize: str | None, dense: Container[Key] | None, per_channel: bool
) -> dict[Key, TensorReport]:
    """Re-encodes the file's weights in place.

    Args:
        file: The converter's output: float32, or already int8.
        target: What to choose encodings for.
        quantize: How to store float32 weights.
        dense: Tensors that may not be sparse. None for all.
        per_channel: Whether int8 weights get channel scales even where one scale seems enough.
    """
    reports = {}
    for weight in _weights(file):
        may_be_sparse = dense is not None and weight.key not in dense
        reports[weight.key] = _encode(file, weight, target, quantize, may_be_sparse, per_channel)
    return reports


def _weights(file: File) -> list[_Weight]:
    found = []
    for number, graph in enumerate(file.model.subgraphs):
        readers: dict[int, list[tuple[Any, int]]] = {}
        for operator in graph.operators:
            for position, index in enumerate(operator.inputs):
                readers.setdefault(index, []).append((operator, position))
        for index, users in readers.items():
            values = file.constant(graph.tensors[index]) if index >= 0 else None
            if values is None or values.ndim < 2 or values.dtype not in (np.float32, np.int8):
                continue
            for operator, position in users:
                code = file.code(operator)
                expected, axis = _KERNEL_INPUTS.get(code, (None, 0))
                if position == expected or code in _TAKES_MANY_KERNELS:
                    found.append(_Weight((number, index), graph, values, axis % values.ndim, users))
                    break
    return found


def _encode(
    file: File,
    weight: _Weight,
    target: str,
    quantize: str | None,
    may_be_sparse: bool,
    per_channel: bool,
) -> TensorReport:
    graph, index = weight.graph, weight.key[1]
    # Adding zero turns -0.0, which masking leaves, into the 0.0 that compresses.
    values, scales = weight.values + weight.values.dtype.type(0), None
    name = _readable(graph.tensors[index], graph.tensors[weight.readers[0][0].outputs[0]])
    existing = graph.tensors[index].quantization
    channel_scales = bool(existing and existing.scale is not None and len(existing.scale) > 1)
    if quantize == "float16":
        if np.abs(values).max() > np.finfo(np.float16).max:
            raise ExportError(f"A weight of {name} is too large for float16. Use 'int8_weights'.")
        values = values.astype(np.float16)
    elif quantize == "int8_weights":
        channel_scales = (
            target != "micro"  # TFLite Micro's DEQUANTIZE takes one scale.
            and values.shape[weight.axis] > 1
            and (per_channel or quantizing.needs_channel_scales(values, weight.axis))
        )
        axis = weight.axis if channel_scales else None
        values, factors = quantizing.to_int8(values, axis)
        scales = quantization(factors, axis)

    stored: np.ndarray | sparse.Sparse = values
    direct = may_be_sparse and target == "latency" and not quantize
    if direct and (faster := _faster_than_dense(file, weight)):
        stored = faster
        for operator, _ in weight.readers:
            # At any other version XNNPACK claims the operator and misreads the weights.
            operator.opcodeIndex = file.opcode(Op.FULLY_CONNECTED, 8)
    else:
        if values.dtype != weight.values.dtype:
            version = 3 if scales is None else 5 if channel_scales else 2
            index = file.compute_from(graph, index, Op.DEQUANTIZE, version, np.dtype(np.float32))
            graph.tensors[index].quantization = scales
        if may_be_sparse and target == "size" and not values.all():
            candidate = sparse.smallest(values)
            repeated_scales = 12 * len(scales.scale) if scales else 0
            if candidate.nbytes + _OPERATOR_BYTES + repeated_scales < values.nbytes:
                stored = candidate
                index = file.compute_from(graph, index, Op.DENSIFY, 1, values.dtype)
                graph.tensors[index].quantization = scales
    file.store(graph.tensors[index], stored)

    layout = f"sparse ({stored})" if isinstance(stored, sparse.Sparse) else "dense"
    if values.dtype == np.int8:
        layout += ", per-channel scales" if channel_scales else ", one scale"
    nonzero = int(np.count_nonzero(values))
    return TensorReport(name, values.shape, nonzero, values.dtype.name, layout, stored.nbytes)


def _faster_than_dense(file: File, weight: _Weight) -> sparse.Sparse | None:
    """The form that a sparse kernel runs as it is, if that should beat the dense kernel."""
    values = weight.values
    if any(file.code(op) != Op.FULLY_CONNECTED or at != 1 for op, at in weight.readers):
        return None
    csr_cost = _COST_OF_A_NONZERO * int(np.count_nonzero(values))
    block_cost = math.inf
    if values.shape[1] % 4 == 0:  # The block kernel misreads any other width.
        block_cost = _COST_OF_A_BLOCK * int(values.reshape(-1, 4).any(axis=1).sum())
    if min(csr_cost, block_cost) + _COST_OF_LEAVING_XNNPACK >= values.size:
        return None
    if block_cost < csr_cost:
        return sparse.in_blocks(values, 4)
    return sparse.encode(values, (0, 1), (False, True))


def _readable(*tensors: Any) -> str:
    """The layer in a converter's name such as `net/norm/mul;net/stem/convolution`."""
    names = [
        x.name.decode(errors="replace") if isinstance(x.name, bytes) else x.name for x in tensors
    ]
    paths = [part.split("/") for name in names for part in (name or "").split(";") if "/" in part]
    paths.sort(key=lambda path: not _WEIGHT_OPERATION.match(path[-1]))
    return next((name for path in paths if (name := "/".join(path[1:-1]))), names[0] or "unnamed")
