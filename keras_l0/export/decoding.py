"""Stores a file's pruned tensors for TFLite Micro's `TFLM_DECODE`, and reads them back.

A decoded tensor takes its full size in the arena while its layer runs. So a large layer is decoded
and computed a slice of its output channels at a time, and the results are joined.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_l0.export import arena, bitmask
from keras_l0.export.bitmask import DECODE
from keras_l0.export.encoding import Key, TensorReport
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Graph, options

_SLICE_BYTES = 320
"""What one more slice adds to the file, roughly."""
_SLICE_PRICE = 1200, 0.1
"""The RAM that one more slice must save: this many bytes, and this share of what remains."""
_TAKE_A_BIAS = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
_MOST_JOINED = 10
"""The inputs that TFLite Micro's CONCATENATION takes."""


@dataclass(frozen=True)
class _Pruned:
    """A constant that is smaller encoded.

    Attributes:
        index: Its tensor.
        chain: Its DEQUANTIZE if it has one, and then the first operator that uses it.
        axis: Its axis of output channels.
        ram: What it takes in the arena, in one slice.
        most_slices: How many slices it can take and still be smaller in the file.
    """

    index: int
    chain: list[Any]
    axis: int
    ram: int
    most_slices: int


def encode(file: File, reports: dict[Key, TensorReport]) -> dict[Key, TensorReport]:
    """Encodes each weight that gets smaller by it, in place. Returns the reports, updated."""
    reports = dict(reports)
    for number, graph in enumerate(file.graphs):
        indices = [index for owner, index in reports if owner == number]
        found = [pruned for index in indices if (pruned := _examine(graph, index))]
        for pruned, slices in zip(found, _plan(graph, found), strict=True):
            stored = _slice(graph, pruned, slices) if slices > 1 else [pruned.index]
            nbytes = sum(_decode_into(graph, index) for index in stored)
            old = reports[number, pruned.index]
            layout = "sparse (bitmask" + (f", {slices} slices)" if slices > 1 else ")")
            encoding = old.encoding.replace("dense", layout, 1)
            reports[number, pruned.index] = replace(old, encoding=encoding, bytes=nbytes)
    if DECODE in file.operator_names():
        _drop_what_only_litert_reads(file)
    return reports


def dense_twin(content: bytes) -> File:
    """The file with each decoded tensor as a constant, which LiteRT's builtin kernels can run."""
    file = File(content)
    for graph, operator in file.operators():
        if graph.name(operator) == DECODE:
            (result,) = operator.outputs
            try:
                first, second = (np.asarray(graph.constant(i)).ravel() for i in operator.inputs)
                values = bitmask.decode(first, second, graph.shape(result), graph.dtype(result))
            except (ValueError, IndexError) as error:
                raise ExportError(f"A pruned tensor was encoded wrongly: {error}") from error
            graph.store(result, values)
            graph.operators.remove(operator)
    for graph in file.graphs:
        for index, tensor in enumerate(graph.tensors):
            if len(scales := graph.scales(index)) > 1:
                graph.set_scales(index, scales, tensor.quantization.quantizedDimension)
    return file


