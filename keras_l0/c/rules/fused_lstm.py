"""The LSTM that TensorFlow's converter makes one operator of, as TFLite Micro computes it."""

import math

import numpy as np

from keras_l0._utils.tables import printable
from keras_l0.c import fixed_point
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import operands, sequences
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.sequences import CellCode, Passage, by_unit
from keras_l0.c.steps import Array, Function
from keras_l0.ir import ABSENT, Op, Tensor, codes, streaming
from keras_l0.ir.cells import Gives, Product, Rescaling

_KERNELS, _RECURRENT_KERNELS, _BIASES = slice(1, 5), slice(5, 9), slice(12, 16)
_HIDDEN, _CARRY = 18, 19
_EXTRAS = {
    "peepholes": slice(9, 12),
    "a projection": slice(16, 18),
    "layer normalization": slice(20, 24),
}
_GAIN = 4
"""The vector is this many times the values, and a product's multiplier undoes that exactly."""
_NOTE = (
    "Each run starts its LSTMs from zero, as an interpreter does only after a reset. The C was "
    "compared with one that is reset before each run."
)
_TWO_SCALES = (
    "The converter gave layer '{}' one scale for its state and another for its output. "
    "Interpreters ignore that, and so does the C, so the file may be far from its Keras model. "
    "Export that model instead."
)


def _product(kernels: list[Tensor], columns: int, biases: np.ndarray) -> Product:
    units = len(biases) // 4
    for kernel in kernels:
        if kernel is ABSENT:
            raise Unsupported("it has no input gate of its own")
        if kernel.dtype != np.int8 or kernel.data is None:
            raise Unsupported("its weights are not constants of int8")
        require(kernel.shape == (units, columns), f"its weights have shape {kernel.shape}")
        if operands.scale_of(kernel).zero_point:
            raise Unsupported("its weights have a zero point other than 0")
    weights = np.vstack([kernel.values for kernel in kernels])
    reach = np.abs(biases) + 255 * np.abs(weights.astype(np.int64)).sum(axis=1)
    if _GAIN * reach.max() >= 2**31:
        raise Unsupported("its sums may need more than 29 bits")
    return by_unit(Product(weights, _GAIN * biases, np.full(4 * units, 2**32 // _GAIN)), units)


def _to_gates(source: Tensor, kernels: list[Tensor]) -> list[int]:
    """The reference multiplies the two scales in float32."""
    scales = (operands.scale_of(x).scales[0] * operands.scale_of(source).scales[0] for x in kernels)
    return [x for scale in scales for x in fixed_point.split(float(scale) * 2**12)]


def _constants(op: Op) -> np.ndarray:
    """As `kernels/cell_fused_lstm.c` lists them."""
    source, hidden, carry = op.inputs[0], op.inputs[_HIDDEN], op.inputs[_CARRY]
    if carry.dtype != np.int16 or carry.quantization is None:
        raise Unsupported("its cell state is not int16")
    step, last = carry.quantization.scale, operands.scale_of(hidden)
    power = round(math.log2(step)) + 12
    require(-16 <= power <= 14, f"its cell state has scale {step}")
    clip = float(np.float32(op.options.get("cellClip", 0)))
    most = int(min(clip / step, 2**15 - 1))
    found = _to_gates(hidden, op.inputs[_RECURRENT_KERNELS]) + _to_gates(
        source, op.inputs[_KERNELS]
    )
    found += [*fixed_point.split(2.0**-30 / step), *fixed_point.split(2.0**-30 / last.scale)]
    found += [3 << max(power, 0), max(-power, 0)]
    found += [-most, most] if clip > 0 else [-(2**15), 2**15 - 1]
    return np.array([*found, last.zero_point], np.int32)


def _fused_lstm(builder: Builder, op: Op) -> None:
    source, hidden = operands.operand(op, 0), operands.operand(op, _HIDDEN)
    before, after = operands.scale_of(source), operands.scale_of(hidden)
    for name, places in _EXTRAS.items():
        if any(x is not ABSENT and x.size for x in op.inputs[places]):
            raise Unsupported(f"it has {name}")
    if op.options.get("fusedActivationFunction") != codes.ACTIVATIONS["TANH"]:
        raise Unsupported("its activation is not tanh")
    require(len(source.shape) == 3, f"its input has shape {source.shape}")
    units = op.output.shape[-1]
    operands.require_shape(op.output, (*source.shape[:2], units))
    operands.scale_of(op.output)
    is_sound = all(x.dtype == np.int32 and x.shape == (units,) for x in op.inputs[_BIASES])
    require(is_sound or op.inputs[1] is ABSENT, "its biases are not int32 constants for each unit")
    inputs = _product(op.inputs[_KERNELS], source.shape[2], _biases(op, units))
    recurrent = _product(op.inputs[_RECURRENT_KERNELS], units, np.zeros(4 * units, np.int64))

    settings: dict[str, int | Array] = {
        "constants": Array("scales", _constants(op)),
        "sigmoid": builder.shared("sigmoid", fixed_point.sigmoid_table()),
    }
    matrices = {"weights": recurrent, "input_weights": inputs}
    work = {"rescale": 11, "load": 32, "arithmetic": 75, "branch": 8, "saturate": 14}
    function = Function("l0_fused_lstm_s8", "cell_fused_lstm")
    passage = Passage(
        (source, Rescaling(9, before.zero_point, _GAIN, 0, 0)),
        {Gives.SEQUENCE: (op.output, Rescaling(16, 0, 1, 2, after.zero_point))},
        is_time_major=bool(op.options.get("timeMajor")),
        is_stateful=builder.keeps_fused_states,
    )
    cell = CellCode("LSTM", function, units, True, matrices, 4 * units, work, settings)
    sequences.add_loop(builder, cell, passage)
    if operands.scale_of(op.output) != after:
        builder.notes.append(_TWO_SCALES.format(printable(builder.layer)))
    if not passage.is_stateful and _NOTE not in builder.notes:
        builder.notes.append(_NOTE)


def _biases(op: Op, units: int) -> np.ndarray:
    parts = (np.zeros(units) if x is ABSENT else x.values for x in op.inputs[_BIASES])
    return np.concatenate(list(parts)).astype(np.int64)


RULES = {streaming.FUSED_LSTM: _fused_lstm}
