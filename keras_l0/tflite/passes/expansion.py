"""Adds the operators that turn a stored weight into what its layer takes.

A weight reaches its layer through up to three: DENSIFY, DEQUANTIZE and a RESHAPE that changes
nothing. XNNPACK takes the first two over when it loads the file, and gets that wrong unless it
also runs the layer. The RESHAPE hides the weight from it in the other cases.
"""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Quantization, Sparse, Tensor, codes, kernels
from keras_l0.ir.kernels import KernelTensor


def store(kernel: KernelTensor, stored: np.ndarray | Sparse, scales: Quantization | None) -> None:
    """Gives a kernel these contents, and these scales if they are new."""
    graph, tensor, before = kernel.graph, kernel.tensor, kernel.readers[0]
    wanted, by_rows = tensor.dtype, kernel.is_table and scales is not None
    tensor.store(stored)
    is_sparse, dtype = isinstance(stored, Sparse), tensor.dtype
    if scales is not None:
        tensor.quantization = Quantization.of(1.0) if by_rows and scales.per_channel else scales
    in_xnnpack = kernel.only_read_by(kernels.INPUTS) and all(map(_runs_in_xnnpack, kernel.readers))

    current = tensor
    if is_sparse:
        current = graph.insert(before, "DENSIFY", [tensor], tensor.like())
        # XNNPACK expands weights only for float32 layers, and leaves a lookup alone.
        hides = not in_xnnpack if dtype != wanted else dtype == np.int8 and not kernel.is_table
        if hides and not by_rows:
            current = graph.reshape(before, current, tensor.shape)
    if dtype != wanted and not by_rows:
        current = graph.dequantize(before, current)
        if is_sparse and dtype == np.float16:
            # The version makes TensorFlow Lite 2.14 refuse the file, rather than crash on it.
            graph.ops[graph.ops.index(before) - 1].version = 6
            current = graph.reshape(before, current, tensor.shape)  # LiteRT 1.4 to 2.1 give NaN.
        elif dtype == np.float16:
            _halve_biases(kernel)
    for op in kernel.readers:
        op.inputs = [current if other is tensor else other for other in op.inputs]
    if by_rows and scales is not None:
        _dequantize_rows(kernel, current, scales.scales)


def _halve_biases(kernel: KernelTensor) -> None:
    """In LiteRT 1.2, XNNPACK takes a float16 convolution's bias for float16 too."""
    for op in kernel.readers:
        if op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D") and len(op.inputs) == 3:
            bias = op.inputs[2].data
            if bias is not None and np.abs(bias).max() <= np.finfo(np.float16).max:
                op.inputs[2] = kernel.graph.dequantize(op, Tensor.constant(bias.astype(np.float16)))


def _dequantize_rows(kernel: KernelTensor, table: Tensor, scales: np.ndarray) -> None:
    """Looks rows up in int8, and converts only those. A row's scale then takes 4 bytes, not 12."""
    graph = kernel.graph
    factors = Tensor.constant(scales.reshape(-1, *[1] * (len(table.shape) - 1)))
    for op in kernel.readers:
        result, ids, after = op.output, op.inputs[1], graph.after(op)
        op.outputs, op.version = [table.like(result.shape)], max(op.version, 2)
        if len(scales) == 1:
            graph.dequantize(after, op.output, result)
            continue
        rows = graph.dequantize(after, op.output)
        picked = graph.gather(
            after, factors, ids, factors.like((*ids.shape, *factors.shape[1:])), 0
        )
        graph.insert(after, "MUL", [rows, picked], result, Options("Mul"))


def guard(graph: Graph) -> None:
    """Keeps TensorFlow Lite 2.14 from losing weights when an input is resized.

    DENSIFY, and DEQUANTIZE of a constant, write their output once. On the first resize, 2.14 moves
    such outputs of the graph's first node to the front of their memory, without their contents,
    and all others shift. That does no harm if the first node has none, or XNNPACK has them all.
    """
    expansions = [
        op for op in graph.ops if op.kind in ("DENSIFY", "DEQUANTIZE") and op.inputs[0].is_constant
    ]
    if all(_ends_in_xnnpack(graph, op.output) for op in expansions) or _is_safe_first(graph):
        return
    source, dtype = graph.inputs[0], np.dtype(np.int32)
    unused = Tensor((len(source.shape),), dtype)
    graph.insert(
        graph.ops[0], "SHAPE", [source], unused, Options("Shape", outType=codes.TYPES[dtype])
    )


def _ends_in_xnnpack(graph: Graph, tensor: Tensor) -> bool:
    return all(
        _ends_in_xnnpack(graph, op.output) if op.kind == "DEQUANTIZE" else _runs_in_xnnpack(op)
        for op in graph.readers(tensor)
    )


def _is_safe_first(graph: Graph) -> bool:
    """Whether the first node is not XNNPACK's, or is in an int8 file, where it expands nothing."""
    if graph.ops[0].kind == "QUANTIZE":
        return not any(
            op.output.is_float for op in graph.ops if op.inputs and op.inputs[0].is_constant
        )
    return graph.ops[0].kind in ("CAST", "LESS", "NOT_EQUAL", "SHAPE")


def _runs_in_xnnpack(op: Op) -> bool:
    """Whether every supported XNNPACK takes over this layer, along with its weights."""
    return op.kind in ("FULLY_CONNECTED", "CONV_2D", "DEPTHWISE_CONV_2D")
