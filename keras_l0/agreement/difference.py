"""How far outputs are from the expected ones, against each output's whole range."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0._utils.arrays import Outputs
from keras_l0.errors import ExportError

EXACT = 1e-3
"""The largest difference, as a fraction of the output's range, put down to float32 rounding."""


@dataclass(frozen=True)
class Difference:
    """How far a file's outputs are from the expected ones, at the worst output.

    Attributes:
        largest: The largest absolute difference.
        relative: That, as a fraction of the output's range.
        typical: The mean over batches of their largest difference, as a fraction of the output's
            range or magnitude. `tolerance=` limits this in a quantized file.
    """

    largest: float
    relative: float
    typical: float


def compare(actual: Outputs, expected: Outputs, chosen: Any = slice(None)) -> Difference:
    """How far `actual` is from the `chosen` batches of `expected`, against the range of them all.

    Entries at which Keras itself gives NaN or infinity are left out.
    """
    if [y.shape for y in actual] != [y[chosen].shape for y in expected]:
        return Difference(np.inf, np.inf, np.inf)
    rows = []
    for got, wanted in zip(actual, expected, strict=True):
        got, wanted = (y.reshape(len(y), -1).astype(np.float64) for y in (got, wanted))
        valid = np.isfinite(wanted)
        if not valid.any():
            raise ExportError(
                "Keras gives only NaN or infinity on the inputs to check with. Pass real ones as "
                "`samples`."
            )
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(got - wanted[chosen]), nan=np.inf, posinf=np.inf)
        gaps = np.where(valid[chosen], gaps, 0)
        span, peak = np.ptp(wanted[valid]), np.abs(wanted[valid]).max()
        # A nearly constant output has no range to speak of, but still has rounding.
        floor = max(peak / 100, 1e-30) if peak else 1e-2
        rows.append(
            (
                gaps.max(),
                gaps.max() / max(span, floor),
                gaps.max(axis=1).mean() / max(span, peak, floor),
            )
        )
    return Difference(*map(float, np.max(rows, axis=0)))
