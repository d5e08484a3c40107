"""Works out what a file computes from constants alone: packed weights, and sizes of tensors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rewrites import free_sizes
from keras_l0.c.rules import movement, operands
from keras_l0.ir import ABSENT, Graph, Op, Quantization, Tensor, codes
from keras_l0.ir.codecs import bitmask, csr, huffman

_MOST_WEIGHTS = 2**27
_ON_SIZES: dict[str, Callable[[Op, list[np.ndarray]], np.ndarray]] = {
    "ADD": lambda op, x: x[0] + x[1],
    "CAST": lambda op, x: x[0],
    "CONCATENATION": lambda op, x: np.concatenate(x, op.options.get("axis", 0)),
    "GATHER": lambda op, x: np.take(x[0], x[1], op.options.get("axis", 0)),
    "MUL": lambda op, x: x[0] * x[1],
    "PACK": lambda op, x: np.stack(x, op.options.get("axis", 0)),
    "REDUCE_PROD": lambda op, x: np.prod(x[0], tuple(x[1].ravel())),
    "STRIDED_SLICE": lambda op, x: movement.strided_slice(op, x[0]),
}


def _decoded(op: Op) -> list[np.ndarray]:
    found = []
    for result, data, table in zip(op.outputs, op.inputs[::2], op.inputs[1::2], strict=True):
        codec = huffman if huffman.is_kind(table.values) else bitmask
        if codec is bitmask and table.values.tobytes()[:1] != bitmask.HEADER[:1]:
            raise Unsupported("its weights have neither a bitmask nor 16-bit Huffman tables")
        require(result.size <= 8 * data.values.size, "its encoded weights are too short")
        found.append(codec.decode((data.values, table.values), result.shape, result.dtype))
    return found


def real_values(tensor: Tensor) -> np.ndarray:
    """The numbers that a dense constant stands for."""
    found, values = tensor.quantization, tensor.values
    if found and found.per_channel and values.ndim == 1:  # A bias may name its kernel's axis.
        found = replace(found, axis=0)
    return found.real(values) if found and values.dtype.kind != "f" else values.astype(np.float32)


def _results(op: Op) -> list[np.ndarray] | None:
    """The values of its outputs, if they are known before the model runs."""
    if op.kind == "SHAPE":
        return [np.array(operands.operand(op, 0).shape)]
    if not op.inputs or any(x.data is None for x in op.inputs):
        return None
    values = [x.values for x in op.inputs]
    if op.kind == bitmask.DECODE:
        return _decoded(op)
    if op.kind in ("DENSIFY", *movement.RESHAPES):
        return values[:1]
    if op.kind == "DEQUANTIZE":
        return [real_values(op.inputs[0])]
    if op.kind == "FILL":
        op.output.shape = tuple(values[0].tolist())
        operands.stored_type(op.output)
        return [np.full(op.output.shape, values[1])]
    if op.kind in _ON_SIZES and op.output.dtype in (np.int32, np.int64):
        return [_ON_SIZES[op.kind](op, values)]
    return None


def _densify(tensor: Tensor) -> None:
    if tensor.sparse is not None:
        require(0 < tensor.size <= _MOST_WEIGHTS, f"its weights have shape {tensor.shape}")
        tensor.store(csr.decode(tensor.sparse, tensor.shape, tensor.dtype))
    if tensor.code == codes.INT4 and tensor.data is not None:  # The low half of a byte is first.
        pairs = tensor.data.view(np.int8)
        values = np.stack([pairs << 4, pairs], axis=1).reshape(-1)[: tensor.size] >> 4
        tensor.store(values.reshape(tensor.shape))
        tensor.code = None
    found = tensor.quantization
    if found is not None and found.per_channel and len(found.zero_points) == 1:
        tensor.quantization = Quantization.of(found.scales, found.zero_point, found.axis)


def fold(graph: Graph) -> None:
    """Replaces such operators by dense constants, and settles every size on the way."""
    for number, op in enumerate(graph.ops[:]):
        with refusals.blaming(refusals.subject(op, number)):
            for tensor in op.inputs:
                _densify(tensor)
            if (results := _results(op)) is None:
                free_sizes.settle(op)
                continue
            for tensor, values in zip(op.outputs, results, strict=True):
                is_new = tensor is not ABSENT and tensor not in graph.inputs
                require(is_new, "its outputs are not sound")
                tensor.store(np.asarray(values).astype(tensor.dtype).reshape(tensor.shape))
            graph.ops.remove(op)
