"""Keeps the state of stateful layers inside the file, in TFLite's resource variables."""

import numpy as np

from keras_l0.ir import Graph, Op, Options, Program, Tensor, codes


def keep_states(program: Program, count: int) -> None:
    """Turns the last `count` inputs and outputs into variables, which start at zero."""
    graph, start = program.main, Graph([], [], [])
    pairs = list(zip(graph.inputs[-count:], graph.outputs[-count:], strict=True))
    del graph.inputs[-count:], graph.outputs[-count:]
    reads = []
    for number, (old, new) in enumerate(pairs):
        layers = next((op.layers for op in graph.ops if new in op.outputs), ())
        first, handle = _handle(number, ()), _handle(number, layers)
        zeros = Tensor.constant(np.zeros(old.shape, old.dtype))
        start.ops += [first, Op("ASSIGN_VARIABLE", [first.output, zeros], [])]
        reads += [handle, Op("READ_VARIABLE", [handle.output], [old], layers=layers)]
        graph.ops.append(Op("ASSIGN_VARIABLE", [handle.output, new], [], layers=layers))
    once = Op("CALL_ONCE", [], [], Options("CallOnce", initSubgraphIndex=len(program.graphs)))
    once.layers = reads[0].layers
    graph.ops[:0] = [once, *reads]
    program.graphs.append(start)


def _handle(number: int, layers: tuple[str, ...]) -> Op:
    resource = Tensor((), np.dtype(object), code=codes.RESOURCE)
    options = Options("VarHandle", container="", sharedName=f"state_{number}")
    return Op("VAR_HANDLE", [], [resource], options, layers=layers)


def count_states(program: Program) -> int:
    return sum(op.kind == "READ_VARIABLE" for op in program.main.ops)


def recurrence(graph: Graph) -> list[Op]:
    """The operators of the layers that keep a state."""
    layers = {op.layer for op in graph.ops if op.kind == "ASSIGN_VARIABLE"}
    return [op for op in graph.ops if op.layer in layers and op.outputs]
