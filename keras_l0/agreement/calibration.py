"""How closely a pruned model follows the dense one."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

POOR = "The cut model agrees poorly with the dense one"
_POOR_AGREEMENT = 0.9
_POOR_ERROR, _POOR_ERROR_OF_SCORES = 0.3, 0.5
"""A classifier's scores may move further than a regressor's values before that does harm."""


@dataclass(frozen=True)
class DenseOutput:
    """What one of the dense model's outputs looks like on the samples.

    Attributes:
        index: Its place among the flattened outputs.
        spread: How much its values differ from one example to another.
        are_chances: Whether they all lie between 0 and 1.
        are_exclusive: Whether they also add up to 1 along the last axis.
    """

    index: int
    spread: float
    are_chances: bool
    are_exclusive: bool

    @classmethod
    def of(cls, index: int, batches: Sequence[np.ndarray]) -> "DenseOutput":
        values = np.concatenate([x for x in batches if x.shape[1:] == batches[0].shape[1:]])
        spread = np.sqrt(values.var(0).mean()) or np.abs(values).max() or 1.0
        chances = bool(values.min() >= 0 and values.max() <= 1)
        exclusive = chances and values.ndim > 1 and np.allclose(values.sum(-1), 1, atol=0.02)
        return cls(index, float(spread), chances, bool(exclusive and values.shape[-1] > 1))

    def choices(self, values: np.ndarray) -> np.ndarray | None:
        """The class that each prediction picks, if the values can be read so."""
        if values.ndim > 1 and values.shape[-1] > 1:
            return values.argmax(-1)
        return values > 0.5 if self.are_chances else None


@dataclass(frozen=True)
class Calibration:
    """What a cut with `samples=` cost. With several outputs, each figure is the worst one's.

    Attributes:
        fitted: How many examples chose the cut and refitted what stays.
        held_out: How many others the figures are measured on.
        agreement: The share of predictions whose top class is the dense model's. None for a
            model that was compiled for regression, or that gives one unbounded number.
        relative_error: The root mean square difference from the dense model's outputs, over
            their standard deviation among the examples.
        by_magnitude: The kernels that were ranked by magnitude and not refitted.
    """

    fitted: int
    held_out: int
    agreement: float | None
    relative_error: float
    by_magnitude: tuple[str, ...]

    def _figures(self) -> str:
        same = "" if self.agreement is None else f"{self.agreement:.1%} same top class, "
        return (
            f"on {self.held_out:,} held-out samples: {same}outputs differ by "
            f"{self.relative_error:.1%} of their spread"
        )

    def lines(self) -> list[str]:
        lines = [f"Agreement with the dense model {self._figures()}"]
        if self.by_magnitude:
            lines.append(f"By magnitude, and not refitted: {', '.join(self.by_magnitude)}")
        return lines

    def warn_if_poor(self) -> None:
        is_poor = self.relative_error > _POOR_ERROR
        if self.agreement is not None:
            is_poor = self.relative_error > _POOR_ERROR_OF_SCORES
            is_poor |= self.agreement < _POOR_AGREEMENT
        if is_poor:
            warnings.warn(
                f"{POOR}, {self._figures()}. Cut less, or train the model as it is cut, with "
                "`keras_l0.compress`.",
                stacklevel=3,
            )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"by_magnitude": list(self.by_magnitude)}


def compare(
    outputs: Sequence[DenseOutput],
    pairs: Iterable[tuple[Sequence[np.ndarray], Sequence[np.ndarray]]],
) -> tuple[float | None, float]:
    """The agreement and the relative error, from both models' `outputs` for each batch."""
    squares, sizes, same, picks = np.zeros((4, len(outputs)))
    for pair in pairs:
        for index, (output, dense, pruned) in enumerate(zip(outputs, *pair, strict=True)):
            squares[index] += np.square((pruned - dense) / output.spread, dtype=float).sum()
            sizes[index] += dense.size
            if (wanted := output.choices(dense)) is not None:
                same[index] += np.count_nonzero(output.choices(pruned) == wanted)
                picks[index] += wanted.size
    shares = same[picks > 0] / picks[picks > 0]
    return float(shares.min()) if len(shares) else None, float(np.sqrt(squares / sizes).max())
