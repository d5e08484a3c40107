"""Which entries of a kernel stay or go together. Pure NumPy. A kernel's inputs are its axis -2."""

import re
from dataclasses import dataclass

import numpy as np

PRUNED = -1.0
"""The score of an entry that is already pruned: it is never kept again."""

_BELOW_ALL = 2.0**-60
"""Keeps the order among some scores, and puts them below any that matters."""


@dataclass(frozen=True)
class Single:
    """Every entry by itself. The other patterns change what they need of this."""

    @property
    def span(self) -> int:
        """A kernel's inputs have to be a multiple of this."""
        return 1

    @property
    def group_size(self) -> int:
        """How many entries one choice keeps or cuts."""
        return 1

    @property
    def sparsity(self) -> float | None:
        """The sparsity that the pattern gives by itself, if any."""
        return None

    def levelled(self, scores: np.ndarray) -> np.ndarray:
        """The scores with each entry at its group's mean, so that the best lies in the best."""
        return scores

    def grouped(self, scores: np.ndarray, final: bool = True) -> np.ndarray:
        """A score for each group. Unless `final`, the cut is one on the way to a target."""
        return scores

    def spread(self, keep: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The mask of the entries, from that of the groups."""
        return keep

    def obstacle(self, shape: tuple[int, ...]) -> str | None:
        """Why a kernel of this shape cannot take the pattern, if it cannot."""
        if shape[-2] % self.span:
            return f"'{self}' needs a multiple of {self.span} inputs, and it has {shape[-2]}"
        return None

    def _runs(self, array: np.ndarray) -> np.ndarray:
        """As `[..., run, input within the run, output]`."""
        return array.reshape(*array.shape[:-2], -1, self.span, array.shape[-1])


@dataclass(frozen=True)
class NofM(Single):
    """At most `n` of every `m` consecutive inputs of an output."""

    n: int
    m: int

    def __str__(self) -> str:
        return f"{self.n}:{self.m}"

    @property
    def span(self) -> int:
        return self.m

    @property
    def sparsity(self) -> float:
        return 1 - self.n / self.m

    def grouped(self, scores: np.ndarray, final: bool = True) -> np.ndarray:
        runs = self._runs(scores).copy()
        losers = np.argsort(-runs, axis=-2, kind="stable")[..., self.n :, :]
        was = np.take_along_axis(runs, losers, -2)
        # On the way, what the pattern will not keep goes first, so that every run is left its n.
        now = PRUNED if final else np.where(was > 0, was * _BELOW_ALL, was)
        np.put_along_axis(runs, losers, now, -2)
        return runs.reshape(scores.shape)


@dataclass(frozen=True)
class Block(Single):
    """Whole blocks of `size` consecutive inputs of an output, ranked by their mean scores."""

    size: int

    def __str__(self) -> str:
        return f"1x{self.size}"

    @property
    def span(self) -> int:
        return self.size

    @property
    def group_size(self) -> int:
        return self.size

    def levelled(self, scores: np.ndarray) -> np.ndarray:
        means = np.maximum(self._runs(scores), 0).mean(-2)
        return np.where(scores == PRUNED, scores, means.repeat(self.size, -2))

    def grouped(self, scores: np.ndarray, final: bool = True) -> np.ndarray:
        return self._runs(scores).max(-2)

    def spread(self, keep: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return keep.repeat(self.size, -2) & (scores != PRUNED)


Pattern = Single
SINGLE = Single()


def parse(pattern: str | None) -> Pattern:
    """The pattern that a user's `"2:4"`, `"1x4"` or None stands for."""
    if pattern is None:
        return SINGLE
    if isinstance(pattern, str) and (found := re.fullmatch(r"(\d+)([:x])(\d+)", pattern)):
        first, second = int(found[1]), int(found[3])
        if found[2] == ":" and 0 < first < second:
            return NofM(first, second)
        if found[2] == "x" and first == 1 and second:
            return Block(second)
    raise ValueError(
        "`pattern` must be 'N:M' with 0 < N < M, such as '2:4', or '1xB', such as '1x4'. "
        f"Received: pattern={pattern!r}."
    )
