"""Rounds a refitted kernel to few bits, one input at a time, while the others make up for it.

Pure NumPy, on the normal equations of `algebra`. The first pass is that of GPTQ (Frantar et al.,
2023), with one factorization for all outputs.
"""

from collections.abc import Sequence

import numpy as np

from keras_l0 import few_bits
from keras_l0.pruning.calibration import algebra

System = tuple[np.ndarray | algebra.LowRank, np.ndarray]
"""The matrix of a block of inputs, and what those inputs were divided by."""

_BLOCK = 640
_SWEEPS = 2
_EXACT_WORK = 3e10
_FLOATS_AT_ONCE = 2**23


def rounded(kernel: np.ndarray, systems: Sequence[System], bits: int) -> np.ndarray:
    """`kernel` with each output's weights on whole multiples of one step. Zeros stay."""
    scales = np.concatenate([scale for _, scale in systems], 1)
    scales = scales / scales.max()
    step = few_bits.fit(kernel, bits, 1, np.square(scales))
    wanted, whole = kernel / step, np.empty_like(kernel)
    first = 0
    for matrix, scale in systems:
        for part in algebra.spans(scale.shape[1], _BLOCK):
            place = slice(first + part.start, first + part.stop)
            square = algebra.block(matrix, part)
            whole[:, place] = _block(square, scales[:, place], wanted[:, place], bits)
        first += scale.shape[1]
    return np.asarray(whole * step)


def _block(matrix: np.ndarray, scale: np.ndarray, wanted: np.ndarray, bits: int) -> np.ndarray:
    # The inputs that vary most go first, while many others can still make up for them.
    order = np.argsort(-scale[..., 0], 1, kind="stable")[..., None]
    matrix = np.take_along_axis(np.take_along_axis(matrix, order, 1), order.swapaxes(1, 2), 2)
    scale, wanted = (np.take_along_axis(x, order, 1) for x in (scale, wanted))
    most = np.where(wanted != 0, np.float32(few_bits.largest_multiple(bits)), np.float32(0))
    groups, size, outputs = wanted.shape
    if groups * outputs * size**3 <= _EXACT_WORK:
        whole = np.empty_like(wanted)
        for part in algebra.spans(groups * outputs, max(_FLOATS_AT_ONCE // size**2, 1)):
            group, output = np.divmod(np.arange(part.start, part.stop), outputs)
            keep = most[group, :, output, None] > 0
            own = np.where(keep & keep.swapaxes(1, 2), matrix[group], np.eye(size, dtype="f"))
            found = _in_order(
                own, scale[group], wanted[group, :, output, None], most[group, :, output, None]
            )
            whole[group, :, output] = found[..., 0]
    else:
        whole = _in_order(matrix, scale, wanted, most)
    for _ in range(_SWEEPS):
        _sweep(matrix, scale, wanted, most, whole)
    return np.take_along_axis(whole, np.argsort(order, 1), 1)


def _in_order(
    matrix: np.ndarray, scale: np.ndarray, wanted: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Whole numbers near `wanted`. Each input takes on what it can of the errors before it."""
    factor = np.linalg.cholesky(matrix[:, ::-1, ::-1])[:, ::-1, ::-1].swapaxes(1, 2)
    factor = np.ascontiguousarray(factor / np.einsum("gii->gi", factor)[..., None])
    whole, errors = np.empty_like(wanted), np.empty_like(wanted)
    for i in range(wanted.shape[1]):
        value = wanted[:, i] + (factor[:, None, i, :i] @ errors[:, :i])[:, 0] / scale[:, i]
        whole[:, i] = np.clip(np.rint(value), -most[:, i], most[:, i])
        errors[:, i] = (wanted[:, i] - whole[:, i]) * scale[:, i]
    return whole


def _sweep(
    matrix: np.ndarray, scale: np.ndarray, wanted: np.ndarray, most: np.ndarray, whole: np.ndarray
) -> None:
    """Gives each input in turn its best whole numbers, with all the others as they are."""
    errors = (wanted - whole) * scale
    for i in range(wanted.shape[1]):
        move = (matrix[:, None, i] @ errors)[:, 0] / (matrix[:, i, i, None] * scale[:, i])
        whole[:, i] = np.clip(np.rint(whole[:, i] + move), -most[:, i], most[:, i])
        errors[:, i] = (wanted[:, i] - whole[:, i]) * scale[:, i]
