"""Lets a file that was converted at batch size 1 take any."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Tensor, codes
from keras_l0.tflite import litert
from keras_l0.tflite.passes import PassContext

_TRIAL_SIZE = 7


def free_batch(program: Program, context: PassContext) -> None:
    if context.fixed_batch:
        return
    # Loops carry state of the traced batch size, and their kernels do not check it.
    if len(program.graphs) == 1 and "UNIDIRECTIONAL_SEQUENCE_LSTM" not in program.kinds():
        _free((free := program.copy()).main)
        size = min(_TRIAL_SIZE, litert.few(program) | 1)
        reference = context.stored_reference or litert.Reference(program, context.batches(size))
        # XNNPACK forgives shapes that the builtin kernels, and its older versions, do not.
        if reference.matches(free, at_once=size):
            program.graphs = free.graphs
            return
    context.notes.append(
        "The batch size is fixed at 1: this graph does not run correctly at others."
    )


def _free(graph: Graph) -> None:
    for op in graph.ops[:]:
        if op.kind == "RESHAPE":
            shape = op.inputs[-1].data
            if len(op.inputs) == 2 and shape is not None and shape.size and (shape > 0).all():
                op.inputs[1] = Tensor.integers([-1, *shape[1:]])
        elif op.kind in ("TRANSPOSE_CONV", "CONV_3D_TRANSPOSE"):
            _follow_input_batch(graph, op)
    for tensor in (*graph.inputs, *graph.outputs):
        if shape_now := tensor.signature or tensor.shape:
            tensor.signature = (-1, *shape_now[1:])


def _follow_input_batch(graph: Graph, op: Op) -> None:
    """A transposed convolution is told its output's shape, batch size included."""
    wanted, source = op.inputs[0], op.inputs[2]
    if wanted.data is None:
        return
    options = Options("Shape", outType=codes.TYPES[np.dtype(np.int32)])
    sizes = graph.insert(op, "SHAPE", [source], wanted.like(), options)
    bounds = [Tensor.integers([bound]) for bound in (0, 1, 1)]
    batch = graph.insert(
        op, "STRIDED_SLICE", [sizes, *bounds], sizes.like((1,)), Options("StridedSlice")
    )
    parts = [batch, Tensor.integers(wanted.data[1:])]
    op.inputs[0] = graph.insert(op, "CONCATENATION", parts, sizes.like(), Options("Concatenation"))
