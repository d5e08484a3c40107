"""Writes a TFLite model in the fewest bytes that the format allows.

Much of a small file is not weights. What no runtime reads is left out, and equal shapes, scales,
zero points and options are written once, since a flatbuffer may point to one place many times.
"""

from collections import Counter
from collections.abc import Hashable
from copy import copy
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

ALIGNMENT = 16
"""What the schema asks of a buffer's data, and the generated Python code does not provide."""


class _SharingBuilder(flatbuffers.Builder):
    """Takes back a vector or table that equals an earlier one, and points to that instead."""

    def __init__(self) -> None:
        super().__init__()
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


def pack(model: Any, keep_names: bool = False) -> bytes:
    """The model as a file. The model is not changed."""
    result = copy(model)
    result.description = result.metadata = result.metadataBuffer = None
    contents = {b"": 0}
    uses = Counter(op.opcodeIndex for graph in model.subgraphs for op in graph.operators)
    codes = {old: new for new, (old, _) in enumerate(uses.most_common())}  # A 0 is not stored.
    result.subgraphs = []
    for graph in model.subgraphs:
        ends = [*graph.inputs, *graph.outputs]
        touched = (index for op in graph.operators for index in _touched(op))
        places = {old: new for new, old in enumerate(sorted({*ends, *touched} - {-1}))}
        lean = copy(graph)
        # TensorFlow's quantizer crashes on a loop whose subgraphs have no names.
        lean.name, lean.tensors = graph.name if keep_names else None, []
        for index in places:
            named = keep_names or (index in ends and graph is model.subgraphs[0])
            lean.tensors.append(tensor := _lean_tensor(graph.tensors[index], named))
            data = model.buffers[tensor.buffer].data
            tensor.buffer = contents.setdefault(b"" if data is None else bytes(data), len(contents))
        lean.inputs, lean.outputs = _moved(graph.inputs, places), _moved(graph.outputs, places)
        lean.operators = list(map(copy, graph.operators))
        for op in lean.operators:
            op.opcodeIndex = codes[op.opcodeIndex]
            op.inputs, op.outputs = _moved(op.inputs, places), _moved(op.outputs, places)
            if op.intermediates is not None:
                op.intermediates = _moved(op.intermediates, places)
        if not result.subgraphs:
            result.signatureDefs = [_moved_signature(x, places) for x in model.signatureDefs or []]
        result.subgraphs.append(lean)
    result.signatureDefs = result.signatureDefs or None
    result.operatorCodes = [model.operatorCodes[index] for index in codes]

    builder = _SharingBuilder()
    result.buffers = _write_data(builder, list(contents), _short_vectors(result))
    builder.Finish(result.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def _touched(operator: Any) -> list[int]:
    between = [] if operator.intermediates is None else operator.intermediates
    return [*operator.inputs, *operator.outputs, *between]


def _moved(indices: Any, places: dict[int, int]) -> np.ndarray:
    return np.array([places[index] if index >= 0 else -1 for index in indices], np.int32)


def _moved_signature(signature: Any, places: dict[int, int]) -> Any:
    result = copy(signature)
    result.inputs, result.outputs = (list(map(copy, x)) for x in (result.inputs, result.outputs))
    for entry in (*result.inputs, *result.outputs):
        entry.tensorIndex = places[entry.tensorIndex]
    return result


def _lean_tensor(tensor: Any, named: bool) -> Any:
    """A copy whose vectors are arrays, which are the ones that get shared."""
    lean = copy(tensor)
    lean.name = tensor.name if named else None
    lean.shape = np.array(tensor.shape, np.int32)
    lean.hasRank = tensor.hasRank and not len(lean.shape)
    if tensor.shapeSignature is not None:
        lean.shapeSignature = np.array(tensor.shapeSignature, np.int32)
    lean.quantization = scales = copy(tensor.quantization)
    if scales is not None and scales.scale is not None:
        scales.min = scales.max = None
        scales.scale = np.array(scales.scale, np.float32)
        scales.zeroPoint = np.array(scales.zeroPoint, np.int64)
    elif scales is not None and scales.min is None:
        lean.quantization = None
    if tensor.sparsity is not None:
        lean.sparsity = copy(tensor.sparsity)
        lean.sparsity.traversalOrder = np.array(tensor.sparsity.traversalOrder, np.int32)
        lean.sparsity.blockMap = np.array(tensor.sparsity.blockMap, np.int32)
    return lean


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
    builder: flatbuffers.Builder, contents: list[bytes], fillers: list[np.ndarray]
) -> list[_Data]:
    """Writes all data first, so that it ends the file. The builder writes from the end."""
    by_length = {length: [x for x in fillers if len(x) == length] for length in (2, 1)}
    while builder.Offset() < ALIGNMENT:  # Vector kernels read a little past the last buffer.
        builder.CreateNumpyVector(by_length[1].pop()) if by_length[1] else builder.Pad(4)
    buffers = []
    for data in contents:
        if data:
            gap = -(builder.Offset() + len(data)) % ALIGNMENT
            fitting = (x for length, x in by_length.items() if x and 4 + 4 * length <= gap)
            if vectors := next(fitting, None):
                builder.CreateNumpyVector(vectors.pop())
            builder.Prep(ALIGNMENT, len(data))
        buffers.append(_Data(builder.CreateByteVector(data) if data else None))
    return buffers
