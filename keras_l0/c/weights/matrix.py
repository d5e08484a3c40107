"""A layer's weights, with all that turns their sums into outputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from keras_l0.c import fixed_point


@dataclass(frozen=True)
class Matrix:
    """A layer with a row of weights for each output, and what turns a row's sum into int8.

    Attributes:
        biases: These include the input's zero point, so that kernels read inputs as they are.
    """

    weights: np.ndarray
    biases: np.ndarray
    multipliers: np.ndarray
    shifts: np.ndarray
    zero_point: int

    @cached_property
    def counts(self) -> np.ndarray:
        """How many weights of each row are not zero."""
        return np.asarray(np.count_nonzero(self.weights, axis=1))

    @cached_property
    def masses(self) -> np.ndarray:
        """The sum of each row's absolute weights."""
        return np.asarray(np.abs(self.weights.astype(np.int16)).sum(axis=1, dtype=np.int64))

    @property
    def reach(self) -> np.ndarray:
        """How far each row's sum can be from its bias."""
        return 128 * self.masses

    @cached_property
    def starts(self) -> np.ndarray:
        """Each row's bias, or its very output if it has no weights."""
        return np.where(self.counts, self.biases, self.results(self.biases))

    @cached_property
    def short_multipliers(self) -> tuple[np.ndarray, int]:
        """As `fixed_point.shortened` gives them, and 0 for a row with no weights."""
        found, used = np.zeros(len(self.weights), np.int64), self.counts > 0
        scales = self.multipliers[used], self.shifts[used]
        found[used], spare = fixed_point.shortened(*scales, self.zero_point)
        return found, spare

    @property
    def is_quick(self) -> np.ndarray:
        """Whether each row suits `l0_quick_requantize`."""
        is_small = np.abs(self.biases) + self.reach < 2**28
        return np.asarray((self.shifts >= 1) & (self.shifts <= 22) & is_small)

    def results(self, sums: np.ndarray) -> np.ndarray:
        scaled = fixed_point.rescale(sums, self.multipliers, self.shifts)
        return fixed_point.saturate(scaled + self.zero_point)

    def with_quick_constants(self) -> "Matrix":
        """Gives each row that has no weights its output as a quarter of its bias."""
        is_constant, biases = self.counts == 0, 4 * (self.results(self.biases) - self.zero_point)
        return replace(
            self,
            biases=np.where(is_constant, biases, self.biases),
            multipliers=np.where(is_constant, 2**30, self.multipliers),
            shifts=np.where(is_constant, 1, self.shifts),
        )

    def with_known_inputs(self, is_known: np.ndarray, values: np.ndarray) -> "Matrix":
        """Moves the products of these inputs into the biases. Both are shaped as the weights."""
        biases = self.biases + (self.weights * values * is_known).sum(axis=1)
        weights = np.where(is_known, np.int8(0), self.weights)
        return replace(
            self, weights=weights, biases=fixed_point.wrap(biases)
        ).without_idle_weights()

    def without_idle_weights(self) -> "Matrix":
        """Empties the rows whose output is the same for every input."""
        reach = self.reach
        ordered = np.abs(self.biases) + reach < 2.0 ** (31 + np.minimum(self.shifts, 0)) - 256
        idle = ordered & (self.results(self.biases - reach) == self.results(self.biases + reach))
        return replace(self, weights=np.where(idle[:, None], np.int8(0), self.weights))
