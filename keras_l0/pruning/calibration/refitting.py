"""Fits what stays of one kernel, from the pruned model's inputs to the dense model's outputs."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from keras_l0._utils.spool import Spool, Stored
from keras_l0.pruning.calibration import algebra, rounding, statistics
from keras_l0.pruning.calibration.statistics import DrawnRows


@dataclass
class _Chunk:
    """Some rows, by blocks of inputs, and what the blocks so far have left of their outputs."""

    weights: np.ndarray
    inputs: list[Stored]
    dense: list[Stored]
    left: np.ndarray | float = 0.0


def fit(
    kernel: np.ndarray,
    keep: np.ndarray,
    spans: list[slice] | None,
    rows: Iterable[DrawnRows],
    centred: bool,
    work: float,
    bits: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's new matrices, and what their outputs then lack on average.

    Args:
        kernel: The dense matrices.
        keep: Their entries that stay.
        spans: The blocks of inputs. Each also takes on what those before it have left. With None,
            the rows are few, and the matrix of the equations is never written out.
        rows: The weights of some positions, and what the pruned and the dense model read there.
        centred: Whether a bias will take the change in the outputs' mean.
        work: The multiplications that the solver may spend on a block.
        bits: If given, the result is rounded.
    """
    is_thin, spans = spans is None, spans or [slice(None)]
    fitted, systems, means = np.zeros_like(kernel), [], []
    with closing(Spool()) as spool:
        chunks = [
            _Chunk(
                weights,
                [spool.put(x[..., s]) for s in spans],
                [spool.put(y[..., s]) for s in spans],
            )
            for weights, x, y in statistics.joined(rows)
        ]
        for index, span in enumerate(spans):
            moments, dense = algebra.Moments(centred, is_thin), kernel[:, span]
            for chunk in chunks:
                wanted = chunk.dense[index]() @ dense + chunk.left
                moments.add(chunk.weights, chunk.inputs[index](), wanted)
                chunk.left = wanted if span is not spans[-1] else 0.0
            matrix, side, scale = moments.system(dense)
            found = algebra.refit(matrix, side, dense * scale, keep[:, span], work)
            fitted[:, span] = found / scale
            for chunk in chunks if span is not spans[-1] else ():
                chunk.left -= chunk.inputs[index]() @ fitted[:, span]
            inputs, targets = moments.means()
            means.append(inputs)
            systems += [(matrix, scale)] if bits else []
    shift = targets - inputs @ fitted[:, span]
    if not bits or not np.isfinite(fitted.sum()):
        return fitted, shift
    rounded = rounding.rounded(fitted, systems, bits)
    return rounded, shift + np.concatenate(means, 2) @ (fitted - rounded)
