"""Turns a graph into steps, or says which layers are in the way."""

from keras_l0._utils.tables import printable
from keras_l0.c import blockers, checking, ends, storage
from keras_l0.c.builder import Builder
from keras_l0.c.checking import Unsupported, blaming, require
from keras_l0.c.rules import RULES, movement
from keras_l0.c.steps import Buffer, End, Network, Scaling, Step
from keras_l0.ir import Graph, Op, Program, Tensor


def _needed(graph: Graph) -> list[tuple[int, Op]]:
    """The operators that the outputs depend on. A reshape's size is static, however it is given."""
    wanted, found = set(graph.outputs), []
    for number, op in reversed(list(enumerate(graph.ops))):
        if wanted.intersection(op.outputs) or not op.outputs:
            wanted.update(op.inputs[:1] if op.kind in movement.RESHAPES else op.inputs)
            found.append((number, op))
    return found[::-1]


def _end(tensor: Tensor, buffer: Buffer, scaling: Scaling | None) -> End:
    return End(tensor.name, tensor.shape, checking.scale_of(tensor), buffer, scaling)


def _live(steps: list[Step], outputs: list[End]) -> list[Step]:
    wanted, kept = {end.buffer for end in outputs}, []
    for step in reversed(steps):
        if step.writes in wanted:
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]


def _apply(builder: Builder, op: Op) -> None:
    if op.kind == "DEQUANTIZE":
        raise Unsupported("what follows it does not work on int8")
    if op.kind not in RULES:
        raise Unsupported(blockers.NO_KERNEL)
    several = op.kind in ("SPLIT", "SPLIT_V", "UNPACK")
    require(len(op.outputs) == 1 or (several and op.outputs), "its outputs are not sound")
    RULES[op.kind](builder, op)


def lower(program: Program, real_ends: bool = False) -> Network:
    """The steps of a full int8 program, with the usual choice of how to store their weights.

    With `real_ends` every input and output stands for real numbers, even in uint8 or int8, as
    those of a Keras model do.

    Raises:
        ExportError: It has operators without a kernel, or it contradicts itself.
    """
    core = ends.real_core_of(program) if real_ends else ends.core_of(program)
    graph, floats, builder = core.program.main, core.floats, Builder()
    network, found = Network([], [], core.model, core.notes), blockers.Blockers(graph)
    for tensor, scaling in zip(graph.inputs, floats, strict=False):
        with found.at_input(tensor):
            if min((tensor.signature or ())[1:], default=0) < 0:
                raise Unsupported("its size is free, and needs fixing in the model's `Input`")
            builder.bind(tensor, Buffer(tensor.size))
            network.inputs.append(_end(tensor, builder.read(tensor), scaling))
        builder.buffers.setdefault(tensor, Buffer(tensor.size))
    for number, op in _needed(graph):
        builder.layer = checking.layer_name(op, number)
        with found.at(op, number):
            _apply(builder, op)
        for tensor in op.outputs:  # So that the layers after a refused one are tried too.
            builder.buffers.setdefault(tensor, Buffer(tensor.size))
    found.refuse()
    for tensor, scaling in zip(graph.outputs, floats[len(graph.inputs) :], strict=True):
        with blaming(f"Output '{printable(tensor.name)[:80]}'"):
            buffer, builder.layer = builder.read(tensor), "output"
            taken = [end.buffer for end in network.inputs + network.outputs]
            if buffer in taken or buffer.data is not None:
                buffer = movement.copied(builder, "copy", buffer, movement.blank([buffer.size]))
            network.outputs.append(_end(tensor, buffer, scaling))
    network.steps = _live(builder.steps, network.outputs)
    return storage.applied(network, storage.usual(network))
