"""Chooses how to store each weight tensor of a converted file, and stores it so.

A weight reaches its layer through up to three operators: DENSIFY, DEQUANTIZE and a RESHAPE that
changes nothing. XNNPACK takes the first two over when it loads the file, and gets that wrong
unless it also runs the layer. The RESHAPE hides the weight from it in the other cases.
"""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.export import direct, naming, quantizing, runtimes, sparse
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Graph, options
from keras_l0.export.forms import Form

# For each operator that takes a kernel: which input it is, and its axis of output channels.
_KERNEL_INPUTS = {
    "FULLY_CONNECTED": (1, 0),
    "CONV_2D": (1, 0),
    "TRANSPOSE_CONV": (1, 0),
    "DEPTHWISE_CONV_2D": (1, 3),
    "CONV_3D": (1, 4),
    "CONV_3D_TRANSPOSE": (1, 3),
    "BATCH_MATMUL": (1, -1),
    "GATHER": (0, 0),
    "GATHER_ND": (0, 0),
    "EMBEDDING_LOOKUP": (1, 0),
}
_TAKES_MANY_KERNELS = {"WHILE", "UNIDIRECTIONAL_SEQUENCE_LSTM", "BIDIRECTIONAL_SEQUENCE_LSTM"}

_OPERATOR_BYTES = 64
"""What a DENSIFY or RESHAPE operator and its extra tensor add to the file, roughly."""

WIDENED = ", held as float32"
"""Ends the encoding of a float16 tensor that is sparse in a default file."""

Key = tuple[int, int]
"""A stored tensor, as the indices of its subgraph and of itself."""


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
    graph: Graph
    values: np.ndarray
    axis: int
    readers: list[Any]

    def only_read_by(self, names: Container[str]) -> bool:
        """Whether it is the kernel, and no other input, of operators of these names alone."""
        return all(
            (name := self.graph.name(op)) in names
            and [at for at, index in enumerate(op.inputs) if index == self.key[1]]
            == [_KERNEL_INPUTS[name][0]]
            for op in self.readers
        )

    @property
    def is_table(self) -> bool:
        """Whether it is an embedding, of which a call needs only a few rows."""
        return self.only_read_by({"GATHER"}) and not any(
            op.builtinOptions.axis or op.builtinOptions.batchDims for op in self.readers
        )


def encode(
    file: File, form: Form, dense: Container[Key] | None, per_channel: bool
) -> dict[Key, TensorReport]:
    """Re-encodes the file's weights in place.

    Args:
        file: The converter's output: float32, or already int8.
        form: What to choose encodings for.
        dense: Tensors that may not be sparse. None for all.
        per_channel: Whether int8 weights get channel scales even where one scale seems enough.
    """
    reports = {}
    for weight in _weights(file):
        may_be_sparse = dense is not None and weight.key not in dense
        reports[weight.key] = _encode(weight, form, may_be_sparse, per_channel)
    if form.target != "micro":
        runtimes.guard_expanded_weights(file.main)
    return reports


def needs_channel_scales(file: File) -> bool:
    """Whether one int8 scale would blur some kernel of this float file."""
    return any(
        quantizing.needs_channel_scales(weight.values, weight.axis)
        for weight in _weights(file)
        if weight.values.dtype == np.float32 and not weight.is_table
    )


def _weights(file: File) -> list[_Weight]:
    found = []
    for number, graph in enumerate(file.graphs):
        readers: dict[int, list[Any]] = {}
        axes: dict[int, int] = {}
        for operator in graph.operators:
            name = graph.name(operator)
            expected, axis = _KERNEL_INPUTS.get(name, (None, 0))
            for position, index in enumerate(operator.inputs):
                readers.setdefault(index, []).append(operator)
                if position == expected or name in _TAKES_MANY_KERNELS:
                    axes.setdefault(index, axis)
        for index, axis in axes.items():
            values = graph.constant(index)
            if values is None or values.ndim < 2 or values.dtype not in (np.float32, np.int8):
                continue
            users = list(dict.fromkeys(readers[index]))
            is_first_state = graph.name(users[0]) == "WHILE" and not values.any()
            if not is_first_state and index not in graph.outputs:
                found.append(_Weight((number, index), graph, values, axis % values.ndim, users))
    return found


def _encode(weight: _Weight, form: Form, may_be_sparse: bool, per_channel: bool) -> TensorReport:
    graph, index = weight.graph, weight.key[1]
    name = naming.layer_of(graph.tensors[index], graph.tensors[weight.readers[0].outputs[0]])
    values, scales = _quantized(weight, name, form, per_channel)
    stored: np.ndarray | sparse.Sparse | None = None
    if may_be_sparse and form.target == "latency" and not form.quantize:
        stored = direct.fastest(values) if weight.only_read_by({"FULLY_CONNECTED"}) else None
    if stored is not None:
        graph.store(index, stored)
        for operator in weight.readers:
            # At any other version XNNPACK claims the operator and misreads the weights.
            graph.set_code(operator, "FULLY_CONNECTED", 8)
    else:
        stored = _smallest(weight, values, form) if may_be_sparse else values
        _store(weight, stored, scales, form)

    layout = "dense"
    if isinstance(stored, sparse.Sparse):
        layout = f"sparse ({stored})" + WIDENED * (stored.values.dtype != values.dtype)
    if values.dtype == np.int8:
        count = len(graph.scales(index) if scales is None else scales)
        layout += ", per-channel scales" if count > 1 else ", one scale"
    nonzero = int(np.count_nonzero(values != graph.zero_point(index)))
    return TensorReport(name, values.shape, nonzero, values.dtype.name, layout, stored.nbytes)


