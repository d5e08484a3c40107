"""Lets a file that was converted at batch size 1 take any."""

from typing import Any

import numpy as np

from keras_l0.export import verifying
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Graph, options
from keras_l0.export.inputs import Inputs

_TRIAL_SIZE = 7


def with_free_batch(file: File, inputs: Inputs) -> File | None:
    """A copy with a resizable batch, or None if that does not give the same outputs."""
    # Loops carry state of the traced batch size, and their kernels do not check it.
    if len(file.graphs) > 1 or "UNIDIRECTIONAL_SEQUENCE_LSTM" in file.operator_names():
        return None
    free = file.copy()
    _free(free.main)
    chosen = np.arange(_TRIAL_SIZE) % len(inputs.examples[0])
    together = [array[chosen] for array in inputs.examples]
    apart = [[array[i : i + 1] for array in together] for i in range(_TRIAL_SIZE)]
    try:
        if not verifying.Reference(file, inputs).matches(free):
            return None
        # XNNPACK forgives shapes that the builtin kernels, and its older versions, do not.
        for delegate in (False, True):
            rows = verifying.run(free, apart, delegate)
            expected = [y.reshape(1, -1, *y.shape[2:]) for y in rows]
            difference = verifying.compare(verifying.run(free, [together], delegate), expected)
            if difference.relative > verifying.EXACT:
                return None
    except ExportError:
        return None
    return free


def _free(graph: Graph) -> None:
    for operator in graph.operators[:]:
        name = graph.name(operator)
        if name == "RESHAPE":
            shape = graph.constant(operator.inputs[-1])
            if len(operator.inputs) == 2 and shape is not None and shape.size and (shape > 0).all():
                operator.inputs[1] = graph.add_integers([-1, *shape[1:]])
        elif name in ("TRANSPOSE_CONV", "CONV_3D_TRANSPOSE"):
            _follow_input_batch(graph, operator)
    for index in (*graph.inputs, *graph.outputs):
        tensor = graph.tensors[index]
        shape = tensor.shape if tensor.shapeSignature is None else tensor.shapeSignature
        if len(shape):
            tensor.shapeSignature = [-1, *map(int, shape[1:])]


def _follow_input_batch(graph: Graph, operator: Any) -> None:
    """A transposed convolution is told its output's shape, batch size included."""
    wanted, source = graph.constant(operator.inputs[0]), operator.inputs[2]
    if wanted is None:
        return
    sizes, result = (graph.add_tensor(wanted.shape, dtype=np.int32) for _ in range(2))
    graph.insert(
        operator,
        "SHAPE",
        [source],
        sizes,
        options=options("Shape", outType=graph.tensors[sizes].type),
    )
    batch = graph.add_tensor((1,), dtype=np.int32)
    bounds = [graph.add_integers([bound]) for bound in (0, 1, 1)]
    graph.insert(
        operator, "STRIDED_SLICE", [sizes, *bounds], batch, options=options("StridedSlice")
    )
    parts = [batch, graph.add_integers(wanted[1:])]
    operator.inputs[0] = graph.insert(
        operator, "CONCATENATION", parts, result, options=options("Concatenation")
    )
