"""Finds the RESHAPEs and TILEs of an `UpSampling2D`, which one resize does in less memory."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Tensor
from keras_l0.tflite.passes import PassContext

_VERSIONS = {"float32": 3, "int8": 3, "int16": 4}


def upsample_by_resizing(program: Program, context: PassContext) -> None:
    replace_tiles(program)


def replace_tiles(program: Program) -> None:
    for graph, op in reversed(list(program.ops("RESHAPE"))):
        _replace(graph, op)
    for graph in program.graphs:
        graph.drop_unread()


def _replace(graph: Graph, last: Op) -> None:
    chain = [last]
    while (
        (earlier := graph.producer(chain[0].inputs[0])) is not None
        and earlier.kind in ("RESHAPE", "TILE")
        and all(tensor.data is not None for tensor in earlier.inputs[1:])
    ):
        chain.insert(0, earlier)
    wanted = last.output.shape
    for start, first in enumerate(chain):
        source = first.inputs[0]
        if len(source.shape) != 4 or len(wanted) != 4 or source.dtype.name not in _VERSIONS:
            continue
        moved = places = np.arange(source.size, dtype=np.int32).reshape(source.shape)
        for op in chain[start:]:
            if op.kind == "TILE":
                moved = np.tile(moved, tuple(op.inputs[1].values.flat))
            moved = moved.reshape(op.output.shape)
        rows, columns = (wanted[axis] // source.shape[axis] for axis in (1, 2))
        if moved.size > places.size and np.array_equal(
            moved, places.repeat(rows, 1).repeat(columns, 2)
        ):
            # Half-pixel centres keep a factor such as 1/3 from rounding to the wrong pixel.
            options = Options("ResizeNearestNeighbor", halfPixelCenters=True)
            inputs, version = [source, Tensor.integers(wanted[1:3])], _VERSIONS[source.dtype.name]
            graph.insert(last, "RESIZE_NEAREST_NEIGHBOR", inputs, last.output, options, version)
            graph.ops.remove(last)
            return
