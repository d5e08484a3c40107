"""Gathers one kernel's statistics from the samples. Nothing else is held in memory meanwhile."""

from collections.abc import Callable, Sequence

import numpy as np

from keras_l0.pruning.calibration import algebra
from keras_l0.pruning.calibration.network import Network, Use
from keras_l0.pruning.calibration.sensitivity import Call
from keras_l0.pruning.calibration.stepping import Values, Walk

WIDEST = 4608
"""A kernel with more inputs than this is treated in independent blocks."""
NOT_FINITE = (
    "The model computes NaN or infinity on `samples`. Check that they are prepared as for "
    "`predict`."
)

_ROWS = 16384
_ROWS_PER_INPUT = 16
_ROWS_AT_ONCE = 1024


def of_blocks(
    network: Network,
    use: Use,
    kernel: np.ndarray,
    batches: Sequence[Sequence[Call]],
    walks: Sequence[tuple[Walk, Values]],
    centred: bool,
) -> list[tuple[slice, algebra.Moments]]:
    """The moments of each block of inputs in the first walk, with targets from a second."""
    layout, size = use.linear.layout, kernel.shape[1]
    spans = algebra.spans(size, size if size <= WIDEST else WIDEST // 2, layout.unit)
    blocks = [(span, algebra.Moments(centred)) for span in spans]
    wanted = max(_ROWS, _ROWS_PER_INPUT * spans[0].stop)
    draw = _drawing([call for calls in batches for call in calls], wanted)
    waiting: list[tuple[np.ndarray, ...]] = []
    for index, calls in enumerate(batches):
        read = [
            network.inputs_of(use, walk.at(index, use.first, values), len(calls), values)
            for walk, values in walks
        ]
        if not all(np.isfinite(x.sum()) for inputs in read for x in inputs):
            raise ValueError(NOT_FINITE)
        for call, *inputs in zip(calls, *read, strict=False):
            chosen, shares = draw(call)
            if len(chosen):
                waiting.append((shares, *(layout.rows(x, call.shape, chosen) for x in inputs)))
        # Few rows at a time would spend more on adding up their products than on making them.
        if waiting and (sum(len(x[0]) for x in waiting) >= _ROWS_AT_ONCE or calls is batches[-1]):
            weights, *parts = zip(*waiting, strict=True)
            rows, *dense = (np.concatenate(part, 1) for part in parts)
            for span, moments in blocks:
                targets = (x[..., span] @ kernel[:, span] for x in dense)
                moments.add(np.concatenate(weights), rows[..., span], *targets)
            waiting = []
    return blocks


def _drawing(calls: Sequence[Call], wanted: int) -> Callable[[Call], tuple[np.ndarray, np.ndarray]]:
    """Draws about `wanted` positions in all, the weightier more often, and weighs them to match."""
    total = sum(float(call.weights().sum(dtype=float)) for call in calls)
    count = sum(len(call.weights()) for call in calls)
    random = np.random.default_rng(0)

    def draw(call: Call) -> tuple[np.ndarray, np.ndarray]:
        shares = call.weights() * (count / total) if total else call.weights() + 1
        chances = np.minimum(shares * (wanted / count), 1) if wanted < count else shares > 0
        chosen = np.flatnonzero(random.random(len(shares)) < chances)
        return chosen, (shares[chosen] / chances[chosen]).astype(np.float32)

    return draw
