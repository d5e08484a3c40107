"""Reads and edits the TFLite flatbuffer."""

import math
from collections.abc import Iterator, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_l0.export import packing
from keras_l0.export.sparse import Sparse

Op = schema.BuiltinOperator
_OP_NAMES = {
    code: name for name, code in vars(Op).items() if isinstance(code, int) and name.isupper()
}
_TYPES = {
    np.dtype(name): getattr(schema.TensorType, name.upper())
    for name in "float64 float32 float16 int64 int32 int16 int8 uint32 uint16 uint8 bool".split()
}
_DTYPES = {code: dtype for dtype, code in _TYPES.items()}
_INDEX_VECTORS = {
    np.dtype(name.lower()): (
        getattr(schema.SparseIndexVector, f"{name}Vector"),
        getattr(schema, f"{name}VectorT"),
    )
    for name in ("Uint8", "Uint16", "Int32")
}
_HAVE_EFFECTS = {"ASSIGN_VARIABLE", "CALL_ONCE", "HASHTABLE_IMPORT", "IF", "WHILE"}


class File:
    """A TFLite model that can be edited."""

    def __init__(self, content: bytes) -> None:
        self.model = schema.ModelT.InitFromPackedBuf(bytearray(content), 0)
        self.model.operatorCodes = self.model.operatorCodes or []
        for graph in self.model.subgraphs:
            graph.operators = graph.operators or []
            for owner in (graph, *graph.operators):
                owner.inputs, owner.outputs = _integers(owner.inputs), _integers(owner.outputs)
            for tensor in graph.tensors:
                tensor.shape = _integers(tensor.shape)

    def copy(self) -> "File":
        """A file to edit apart from this one. Edits replace data, so that is shared."""
        return deepcopy(self, {id(buffer): buffer for buffer in self.model.buffers})

    @property
    def graphs(self) -> list["Graph"]:
        return [Graph(self.model, subgraph) for subgraph in self.model.subgraphs]

    @property
    def main(self) -> "Graph":
        return Graph(self.model, self.model.subgraphs[0])

    def operators(self) -> Iterator[tuple["Graph", Any]]:
        """Each operator with its graph. The graphs may be edited meanwhile."""
        return iter([(graph, op) for graph in self.graphs for op in graph.operators])

    def operator_names(self) -> set[str]:
        return {graph.name(operator) for graph, operator in self.operators()}

    def set_signature(self, inputs: list[str], outputs: list[str]) -> None:
        def mapping(names: list[str], indices: list[int]) -> list[Any]:
            entries = []
            for name, index in zip(names, indices, strict=True):
                entry = schema.TensorMapT()
                entry.name, entry.tensorIndex = name, index
                self.main.tensors[index].name = name
                entries.append(entry)
            return entries

        signature = schema.SignatureDefT()
        signature.signatureKey = "serving_default"
        signature.outputs = mapping(outputs, self.main.outputs)
        signature.inputs = mapping(inputs, self.main.inputs)
        self.model.signatureDefs = [signature]

    def to_bytes(self, keep_names: bool = False) -> bytes:
        return packing.pack(self.model, keep_names)


