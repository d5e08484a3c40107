"""Limits in FLOPs and bytes, and the search for the largest model within one."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import keras

_CLOSE = 0.975
"""A search ends once it has found this share of its limit."""
_ATTEMPTS = 20


@dataclass(frozen=True, kw_only=True)
class Limits(ABC):
    """What the cuts need of a `Budget`. That class sits above them, as it exports to measure."""

    flops: int | None = None
    bytes: int | None = None
    target: str = "size"
    quantize: str | None = None
    sparse: bool | None = None

    def __post_init__(self) -> None:
        if self.flops is None and self.bytes is None:
            raise ValueError("A `Budget` needs a limit: pass `flops`, `bytes` or both.")
        for name in ("flops", "bytes"):
            if (limit := getattr(self, name)) is None:
                continue
            if not is_number(limit) or not 1 <= limit < 2**63:
                raise ValueError(
                    f"`{name}` must be a count of at least 1, and not a share. "
                    f"Received: {name}={limit!r}."
                )
            object.__setattr__(self, name, int(float(limit)))

    @property
    @abstractmethod
    def stores_zeros(self) -> bool:
        """Whether a pruned weight takes as much room in the file as any other."""

    @abstractmethod
    def file_bytes(self, model: keras.Model, samples: Any = None) -> int:
        """The most bytes that the model's file has, whichever samples it is calibrated on."""

    @property
    def form(self) -> str:
        """The form of file, for a message."""
        return f"target={self.target!r}, quantize={self.quantize!r} and sparse={self.sparse}"

    def unreachable(self, least: int, way_out: str) -> ValueError:
        return ValueError(
            f"bytes={self.bytes:,} cannot be reached with {self.form}: the least is {least:,}. "
            + way_out
        )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def require_budget(budget: Any) -> None:
    if not isinstance(budget, Limits):
        raise TypeError(
            "`budget` must be a `keras_l0.Budget`, such as `Budget(flops=2_000_000)`. "
            f"Received: budget={budget!r}."
        )


def warn_of_no_need(model: keras.Model) -> None:
    warnings.warn(
        f"Model {model.name!r} is within the budget as it is, so nothing was removed.", stacklevel=3
    )


def largest_within(
    limit: int, low: int, high: int, cost: Callable[[int], int], first: int | None = None
) -> int | None:
    """A count in [low, high] whose cost is within `limit`, and close to it if any is.

    The cost mostly rises with the count, and each one takes seconds to measure. So this
    interpolates, from the count to try `first`. It returns None if even `low` costs too much.
    """
    under: tuple[int, int] | None = None
    over: tuple[int, int] | None = None
    guess, aim = min(max(high if first is None else first, low), high), limit * (1 + _CLOSE) / 2
    for attempt in range(_ATTEMPTS):
        if (found := cost(guess)) <= limit:
            under = guess, found
            if found >= _CLOSE * limit or guess == high:
                break
        elif guess == low:
            return None
        else:
            over = guess, found
        if under and over:
            if over[0] - under[0] < 2:
                break
            share = (aim - under[1]) / (over[1] - under[1])
            guess = under[0] + round(share * (over[0] - under[0]))
            if attempt > 2 and attempt % 2:  # This gets past a cost that bends or jumps.
                guess = math.isqrt(under[0] * over[0])
            guess = min(max(guess, under[0] + 1), over[0] - 1)
        elif under:
            guess = min(max(round(guess * (aim / found) ** 2 ** (attempt + 1)), guess + 1), high)
        else:
            guess = max(min(round(guess * (aim / found) ** 2 ** (attempt + 1)), guess - 1), low)
    if under is None:
        return low if cost(low) <= limit else None
    return under[0]
