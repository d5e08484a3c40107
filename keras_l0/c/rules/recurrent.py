"""LSTM, GRU and SimpleRNN from Keras, with a state of 16 bits or more."""

import numpy as np

from keras_l0.c.refusals import Unsupported
from keras_l0.c.rules import sequences
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.sequences import CellCode, Passage, by_unit, in_fours
from keras_l0.c.steps import Array, Function
from keras_l0.c.work import times, total
from keras_l0.ir import Op, cells
from keras_l0.ir.cells import CellKind, FixedCell, Gives, Product, Rescaling

_KERNELS = {
    CellKind.SIMPLE: (Function("l0_simple_rnn_s16", "cell_simple"), 1),
    CellKind.LSTM: (Function("l0_lstm_s16", "cell_lstm"), 5),
    CellKind.GRU: (Function("l0_gru_s16", "cell_gru"), 3),
    CellKind.EARLY_GRU: (Function("l0_early_gru_s16", "cell_early_gru"), 3),
}
"""With how many curves each unit looks up."""
_LEAST = {"tanh": 1, "relu": 0, "linear": -(2**15)}
OTHER_LOOPS = (
    "it is a loop that the C does not have. It has one for a file's fused LSTM, and for a Keras "
    "model's LSTM, GRU and SimpleRNN with an activation of tanh, ReLU or none, and sigmoids or "
    "hard sigmoids as gates. With a mask, they must start from zero. Other recurrent layers of a "
    "Keras model are unrolled, if they have at most 32 steps"
)


def _matrices(fixed: FixedCell) -> tuple[dict[str, Product], int]:
    """By their fields, and how many sums they have before those of the features."""
    units, recurrent = fixed.real.units, fixed.recurrent
    if fixed.inputs is None:  # In the vector, the features start at an even place.
        weights = np.insert(recurrent.weights, [units] * (units % 2), 0, axis=1)
        found = {"weights": recurrent._replace(weights=weights)}
    elif fixed.real.kind is CellKind.EARLY_GRU:
        gates, last = recurrent.rows(slice(2 * units)), recurrent.rows(slice(2 * units, None))
        found = {"weights": gates, "constants": last}
    else:
        found = {"weights": recurrent}
    rows = sum(in_fours(len(x.weights)) for x in found.values())
    found |= {"input_weights": fixed.inputs} if fixed.inputs else {}
    return {name: by_unit(x, units) for name, x in found.items()}, rows


def _code(builder: Builder, fixed: FixedCell) -> CellCode:
    cell, (matrices, rows) = fixed.real, _matrices(fixed)
    function, curves = _KERNELS[cell.kind]
    settings: dict[str, int | Array] = {"shift": fixed.shift, "least": _LEAST[cell.activation]}
    if cell.kind is not CellKind.SIMPLE:
        settings["gate_curve"] = builder.shared("curve", cells.curve(cell.gate_slope))
    if cell.activation == "tanh":
        settings["sigmoid"] = builder.shared("curve", cells.curve())
    joined = len(cell.kernel) // cell.units * (fixed.inputs is not None)
    work = total(
        times(curves, load=2.5, saturate=1, multiply=1, arithmetic=8),
        times(joined, load=2, saturate=2, arithmetic=2),
        {"rescale": curves / 5, "branch": 1, "store": 2},
    )
    macros = ("L0_CLAMPING_CELLS",) * (cell.activation != "tanh")
    kind, has_carry = cell.kind.value.partition(" that")[0], cell.kind is CellKind.LSTM
    return CellCode(kind, function, cell.units, has_carry, matrices, rows, work, settings, macros)


def _recurrent(builder: Builder, op: Op) -> None:
    if not isinstance(fixed := op.options.get("cell"), FixedCell):
        raise Unsupported("it is not quantized, and a recurrent layer has only integer kernels")
    source, first, mask = cells.inputs_of(op)
    units = {Gives.LAST: fixed.unit * 2**fixed.shift, Gives.CARRY: fixed.unit}
    passage = Passage(
        (source, Rescaling(16, source.zero_point, fixed.gain, 0, 0)),
        {name: (x, cells.leaving(fixed, name, x)) for name, x in cells.outputs_of(op).items()},
        {name: (x, cells.entering(x, units[name])) for name, x in zip(units, first, strict=False)},
        mask,
        is_backwards=fixed.real.is_backwards,
        is_stateful=fixed.real.is_stateful,
    )
    sequences.add_loop(builder, _code(builder, fixed), passage)


RULES = {cells.RECURRENT: _recurrent}