class Graph:
    """One subgraph of a file. A tensor is known by its index, and an operator by its name."""

    def __init__(self, model: Any, subgraph: Any) -> None:
        self._model = model
        self.tensors: list[Any] = subgraph.tensors
        self.operators: list[Any] = subgraph.operators
        self.inputs: list[int] = subgraph.inputs
        self.outputs: list[int] = subgraph.outputs

    def name(self, operator: Any) -> str:
        entry = self._model.operatorCodes[operator.opcodeIndex]
        code = max(entry.builtinCode, entry.deprecatedBuiltinCode)
        return entry.customCode.decode() if code == Op.CUSTOM else _OP_NAMES[code]

    def version(self, operator: Any) -> int:
        return int(self._model.operatorCodes[operator.opcodeIndex].version)

    def shape(self, index: int) -> tuple[int, ...]:
        return tuple(self.tensors[index].shape)

    def is_static(self, index: int) -> bool:
        signature = self.tensors[index].shapeSignature
        return signature is None or min(signature, default=0) >= 0

    def dtype(self, index: int) -> np.dtype:
        """A tensor's type. Strings, resources and the like count as objects."""
        return _DTYPES.get(self.tensors[index].type, np.dtype(object))

    def nbytes(self, index: int) -> int:
        return math.prod(self.shape(index)) * self.dtype(index).itemsize

    def scales(self, index: int) -> np.ndarray:
        """A tensor's scales: none, one, or one for each channel."""
        found = self.tensors[index].quantization
        return np.asarray([] if found is None or found.scale is None else found.scale, np.float32)

    def scale_and_zero(self, index: int) -> tuple[float, int]:
        found = self.tensors[index].quantization
        return float(found.scale[0]), int(found.zeroPoint[0])

    def zero_point(self, index: int) -> int:
        """The stored value that stands for zero."""
        return self.scale_and_zero(index)[1] if len(self.scales(index)) else 0

    def is_constant(self, index: int) -> bool:
        data = self._model.buffers[self.tensors[index].buffer].data
        return data is not None and len(data) > 0

    def constant(self, index: int) -> np.ndarray | None:
        """A tensor's values, if it is a dense constant of numbers."""
        tensor = self.tensors[index]
        if (
            index < 0
            or not self.is_constant(index)
            or tensor.sparsity
            or tensor.type not in _DTYPES
        ):
            return None
        data = self._model.buffers[tensor.buffer].data
        return np.frombuffer(data, self.dtype(index)).reshape(tensor.shape)

    def producer(self, index: int, name: str | None = None) -> Any:
        """The operator that writes a tensor, if there is one and it has this name."""
        found = next((op for op in self.operators if index in op.outputs), None)
        return found if found is not None and name in (None, self.name(found)) else None

    def readers(self, index: int) -> list[Any]:
        return [operator for operator in self.operators if index in operator.inputs]

    def add_tensor(self, shape: Sequence[int], like: int | None = None, dtype: Any = None) -> int:
        """A new tensor with the name, type and scales of tensor `like`, or a plain `dtype` one."""
        tensor = schema.TensorT() if like is None else copy(self.tensors[like])
        tensor.shape, tensor.shapeSignature = _integers(shape), None
        tensor.buffer, tensor.sparsity = 0, None
        tensor.quantization = copy(tensor.quantization)
        if dtype is not None:
            tensor.type, tensor.quantization = _TYPES[np.dtype(dtype)], None
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def add_constant(self, values: np.ndarray, like: int | None = None) -> int:
        index = self.add_tensor(values.shape, like)
        self.store(index, values)
        return index

    def add_integers(self, values: Any) -> int:
        return self.add_constant(np.array(values, np.int32))

    def store(self, index: int, values: np.ndarray | Sparse) -> None:
        """Gives a tensor new contents, in a buffer of its own."""
        tensor, buffer = self.tensors[index], schema.BufferT()
        if isinstance(values, Sparse):
            tensor.sparsity = _sparsity(values)
            values = values.values
        buffer.data = np.frombuffer(values.tobytes(), np.uint8)
        tensor.type, tensor.buffer = _TYPES[values.dtype], len(self._model.buffers)
        self._model.buffers.append(buffer)

    def set_scales(self, index: int, scales: Any, axis: int | None = None) -> None:
        """Makes a tensor's integers stand for multiples of `scales`."""
        parameters = self.tensors[index].quantization = schema.QuantizationParametersT()
        parameters.scale, parameters.zeroPoint = scales, np.zeros(len(scales), np.int64)
        parameters.quantizedDimension = axis or 0

    def set_code(self, operator: Any, name: str, version: int = 1) -> None:
        """Makes an operator a builtin one, or a custom one if there is none of this name."""
        code = getattr(Op, name, Op.CUSTOM)
        custom = name.encode() if code == Op.CUSTOM else None
        entries = self._model.operatorCodes
        known = [
            (max(x.builtinCode, x.deprecatedBuiltinCode), x.customCode, x.version) for x in entries
        ]
        if (code, custom, version) not in known:
            entry = schema.OperatorCodeT()
            entry.builtinCode, entry.deprecatedBuiltinCode = code, min(code, 127)
            entry.customCode, entry.version = custom, version
            entries.append(entry)
            known.append((code, custom, version))
        operator.opcodeIndex = known.index((code, custom, version))

    def insert(
        self,
        before: Any,
        name: str,
        inputs: Sequence[int],
        output: int,
        version: int = 1,
        options: Any = None,
    ) -> int:
        """Adds an operator that runs just before another, or last. Returns its output."""
        operator = schema.OperatorT()
        self.set_code(operator, name, version)
        operator.inputs, operator.outputs = list(inputs), [output]
        if options is not None:
            kind = type(options).__name__.removesuffix("T")
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, kind)
            operator.builtinOptions = options
        place = len(self.operators) if before is None else self.operators.index(before)
        self.operators.insert(place, operator)
        return output

    def after(self, operator: Any) -> Any:
        """The operator that runs next, or None."""
        return next(iter(self.operators[self.operators.index(operator) + 1 :]), None)

    def reshape(self, before: Any, source: int, result: int) -> int:
        """Adds a RESHAPE from one tensor to another. Returns the second."""
        return self.insert(
            before, "RESHAPE", [source, self.add_integers(self.shape(result))], result
        )

    def gather(self, before: Any, source: int, indices: int, result: int, axis: int) -> int:
        version = 2 if self.dtype(source) == np.int8 else 1
        return self.insert(
            before, "GATHER", [source, indices], result, version, options("Gather", axis=axis)
        )

    def dequantize(self, before: Any, source: int, result: int | None = None) -> int:
        """Adds a DEQUANTIZE, to `result` or to a new tensor. Returns that."""
        if result is None:
            result = self.add_tensor(self.shape(source), dtype=np.float32)
            self.tensors[result].shapeSignature = self.tensors[source].shapeSignature
        version = {"uint8": 1, "int8": 2}.get(self.dtype(source).name, 3)
        version = 5 if len(self.scales(source)) > 1 else version
        return self.insert(before, "DEQUANTIZE", [source], result, version)

    def drop_unread(self) -> None:
        """Removes the operators whose results nothing reads."""
        read, kept = set(self.outputs), []
        for operator in reversed(self.operators):
            if read.intersection(operator.outputs) or self.name(operator) in _HAVE_EFFECTS:
                read.update(operator.inputs)
                kept.append(operator)
        self.operators[:] = reversed(kept)


def options(kind: str, **fields: Any) -> Any:
    """An operator's options, such as `options("Gather", axis=1)`."""
    result = getattr(schema, f"{kind}OptionsT")()
    vars(result).update(fields)
    return result


def _integers(values: Any) -> list[int]:
    return [] if values is None else [int(value) for value in values]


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
