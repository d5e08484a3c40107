"""What each weight costs when its output loses one after the other, the cheapest first.

Pure NumPy, on the normal equations of `algebra`. Every output loses other weights, so the exact
walk keeps an inverse for each. The staged walk shares one factorization among all outputs, as
SparseGPT does (Frantar and Alistarh, 2023), and is many times as fast.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from keras_l0.pruning.calibration import algebra

RemovalOrder = Callable[[np.ndarray, np.ndarray], np.ndarray]

_EXACT_WORK = 1e11
_WIDEST_BLOCK, _BLOCK = 640, 256
_ALWAYS_EXACT = 2**18
_REMOVALS_AT_ONCE = 48
_FLOATS_AT_ONCE = 2**22
_SHARES_LEFT = (0.8, 0.62, 0.47, 0.34, 0.23, 0.13, 0.05, 0)
_STEPS = 2


def walks(sizes: Mapping[int, int]) -> dict[int, tuple[RemovalOrder, int]]:
    """For kernels of these sizes, the walk that each can afford and the inputs in its blocks."""
    block = math.isqrt(int(_EXACT_WORK / max(sum(sizes.values()), 1)))
    if block >= _BLOCK:
        return dict.fromkeys(sizes, (exact, min(block, _WIDEST_BLOCK)))
    # The small kernels cost least, and suffer most from a rough score.
    keys = sorted(sizes, key=sizes.__getitem__)
    totals = zip(keys, np.cumsum([sizes[key] for key in keys]), strict=True)
    return {key: (exact if total <= _ALWAYS_EXACT else staged, _BLOCK) for key, total in totals}


def exact(matrix: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The losses of Optimal Brain Compression (Frantar et al., 2022), in the kernel's shape."""
    losses = np.empty(kernel.shape, np.float32)
    groups, _, outputs = kernel.shape
    inverse = np.linalg.inv(matrix.astype(float)).astype(np.float32)
    for part in algebra.spans(groups * outputs, max(_FLOATS_AT_ONCE // inverse[0].size, 1)):
        group, output = np.divmod(np.arange(part.start, part.stop), outputs)
        losses[group, :, output] = _removals(inverse[group], kernel[group, :, output])
    return losses


def _removals(inverse: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The losses of `[problem, input]` weights. The inverses are updated many removals at once."""
    every, losses = np.arange(len(weights)), np.empty_like(weights)
    places = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
    highest = np.zeros(len(weights), np.float32)
    least = np.einsum("pii->pi", inverse).min() * 1e-6
    while size := weights.shape[1]:
        diagonal = np.einsum("pii->pi", inverse).copy()
        updates = np.empty((len(every), min(size, _REMOVALS_AT_ONCE), size), np.float32)
        gone = np.zeros_like(weights)
        for step in range(updates.shape[1]):
            costs = np.square(weights) / np.maximum(diagonal, least, out=diagonal) + gone
            index = costs.argmin(1)
            # A later removal never scores less, so that any threshold gives a state of this walk.
            highest = np.maximum(highest * np.float32(1 + 1e-6), costs[every, index])
            losses[every, places[every, index]] = highest
            earlier = updates[every, None, :step, index] @ updates[:, :step]
            root = np.sqrt(diagonal[every, index])[:, None]
            updates[:, step] = column = (inverse[every, index] - earlier[:, 0]) / root
            weights = weights - column * (weights[every, index][:, None] / root)
            diagonal -= np.square(column)
            gone[every, index] = np.inf
        left = np.nonzero(gone == 0)[1].reshape(len(every), -1)
        weights, places = (np.take_along_axis(x, left, 1) for x in (weights, places))
        updates = np.take_along_axis(updates, left[:, None], 2)
        inverse = np.take_along_axis(inverse[every[:, None], left], left[:, None], 2)
        inverse -= np.ascontiguousarray(updates.swapaxes(1, 2)) @ updates
    return losses


def staged(matrix: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """About the same losses, with a share of each output's weights removed at a time."""
    size = kernel.shape[1]
    counts = sorted({round(share * size) for share in _SHARES_LEFT} - {size}, reverse=True)
    lefts = np.array([size, *counts])
    variances = _unexplained(matrix, (lefts[:-1] + lefts[1:]) / 2)
    losses = np.empty(kernel.shape, np.float32)
    for part in algebra.spans(kernel.shape[2], max(2**16 // (len(kernel) * size), 16)):
        rows = np.ascontiguousarray(kernel[..., part].swapaxes(1, 2))
        losses[..., part] = _stages(matrix, rows, counts, variances).swapaxes(1, 2)
    return losses


def _unexplained(matrix: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each count, the variance of each input that so many others leave unexplained.

    A regression on some of the inputs acts like a ridge regression on all of them, with as many
    degrees of freedom. So one eigendecomposition serves every count and every output.
    """
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, algebra.DAMPING)[:, None].astype(float)
    low, high = np.full((2, len(matrix), len(counts), 1), [[[[-20.0]]], [[[12.0]]]])
    for _ in range(16):
        ridge = np.exp(middle := (low + high) / 2)
        is_low = (values / (values + ridge)).sum(-1, keepdims=True) > counts[:, None] - 0.5
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    squares = np.square(vectors, dtype=float).swapaxes(1, 2)
    shares = 1 / (values + ridge)
    return ((values * shares) @ squares / (shares @ squares)).astype(np.float32).swapaxes(0, 1)


def _stages(
    matrix: np.ndarray, dense: np.ndarray, counts: list[int], variances: np.ndarray
) -> np.ndarray:
    """The losses of `[group, output, input]` weights, as these counts of them are left in turn."""
    weights, residual = dense.copy(), np.zeros_like(dense)
    losses, left = np.zeros_like(dense), np.ones_like(dense)
    highest = np.zeros((*dense.shape[:2], 1), np.float32)
    for count, variance in zip(counts, variances, strict=True):
        costs = np.square(weights) * variance[:, None]
        ranked = np.partition(costs, -count - 1, -1)
        going = (costs <= ranked[..., -count - 1, None]) * left
        left -= going
        if count:
            residual += (weights * going) @ matrix
            weights *= left
            _descend(matrix, weights, residual, left)
        # A later removal never scores less, so that any threshold gives a state of this walk.
        costs = np.maximum(costs, highest + np.float32(1e-3) * costs) * going
        highest = np.maximum(highest, costs.max(-1, keepdims=True))
        losses += costs
    return losses


def _descend(
    matrix: np.ndarray, weights: np.ndarray, residual: np.ndarray, left: np.ndarray
) -> None:
    """A few steps of conjugate gradients toward the best refit, in place."""
    direction = slope = residual * left
    error = _dot(slope, slope)
    for step in range(_STEPS):
        if step:
            slope = residual * left
            error, before = _dot(slope, slope), error
            direction = slope + algebra.ratio(error, before) * direction
        change = direction @ matrix
        length = algebra.ratio(error, _dot(direction, change))
        weights += length * direction
        residual -= length * change


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("goi,goi->go", a, b)[..., None]