def _quantized(
    weight: _Weight, name: str, form: Form, per_channel: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values to store, and their scales if those are new."""
    # Adding zero turns -0.0, which masking leaves, into the 0.0 that compresses.
    values = weight.values + weight.values.dtype.type(0)
    if values.dtype == np.int8 or form.quantize is None or form.quantize == "int8":
        return values, None
    if form.quantize == "float16":
        if np.abs(values).max() > np.finfo(np.float16).max:
            raise ExportError(f"A weight of {name} is too large for float16. Use 'int8_weights'.")
        return values.astype(np.float16), None
    channel_scales = (
        form.target != "micro"  # TFLite Micro's DEQUANTIZE takes one scale.
        and values.shape[weight.axis] > 1
        and (per_channel or quantizing.needs_channel_scales(values, weight.axis))
    )
    return quantizing.to_int8(values, weight.axis if channel_scales else None)


def _smallest(weight: _Weight, values: np.ndarray, form: Form) -> np.ndarray | sparse.Sparse:
    """The values in the fewest bytes that the form allows."""
    if values.all() or not (form.has_sparse_kernels or weight.is_table):
        return values
    # TensorFlow Lite 2.14 crashes on a resize if any operator but DEQUANTIZE reads float16.
    widen = values.dtype == np.float16 and not form.sparse
    candidate = sparse.smallest(values.astype(np.float32) if widen else values)
    operators = 0 if widen else 2 if weight.values.dtype == np.int8 else 1
    return candidate if candidate.nbytes + operators * _OPERATOR_BYTES < values.nbytes else values


def _store(
    weight: _Weight, stored: np.ndarray | sparse.Sparse, scales: np.ndarray | None, form: Form
) -> None:
    """Stores a weight, and adds the operators that turn it into what its readers take."""
    graph, index = weight.graph, weight.key[1]
    graph.store(index, stored)
    is_sparse, dtype = isinstance(stored, sparse.Sparse), graph.dtype(index)
    to_float = dtype != weight.values.dtype
    by_rows = weight.is_table and scales is not None
    if scales is not None and len(scales) == 1:
        graph.set_scales(index, scales)
    elif scales is not None:
        graph.set_scales(index, *([[1.0]] if by_rows else [scales, weight.axis]))
    in_xnnpack = weight.only_read_by(_KERNEL_INPUTS) and all(
        runtimes.runs_in_xnnpack(graph, op) for op in weight.readers
    )
    before = weight.readers[0]

    def hidden(source: int) -> int:
        return graph.reshape(before, source, graph.add_tensor(weight.values.shape, like=source))

    current = index
    if is_sparse:
        current = graph.insert(
            before, "DENSIFY", [index], graph.add_tensor(weight.values.shape, like=index)
        )
        # XNNPACK expands weights only for float32 layers, and leaves a lookup alone.
        if not by_rows and (
            not in_xnnpack if to_float else dtype == np.int8 and not weight.is_table
        ):
            current = hidden(current)
    if to_float and not by_rows:
        current = graph.dequantize(before, current)
        if is_sparse and dtype == np.float16:
            # The version makes TensorFlow Lite 2.14 refuse the file, rather than crash on it.
            graph.set_code(graph.producer(current), "DEQUANTIZE", 6)
            current = hidden(current)  # LiteRT 1.4 to 2.1 would give NaN.
        elif dtype == np.float16:
            _halve_biases(weight)
    for operator in weight.readers:
        operator.inputs = [current if other == index else other for other in operator.inputs]
    if by_rows and scales is not None:
        _dequantize_rows(weight, current, scales)


def _halve_biases(weight: _Weight) -> None:
    """In LiteRT 1.2, XNNPACK takes a float16 convolution's bias for float16 too."""
    graph = weight.graph
    for operator in weight.readers:
        if graph.name(operator) in ("CONV_2D", "DEPTHWISE_CONV_2D") and len(operator.inputs) == 3:
            bias = graph.constant(operator.inputs[2])
            if bias is not None and np.abs(bias).max() <= np.finfo(np.float16).max:
                half = graph.add_constant(bias.astype(np.float16))
                operator.inputs[2] = graph.dequantize(operator, half)


def _dequantize_rows(weight: _Weight, table: int, scales: np.ndarray) -> None:
    """Looks rows up in int8, and converts only those. A row's scale then takes 4 bytes, not 12."""
    graph = weight.graph
    column = scales.reshape(-1, *[1] * (weight.values.ndim - 1))
    factors = graph.add_constant(column) if len(scales) > 1 else None
    for operator in weight.readers:
        result, ids, after = operator.outputs[0], operator.inputs[1], graph.after(operator)
        operator.outputs = [graph.add_tensor(graph.shape(result), like=table)]
        graph.set_code(operator, "GATHER", max(graph.version(operator), 2))
        if factors is None:
            graph.dequantize(after, operator.outputs[0], result)
            continue
        rows = graph.dequantize(after, operator.outputs[0])
        picked = graph.add_tensor((*graph.shape(ids), *column.shape[1:]), like=factors)
        graph.gather(after, factors, ids, picked, axis=0)
        graph.insert(after, "MUL", [rows, picked], result, options=options("Mul"))
