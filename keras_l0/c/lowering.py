"""Turns a program into steps, or says which layers are in the way."""

from keras_l0._utils.tables import printable
from keras_l0.c import blockers, refusals, rules
from keras_l0.c.network import End, Network
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rewrites import float_ends
from keras_l0.c.rules import conversions, copies, movement, operands, variables
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.shared_weights import SharedWeights
from keras_l0.c.steps import FLOAT32, INT8, INT16, UINT8, Buffer, Step
from keras_l0.ir import Graph, Op, Program, Quantization, Tensor, cells, streaming

_SEVERAL_OUTPUTS = ("SPLIT", "SPLIT_V", "UNPACK", cells.RECURRENT)
_KEEPS_STATE = (
    "The model keeps a state between runs, which the caller provides and resets. It was checked on "
    "the inputs as one sequence."
)

_SMALL_CONSTANTS = 16


def lower(program: Program, real_ends: bool = False) -> Network:
    """The steps of a program.

    With `real_ends` every input and output stands for real numbers, even in uint8 or int8, as
    those of a Keras model do.

    Raises:
        ExportError: It has operators without a kernel, or it contradicts itself.
    """
    core = float_ends.real_core_of(program) if real_ends else float_ends.core_of(program)
    graph = core.program.main
    ops, wanted = _needed(graph)
    builder = Builder(wanted, streaming.keeps_state(graph))
    in_the_way, shared = blockers.Blockers(graph), SharedWeights(graph, builder)
    kept = variables.FileVariables(core.program, builder)
    for tensor in graph.inputs:
        with in_the_way.at_input(tensor):
            _add_input(builder, tensor)
        _stand_in(builder, [tensor])
    for number, op in ops:
        builder.layer = refusals.layer_name(op, number)
        with in_the_way.at(op, number):
            if op.kind in variables.KINDS:
                kept.add(op)
            elif not shared.add(op):
                _add_operator(builder, op)
        _stand_in(builder, op.outputs)
    in_the_way.refuse()

    buffers = [builder.buffers[tensor] for tensor in graph.inputs]
    for tensor in graph.outputs:
        with refusals.blaming(f"Output '{printable(tensor.name)[:80]}'"):
            buffers.append(_add_output(builder, tensor, buffers))
    ends = _ends(core, buffers, real_ends)
    inputs, outputs = ends[: len(graph.inputs)], ends[len(graph.inputs) :]
    steps = _live(kept.with_stores(builder.steps), outputs)
    network = Network(inputs, outputs, core.model, steps=steps)
    network.notes = _scaled_ends(network) + core.notes + builder.notes
    network.notes += [_KEEPS_STATE] * bool(network.state) + _avr_stack(network)
    return network


def _ends(core: float_ends.Core, buffers: list[Buffer], real_ends: bool) -> list[End]:
    """A file's int8 ends stay int8 in the function on floats, unless it has other integers too."""
    graph, found = core.program.main, []
    triples = list(zip(graph.inputs + graph.outputs, buffers, core.floats, strict=True))
    are_real = real_ends or any(x.dtype != INT8 and own is None for _, x, own in triples)
    for index, (tensor, buffer, scaling) in enumerate(triples):
        scale, is_input = Quantization.of(1.0), index < len(graph.inputs)
        if tensor.quantization and buffer.dtype != FLOAT32:
            with refusals.blaming(f"'{printable(tensor.name)[:80]}'"):
                scale = operands.any_scale_of(tensor)
        has_pixels = index in core.pixels or (is_input and tensor.dtype == UINT8)
        scaling = scaling or () if are_real else scaling
        found.append(End(tensor.name, tensor.shape, scale, buffer, scaling, has_pixels))
    return found


def _avr_stack(network: Network) -> list[str]:
    """A note, if a step's constant inputs are too large for the allowance for the stack."""
    sizes = {x: sum(y.nbytes for y in set(x.reads) if y.data is not None) for x in network.steps}
    if (most := max(sizes.values(), default=0)) <= _SMALL_CONSTANTS:
        return []
    layer = printable(max(sizes, key=sizes.__getitem__).layer)
    return [f"On an AVR, layer '{layer}' takes {most:,} more bytes of stack, for its constants."]


def _needed(graph: Graph) -> tuple[list[tuple[int, Op]], set[Tensor]]:
    """The operators and the tensors that the outputs depend on. A reshape's size is static."""
    wanted, found = set(graph.outputs), []
    for number, op in reversed(list(enumerate(graph.ops))):
        if wanted.intersection(op.outputs) or not op.outputs:
            wanted.update(op.inputs[:1] if op.kind in movement.RESHAPES else op.inputs)
            found.append((number, op))
    return found[::-1], wanted


def _add_input(builder: Builder, tensor: Tensor) -> None:
    if min((tensor.signature or ())[1:], default=0) < 0:
        raise Unsupported("its size is free, and needs fixing in the model's `Input`")
    builder.bind(tensor, Buffer(tensor.size, operands.stored_type(tensor)))


def _stand_in(builder: Builder, tensors: list[Tensor]) -> None:
    """So that the layers after a refused one are tried too."""
    for tensor in tensors:
        builder.buffers.setdefault(tensor, Buffer(tensor.size, tensor.dtype))


def _add_operator(builder: Builder, op: Op) -> None:
    if (rule := rules.find(op)) is None:
        raise Unsupported(rules.lack(op) or blockers.NO_KERNEL)
    has_several = op.kind in _SEVERAL_OUTPUTS and op.outputs
    require(len(op.outputs) == 1 or has_several, "its outputs are not sound")
    known = len(builder.steps)
    rule(builder, op)
    if op.output.dtype in (INT16, FLOAT32) and op.kind not in conversions.RULES:
        for step in builder.steps[known:]:
            step.kind += f" in {op.output.dtype}"


def _add_output(builder: Builder, tensor: Tensor, taken: list[Buffer]) -> Buffer:
    """The caller's memory must be its own, so a buffer that is something else too gets copied."""
    buffer, builder.layer = builder.take(tensor), "output"
    if buffer in taken or buffer.data is not None or buffer.is_state:
        return copies.copied(builder, "copy", buffer, copies.blank([buffer.size]))
    return buffer


def _live(steps: list[Step], outputs: list[End]) -> list[Step]:
    """Without the steps that later rules have read past."""
    wanted, kept = {end.buffer for end in outputs}, []
    for step in reversed(steps):
        if any(buffer in wanted or buffer.is_state for buffer in step.writes):
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]


def _scaled_ends(network: Network) -> list[str]:
    """A note, if there is no function on stored values."""
    names = " and ".join(name for name, end in network.ends.items() if end.needs_floats)
    does = "scales" if any(end.scaling for end in network.ends.values()) else "keeps"
    text = (
        f"The model {does} its {names} in float32, so the header has the function on floats, and "
        "none on stored values. The figures are for that one, with float32 computed in software."
    )
    return [text] if names else []
