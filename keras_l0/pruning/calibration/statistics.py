"""Draws rows of what each kernel reads, and makes one kernel's normal equations of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0._utils.arrays import Batch
from keras_l0._utils.spool import Spool, Stored
from keras_l0.pruning.calibration import algebra
from keras_l0.pruning.calibration.layer_by_layer import Values, Walk
from keras_l0.pruning.calibration.tapped_model import TappedModel, Use
from keras_l0.pruning.calibration.taps import Apply, Linear, as_array

WIDEST = 4608
"""A kernel with more inputs than this is treated in blocks."""
NOT_FINITE = (
    "The model computes NaN or infinity on `samples`. Check that they are prepared as for "
    "`predict`."
)

_ROWS, _FEWEST_ROWS = 16384, 2048
_FLOATS = 2**27
"""What the rows of all kernels hold together, as long as that leaves some for each input."""
_ROWS_PER_INPUT = 4
_FLOATS_AT_ONCE = 2**25


@dataclass(frozen=True)
class Drawn:
    """Some positions of one call on one batch: their weights, and what the dense model read."""

    shape: tuple[int, ...]
    chosen: np.ndarray
    shares: np.ndarray
    rows: Stored


DrawnRows = tuple[np.ndarray, ...]
"""A weight for each of some positions, and then arrays of `[group, position, input]`."""

Batches = list[list[Drawn]]
"""A kernel's calls in each batch."""


class Recorder:
    """Runs the dense model once on each batch, and keeps some rows of each kernel's inputs.

    Args:
        network: The model.
        uses: The kernels, by their `id`.
        weights: For each of them, the weight of each position of each call in each batch. Without
            an entry, all positions weigh the same.
        examples: How many there will be.
        widest: The most inputs that will be fitted together.
    """

    def __init__(
        self,
        network: TappedModel,
        uses: Mapping[int, Use],
        weights: Mapping[int, Sequence[Sequence[Stored]]],
        examples: int,
        widest: int,
    ) -> None:
        self._network, self._weights, self._examples = network, weights, examples
        self._widest = widest
        self._random = np.random.default_rng(0)
        self._means = {key: _mean(batches) for key, batches in weights.items()}
        self.drawn: dict[int, Batches] = {key: [] for key in uses}

    def add(self, batch: Batch, spool: Spool) -> None:
        def listener(linear: Linear, x: Any, apply: Apply) -> Any:
            z = apply(x)
            if (batches := self.drawn.get(id(linear.kernel))) is not None:
                shape = tuple(z.shape)
                chosen, shares = self._draw(linear, shape, len(batch[0]))
                rows = _finite(linear.layout.rows(as_array(x), shape, chosen))
                batches[-1].append(Drawn(shape, chosen, shares, spool.put(rows)))
            return z

        for batches in self.drawn.values():
            batches.append([])
        with self._network.taps.listening(listener):
            outputs = self._network.program(batch, {})
        for output in (x for x in outputs if x is not None and "float" in str(x.dtype)):
            _finite(as_array(output))

    def _draw(
        self, linear: Linear, shape: tuple[int, ...], examples: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions, the weightier more often, and weights that make up for their chances."""
        key, layout = id(linear.kernel), linear.layout
        groups, inputs, outputs = layout.matrices(np.broadcast_to(False, linear.kernel.shape)).shape
        count, batches = int(np.prod(shape)) // (groups * outputs), self.drawn[key]
        shares = np.ones(count, np.float32)
        if self._means.get(key):
            shares = self._weights[key][len(batches) - 1][len(batches[-1])]() / self._means[key]
        room = _FLOATS // (len(self.drawn) * groups * inputs)
        wanted = max(min(_ROWS, room), _ROWS_PER_INPUT * min(inputs, self._widest), _FEWEST_ROWS)
        rate = wanted * examples / max(self._examples * count, 1)
        chances = np.minimum(shares * rate, 1) if rate < 1 else shares > 0
        chosen = np.flatnonzero(self._random.random(count) < chances)
        return chosen, (shares[chosen] / chances[chosen]).astype(np.float32)


def _mean(batches: Sequence[Sequence[Stored]]) -> float:
    sums = [(x.sum(dtype=float), len(x)) for calls in batches for x in (call() for call in calls)]
    return float(sum(total for total, _ in sums) / max(sum(count for _, count in sums), 1))


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array.sum()):
        raise ValueError(NOT_FINITE)
    return array


def blocks(kernel: np.ndarray, unit: int, most: int) -> list[slice]:
    size = kernel.shape[1]
    return algebra.spans(size, most if size <= WIDEST else min(most, WIDEST // 2), unit)


def of_dense(batches: Batches, spans: list[slice], centred: bool) -> list[algebra.Moments]:
    """The moments of each block of the dense model's inputs."""
    moments = [algebra.Moments(centred) for _ in spans]
    for weights, rows in joined((x.shares, x.rows()) for calls in batches for x in calls):
        for span, block in zip(spans, moments, strict=True):
            block.add(weights, rows[..., span])
    return moments


def of_pruned(
    network: TappedModel, use: Use, batches: Batches, walk: Walk, values: Values
) -> Iterator[DrawnRows]:
    """The drawn positions' weights, and what the pruned and the dense model read there."""
    for index, calls in enumerate(batches):
        read = network.inputs_of(use, walk.at(index, use.first, values), len(calls), values)
        for call, x in zip(calls, read, strict=False):
            rows = use.linear.layout.rows(x, call.shape, call.chosen)
            yield call.shares, _finite(rows), call.rows()


def are_few(batches: Batches, kernel: np.ndarray) -> bool:
    """Whether the rows are less to multiply by than the products of the kernel's inputs."""
    count = sum(len(call.chosen) for calls in batches for call in calls)
    return bool(2 * count < min(kernel.shape[1], WIDEST))


def joined(parts: Iterable[DrawnRows]) -> Iterator[DrawnRows]:
    """Few rows at a time would spend more on adding up their products than on making them."""

    def whole() -> DrawnRows:
        weights, *columns = zip(*waiting, strict=True)
        return np.concatenate(weights), *(np.concatenate(x, 1) for x in columns)

    waiting: list[DrawnRows] = []
    for part in (part for part in parts if len(part[0])):
        waiting.append(part)
        if sum(x[1].size for x in waiting) >= _FLOATS_AT_ONCE:
            yield whole()
            waiting = []
    if waiting:
        yield whole()
