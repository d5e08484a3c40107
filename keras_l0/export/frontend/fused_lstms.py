"""Makes a `RECURRENT` operator of each fused LSTM in float32, so that it can be quantized."""

import numpy as np

from keras_l0.ir import ABSENT, Graph, Op, Options, Tensor, cells, codes, streaming
from keras_l0.ir.cells import Cell, CellKind, Gives

_WEIGHTS = (1, 2, 3, 4, 5, 6, 7, 8, 12, 13, 14, 15)
_STATES = (18, 19)


def as_cells(graph: Graph) -> None:
    """A file's limit on the carry is dropped: the converter adds it, and Keras has none."""
    is_stateful = streaming.keeps_state(graph)
    for op in [op for op in graph.ops if op.kind == streaming.FUSED_LSTM and _is_plain(op)]:
        weights = [op.inputs[place].values for place in _WEIGHTS]
        kernel, recurrent, bias = (np.concatenate(weights[at : at + 4]) for at in (0, 4, 8))
        settings = "tanh", None, False, is_stateful
        cell = Cell(CellKind.LSTM, kernel, bias, recurrent, np.zeros_like(bias), *settings)
        del op.inputs[1:]
        if op.options.get("timeMajor"):
            order, (steps, batch, units) = Tensor.integers([1, 0, 2]), (result := op.output).shape
            swapped = op.inputs[0].like((batch, steps, cell.features))
            op.inputs = [graph.insert(op, "TRANSPOSE", [op.inputs[0], order], swapped)]
            op.outputs = [result.like((batch, steps, units))]
            graph.insert(graph.after(op), "TRANSPOSE", [op.output, order], result)
        op.kind, op.intermediates, op.version = cells.RECURRENT, [], 1
        op.options = Options(cell=cell, gives=(Gives.SEQUENCE,))


def _is_plain(op: Op) -> bool:
    """Whether it has tanh, all four gates and nothing more, as Keras's LSTM has."""
    has = [place for place, x in enumerate(op.inputs) if place and x is not ABSENT]
    return (
        has == [*_WEIGHTS, *_STATES]
        and all(op.inputs[place].is_float and op.inputs[place].is_constant for place in _WEIGHTS)
        and op.options.get("fusedActivationFunction") == codes.ACTIVATIONS["TANH"]
    )
