"""Writes a `Program` as a TFLite file, in the fewest bytes that the format allows.

Much of a small file is not weights. What no runtime reads is left out, and equal shapes, scales,
zero points and options are written once, since a flatbuffer may point to one place many times.
"""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_l0.ir import cell_loops, codes
from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import ABSENT, Op, Sparse, Tensor

ALIGNMENT = 16
"""What the schema asks of a buffer's data, and the generated Python code does not provide."""


class _SharingBuilder(flatbuffers.Builder):
    """Takes back a vector or table that equals an earlier one, and points to that instead."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._written: dict[Hashable, int] = {}
        self._fields: list[Hashable] = []
        self._start = 0

    def CreateNumpyVector(self, x: np.ndarray) -> int:
        key = (x.itemsize, x.tobytes())
        if key not in self._written:
            self._written[key] = super().CreateNumpyVector(x)
        return self._written[key]

    def StartObject(self, numfields: int) -> None:
        self._fields, self._start = [], self.Offset()
        super().StartObject(numfields)

    def PrependSlot(self, flags: Any, o: int, x: Any, d: Any) -> None:
        if x != d:
            self._fields.append((o, flags.name, x))
        super().PrependSlot(flags, o, x, d)

    def PrependUOffsetTRelativeSlot(self, o: int, x: int, d: int) -> None:
        self._fields.append((o, "offset", x))
        super().PrependUOffsetTRelativeSlot(o, x, d)

    def EndObject(self) -> int:
        key = tuple(self._fields)
        if key in self._written:
            self.head, self.nested = len(self.Bytes) - self._start, False
        else:
            self._written[key] = super().EndObject()
        return self._written[key]


class _Data:
    """A buffer whose data is already written."""

    def __init__(self, offset: int | None) -> None:
        self._offset = offset

    def Pack(self, builder: flatbuffers.Builder) -> int:
        schema.BufferStart(builder)
        if self._offset is not None:
            schema.BufferAddData(builder, self._offset)
        return int(schema.BufferEnd(builder))


class _Buffers:
    """The distinct contents of constants, as bytes. The first is empty, as the schema asks."""

    def __init__(self) -> None:
        self.contents = [np.zeros(0, np.uint8)]
        self._alike: dict[tuple[int, bytes], list[int]] = {}

    def place_of(self, tensor: Tensor) -> int:
        values = tensor.sparse.values if tensor.sparse else tensor.data
        if values is None or not values.size:
            return 0
        data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        alike = self._alike.setdefault((len(data), data[:256].tobytes()), [])
        for place in alike:
            if np.array_equal(self.contents[place], data):
                return place
        alike.append(len(self.contents))
        self.contents.append(data)
        return alike[-1]


def write(program: Program, keep_names: bool = False) -> bytes:
    """The file. Only its inputs and outputs have names, unless `keep_names`."""
    program = cell_loops.spelled_out(program)
    uses = Counter((op.kind, op.version) for _, op in program.ops())
    # The commonest operator comes first, as a 0 is not stored.
    numbers = {key: number for number, (key, _) in enumerate(uses.most_common())}
    model, buffers, main = schema.ModelT(), _Buffers(), program.main
    model.version, model.subgraphs = 3, []
    model.operatorCodes = [_code(*key) for key in numbers]
    for graph in program.graphs:
        places = {tensor: place for place, tensor in enumerate(graph.tensors())}
        named = places if keep_names else {*main.inputs, *main.outputs}
        stored = schema.SubGraphT()
        stored.tensors = [_tensor(x, buffers.place_of(x), x in named) for x in places]
        places[ABSENT] = -1
        stored.inputs, stored.outputs = _at(graph.inputs, places), _at(graph.outputs, places)
        stored.operators = [_operator(op, numbers[op.kind, op.version], places) for op in graph.ops]
        model.subgraphs.append(stored)
        if graph is main and program.has_signature:
            model.signatureDefs = [_signature(graph, places)]

    builder = _SharingBuilder(sum(map(len, buffers.contents)) + 2**16 + 2**9 * uses.total())
    model.buffers = _write_data(builder, buffers.contents, _short_vectors(model))
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(memoryview(builder.Bytes)[builder.head :])


def _at(tensors: list[Tensor], places: dict[Tensor, int]) -> np.ndarray:
    return np.array([places[tensor] for tensor in tensors], np.int32)


def _code(kind: str, version: int) -> Any:
    entry, code = schema.OperatorCodeT(), codes.OPERATORS.get(kind, codes.CUSTOM)
    entry.builtinCode, entry.deprecatedBuiltinCode, entry.version = code, min(code, 127), version
    entry.customCode = kind if code == codes.CUSTOM else None
    return entry


def _operator(op: Op, number: int, places: dict[Tensor, int]) -> Any:
    stored = schema.OperatorT()
    stored.opcodeIndex = number
    stored.inputs, stored.outputs = _at(op.inputs, places), _at(op.outputs, places)
    stored.intermediates = _at(op.intermediates, places) if op.intermediates else None
    stored.customOptions = list(op.custom_options) or None
    if op.options.kind:
        name = f"{op.options.kind}Options"
        options = getattr(schema, f"{name}T")()
        for field, value in op.options.items():
            if not hasattr(options, field):
                raise AttributeError(f"{name} has no field {field!r}.")
            setattr(options, field, value)
        if name in codes.OPTIONS:
            stored.builtinOptionsType, stored.builtinOptions = codes.OPTIONS[name], options
        else:
            stored.builtinOptions2Type, stored.builtinOptions2 = codes.MORE_OPTIONS[name], options
    return stored


def _tensor(tensor: Tensor, buffer: int, named: bool) -> Any:
    """Its vectors are arrays, which are the ones that get shared."""
    stored = schema.TensorT()
    stored.name, stored.buffer = tensor.name if named else None, buffer
    stored.type = codes.TYPES[tensor.dtype] if tensor.code is None else tensor.code
    stored.shape, stored.hasRank = np.array(tensor.shape, np.int32), not tensor.shape
    stored.isVariable = tensor.is_variable
    if tensor.signature is not None:
        stored.shapeSignature = np.array(tensor.signature, np.int32)
    if (found := tensor.quantization) is not None:
        scales = stored.quantization = schema.QuantizationParametersT()
        scales.scale, scales.zeroPoint = found.scales, found.zero_points
        scales.quantizedDimension = found.axis
    if tensor.sparse is not None:
        stored.sparsity = _sparsity(tensor.sparse)
    return stored


def _sparsity(sparse: Sparse) -> Any:
    def vector(values: np.ndarray) -> tuple[int, Any]:
        name = codes.INDEX_VECTORS[values.dtype]
        table = getattr(schema, f"{name}T")()
        table.values = values
        return getattr(schema.SparseIndexVector, name), table

    stored = schema.SparsityParametersT()
    stored.traversalOrder = np.array(sparse.order, np.int32)
    stored.blockMap, stored.dimMetadata = np.array(sparse.blocked, np.int32), []
    for level in sparse.levels:
        entry = schema.DimensionMetadataT()
        if level.segments is None or level.indices is None:
            entry.denseSize = level.size
        else:
            entry.format = schema.DimensionType.SPARSE_CSR
            entry.arraySegmentsType, entry.arraySegments = vector(level.segments)
            entry.arrayIndicesType, entry.arrayIndices = vector(level.indices)
        stored.dimMetadata.append(entry)
    return stored


def _signature(graph: Graph, places: dict[Tensor, int]) -> Any:
    def entry(tensor: Tensor) -> Any:
        stored = schema.TensorMapT()
        stored.name, stored.tensorIndex = tensor.name, places[tensor]
        return stored

    signature = schema.SignatureDefT()
    signature.signatureKey = "serving_default"
    signature.inputs = list(map(entry, graph.inputs))
    signature.outputs = list(map(entry, graph.outputs))
    return signature


def _short_vectors(model: Any) -> list[np.ndarray]:
    """The distinct vectors of one or two integers, which fit in the gaps between buffers."""
    found = {}
    for graph in model.subgraphs:
        ends = (vector for op in graph.operators for vector in (op.inputs, op.outputs))
        for vector in (*ends, *(tensor.shape for tensor in graph.tensors)):
            if len(vector) in (1, 2):
                found[vector.tobytes()] = vector
    return list(found.values())


def _write_data(
    builder: flatbuffers.Builder, contents: list[np.ndarray], fillers: list[np.ndarray]
) -> list[_Data]:
    """Writes all data first, so that it ends the file. The builder writes from the end."""
    by_length = {length: [x for x in fillers if len(x) == length] for length in (2, 1)}
    while builder.Offset() < ALIGNMENT:  # Vector kernels read a little past the last buffer.
        builder.CreateNumpyVector(by_length[1].pop()) if by_length[1] else builder.Pad(4)
    buffers = []
    for data in contents:
        if len(data):
            gap = -(builder.Offset() + len(data)) % ALIGNMENT
            fitting = (x for length, x in by_length.items() if x and 4 + 4 * length <= gap)
            if vectors := next(fitting, None):
                builder.CreateNumpyVector(vectors.pop())
            builder.Prep(ALIGNMENT, len(data))
        buffers.append(_Data(_write_bytes(builder, data) if len(data) else None))
    return buffers


def _write_bytes(builder: flatbuffers.Builder, data: np.ndarray) -> int:
    """`CreateByteVector`, without its two copies of the data."""
    builder.StartVector(1, len(data), 1)
    builder.head -= len(data)
    memoryview(builder.Bytes)[builder.head : builder.head + len(data)] = data.data
    return int(builder.EndVector())
