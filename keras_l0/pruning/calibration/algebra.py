"""The linear algebra of a calibrated cut. Pure NumPy.

A kernel is a stack of matrices `[group, input, output]`, and what it reads is `[group, row,
input]`. A *loss* is the squared change of the outputs that is left after the best refit. The
scores follow Optimal Brain Compression (Frantar et al., 2022).
"""

import itertools
import math

import numpy as np
import scipy.sparse

DAMPING = 1e-3
"""The share of an input's variance that holds its weights to the dense model's."""
DAMPING_PER_INPUT = 0.3
"""More of that, times inputs over rows: few rows show correlations that are not there."""

_REMOVALS_AT_ONCE = 48
_FLOATS_AT_ONCE = 2**22
_MOST_ROUNDS = 64
_SKETCH_ROWS = 512
_SOLVER_WORK = 2e10


def spans(size: int, most: int, unit: int = 1) -> list[slice]:
    """Nearly equal slices of about `most` at the most, which part no `unit` if they can."""
    unit = unit if unit <= most and not size % unit else 1
    edges = np.linspace(0, size // unit, min(math.ceil(size / most), size // unit) + 1)
    return [slice(a, b) for a, b in itertools.pairwise(unit * edges.round().astype(int))]


def sketch(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The rows, added with random signs into a fixed number. Sketches of batches add up."""
    groups, count, width = rows.shape
    signs = random.choice(np.array([-1, 1], np.float32), count)
    places = (random.integers(_SKETCH_ROWS, size=count), np.arange(count))
    mixing = scipy.sparse.csr_matrix((signs, places), (_SKETCH_ROWS, count))
    mixed = mixing @ rows.swapaxes(0, 1).reshape(count, -1)
    return np.asarray(mixed).reshape(-1, groups, width).swapaxes(0, 1)


class Moments:
    """Weighted means and products of a layer's inputs, and of its targets if it has any.

    Args:
        centred: Whether a bias will take the change in the outputs' mean.
    """

    def __init__(self, centred: bool) -> None:
        self._centred = centred
        self._origins: list[np.ndarray] = []
        self._sums: list[np.ndarray] = []
        self._products: list[np.ndarray] = []
        self._total = self._squares = 0.0

    def add(self, weights: np.ndarray, *columns: np.ndarray) -> None:
        """Takes a weight for each row, the rows of inputs, and optionally those of targets."""
        if not self._origins:
            # Sums about a point near the mean keep their digits in single precision.
            self._origins = [x.mean(1, keepdims=True) * self._centred for x in columns]
        root = np.sqrt(weights, dtype=np.float32)[:, None]
        scaled = [(x - origin) * root for x, origin in zip(columns, self._origins, strict=True)]
        first = not self._sums
        for index, x in enumerate(scaled):
            total, product = (root.T @ x).astype(float), scaled[0].swapaxes(1, 2) @ x
            if first:
                self._sums.append(total)
                self._products.append(product)
            else:
                self._sums[index] += total
                self._products[index] += product
        self._total += float(weights.sum(dtype=float))
        self._squares += float(np.square(weights, dtype=float).sum())

    def means(self) -> list[np.ndarray]:
        return [x + y / self._total for x, y in zip(self._origins, self._sums, strict=True)]

    def system(self, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The damped normal equations for inputs of unit variance. It uses up the products.

        Returns:
            The matrix, the right-hand side if there are targets, and what the inputs were divided
            by, as `[group, input, 1]`.
        """
        offsets = [(x / self._total).astype(np.float32) * self._centred for x in self._sums]
        for product, offset in zip(self._products, offsets, strict=True):
            product /= np.float32(self._total)
            product -= offsets[0].swapaxes(1, 2) * offset
        matrix, *sides = self._products
        variance = np.maximum(np.einsum("gii->gi", matrix), 0)[..., None]
        # An input that the samples hardly move may be moved by other inputs of the model.
        scale = np.sqrt(variance + 1e-3 * np.median(variance) + 1e-7 * variance.mean() + 1e-30)
        rows = self._total**2 / self._squares
        damping = np.float32(DAMPING + DAMPING_PER_INPUT * matrix.shape[1] / rows)
        matrix /= scale
        matrix /= scale.swapaxes(1, 2)
        diagonal = np.einsum("gii->gi", matrix)
        held = 1 + damping - diagonal[..., None]
        diagonal[...] = 1 + damping
        side = sides[0] / scale + held * kernel * scale if sides else np.zeros(0)
        return matrix, side, scale


def weight_losses(matrix: np.ndarray, kernel: np.ndarray, block: int, unit: int = 1) -> np.ndarray:
    """What each weight costs when its output loses one after the other, the cheapest first.

    Weights make up for each other within blocks of this many inputs.
    """
    losses = np.empty(kernel.shape, np.float32)
    groups, _, outputs = kernel.shape
    for span in spans(kernel.shape[1], block, unit):
        inverse = np.linalg.inv(matrix[:, span, span].astype(float)).astype(np.float32)
        for part in spans(groups * outputs, max(_FLOATS_AT_ONCE // inverse[0].size, 1)):
            group, output = np.divmod(np.arange(part.start, part.stop), outputs)
            losses[group, span, output] = _removals(inverse[group], kernel[group, span, output])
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


def channel_losses(
    matrix: np.ndarray, kernel: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each channel costs when one matrix loses one after the other, the cheapest first.

    Args:
        matrix: One group's normal equations.
        kernel: Its `[input, output]` weights, with outputs whose squared changes add up to a loss.
        channels: The channel that each input belongs to, or -1 for one that has to stay.

    Returns:
        The channels, and their losses.
    """
    names = np.unique(channels[channels >= 0])
    inverse, losses, highest = np.linalg.inv(matrix.astype(float)), np.zeros(len(names)), 0.0
    free = channels >= 0
    inverse, kernel, channels = inverse[np.ix_(free, free)], kernel[free], channels[free]
    while len(channels):
        order = np.argsort(channels, kind="stable")
        left, starts, sizes = np.unique(channels[order], return_index=True, return_counts=True)
        costs = np.empty(len(left))
        for size in np.unique(sizes):
            rows = order[starts[sizes == size, None] + np.arange(size)]
            blocks, values = inverse[rows[:, :, None], rows[:, None]], kernel[rows]
            costs[sizes == size] = (values * (np.linalg.inv(blocks) @ values)).sum((1, 2))
        chosen = np.argsort(costs, kind="stable")[: math.ceil(len(names) / _MOST_ROUNDS)]
        for index in chosen:
            highest = max(highest * (1 + 1e-9), costs[index])
            losses[np.searchsorted(names, left[index])] = highest
        gone = np.isin(channels, left[chosen])
        coupling = inverse[np.ix_(gone, ~gone)]
        spread = (np.linalg.inv(inverse[np.ix_(gone, gone)]) @ coupling).T
        kernel, channels = kernel[~gone] - spread @ kernel[gone], channels[~gone]
        inverse = inverse[np.ix_(~gone, ~gone)]
        inverse -= spread @ coupling
    return names, losses


def refit(matrix: np.ndarray, side: np.ndarray, start: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The least-squares weights that are zero outside `keep`.

    Every output has other weights left, so they share no factorization. Conjugate gradients
    solves for all of them with one matrix product a step.
    """

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("gio,gio->go", a, b)[:, None]

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=b > 0)

    weights = start * keep
    residual = (side - matrix @ weights) * keep
    # At a size of 1, and with each output stopped once it is solved, no square can underflow.
    size = np.abs(residual).max(1, keepdims=True)
    direction = residual = ratio(residual, size)
    first = error = dot(residual, residual)
    for _ in range(int(np.clip(_SOLVER_WORK / (matrix.size * keep.shape[2]), 25, 200))):
        if not (unsolved := error > 1e-9 * first).any():
            break
        change = (matrix @ direction) * keep
        length = ratio(error * unsolved, dot(direction, change))
        weights += (length * size) * direction
        residual = residual - length * change
        error, before = dot(residual, residual), error
        direction = residual + ratio(error * unsolved, before) * direction
    return weights
