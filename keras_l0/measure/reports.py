"""Counts what is left of a model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import keras
import numpy as np

from keras_l0._utils.tables import Table, Tabular, Value
from keras_l0.agreement.calibration import Calibration
from keras_l0.measure import flops
from keras_l0.model import weights
from keras_l0.model.weights import Kernel, Skipped


@dataclass(frozen=True)
class LayerReport:
    """One kernel: its entries, how many are not zero, and its layer's units or filters."""

    name: str
    shape: tuple[int, ...]
    units: int
    parameters: int
    nonzero: int

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzero / self.parameters


class Report(Tabular):
    """A model's counts at one moment. It prints as a table.

    Attributes:
        parameters: Trainable parameters, biases and normalization included.
        nonzero: How many of them are not zero.
        layers: For each kernel, its `name`, `shape`, `units`, `parameters` and `nonzero`.
        skipped: What pruning leaves alone, as `(name, reason)` pairs.
        baseline: The report of the model that this one is measured against, or None.
        calibration: After a cut with `samples`, its agreement with the dense model; else None.
    """

    def __init__(
        self,
        model: keras.Model,
        skipped: Sequence[Skipped],
        baseline: "Report | None" = None,
        calibration: Calibration | None = None,
    ) -> None:
        self._model = model
        self._kernels = weights.all_kernels(model)
        self.parameters = weights.count_parameters(model)
        self.nonzero = weights.count_nonzero(model)
        self.layers = [_describe(kernel) for kernel in self._kernels]
        self.skipped = list(skipped)
        self.baseline = baseline
        self.calibration = calibration

    @property
    def compression(self) -> float:
        """The dense model's trainable parameters over the non-zero ones left."""
        dense = (self.baseline or self).parameters
        if not self.nonzero:
            return float("inf") if self.parameters else 1.0
        return dense / self.nonzero

    @property
    def sparsity(self) -> float:
        """The fraction of zeros in the kernels that are not skipped."""
        left_alone = {name for name, _ in self.skipped}
        layers = [layer for layer in self.layers if layer.name not in left_alone]
        total = sum(layer.parameters for layer in layers)
        return 1 - sum(layer.nonzero for layer in layers) / total if total else 0.0

    @property
    def flops(self) -> int | None:
        """Two for each multiply-add of a kernel on one example; None if input shapes vary."""
        return self._total_flops([layer.parameters for layer in self.layers])

    @property
    def nonzero_flops(self) -> int | None:
        """As `flops`, over the non-zero weights only."""
        return self._total_flops([layer.nonzero for layer in self.layers])

    @cached_property
    def _uses(self) -> list[int] | None:
        # This runs the model, so it waits until someone asks.
        uses = flops.kernel_uses(self._model)
        return None if uses is None else [uses.get(id(k.variable), 0) for k in self._kernels]

    def _total_flops(self, counts: list[int]) -> int | None:
        if self._uses is None:
            return None
        return 2 * sum(count * uses for count, uses in zip(counts, self._uses, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON."""
        totals = ("parameters", "nonzero", "compression", "sparsity", "flops", "nonzero_flops")
        return {
            **{name: getattr(self, name) for name in totals},
            "layers": [asdict(layer) for layer in self.layers],
            "skipped": [item._asdict() for item in self.skipped],
            "baseline": self.baseline and self.baseline.to_dict(),
            **({"calibration": self.calibration.to_dict()} if self.calibration else {}),
        }

    def table(self) -> Table:
        before = {layer.name: layer for layer in self.baseline.layers} if self.baseline else {}

        def change(name: str, now: Any, then: Any) -> Value:
            new, old = getattr(now, name), getattr(then, name, None)
            return new if old is None or new is None else f"{old:,} -> {new:,}"

        def total(name: str) -> str:
            value = change(name, self, self.baseline)
            return f"{value:,}" if isinstance(value, int) else str(value or "unknown")

        rows: list[list[Value]] = [
            [
                layer.name,
                change("units", layer, before.get(layer.name)),
                change("parameters", layer, before.get(layer.name)),
                layer.nonzero,
                f"{layer.sparsity:.1%}",
            ]
            for layer in self.layers
        ]
        notes = [
            f"Trainable parameters: {total('parameters')}, of which {self.nonzero:,} are not zero",
            f"Compression: {self.compression:.2f}x",
            "FLOPs: unknown, as the input shape is not fixed"
            if self.flops is None
            else f"FLOPs: {total('flops')}, or {self.nonzero_flops:,} over non-zero weights",
            *(f"Skipped {name}: {reason}" for name, reason in self.skipped),
            *(self.calibration.lines() if self.calibration else ()),
        ]
        return Table(["Kernel", "Units", "Weights", "Non-zero", "Sparsity"], rows, notes)


def _describe(kernel: Kernel) -> LayerReport:
    shape = tuple(kernel.variable.shape)
    units = getattr(kernel.layer, "units", None) or getattr(kernel.layer, "filters", None)
    if not isinstance(units, int):
        units = shape[-1] * (shape[-2] if hasattr(kernel.layer, "depth_multiplier") else 1)
    nonzero = int(np.count_nonzero(weights.read(kernel.variable) != 0))
    return LayerReport(kernel.name, shape, units, kernel.size, nonzero)


def report(model: keras.Model, *, baseline: keras.Model | None = None) -> Report:
    """Counts the model's parameters, non-zeros and FLOPs from its real weights.

    Args:
        model: A built model.
        baseline: The dense model that a shrunk `model` came from. Compression is then measured
            against it, and the table shows both.

    >>> report(keras.Sequential([keras.Input((4,)), keras.layers.Dense(3)])).parameters
    15
    """
    _, skipped = weights.find_kernels(model)
    return Report(model, skipped, None if baseline is None else report(baseline))
