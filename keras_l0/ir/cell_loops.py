"""Spells each recurrent operator out as a WHILE loop, which an interpreter can run."""

import functools

import numpy as np

from keras_l0.ir import cell_steps, cells, streaming
from keras_l0.ir.cell_steps import FixedArithmetic, RealArithmetic
from keras_l0.ir.cells import CellKind, FixedCell, Gives
from keras_l0.ir.expressions import Expression
from keras_l0.ir.graph import Graph, Program
from keras_l0.ir.nodes import Op, Options, Tensor

_SHORTEST_PIECE, _MOST_PIECES = 128, 32
"""A loop copies its whole input and output at every step, so a long sequence takes several."""


def spelled_out(program: Program) -> Program:
    """A program of builtin operators. It shares its tensors with this one, which is not changed."""
    if cells.RECURRENT not in program.kinds():
        return program
    main = Graph(program.main.inputs, program.main.outputs, [])
    result = Program([main, *program.graphs[1:]], program.has_signature)
    for op in program.main.ops:
        if op.kind == cells.RECURRENT:
            _add_layer(result, op)
        else:
            main.ops.append(op)
    return result


def _add_layer(program: Program, op: Op) -> None:
    cell, main, outputs = op.options["cell"], program.main, cells.outputs_of(op)
    is_fixed = isinstance(cell, FixedCell)
    do = FixedArithmetic(cell) if is_fixed else RealArithmetic(cell)
    sequence, first, mask = cells.inputs_of(op)
    source, *given = (Expression(main, x) for x in (sequence, *first))
    (batch, steps, _), units = source.tensor.shape, do.cell.units

    names = [Gives.LAST] + [Gives.CARRY] * (do.cell.kind is CellKind.LSTM)
    zeros = source.of(np.zeros((batch, units)))
    state = [do.first(*x) for x in zip(names, given, strict=False)] or [zeros] * len(names)
    handles = []
    if do.cell.is_stateful:
        state = [Expression(main, zeros.tensor.like()) for _ in names]
        handles = streaming.add_variables(program, [x.tensor for x in state], len(main.ops))
    held = dict(zip(names, state, strict=True))
    if Gives.PEAK in outputs:
        held[Gives.PEAK] = zeros

    features, pieces = do.features(source), []
    if mask is not None:  # It goes into the loop as a last feature.
        features = features.then(
            Expression(main, mask).cast(np.float32).reshaped(batch, steps, 1), 2
        )
    length = max(_SHORTEST_PIECE, -(-steps // _MOST_PIECES))
    for start in range(0, steps, length)[:: -1 if do.cell.is_backwards else 1]:
        count = min(length, steps - start)
        if Gives.SEQUENCE in outputs:
            held[Gives.SEQUENCE] = source.of(np.zeros((batch, count, units)))
        held = _looped(program, do, features.part(start, start + count), held)
        pieces.append(held.get(Gives.SEQUENCE, zeros))
    if Gives.SEQUENCE in outputs:
        held[Gives.SEQUENCE] = functools.reduce(Expression.then, pieces)
    for handle, name in zip(handles, names, strict=False):
        main.ops.append(Op("ASSIGN_VARIABLE", [handle, held[name].tensor], []))
    for name, tensor in outputs.items():
        main.reshape(None, do.output(name, held[name], tensor).tensor, tensor)


def _looped(
    program: Program, do: RealArithmetic, features: Expression, held: dict[Gives, Expression]
) -> dict[Gives, Expression]:
    """`held` is what the loop hands from step to step, after its counter and its input."""
    inputs = [Tensor.integers(0), features.tensor, *(x.tensor for x in held.values())]
    number = len(program.graphs)
    program.graphs += [_test(inputs, features.tensor.shape[1]), _body(do, inputs, list(held))]
    options = Options("While", condSubgraphIndex=number, bodySubgraphIndex=number + 1)
    program.main.ops.append(loop := Op("WHILE", inputs, [x.like() for x in inputs], options))
    return {x: Expression(program.main, y) for x, y in zip(held, loop.outputs[2:], strict=True)}


def _test(inputs: list[Tensor], steps: int) -> Graph:
    graph = Graph([x.like() for x in inputs], [], [])
    counter = Expression(graph, graph.inputs[0])
    graph.outputs = [
        counter.op("LESS", Tensor.integers(steps), like=Tensor((), np.dtype(bool))).tensor
    ]
    return graph


def _body(do: RealArithmetic, inputs: list[Tensor], names: list[Gives]) -> Graph:
    graph = Graph([x.like() for x in inputs], [], [])
    counter, source, *rest = (Expression(graph, x) for x in graph.inputs)
    held, (batch, steps, _) = dict(zip(names, rest, strict=True)), source.tensor.shape
    at = counter
    if do.cell.is_backwards:
        at = counter.op("MUL", Tensor.integers(-1), options=Options("Mul"))
        at = at.op("ADD", Tensor.integers(steps - 1), options=Options("Add"))
    state = [name for name in names if name in (Gives.LAST, Gives.CARRY)]
    do.activated.clear()
    x, before, count = source.taken(at, axis=1), [held[name] for name in state], do.cell.features
    if x.tensor.shape[1] == count:
        after = cell_steps.step(do, x, before)
    else:
        moves, after = x.part(count, count + 1), cell_steps.step(do, x.part(0, count), before)
        after = [new * moves - old * (moves - 1) for new, old in zip(after, before, strict=True)]
    held.update(zip(state, after, strict=True))
    if Gives.SEQUENCE in held:  # Shifting keeps every shape fixed, as TFLite Micro needs.
        longer = held[Gives.SEQUENCE].then(after[0].reshaped(batch, 1, do.cell.units))
        held[Gives.SEQUENCE] = longer.part(1, steps + 1)
    for seen in (*after, *do.activated) if Gives.PEAK in held else ():
        held[Gives.PEAK] = held[Gives.PEAK].at_least(seen.op("ABS"))
    counter = counter.op("ADD", Tensor.integers(1), options=Options("Add"))
    graph.outputs = [x.tensor for x in (counter, source, *held.values())]
    return graph
