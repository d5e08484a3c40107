"""`Budget`: limits that are checked against the file that export really makes."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import keras

from keras_l0.export import promise, weighing
from keras_l0.export.form import Form

_SPARE_BYTES = 64
"""Export keeps an edit only if it passes a check on the samples, so those can move a few bytes."""
_CALIBRATION_MARGIN = 0.005
"""Other scales can add an operator that converts between them, or round fewer weights to zero."""


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The most that a model may cost. It is a promise: the result is measured against it.

    Attributes:
        flops: The FLOPs of one example, as `report` counts them at the stored shapes.
        bytes: The size of the file that `export_tflite` writes with the other four arguments.
        target: As in `export_tflite`.
        quantize: As in `export_tflite`.
        sparse: As in `export_tflite`.
        int8_io: As in `export_tflite`.

    >>> Budget(flops=2e6).flops
    2000000
    """

    flops: int | None = None
    bytes: int | None = None
    target: str = "size"
    quantize: str | None = None
    sparse: bool | None = None
    int8_io: bool = False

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
        object.__setattr__(self, "sparse", self.form.sparse)

    @property
    def form(self) -> Form:
        return Form.of(self.target, self.quantize, self.sparse, self.int8_io)

    @property
    def stores_zeros(self) -> bool:
        """Whether a pruned weight takes as much room in the file as any other."""
        return not self.form.has_sparse_kernels

    def file_bytes(self, model: keras.Model, samples: Any = None) -> int:
        """The most bytes that the model's file has. It makes the file in memory."""
        return Meter(self, samples).file_bytes(model)

    def unreachable(self, least: int, way_out: str) -> ValueError:
        return ValueError(
            f"bytes={self.bytes:,} cannot be reached with {self.form}: the least is {least:,}. "
            + way_out
        )


class Meter:
    """Measures cuts of one model against a budget. It converts each set of shapes once."""

    def __init__(self, budget: Budget, samples: Any) -> None:
        self.budget, self.samples = budget, samples
        self._scale = weighing.Scale(budget.form, samples)

    def file_bytes(self, model: keras.Model) -> int:
        """The bytes of the model's file, with a margin for other samples."""
        size = self._scale(model).flash
        margin = math.ceil(_CALIBRATION_MARGIN * size) * self.budget.form.is_calibrated
        return size + _SPARE_BYTES + margin

    def is_too_large(self, model: keras.Model) -> bool:
        return self.budget.bytes is not None and self.file_bytes(model) > self.budget.bytes

    def promised(self, model: keras.Model) -> keras.Model:
        """The finished model, marked so that export holds it to the limit in bytes."""
        if self.budget.bytes is not None:
            promise.make(model, self.budget.form, self.budget.bytes)
        return model


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def require_budget(budget: Any) -> None:
    if not isinstance(budget, Budget):
        raise TypeError(
            "`budget` must be a `keras_l0.Budget`, such as `Budget(flops=2_000_000)`. "
            f"Received: budget={budget!r}."
        )


def warn_of_no_need(model: keras.Model) -> None:
    warnings.warn(
        f"Model {model.name!r} is within the budget as it is, so nothing was removed.", stacklevel=3
    )
