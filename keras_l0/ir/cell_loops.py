"""Spells each recurrent operator out as a WHILE loop, which an interpreter can run."""

import numpy as np

from keras_l0.ir import cell_steps, cells, streaming
from keras_l0.ir.cells import CellKind, FixedCell, Gives
from keras_l0.ir.expressions import Expression
from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import Op, Options, Tensor


def spelled_out(program: Program) -> Program:
    """A program of builtin operators. It shares its tensors with this one, which is not changed."""
    if cells.RECURRENT not in program.kinds():
        return program
    main = Graph(program.main.inputs, program.main.outputs, [])
    result = Program([main, *program.graphs[1:]], program.has_signature)
    for op in program.main.ops:
        if op.kind == cells.RECURRENT:
            _add_loop(result, op)
        else:
            main.ops.append(op)
    return result


def _add_loop(program: Program, op: Op) -> None:
    cell, main, outputs = op.options["cell"], program.main, cells.outputs_of(op)
    is_fixed = isinstance(cell, FixedCell)
    do = cell_steps.FixedArithmetic(cell) if is_fixed else cell_steps.RealArithmetic(cell)
    source, *given = (Expression(main, x) for x in op.inputs)
    (batch, steps, _), units = source.tensor.shape, do.cell.units

    # What the loop hands from step to step, after its counter and its input.
    names = [Gives.LAST] + [Gives.CARRY] * (do.cell.kind is CellKind.LSTM)
    zeros = source.of(np.zeros((batch, units)))
    state = [do.first(*x) for x in zip(names, given, strict=False)] or [zeros] * len(names)
    handles = []
    if do.cell.is_stateful:
        state = [Expression(main, zeros.tensor.like()) for _ in names]
        handles = streaming.add_variables(program, [x.tensor for x in state], len(main.ops))
    first = dict(zip(names, state, strict=True))
    if Gives.SEQUENCE in outputs:
        first[Gives.SEQUENCE] = source.of(np.zeros((batch, steps, units)))
    if Gives.PEAK in outputs:
        first[Gives.PEAK] = zeros

    inputs = [Tensor.integers(0), do.features(source).tensor, *(x.tensor for x in first.values())]
    number = len(program.graphs)
    options = Options("While", condSubgraphIndex=number, bodySubgraphIndex=number + 1)
    program.graphs += [_test(inputs, steps), _body(do, inputs, names, list(first))]
    main.ops.append(loop := Op("WHILE", inputs, [x.like() for x in inputs], options, 1, op.layers))
    last = dict(zip(first, loop.outputs[2:], strict=True))
    for handle, name in zip(handles, names, strict=False):
        main.ops.append(Op("ASSIGN_VARIABLE", [handle, last[name]], [], layers=op.layers))
    for name, tensor in outputs.items():
        main.reshape(None, do.output(name, Expression(main, last[name]), tensor).tensor, tensor)


def _test(inputs: list[Tensor], steps: int) -> Graph:
    graph = Graph([x.like() for x in inputs], [], [])
    counter = Expression(graph, graph.inputs[0])
    graph.outputs = [
        counter.op("LESS", Tensor.integers(steps), like=Tensor((), np.dtype(bool))).tensor
    ]
    return graph


def _body(
    do: cell_steps.RealArithmetic, inputs: list[Tensor], state: list[Gives], names: list[Gives]
) -> Graph:
    graph = Graph([x.like() for x in inputs], [], [])
    counter, source, *rest = (Expression(graph, x) for x in graph.inputs)
    held, (batch, steps, _) = dict(zip(names, rest, strict=True)), source.tensor.shape
    at = counter
    if do.cell.is_backwards:
        at = counter.op("MUL", Tensor.integers(-1), options=Options("Mul"))
        at = at.op("ADD", Tensor.integers(steps - 1), options=Options("Add"))
    after = cell_steps.step(do, source.taken(at, axis=1), [held[name] for name in state])
    held.update(zip(state, after, strict=True))
    if Gives.SEQUENCE in held:  # Shifting keeps every shape fixed, as TFLite Micro needs.
        longer = held[Gives.SEQUENCE].then(after[0].reshaped(batch, 1, do.cell.units))
        held[Gives.SEQUENCE] = longer.part(1, steps + 1)
    for seen in (*after, *do.activated) if Gives.PEAK in held else ():
        held[Gives.PEAK] = held[Gives.PEAK].at_least(seen.op("ABS"))
    counter = counter.op("ADD", Tensor.integers(1), options=Options("Add"))
    graph.outputs = [x.tensor for x in (counter, source, *held.values())]
    return graph
