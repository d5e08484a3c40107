"""Makes a dense layer read only some of its inputs, or read them in other places."""

import numpy as np

from keras_l0.ir import Graph, Op, Program, Tensor, kernels
from keras_l0.ir.codecs import bitmask
from keras_l0.tflite import kernel_costs
from keras_l0.tflite.passes import PassContext, checked

_GATHER_BYTES = 128
"""What a GATHER operator and its tensors add to the file, roughly."""
_CAST_BYTES = 96


@checked
def gather_live_inputs(program: Program, context: PassContext) -> None:
    """Drops a dense layer's all-zero columns, which `shrink` cannot where they are inputs."""
    graph, itemsize = program.main, 1 if context.quantize else 4
    for op, kernel in kernels.private(graph, "FULLY_CONNECTED"):
        live = np.flatnonzero(kernel.any(axis=0)).astype(np.int32)
        before, after = (
            bitmask.least_bytes(matrix, itemsize)
            if context.sparse_kernels
            else matrix.size * itemsize
            for matrix in (kernel, kernel[:, live])
        )
        listed = live.nbytes
        if context.sparse_kernels and kernel.shape[1] <= 2**15 and live.nbytes // 2 > _CAST_BYTES:
            live, listed = live.astype(np.int16), live.nbytes // 2 + _CAST_BYTES
        worth_it = len(live) > 0 and before - after > listed + _GATHER_BYTES
        gathers = worth_it and op.inputs[0].dtype != np.int16  # TFLite Micro has no such GATHER.
        if not (gathers and _read_columns(graph, op, kernel, live)) and context.sparse_kernels:
            _skip_flattening(graph, op)


@checked
def realign_blocks(program: Program, context: PassContext) -> None:
    """Restores the blocks of four inputs that the removal of dead units broke up."""
    if not context.quantize and context.sparse is not False:
        for op, kernel in kernels.private(program.main, "FULLY_CONNECTED"):
            if (columns := kernel_costs.realigned(kernel)) is not None:
                _read_columns(program.main, op, kernel, columns)


def _skip_flattening(graph: Graph, op: Op) -> None:
    """A dense layer flattens its input by itself, and TFLite Micro copies at every RESHAPE."""
    flatten = graph.producer(op.inputs[0], "RESHAPE")
    if flatten is not None and len(op.output.shape) == 2:
        op.inputs[0], op.options = flatten.inputs[0], op.options.but(keepNumDims=False)
        graph.drop_unread()


def _read_columns(graph: Graph, op: Op, kernel: np.ndarray, columns: np.ndarray) -> bool:
    """At -1 the layer gets a column of zeros. Returns whether it could be done."""
    source, weights = op.inputs[:2]
    *outer, width = source.shape
    if width != kernel.shape[1]:
        return False
    indices = Tensor.constant(columns.clip(0))
    if columns.dtype != np.int32:  # TFLite Micro's GATHER takes no other type.
        indices = graph.insert(op, "CAST", [indices], indices.like(dtype=np.int32))
    gathered = graph.gather(op, source, indices, source.like((*outer, len(columns))), len(outer))
    narrow = np.where(columns >= 0, kernel[:, columns], 0).astype(kernel.dtype)
    op.inputs[:2] = gathered, Tensor.constant(narrow, weights)
    return True
