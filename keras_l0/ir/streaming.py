"""Keeps the state of stateful layers inside the file, in TFLite's resource variables."""

import numpy as np

from keras_l0.ir import codes
from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import Op, Options, Tensor

FUSED_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"


def keep_states(program: Program, count: int) -> None:
    """Turns the last `count` inputs and outputs into variables, which start at zero."""
    graph = program.main
    before, after = graph.inputs[-count:], graph.outputs[-count:]
    del graph.inputs[-count:], graph.outputs[-count:]
    layers = [next((op.layers for op in graph.ops if x in op.outputs), ()) for x in after]
    for handle, new, names in zip(add_variables(program, before, 0), after, layers, strict=True):
        for op in (op for op in graph.ops if handle in op.inputs + op.outputs):
            op.layers = names
        graph.ops.append(Op("ASSIGN_VARIABLE", [handle, new], [], layers=names))
    graph.ops[0].layers = layers[0]


def add_variables(program: Program, values: list[Tensor], place: int) -> list[Tensor]:
    """Reads new variables into these tensors, at this place among the operators.

    They start at zero. Returns their handles.
    """
    start, handles = Graph([], [], []), []
    ops = [Op("CALL_ONCE", [], [], Options("CallOnce", initSubgraphIndex=len(program.graphs)))]
    for number, value in enumerate(values, count_states(program)):
        first, handle = _handle(number), _handle(number)
        zeros = Tensor.constant(np.zeros(value.shape, value.dtype))
        start.ops += [first, Op("ASSIGN_VARIABLE", [first.output, zeros], [])]
        ops += [handle, Op("READ_VARIABLE", [handle.output], [value])]
        handles.append(handle.output)
    program.main.ops[place:place] = ops
    program.graphs.append(start)
    return handles


def _handle(number: int) -> Op:
    resource = Tensor((), np.dtype(object), code=codes.RESOURCE)
    options = Options("VarHandle", container="", sharedName=f"state_{number}")
    return Op("VAR_HANDLE", [], [resource], options)


def name_of(handle: Op) -> str:
    """What tells the variable of a VAR_HANDLE from the others, in any graph."""
    parts = (handle.options.get(field) or "" for field in ("container", "sharedName"))
    return "/".join(x if isinstance(x, str) else x.decode("latin-1") for x in parts)


def count_states(program: Program) -> int:
    return sum(op.kind == "READ_VARIABLE" for op in program.main.ops)


def recurrence(graph: Graph) -> list[Op]:
    """The operators of the layers that keep a state."""
    layers = {op.layer for op in graph.ops if op.kind == "ASSIGN_VARIABLE"}
    return [op for op in graph.ops if op.layer in layers and op.outputs]


def keeps_state(graph: Graph) -> bool:
    """Whether a call of a file goes on from where the last one left off.

    An interpreter keeps a fused LSTM's state until it is reset, and the file does not say if that
    is wanted. It is taken to be if the LSTM takes a single step, or if the file has variables too.
    """
    fused = [op for op in graph.ops if op.kind == FUSED_LSTM and op.inputs]
    steps = (op.inputs[0].shape[not op.options.get("timeMajor") :][:1] for op in fused)
    return (1,) in steps or any(op.kind == "VAR_HANDLE" for op in graph.ops)


def is_reset_for_each_call(graph: Graph) -> bool:
    """Whether it has fused LSTMs that are meant to start from zero each time."""
    return any(op.kind == FUSED_LSTM for op in graph.ops) and not keeps_state(graph)
