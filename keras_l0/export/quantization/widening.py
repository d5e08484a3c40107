"""Finds the fewest layers that must compute in int16 or float32. No models here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from keras_l0.export.quantization.mending import AMPLE, Judged

_MOST_TRIALS = 24
_SLACK = 1.2
"""A narrower plan may lose this many times what the widest does."""


@dataclass(frozen=True)
class Widths:
    """The layers that are wider than the form's own activations, by `Op.layer`."""

    int16: frozenset[str] = frozenset()
    float32: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.int16 or self.float32)

    def narrowed(self, layers: Sequence[str]) -> "Widths":
        """With each of these layers one type narrower."""
        return Widths(
            self.int16.difference(layers) | self.float32.intersection(layers),
            self.float32.difference(layers),
        )


def is_as_good(verdict: Judged, widest: Judged) -> bool:
    most = max(AMPLE, min(_SLACK * widest.loss, max(widest.loss, 1)))
    return not verdict.is_refused and verdict.loss <= most


def narrowest(start: Widths, layers: Sequence[str], is_good: Callable[[Widths], bool]) -> Widths:
    """Narrows groups of layers for as long as the result stays as good.

    `layers` are in the order in which they run. A tensor is only as fine as both its writer and its
    reader, so neighbours are tried together, and then in halves.
    """
    best = start
    for width in ("float32", "int16"):
        groups = [[name for name in layers if name in getattr(best, width)]]
        for _ in range(_MOST_TRIALS):
            if not groups or not (group := groups.pop(0)):
                break
            if is_good(other := best.narrowed(group)):
                best = other
            elif half := len(group) // 2:
                groups += [group[half:], group[:half]]
    return best
