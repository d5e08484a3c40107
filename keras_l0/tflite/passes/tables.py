"""Looks up an activation in a table of 256 bytes, where it has no int8 kernel."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Tensor, operators
from keras_l0.tflite import litert
from keras_l0.tflite.passes import PassContext

_EVERY_VALUE = np.arange(-128, 128, dtype=np.int8)
_PARTS = (4, 5, 3, 6, 7, 2)
_WORTH_SPLITTING = 1024


def look_up_curves(program: Program, context: PassContext) -> None:
    """Replaces DEQUANTIZE, a function of one value, and QUANTIZE. No result changes."""
    for graph in program.graphs:
        for root, ops in operators.curves(graph).items():
            first = graph.producer(root, "DEQUANTIZE")
            if first is None or first.inputs[0].dtype != np.int8 or first.inputs[0].is_constant:
                continue
            readers = [reader for op in ops for reader in graph.readers(op.output)]
            for last in (x for x in readers if x.kind == "QUANTIZE" and x.output.dtype == np.int8):
                last.layers = ops[-1].layers
                _look_up(graph, last, first.inputs[0], _table([first, *ops, last]))
                graph.ops.remove(last)
            graph.drop_unread()


def _table(ops: list[Op]) -> Tensor:
    alone = Graph(ops[0].inputs, ops[-1].outputs, ops).copy()
    for tensor in alone.tensors():
        tensor.shape, tensor.signature = () if tensor.is_constant else _EVERY_VALUE.shape, None
    (values,) = litert.Runner(Program([alone], False), delegate=False)([_EVERY_VALUE])
    return Tensor.constant(values, like=ops[-1].output)


def _look_up(graph: Graph, last: Op, source: Tensor, table: Tensor) -> None:
    """GATHER takes int32 indices. A large tensor goes in parts, so that they take little RAM."""
    ways = ((x, axis) for x in _PARTS for axis, size in enumerate(source.shape) if not size % x)
    count, axis = next(ways, (1, 0)) if source.size >= _WORTH_SPLITTING else (1, 0)
    parts, results = [source], [last.output]
    if count > 1:
        shape = [size // count if i == axis else size for i, size in enumerate(source.shape)]
        parts, results = ([x.like(shape) for _ in range(count)] for x in (source, last.output))
        options = Options("Split", numSplits=count)
        split = Op("SPLIT", [Tensor.integers(axis), source], parts, options, 2, last.layers)
        graph.ops.insert(graph.ops.index(last), split)
    for part, result in zip(parts, results, strict=True):
        wide = graph.insert(last, "CAST", [part], part.like(dtype=np.int32))
        places = graph.insert(
            last, "ADD", [wide, Tensor.integers(128)], wide.like(), Options("Add")
        )
        graph.gather(last, table, places, result, axis=0)
    if count > 1:
        options = Options("Concatenation", axis=axis)
        graph.insert(last, "CONCATENATION", results, last.output, options, version=2)
