"""Chooses among a dense layer's kernels in LiteRT, by a cost model. Pure functions on arrays.

Costs are in entries of XNNPACK's dense float32 kernel. Matrices are `[outputs, inputs]`.
"""

import math

import numpy as np

from keras_l0.ir import Sparse
from keras_l0.ir.codecs import csr

BLOCK = 4
_COST_OF_A_NONZERO = 22
_COST_OF_A_BLOCK = 26
_COST_OF_LEAVING_XNNPACK = 5000
_COST_OF_GATHERING = 60
"""For each input."""


def _costs(matrix: np.ndarray) -> dict[str, float]:
    # The block kernel misreads a width that does not divide.
    divides = matrix.shape[1] % BLOCK == 0
    blocks = int(matrix.reshape(-1, BLOCK).any(axis=1).sum()) if divides else math.inf
    return {
        "dense": matrix.size,
        "csr": _COST_OF_A_NONZERO * int(np.count_nonzero(matrix)) + _COST_OF_LEAVING_XNNPACK,
        "blocks": _COST_OF_A_BLOCK * blocks + _COST_OF_LEAVING_XNNPACK,
    }


def fastest(matrix: np.ndarray) -> Sparse | None:
    """The form that a sparse kernel runs as it is, if that should beat the dense kernel."""
    costs = _costs(matrix)
    kind = min(costs, key=costs.__getitem__)
    if kind == "blocks":
        return csr.in_blocks(matrix, BLOCK)
    return csr.in_layout(matrix, (0, 1), (False, True)) if kind == "csr" else None


def realigned(matrix: np.ndarray) -> np.ndarray | None:
    """Columns to read, with -1 for padding, that put the matrix's blocks back on multiples of 4.

    Removing a dead input shifts all later blocks off the grid. This finds the runs of up to four
    neighbouring columns that need the fewest blocks. None if that is no faster.
    """
    present, width = matrix != 0, matrix.shape[1]
    least = min(_costs(matrix).values())
    if _COST_OF_A_BLOCK * int(present.sum()) / BLOCK + _COST_OF_GATHERING * width >= least:
        return None
    run, prices = np.zeros_like(present), []
    for length in range(1, BLOCK + 1):  # The price of the run that ends at each column.
        run[:, length - 1 :] |= present[:, : max(width - length + 1, 0)]
        prices.append(_COST_OF_A_BLOCK * run.sum(axis=0) + BLOCK * _COST_OF_GATHERING)
    best = [(0, 0)]
    for end in range(1, width + 1):
        lengths = range(1, min(BLOCK, end) + 1)
        best.append(min((best[end - n][0] + int(prices[n - 1][end - 1]), n) for n in lengths))
    if best[width][0] + _COST_OF_LEAVING_XNNPACK >= 0.9 * least:
        return None
    runs, end = [], width
    while end:
        length = best[end][1]
        runs.append([*range(end - length, end), *[-1] * (BLOCK - length)])
        end -= length
    return np.array(runs[::-1], np.int32).ravel()
