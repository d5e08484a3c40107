"""Gives a recurrent cell int8 weights, and a state of 16 bits or more."""

import math

import numpy as np

from keras_l0.ir import Quantization, Tensor, cells
from keras_l0.ir.cells import Cell, CellKind, FixedCell, Product
from keras_l0.tflite import trained_scales

_MOST_SHIFT = 4
"""The hidden state keeps at least 12 of its 16 bits."""
_NOISIER = 2
"""One scale for both kernels may give this many times the rounding error of a scale for each."""
_FEWEST_CODED, _LONGEST_CODED = 4, 32
"""Codes are read again at every step. They pay from so many weights a row, up to so many steps."""
_ROUGH_BITS, _FINE_BITS = 7, 12
"""Of a multiplier. Weights are rounded to suit a rough one, but trained steps have to be met."""


def fixed(cell: Cell, source: Tensor, peak: float) -> FixedCell:
    """For this quantized input. `peak` is the largest value that an unbounded activation saw."""
    assert source.quantization is not None
    unit = cells.TANH_UNIT if cell.activation == "tanh" else max(peak, 1e-4) / 2**14
    # What 1 stands for in each row's result.
    results = np.full(len(cell.kernel), cells.GATE_UNIT)
    if cell.activation != "tanh":
        results.reshape(-1, cell.units)[0 if cell.kind is CellKind.SIMPLE else 2] = unit

    reach = max(source.zero_point - np.iinfo(source.dtype).min, 127 - source.zero_point)
    gain, scale = max(32767 // reach, 1), source.quantization.scale
    steps = _trained_steps(cell, source.shape[1])
    features, hidden = cell.kernel * np.float64(scale / gain), cell.recurrent_kernel * unit
    inputs, recurrent = (
        _product(kernel, bias, results, found.scales * np.float64(size) if found else None)
        for kernel, bias, found, size in [
            (features, cell.bias, steps[0], scale / gain),
            (hidden, cell.recurrent_bias, steps[1], unit),
        ]
    )
    apart = FixedCell(cell, recurrent, inputs, gain, unit, 0)
    if cell.kind.is_gru or any(steps):
        return apart

    # The two parts of the vector are scaled so that their weights come out about as large.
    ratio = _usual_peak(features) / _usual_peak(hidden)
    shift = min(max(round(math.log2(ratio)), 0), _MOST_SHIFT)
    lower = max(round(gain * min(ratio, 1)), 1)
    both = np.hstack([hidden * 2**shift, features * gain / lower])
    joint = _product(both, cell.bias + cell.recurrent_bias, results, None)
    sizes = np.repeat([2.0**-shift, lower / gain], [cell.units, cell.features])
    error = _error(joint, both, results, sizes)
    least = math.hypot(_error(inputs, features, results), _error(recurrent, hidden, results))
    return FixedCell(cell, joint, None, lower, unit, shift) if error <= _NOISIER * least else apart


def _trained_steps(cell: Cell, length: int) -> list[Quantization | None]:
    """Those of each kernel, if it was rounded to few bits and they are worth keeping.

    Keeping them takes a product for each kernel, which pays only if the weights are then coded.
    """
    kernels = cell.kernel, cell.recurrent_kernel
    is_full = sum(map(np.count_nonzero, kernels)) >= _FEWEST_CODED * len(cell.kernel)
    if cell.kind.is_gru or (is_full and length <= _LONGEST_CODED):
        return [trained_scales.find(x, 0, each=True) for x in kernels]
    return [None, None]


def _usual_peak(kernel: np.ndarray) -> float:
    peaks = np.abs(kernel).max(axis=1)
    return float(np.median(peaks[peaks > 0])) if peaks.any() else 1e-9


def _product(
    kernel: np.ndarray, bias: np.ndarray, results: np.ndarray, steps: np.ndarray | None
) -> Product:
    """`kernel` is what each weight adds for a 1 in the vector. `steps` are any trained ones."""
    kernel, bias = kernel / results[:, None], bias / results
    sizes = np.abs(kernel)
    # A sum then stays within 31 bits, even if rounding doubles every weight.
    least = np.maximum((np.abs(bias) + 2**15 * sizes.sum(axis=1)) / (2**30 - 2**8), 2.0**-31)
    if steps is None:
        factors = _shortened(np.maximum(sizes.max(axis=1) / 127, least), _ROUGH_BITS)
        factors[~kernel.any(axis=1)] = factors.max()
        steps = factors
    else:
        steps = np.maximum(steps / results, least)
        room = np.floor(np.log2(127 / np.maximum(np.rint(sizes.max(axis=1) / steps), 1)))
        steps = steps / 2 ** np.clip(np.floor(np.log2(steps)) + 2, 0, room)
        factors = _shortened(steps, _FINE_BITS)
    weights = np.rint(kernel / steps[:, None]).clip(-127, 127).astype(np.int8)
    # A larger factor means sums far beyond where the gate responds, so only their signs count.
    multipliers = np.minimum(factors * 2**32, 2**31 - 2**24).astype(np.int64)
    return Product(weights, np.rint(bias / factors).astype(np.int64), multipliers)


def _shortened(factors: np.ndarray, bits: int) -> np.ndarray:
    """Rounds up to so many significant bits."""
    last = np.maximum(2.0 ** (np.frexp(factors)[1] - bits), 2.0**-31)
    return np.asarray(np.ceil(factors / last) * last)


def _error(
    product: Product, kernel: np.ndarray, results: np.ndarray, sizes: np.ndarray | float = 1
) -> float:
    """What rounding the weights adds to the sums, where the vector's values have these sizes."""
    stored = product.weights * (product.multipliers / 2**32 * results)[:, None]
    return float(np.linalg.norm((stored - kernel) * sizes))
