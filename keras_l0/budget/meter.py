"""Measures cuts of one model against a budget, and finds the largest that fits."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import keras

from keras_l0.budget.limits import Budget
from keras_l0.budget.search import largest_within
from keras_l0.costs import Limits
from keras_l0.measure import flops
from keras_l0.model.weights import Kernel

if TYPE_CHECKING:
    from keras_l0.export import weighing
    from keras_l0.export.targets import Cost

_FIELDS = {"bytes": "flash", "ram": "ram", "instructions": "instructions"}
_SPARE = 64
"""Export keeps an edit only if it passes a check on the samples, so those can move a few bytes."""
_CALIBRATION_MARGIN = 0.005
"""Other scales can add an operator that converts between them, or round fewer weights to zero."""
_FULL = 10**7
"""The load of a model that is exactly at its tightest limit."""
_CORRECTIONS = 4
_CLOSE = 0.95
_CHEAPEST = 1 / 16
"""No weight's price is below this share of the highest: each also has its place to be read."""


class Meter:
    """A search runs on the target's own estimates. Each result is then measured for real, and the
    estimates are corrected by what that shows.
    """

    def __init__(self, budget: Budget, samples: Any) -> None:
        if budget.target == "c" and samples is None:
            raise ValueError("A budget for C needs `samples`: a few hundred real inputs.")
        self.budget, self.samples = budget, samples
        self._corrections = dict.fromkeys(_FIELDS, 1.0)

    @cached_property
    def _scale(self) -> "weighing.Scale":
        from keras_l0.export import weighing  # It needs TensorFlow, and a limit in FLOPs does not.

        return weighing.Scale(self.budget.form, self.samples)

    def _is_estimated(self, names: Iterable[str]) -> bool:
        """A file's bytes are known without running it, and so is all of C that has no `cpu`."""
        return bool(self.budget.cpu) or ("ram" in names and not self.budget.form.target.skips_zeros)

    def costs(
        self, model: keras.Model, names: Sequence[str] | None = None, roughly: bool = False
    ) -> dict[str, int]:
        """What a model takes of these limits, or of all, with a margin for other samples."""
        if not (names := list(self.budget.limits) if names is None else names):
            return {}
        estimate = _named(self._scale(model), names)
        if self._is_estimated(names) and not roughly:
            real = _named(self._scale.measured(model, self.budget.cpu), names)
            self._corrections |= {name: real[name] / max(estimate[name], 1) for name in names}
        margin = 1 + _CALIBRATION_MARGIN * self.budget.form.is_calibrated
        return {
            name: math.ceil(round(cost * self._corrections[name]) * margin) + _SPARE
            for name, cost in estimate.items()
        }

    def file_bytes(self, model: keras.Model) -> int:
        return self.costs(model, ["bytes"])["bytes"]

    def exceeded(self, model: keras.Model, names: Sequence[str] | None = None) -> list[str]:
        return [x for x, cost in self.costs(model, names).items() if cost > self.budget.limits[x]]

    def is_worse_exported(self, model: keras.Model) -> bool:
        """Whether the model's file is clearly worse than the model, after export's own mends."""
        return self._scale.verdict(model).is_worse

    def _load(self, model: keras.Model, names: Sequence[str], roughly: bool) -> int:
        costs = self.costs(model, names, roughly).items()
        return max(-(-cost * _FULL // self.budget.limits[name]) for name, cost in costs)

    def largest(
        self,
        names: Sequence[str],
        counts: range,
        cut: Callable[[int], keras.Model],
        first: int | None,
        way_out: str,
    ) -> int:
        """The largest of `counts` whose `cut` is within these limits, or one close to it.

        Raises:
            ValueError: If none is. It names the least that can be met, and then `way_out`.
        """
        low, high, loads = counts.start, counts.stop - 1, {}

        def load(count: int, roughly: bool) -> int:
            loads[count] = self._load(cut(count), names, roughly)
            return loads[count]

        for attempt in range(_CORRECTIONS * self._is_estimated(names)):
            first = largest_within(_FULL, low, high, lambda n: load(n, True), first) or low
            if (real := load(first, False)) <= _FULL:
                if first == high or real >= _CLOSE * _FULL:
                    return first
                if high < counts.stop - 1:  # The estimates have missed on both sides.
                    low = first
                    break
                if attempt:
                    return first
            elif first == low:
                break
            else:
                high = first - 1
        if (found := largest_within(_FULL, low, high, lambda n: load(n, False), first)) is None:
            raise self.unreachable(cut(min(loads, key=loads.__getitem__)), names, way_out)
        return found

    def unreachable(self, least: keras.Model, names: Sequence[str], way_out: str) -> ValueError:
        """The refusal, given the model that comes closest."""
        budget, costs = self.budget, self.costs(least, names)
        name = max(costs, key=lambda x: costs[x] / budget.limits[x])
        layer = self._scale.measured(least, budget.cpu).layers if name != "bytes" else {}
        place = f" Layer {layer[name]!r} takes the most." if name in layer else ""
        return ValueError(
            f"{name}={budget.limits[name]:,} cannot be reached with {budget.setting}: the least "
            f"is {costs[name]:,}.{place} {way_out}"
        )

    def prices(
        self, model: keras.Model, kernels: Sequence[Kernel], over: Sequence[str], bits: int | None
    ) -> list[float]:
        """What one weight of each kernel takes of the limits that are `over`, relatively."""
        budget, value_bytes = self.budget, bits / 8 if bits else self.budget.form.value_bytes
        if "instructions" not in over or (uses := flops.kernel_uses(model)) is None:
            return [1.0] * len(kernels)
        stored = (value_bytes + 0.5) / budget.limits["bytes"] if "bytes" in over else 0
        found = [
            stored + uses.get(id(x.variable), 0) / budget.limits["instructions"] for x in kernels
        ]
        return [max(price / (max(found) * _CHEAPEST or 1), 1) for price in found]

    def promised(self, model: keras.Model) -> keras.Model:
        """The finished model, marked so that export holds it to its limits."""
        if self.budget.limits:
            from keras_l0.export import promise

            promise.make(model, self.budget.form, self._promise(0))
        return model

    def export_can_mend(self, model: keras.Model) -> bool:
        """Whether export can meet every limit by itself, though its usual choices do not."""
        return self._scale.can_keep(model, self._promise(_CALIBRATION_MARGIN))

    def _promise(self, margin: float) -> Limits:

        limits = {name: int(limit / (1 + margin)) for name, limit in self.budget.limits.items()}
        return Limits(**limits, cpu=self.budget.cpu)


def _named(cost: "Cost", names: Iterable[str]) -> dict[str, int]:
    return {name: getattr(cost, _FIELDS[name]) for name in names}
