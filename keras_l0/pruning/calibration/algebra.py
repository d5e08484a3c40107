"""The linear algebra of a calibrated cut. Pure NumPy.

A kernel is a stack of matrices `[group, input, output]`, and what it reads is `[group, row,
input]`. A *loss* is the squared change of the outputs that is left after the best refit.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

DAMPING = 1e-3
"""The share of an input's variance that holds its weights to the dense model's."""
DAMPING_PER_INPUT = 0.3
"""More of that, times inputs over rows: few rows show correlations that are not there."""
SOLVER_WORK = 2e10

_MOST_ROUNDS = 64
_SKETCH_ROWS = 512
_FEWEST_STEPS = 8
_OUTPUTS_AT_ONCE = 512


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


@dataclass(frozen=True)
class LowRank:
    """The matrix `rows.T @ rows + diag(held)`. With few rows, they are less to multiply by."""

    rows: np.ndarray
    held: np.ndarray

    @property
    def size(self) -> int:
        return 2 * self.rows.size

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        return self.rows.swapaxes(1, 2) @ (self.rows @ other) + self.held * other


def block(matrix: np.ndarray | LowRank, part: slice) -> np.ndarray:
    """The rows and columns of these inputs, written out."""
    if not isinstance(matrix, LowRank):
        return matrix[:, part, part]
    square = matrix.rows[..., part].swapaxes(1, 2) @ matrix.rows[..., part]
    np.einsum("gii->gi", square)[...] += matrix.held[:, part, 0]
    return np.asarray(square)


class Moments:
    """Weighted means and products of a layer's inputs, and of its targets if it has any.

    Args:
        centred: Whether a bias will take the change in the outputs' mean.
        keeps_rows: Whether the products of the inputs are left as a `LowRank` matrix.
    """

    def __init__(self, centred: bool, keeps_rows: bool = False) -> None:
        self._centred, self._keeps_rows = centred, keeps_rows
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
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
        scaled = [x - origin for x, origin in zip(columns, self._origins, strict=True)]
        for x in scaled:
            x *= root
        sums = [(root.T @ x).astype(float) for x in scaled]
        products = [scaled[0].swapaxes(1, 2) @ x for x in scaled[self._keeps_rows :]]
        if self._keeps_rows:
            self._rows.append((root, scaled[0]))
        if self._sums:
            for total, part in zip(self._sums + self._products, sums + products, strict=True):
                total += part
        else:
            self._sums, self._products = sums, products
        self._total += float(weights.sum(dtype=float))
        self._squares += float(np.square(weights, dtype=float).sum())

    def means(self) -> list[np.ndarray]:
        return [x + y / self._total for x, y in zip(self._origins, self._sums, strict=True)]

    def system(self, kernel: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The damped normal equations for inputs of unit variance. It uses up the products.

        Returns:
            The matrix, the right-hand side if there are targets, and what the inputs were divided
            by, as `[group, input, 1]`.
        """
        offsets = [(x / self._total).astype(np.float32) * self._centred for x in self._sums]
        for product, offset in zip(self._products, offsets[self._keeps_rows :], strict=True):
            product /= np.float32(self._total)
            product -= offsets[0].swapaxes(1, 2) * offset
        if self._keeps_rows:
            rows = np.concatenate([x - root * offsets[0] for root, x in self._rows], 1)
            rows /= np.float32(math.sqrt(self._total))
            sides, variance = self._products, np.einsum("gri,gri->gi", rows, rows)[..., None]
        else:
            matrix, *sides = self._products
            variance = np.maximum(np.einsum("gii->gi", matrix), 0)[..., None]
        # An input that the samples hardly move may be moved by other inputs of the model.
        scale = np.sqrt(variance + 1e-3 * np.median(variance) + 1e-7 * variance.mean() + 1e-30)
        count = self._total**2 / self._squares
        damping = np.float32(DAMPING + DAMPING_PER_INPUT * scale.shape[1] / count)
        held = 1 + damping - variance / np.square(scale)
        side = sides[0] / scale + held * scale * kernel if sides else np.zeros(0)
        if self._keeps_rows:
            return LowRank(rows / scale.swapaxes(1, 2), held), side, scale
        matrix /= scale
        matrix /= scale.swapaxes(1, 2)
        np.einsum("gii->gi", matrix)[...] = 1 + damping
        return matrix, side, scale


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


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a / b`, or zero where `b` is."""
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)


def refit(
    matrix: np.ndarray | LowRank,
    side: np.ndarray,
    start: np.ndarray,
    keep: np.ndarray,
    work: float = SOLVER_WORK,
) -> np.ndarray:
    """The least-squares weights that are zero outside `keep`.

    Every output has other weights left, so they share no factorization. Conjugate gradients
    solves for many of them with one matrix product a step, until `work` is spent.
    """
    steps = int(np.clip(work / (matrix.size * keep.shape[2]), _FEWEST_STEPS, 200))
    parts = spans(keep.shape[2], _OUTPUTS_AT_ONCE)
    solved = [_solve(matrix, side[..., x], start[..., x], keep[..., x], steps) for x in parts]
    return np.concatenate(solved, 2)


def _solve(
    matrix: np.ndarray | LowRank, side: np.ndarray, start: np.ndarray, keep: np.ndarray, steps: int
) -> np.ndarray:
    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("gio,gio->go", a, b)[:, None]

    keep = keep.astype(start.dtype)
    weights = start * keep
    residual = (side - matrix @ weights) * keep
    # At a size of 1, and with each output stopped once it is solved, no square can underflow.
    size = np.abs(residual).max(1, keepdims=True)
    direction = residual = ratio(residual, size)
    first = error = dot(residual, residual)
    for _ in range(steps):
        if not (unsolved := error > 1e-9 * first).any():
            break
        change = (matrix @ direction) * keep
        length = ratio(error * unsolved, dot(direction, change))
        weights += (length * size) * direction
        residual = residual - length * change
        error, before = dot(residual, residual), error
        direction = residual + ratio(error * unsolved, before) * direction
    return weights
