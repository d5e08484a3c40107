"""How the weight tensors of a file are stored."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TensorReport:
    """How one weight tensor is stored. `shape` is in TFLite's layout."""

    name: str
    shape: tuple[int, ...]
    nonzero: int
    dtype: str
    encoding: str
    bytes: int


@dataclass(frozen=True)
class StoredWeight:
    """The same as the passes know it.

    Attributes:
        scales: How many it has.
        layout: What its codec calls it, and empty if it is dense.
        is_widened: Whether it is rounded to float16, and held as float32.
    """

    name: str
    shape: tuple[int, ...]
    nonzero: int
    dtype: np.dtype
    nbytes: int
    scales: int = 0
    layout: str = ""
    slices: int = 1
    is_widened: bool = False

    def report(self) -> TensorReport:
        slices = f", {self.slices} slices" * (self.slices > 1)
        parts = [f"sparse ({self.layout}{slices})" if self.layout else "dense"]
        parts += ["held as float32"] * self.is_widened
        if self.scales:
            parts.append("per-channel scales" if self.scales > 1 else "one scale")
        encoding = ", ".join(parts)
        return TensorReport(
            self.name, self.shape, self.nonzero, self.dtype.name, encoding, self.nbytes
        )
