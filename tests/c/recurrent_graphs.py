"""Random recurrent layers, variables and shared weights, added to a `graphs.Draft`."""

import numpy as np
from c import graphs

from keras_l0.export.quantization import cells as quantizing
from keras_l0.ir import ABSENT, Graph, Op, Options, Quantization, Tensor, cells, codes, streaming
from keras_l0.ir.cells import Cell, CellKind, Gives

_GATES = {CellKind.SIMPLE: 1, CellKind.LSTM: 4, CellKind.GRU: 3, CellKind.EARLY_GRU: 3}


def real_cell(d, kind, features, units=None, **fields):
    """With weights that are pruned or not, of few bits or not, and now and then far too large."""
    units, gain = units or d.pick(1, 2, 5, 8), d.pick(1, 1, 1, 30, 1e-3)
    rows, density, levels = units * _GATES[kind], d.pick(1, 0.5, 0.1), d.pick(0, 0, 4)

    def kernel(columns):
        values = d.random.normal(size=(rows, columns)) * (
            d.random.random((rows, columns)) < density
        )
        values = np.rint(values * levels) / levels if levels else values
        return (gain * values / np.sqrt(columns * density)).astype(np.float32)

    biases = d.random.normal(size=(2, rows)).astype(np.float32) * d.pick(0, 1, 1, 8)
    settings = {
        "activation": d.pick("tanh", "tanh", "relu", "linear"),
        "gate_slope": d.pick(None, None, 0.2),
        "is_backwards": d.pick(False, True),
        "is_stateful": False,
    }
    recurrent_bias = biases[1] * (kind is CellKind.GRU)
    return Cell(
        kind, kernel(features), biases[0], kernel(units), recurrent_bias, **settings | fields
    )


def recurrent(d, kind, shape=None, **fields):
    """A layer with its own inputs and outputs."""
    x = d.input(shape or (d.pick(1, 1, 2), d.pick(1, 3, 6), d.pick(1, 3, 6)))
    cell, has_carry = real_cell(d, kind, x.shape[2], **fields), kind is CellKind.LSTM
    size = (x.shape[0], cell.units)
    first = [d.input(size) for _ in range((1 + has_carry) * (d.pick(0, 0, 1) > cell.is_stateful))]
    gives = d.pick([Gives.SEQUENCE], [Gives.LAST], list(Gives)[: 2 + has_carry])
    shapes = [(*x.shape[:2], cell.units) if name is Gives.SEQUENCE else size for name in gives]
    outputs = [Tensor(shape, np.int8, kind.name, d.scale(0.01)) for shape in shapes]
    options = Options(cell=quantizing.fixed(cell, x, d.pick(2, 50)), gives=tuple(gives))
    if d.pick(False, False, True):
        mask = d.random.random(x.shape[:2]) < 0.6
        first.append(Tensor.constant(mask))
    d.graph.ops.append(Op(cells.RECURRENT, [x, *first], outputs, options))
    d.graph.outputs += outputs


def fused_lstm(d, steps, is_time_major=False):
    batch, features, units = d.pick(1, 2), d.between(1, 7), d.between(1, 7)
    outer = (steps, batch) if is_time_major else (batch, steps)
    x, scale = d.input((*outer, features)), Quantization.of(d.pick(1 / 128, 0.002), d.pick(0, -30))

    def kernel(columns):
        found = d.constant((units, columns), Quantization.of(d.pick(0.003, 0.01, 0.01, 0.2)))
        found.store(found.data * (d.random.random(found.shape) < d.pick(1, 0.3)))
        return found

    kernels = [kernel(columns) for columns in 4 * [features] + 4 * [units]]
    biases = [graphs.ints(d.random.integers(-3000, 3000, units)) for _ in range(4)]
    for bias, source in zip(biases, kernels, strict=False):
        bias.quantization = Quantization.of(x.quantization.scale * source.quantization.scale)
    hidden = Tensor((batch, units), np.int8, "", scale, is_variable=True)
    carry = hidden.like(dtype=np.int16)
    carry.quantization, carry.is_variable = Quantization.of(2.0 ** -d.between(9, 15)), True
    inputs = [x, *kernels, *[ABSENT] * 3, *biases, ABSENT, ABSENT, hidden, carry, *[ABSENT] * 4]
    fields = {"cellClip": d.pick(0.0, 10.0, 0.5), "timeMajor": is_time_major}
    fields["fusedActivationFunction"] = codes.ACTIVATIONS["TANH"]
    kind = "UnidirectionalSequenceLSTM"
    d.graph.outputs.append(
        d.add(streaming.FUSED_LSTM, inputs, (*outer, units), scale, kind, **fields)
    )


def shared_dense(d, density, uses=4):
    """Layers with one kernel, as in an unrolled recurrent layer."""
    x = d.input((d.pick(1, 2), 29), Quantization.of(0.05, 7))
    matrix, scales, bias, _ = graphs.weights(d, x, 29, 29, density)
    kernel = Tensor(matrix.shape, np.int8, "", Quantization.of(scales), matrix)
    for _ in range(uses):
        own = bias.like()
        own.store(bias.data)
        own.quantization = Quantization.of(kernel.quantization.scales * x.quantization.scale)
        inputs, fields = (
            [x, kernel, d.pick(own, ABSENT)],
            {"fusedActivationFunction": d.activation()},
        )
        scale = Quantization.of(d.random.uniform(0.02, 0.08), d.between(-20, 20))
        x = d.add("FULLY_CONNECTED", inputs, x.shape, scale, "FullyConnected", **fields)
        d.graph.outputs.append(x)


class Variables:
    """Resource variables of a draft, with the graph that gives them their first values."""

    def __init__(self, d):
        self._d, self._start = d, Graph([], [], [])
        d.graph.ops.append(Op("CALL_ONCE", [], [], Options("CallOnce", initSubgraphIndex=1)))

    def program(self):
        program = self._d.program()
        program.graphs.append(self._start)
        return program

    def new(self, initial):
        name = f"v{len(self._start.ops)}"
        handles = [Tensor((), object, code=codes.RESOURCE) for _ in range(2)]
        for graph, handle in zip((self._start, self._d.graph), handles, strict=True):
            graph.insert(
                None, "VAR_HANDLE", [], handle, Options("VarHandle", container="", sharedName=name)
            )
        self._start.ops.append(Op("ASSIGN_VARIABLE", [handles[0], initial], []))
        return handles[1]

    def read(self, handle, like):
        return self._d.graph.insert(None, "READ_VARIABLE", [handle], like.like())

    def assign(self, handle, value):
        self._d.graph.ops.append(Op("ASSIGN_VARIABLE", [handle, value], []))


KINDS = ["simple RNN, coded", "LSTM, 8-bit columns", "GRU, dense", "GRU, coded gaps"]
KINDS += ["LSTM, dense", "dense, shared, dense"]
"""Forms of weights for the layers of `every_kernel`, which between them take every product."""


def every_kernel(graph):
    """Adds one layer for each kernel of recurrent layers."""
    d = graphs.Draft(1)
    d.graph = graph
    for kind in CellKind:
        recurrent(d, kind, units=5, activation="relu" if kind is CellKind.GRU else "tanh")
    fused_lstm(d, 3)
    shared_dense(d, 1)