def _examine(graph: Graph, index: int) -> _Pruned | None:
    values = graph.constant(index)
    assert values is not None
    saved = values.nbytes - bitmask.least_bytes(values, values.itemsize)
    per_channel = len(graph.scales(index)) > 1
    scale_axis = graph.tensors[index].quantization.quantizedDimension if per_channel else 0
    if saved <= 0 or graph.zero_point(index) or scale_axis not in (0, values.ndim - 1):
        return None
    readers, used, ram = graph.readers(index), index, values.nbytes
    chain, alone = readers[:1], len(readers) == 1
    if graph.name(readers[0]) == "DEQUANTIZE":
        used = readers[0].outputs[0]
        readers, ram = graph.readers(used), ram + graph.nbytes(used)
        chain, alone = [*chain, readers[0]], alone and len(readers) == 1
    user, name = readers[0], graph.name(readers[0])
    axis = values.ndim - 1 if name == "GATHER" else 0
    if name == "GATHER":
        splits = user.inputs[0] == used and user.builtinOptions.axis == 0 and not per_channel
    else:
        splits = (
            name in ("FULLY_CONNECTED", "CONV_2D")
            and user.inputs[1] == used
            and all(bias < 0 or graph.is_constant(bias) for bias in user.inputs[2:])
            and (name != "CONV_2D" or graph.shape(user.inputs[0])[3] == values.shape[3])
        )
    # A slice of one channel would have one scale, and with it other rounding.
    most = min(1 + saved // (2 * _SLICE_BYTES), values.shape[axis] // 2, _MOST_JOINED**2)
    return _Pruned(index, chain, axis, ram, max(most, 1) if splits and alone else 1)


def _plan(graph: Graph, found: list[_Pruned]) -> list[int]:
    """How many slices each tensor gets: the arena's peak is traded against their number."""
    live = arena.live_bytes(graph)
    for pruned in found:
        if len(pruned.chain) == 2:  # `ram` counts the dequantized weights too.
            places = [graph.operators.index(op) for op in pruned.chain]
            live[places[0] : places[1] + 1] -= graph.nbytes(pruned.chain[0].outputs[0])
    beside = [int(live[graph.operators.index(pruned.chain[-1])]) for pruned in found]
    joined = [graph.nbytes(pruned.chain[-1].outputs[0]) for pruned in found]

    def need(number: int, slices: int) -> int:
        return beside[number] + max(found[number].ram // slices, joined[number] * (slices > 1))

    slices = [1] * len(found)
    best, least = list(slices), math.inf
    while found:
        worst = max(range(len(found)), key=lambda number: need(number, slices[number]))
        peak = max(int(live.max()), need(worst, slices[worst]))
        extra = sum(slices) - len(found)
        cost = peak + extra * max(_SLICE_PRICE[0], _SLICE_PRICE[1] * peak)
        if cost < least:
            best, least = list(slices), cost
        if slices[worst] == found[worst].most_slices or peak == live.max():
            break
        slices[worst] += 1
    return best


def _slice(graph: Graph, pruned: _Pruned, count: int) -> list[int]:
    """Replaces a layer by `count` narrower ones. Returns their weights."""
    user = pruned.chain[-1]
    result, position = user.outputs[0], 0 if graph.name(user) == "GATHER" else 1
    weights, parts = [], []
    for channels in np.array_split(np.arange(graph.shape(pruned.index)[pruned.axis]), count):
        weights.append(_take(graph, pruned.index, channels, pruned.axis))
        inputs = list(user.inputs)
        inputs[position] = graph.dequantize(user, weights[-1]) if pruned.chain[1:] else weights[-1]
        inputs[2:] = [_take(graph, bias, channels, 0) if bias >= 0 else -1 for bias in inputs[2:]]
        parts.append(graph.add_tensor((*graph.shape(result)[:-1], len(channels)), like=result))
        graph.insert(
            user, graph.name(user), inputs, parts[-1], graph.version(user), user.builtinOptions
        )
    if len(parts) > _MOST_JOINED:
        groups = np.array_split(parts, math.ceil(len(parts) / _MOST_JOINED))
        parts = [_join(graph, user, group.tolist(), None) for group in groups]
    _join(graph, user, parts, result)
    for operator in pruned.chain:
        graph.operators.remove(operator)
    return weights


def _take(graph: Graph, index: int, channels: np.ndarray, axis: int) -> int:
    values = graph.constant(index)
    assert values is not None
    part = graph.add_constant(values.take(channels, axis), like=index)
    if len(scales := graph.scales(index)) > 1:
        graph.set_scales(part, scales[channels])
    return part


def _join(graph: Graph, before: Any, parts: list[int], result: int | None) -> int:
    *outer, _ = graph.shape(parts[0])
    if result is None:
        result = graph.add_tensor((*outer, sum(graph.shape(x)[-1] for x in parts)), like=parts[0])
    settings = options("Concatenation", axis=len(outer))
    return graph.insert(before, "CONCATENATION", parts, result, 2, settings)


def _decode_into(graph: Graph, index: int) -> int:
    """Makes a constant the output of a DECODE just before its first use. Returns its bytes."""
    values = graph.constant(index)
    assert values is not None
    strings = bitmask.encode(values)
    graph.tensors[index].buffer = 0
    graph.insert(graph.readers(index)[0], DECODE, list(map(graph.add_constant, strings)), index)
    return sum(string.nbytes for string in strings)


def _drop_what_only_litert_reads(file: File) -> None:
    """TFLite Micro has no signatures, takes one zero point for all channels, and no bias scales."""
    file.model.signatureDefs = None
    for graph, operator in file.operators():
        if graph.name(operator) in _TAKE_A_BIAS and len(operator.inputs) == 3:
            bias, result = operator.inputs[2], operator.outputs[0]
            if bias >= 0 and len(scales := graph.scales(bias)):
                # A dense layer with one scale checks the bias's, to 2% of its output's.
                checked = graph.name(operator) == "FULLY_CONNECTED" and len(scales) == 1
                if not checked or scales[0] < 0.01 * graph.scales(result)[0]:
                    graph.tensors[bias].quantization = None
    for graph in file.graphs:
        for index, tensor in enumerate(graph.tensors):
            if len(graph.scales(index)) > 1:
                tensor.quantization = copy(tensor.quantization)
                tensor.quantization.zeroPoint = tensor.quantization.zeroPoint[:1]
