"""Reads a TFLite file into a `Program`."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_l0.ir import codes
from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import ABSENT, Level, Op, Options, Quantization, Sparse, Tensor

_KINDS = {code: name for name, code in codes.OPERATORS.items()}
_DTYPES = {code: dtype for dtype, code in codes.TYPES.items()}


def read(content: bytes) -> Program:
    """The file's graphs. Their constants are views of `content`, and take no memory."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    for buffer in model.buffers or []:
        if buffer.offset > 1:  # Large files keep their constants behind the flatbuffer.
            buffer.data = np.frombuffer(content, np.uint8, buffer.size, buffer.offset)
    return Program([_graph(model, graph) for graph in model.subgraphs], bool(model.signatureDefs))


def _graph(model: Any, graph: Any) -> Graph:
    tensors = [_tensor(tensor, model.buffers[tensor.buffer].data) for tensor in graph.tensors]

    def at(indices: Any) -> list[Tensor]:
        return [tensors[index] if index >= 0 else ABSENT for index in _integers(indices)]

    ops = []
    for operator in graph.operators or []:
        entry = model.operatorCodes[operator.opcodeIndex]
        code = max(entry.builtinCode, entry.deprecatedBuiltinCode)
        kind = _text(entry.customCode) if code == codes.CUSTOM else _KINDS[code]
        op = Op(kind, at(operator.inputs), at(operator.outputs), _options(operator), entry.version)
        op.intermediates = at(operator.intermediates)
        op.custom_options = bytes(_integers(operator.customOptions))
        ops.append(op)
    return Graph(at(graph.inputs), at(graph.outputs), ops)


def _tensor(stored: Any, data: np.ndarray | None) -> Tensor:
    dtype = _DTYPES.get(stored.type, np.dtype(object))
    tensor = Tensor(_integers(stored.shape), dtype, _text(stored.name))
    tensor.is_variable = bool(stored.isVariable)
    tensor.code = None if stored.type in _DTYPES else stored.type
    if stored.shapeSignature is not None:
        tensor.signature = _integers(stored.shapeSignature)
    found = stored.quantization
    if found is not None and found.scale is not None and len(found.scale):
        zeros = np.array(_integers(found.zeroPoint) or [0], np.int64)
        scales = np.array(found.scale, np.float32)
        axis = found.quantizedDimension if len(scales) > 1 else 0
        tensor.quantization = Quantization(scales, zeros, axis)
    if data is not None and len(data):
        if tensor.code is not None:
            tensor.data = data
        elif stored.sparsity is not None:
            tensor.sparse = _sparse(stored.sparsity, data.view(dtype))
        else:
            tensor.data = data.view(dtype).reshape(tensor.shape)
    return tensor


def _sparse(stored: Any, values: np.ndarray) -> Sparse:
    levels = tuple(
        Level(0, np.asarray(level.arraySegments.values), np.asarray(level.arrayIndices.values))
        if level.format == schema.DimensionType.SPARSE_CSR
        else Level(level.denseSize)
        for level in stored.dimMetadata
    )
    return Sparse(_integers(stored.traversalOrder), levels, values, _integers(stored.blockMap))


def _options(operator: Any) -> Options:
    found = operator.builtinOptions or operator.builtinOptions2
    if found is None:
        return Options()
    return Options(type(found).__name__.removesuffix("OptionsT"), **vars(found))


def _integers(values: Any) -> tuple[int, ...]:
    return () if values is None else tuple(map(int, values))


def _text(name: bytes | None) -> str:
    return (name or b"").decode(errors="replace")
