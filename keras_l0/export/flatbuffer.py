"""Reads, edits and writes the TFLite flatbuffer."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_l0.export.sparse import Sparse

Op = schema.BuiltinOperator
_OP_NAMES = {
    code: name for name, code in vars(Op).items() if isinstance(code, int) and name.isupper()
}
_TYPES = {
    np.dtype(name): getattr(schema.TensorType, name.upper())
    for name in ("float32", "float16", "int8", "int32")
}
_DTYPES = {code: dtype for dtype, code in _TYPES.items()}
_INDEX_VECTORS = {
    np.dtype(name.lower()): (
        getattr(schema.SparseIndexVector, f"{name}Vector"),
        getattr(schema, f"{name}VectorT"),
    )
    for name in ("Uint8", "Uint16", "Int32")
}


class _AlignedBuffer(schema.BufferT):
    """The schema asks for aligned data, which the generated Python code does not provide."""

    def __init__(self, data: bytes, alignment: int) -> None:
        super().__init__()
        self.data = np.frombuffer(data, np.uint8) if data else None
        self._alignment = alignment

    def Pack(self, builder: flatbuffers.Builder) -> int:
        if self.data is not None:
            builder.Prep(self._alignment, len(self.data))
        return super().Pack(builder)


class File:
    """A TFLite model that can be edited."""

    def __init__(self, content: bytes) -> None:
        self.model = schema.ModelT.InitFromPackedBuf(bytearray(content), 0)
        for graph in self.model.subgraphs:
            graph.operators = graph.operators or []
            for operator in graph.operators:
                operator.inputs = [int(index) for index in operator.inputs]

    @property
    def main(self) -> Any:
        return self.model.subgraphs[0]

    def operators(self) -> Iterator[tuple[Any, Any]]:
        """Each operator with its subgraph."""
        return ((graph, op) for graph in self.model.subgraphs for op in list(graph.operators))

    def code(self, operator: Any) -> int:
        entry = self.model.operatorCodes[operator.opcodeIndex]
        return max(entry.builtinCode, entry.deprecatedBuiltinCode)

    def operator_names(self) -> set[str]:
        return {_OP_NAMES[self.code(operator)] for _, operator in self.operators()}

    def constant(self, tensor: Any) -> np.ndarray | None:
        """A dense constant tensor's values, if it is one and of a type that weights have."""
        data = self.model.buffers[tensor.buffer].data
        if data is None or not len(data) or tensor.type not in _DTYPES or tensor.sparsity:
            return None
        return np.frombuffer(bytes(data), _DTYPES[tensor.type]).reshape(tensor.shape)

    def store(self, tensor: Any, values: np.ndarray | Sparse) -> None:
        """Gives a tensor new contents, in a buffer of its own."""
        if isinstance(values, Sparse):
            tensor.sparsity = _sparsity(values)
            values = values.values
        tensor.type = _TYPES[values.dtype]
        tensor.buffer = len(self.model.buffers)
        self.model.buffers.append(_AlignedBuffer(values.tobytes(), 16))

    def opcode(self, code: int, version: int) -> int:
        """The index of this operator code, which is added if need be."""
        entries = self.model.operatorCodes = self.model.operatorCodes or []
        for index, entry in enumerate(entries):
            if (max(entry.builtinCode, entry.deprecatedBuiltinCode), entry.version) == (
                code,
                version,
            ):
                return index
        entry = schema.OperatorCodeT()
        entry.builtinCode, entry.deprecatedBuiltinCode = code, min(code, 127)
        entry.version = version
        entries.append(entry)
        return len(entries) - 1

    def compute_from(self, graph: Any, index: int, code: int, version: int, dtype: np.dtype) -> int:
        """Makes a constant tensor the `dtype` output of a new operator. Returns its input."""
        result, source = graph.tensors[index], schema.TensorT()
        source.shape, source.name = result.shape, result.name
        result.type, result.buffer = _TYPES[dtype], 0
        graph.tensors.append(source)
        self.insert(graph, 0, code, version, [len(graph.tensors) - 1], index)
        return len(graph.tensors) - 1

    def insert(
        self, graph: Any, place: int, code: int, version: int, inputs: list[int], output: int
    ) -> Any:
        """Adds an operator at this place in the order of execution, and returns it."""
        operator = schema.OperatorT()
        operator.opcodeIndex = self.opcode(code, version)
        operator.inputs, operator.outputs = inputs, [output]
        graph.operators.insert(place, operator)
        return operator

    def add_tensor(self, shape: Sequence[int], like: int | None) -> int:
        """A new tensor of the main graph, with the name, type and scales of tensor `like`."""
        tensor = schema.TensorT() if like is None else deepcopy(self.main.tensors[like])
        tensor.shape, tensor.shapeSignature, tensor.buffer = list(map(int, shape)), None, 0
        self.main.tensors.append(tensor)
        return len(self.main.tensors) - 1

    def add_constant(self, values: np.ndarray, like: int | None = None) -> int:
        index = self.add_tensor(values.shape, like)
        self.store(self.main.tensors[index], values)
        return index

    def set_signature(self, inputs: list[str], outputs: list[str]) -> None:
        def mapping(names: list[str], indices: list[int]) -> list[Any]:
            entries = []
            for name, index in zip(names, indices, strict=True):
                entry = schema.TensorMapT()
                entry.name, entry.tensorIndex = name, int(index)
                self.main.tensors[index].name = name
                entries.append(entry)
            return entries

        signature = schema.SignatureDefT()
        signature.signatureKey = "serving_default"
        signature.outputs = mapping(outputs, self.main.outputs)
        signature.inputs = mapping(inputs, self.main.inputs)
        self.model.signatureDefs = [signature]

    def free_batch(self) -> None:
        """Lets a graph converted at batch size 1 take any. The caller has to test the result."""
        readers: dict[int, set[int]] = {}
        for operator in self.main.operators:
            for index in operator.inputs:
                readers.setdefault(index, set()).add(self.code(operator))
        for operator in self.main.operators:
            if self.code(operator) == Op.RESHAPE and readers[operator.inputs[-1]] == {Op.RESHAPE}:
                tensor = self.main.tensors[operator.inputs[-1]]
                shape = self.constant(tensor)
                if shape is not None and shape.size and (shape > 0).all():
                    self.store(tensor, np.array([-1, *shape[1:]], np.int32))
        for index in (*self.main.inputs, *self.main.outputs):
            tensor = self.main.tensors[index]
            shape = tensor.shape if tensor.shapeSignature is None else tensor.shapeSignature
            if len(shape):
                tensor.shapeSignature = [-1, *map(int, shape[1:])]

    def to_bytes(self, alignment: int = 16, keep_names: bool = False) -> bytes:
        """Writes the file without what the runtime never reads, and equal buffers once."""
        model = self.model
        model.description = model.metadata = model.metadataBuffer = None
        contents = {b"": 0}
        for graph in model.subgraphs:
            graph.name = None
            named = {*graph.inputs, *graph.outputs} if graph is self.main else set()
            read = {*graph.outputs, *(index for op in graph.operators for index in op.inputs)}
            for index, tensor in enumerate(graph.tensors):
                if index not in read and self.constant(tensor) is not None:
                    tensor.buffer, tensor.shape, tensor.quantization = 0, [], None
                data = model.buffers[tensor.buffer].data
                tensor.buffer = contents.setdefault(
                    b"" if data is None else bytes(data), len(contents)
                )
                tensor.hasRank = tensor.hasRank and not len(tensor.shape)
                if index not in named and not keep_names:
                    tensor.name = None
                if tensor.quantization and tensor.quantization.scale is None:
                    tensor.quantization = None
        model.buffers = [_AlignedBuffer(data, alignment) for data in contents]
        used = sorted({operator.opcodeIndex for _, operator in self.operators()})
        for _, operator in self.operators():
            operator.opcodeIndex = used.index(operator.opcodeIndex)
        model.operatorCodes = [model.operatorCodes[index] for index in used]
        builder = flatbuffers.Builder()
        builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
        return bytes(builder.Output())


def quantization(scales: np.ndarray, axis: int | None) -> Any:
    parameters = schema.QuantizationParametersT()
    parameters.scale, parameters.zeroPoint = scales, np.zeros(len(scales), np.int64)
    parameters.quantizedDimension = axis or 0
    return parameters


def _sparsity(sparse: Sparse) -> Any:
    def vector(values: np.ndarray) -> tuple[int, Any]:
        kind, cls = _INDEX_VECTORS[values.dtype]
        table = cls()
        table.values = values
        return kind, table

    parameters = schema.SparsityParametersT()
    parameters.traversalOrder, parameters.blockMap = list(sparse.order), list(sparse.blocked)
    parameters.dimMetadata = []
    for level in sparse.levels:
        entry = schema.DimensionMetadataT()
        if level.segments is None or level.indices is None:
            entry.denseSize = level.size
        else:
            entry.format = schema.DimensionType.SPARSE_CSR
            entry.arraySegmentsType, entry.arraySegments = vector(level.segments)
            entry.arrayIndicesType, entry.arrayIndices = vector(level.indices)
        parameters.dimMetadata.append(entry)
    return parameters
