"""Turns a graph into steps, or says which layer is in the way."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.export.c import checking
from keras_l0.export.c.builder import Builder
from keras_l0.export.c.checking import Inconsistent, Unsupported, require
from keras_l0.export.c.rules import RULES, movement
from keras_l0.export.c.steps import Buffer, End, Network, Step
from keras_l0.export.errors import ExportError
from keras_l0.export.ir import Graph, Op, Program, Tensor

_WAY_OUT = (
    'Use `export_tflite(..., target="micro")` for this model: TFLite Micro has more operators '
    "and types."
)


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (Unsupported, OverflowError) as error:
        raise ExportError(f"{subject} cannot be compiled to C: {error}. {_WAY_OUT}") from None
    except Inconsistent as error:
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {error}.") from None
    except (ValueError, IndexError, TypeError) as error:  # NumPy checks the views for the rules.
        problem = "its shapes and settings do not fit together"
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {problem}.") from error


def with_int8_ends(program: Program) -> tuple[Program, list[bool]]:
    """A copy without the conversions from and to float32, and which inputs and outputs had one."""
    program = program.copy()
    graph, floats = program.main, []
    for index, tensor in enumerate(graph.inputs):
        readers = [op for op in graph.readers(tensor) if op.kind != "SHAPE"]
        first = readers[0] if len(readers) == 1 and len(readers[0].outputs) == 1 else None
        floats.append(tensor.is_float and first is not None and first.kind == "QUANTIZE")
        if first is not None and floats[-1]:
            graph.inputs[index], first.output.name = first.output, tensor.name
            graph.ops.remove(first)
    for index, tensor in enumerate(graph.outputs):
        last = graph.producer(tensor, "DEQUANTIZE")
        floats.append(tensor.is_float and last is not None and len(last.inputs) == 1)
        if last is not None and floats[-1]:
            graph.outputs[index] = last.inputs[0]
    graph.drop_unread()
    return program, floats


def _needed(graph: Graph) -> list[tuple[int, Op]]:
    """The operators that the outputs depend on. A reshape's size is static, however it is given."""
    wanted, found = set(graph.outputs), []
    for number, op in reversed(list(enumerate(graph.ops))):
        if wanted.intersection(op.outputs) or not op.outputs:
            wanted.update(op.inputs[:1] if op.kind in movement.RESHAPES else op.inputs)
            found.append((number, op))
    return found[::-1]


def _end(tensor: Tensor, buffer: Buffer, is_float: bool) -> End:
    return End(tensor.name, tensor.shape, checking.scale_of(tensor), buffer, is_float)


def _live(steps: list[Step], outputs: list[End]) -> list[Step]:
    wanted, kept = {end.buffer for end in outputs}, []
    for step in reversed(steps):
        if step.writes in wanted:
            wanted.update(step.reads)
            kept.append(step)
    return kept[::-1]


def lower(program: Program) -> Network:
    """The steps of a full int8 program, whose inputs and outputs may be float32.

    Raises:
        ExportError: It has an operator without a kernel, or it contradicts itself.
    """
    program, floats = with_int8_ends(program)
    graph, builder = program.main, Builder()
    ops = [(op, checking.layer_name(op, number)) for number, op in _needed(graph)]
    subjects = [f"Layer '{printable(name)}' ({printable(op.kind)[:40]})" for op, name in ops]
    for (op, _), subject in zip(ops, subjects, strict=True):
        # This comes first, as what surrounds such an operator is often in float32 because of it.
        if op.kind not in RULES and op.kind not in ("DEQUANTIZE", "SHAPE"):
            with _blaming(subject):
                raise Unsupported("there is no kernel for this operator")

    network = Network([], [])
    for tensor, is_float in zip(graph.inputs, floats, strict=False):
        with _blaming(f"Input '{printable(tensor.name)[:80]}'"):
            builder.bind(tensor, Buffer(tensor.size))
            network.inputs.append(_end(tensor, builder.read(tensor), is_float))
    for (op, builder.layer), subject in zip(ops, subjects, strict=True):
        with _blaming(subject):
            if op.kind not in RULES:
                raise Unsupported("what follows it does not work on int8")
            several = op.kind in ("SPLIT", "SPLIT_V", "UNPACK")
            require(len(op.outputs) == 1 or (several and op.outputs), "its outputs are not sound")
            RULES[op.kind](builder, op)
    for tensor, is_float in zip(graph.outputs, floats[len(graph.inputs) :], strict=True):
        with _blaming(f"Output '{printable(tensor.name)[:80]}'"):
            buffer, builder.layer = builder.read(tensor), "output"
            taken = [end.buffer for end in network.inputs + network.outputs]
            if buffer in taken or buffer.data is not None:
                buffer = movement.copied(builder, "copy", buffer, movement.blank([buffer.size]))
            network.outputs.append(_end(tensor, buffer, is_float))
    network.steps = _live(builder.steps, network.outputs)
    return network
