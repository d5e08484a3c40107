"""A limit in FLOPs or in bytes."""

from dataclasses import dataclass
from numbers import Real
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The most that a model may cost. It is a promise: the result is measured against it.

    Attributes:
        flops: The FLOPs of one example, as `report` counts them at the stored shapes.
        bytes: The size of the file that `export_tflite` writes with the other three arguments.
        target: As in `export_tflite`.
        quantize: As in `export_tflite`.
        sparse: As in `export_tflite`.

    >>> Budget(flops=2e6).flops
    2000000
    """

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
            if isinstance(limit, bool) or not isinstance(limit, Real) or not 1 <= limit < 2**63:
                raise ValueError(
                    f"`{name}` must be a count of at least 1, and not a share. "
                    f"Received: {name}={limit!r}."
                )
            object.__setattr__(self, name, int(float(limit)))


def require_budget(budget: Any) -> None:
    if not isinstance(budget, Budget):
        raise TypeError(
            "`budget` must be a `keras_l0.Budget`, such as `Budget(flops=2_000_000)`. "
            f"Received: budget={budget!r}."
        )
