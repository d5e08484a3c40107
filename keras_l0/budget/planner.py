"""The one planner: `compress`, `prune` and `prune_neurons` ask it what a budget has room for."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_l0._utils import progress
from keras_l0.budget import search
from keras_l0.budget.channel_cuts import ChannelCuts, Thin
from keras_l0.budget.weight_cuts import WeightCuts
from keras_l0.costs import RESOURCES, Costs
from keras_l0.export.budget import Budget
from keras_l0.surgery.narrowing import WHY_CHANNELS_STAY, Caps, Narrower, Refit

if TYPE_CHECKING:
    from keras_l0.budget.meter import Meter

_SPARE = 64
"""Export keeps an edit only if it passes a check on the samples, so those can move a few bytes."""
_CALIBRATION_MARGIN = 0.005
"""Other scales can add an operator that converts between them, or round fewer weights to zero."""
_FULL = 10**7
"""The load of a model that is exactly at its tightest limit."""


class Planner:
    """Plans cuts of one model. Wherever `resources` are asked for, None means all with a limit.

    A search runs on the target's own estimates. Each result is then measured for real, and the
    estimates are corrected by what that shows.
    """

    def __init__(self, budget: Budget, samples: Any, verbose: bool = False) -> None:
        if budget.target == "c" and samples is None:
            raise ValueError("A budget for C needs `samples`: a few hundred real inputs.")
        self.budget, self.limits = budget, budget.limits
        self.samples, self.verbose = samples, verbose
        self._corrections = dict.fromkeys(RESOURCES, 1.0)

    @cached_property
    def meter(self) -> "Meter":
        from keras_l0.budget.meter import Meter  # It needs TensorFlow, and FLOPs do not.

        return Meter(self.budget.form, self.limits, self.samples)

    def weights(self, cuts: WeightCuts, first: int | None = None) -> int:
        """The most kernel entries that can stay. `first` is a guess.

        Raises:
            ValueError: If the fewest are too many.
        """
        budget, resources = self.budget, self.budget.by_weights
        if first is None and budget.bytes:
            first = budget.bytes // (budget.form.value_bytes + 1)
        advice = "more bytes, or choose a smaller form" if resources == ["bytes"] else "more"
        way_out = f"That is with one path left through the selected kernels. Allow {advice}."
        first = cuts.counts[-1] // 3 if first is None else first
        return self._largest(cuts, resources, first, way_out)

    def channels(
        self,
        narrower: Narrower,
        resources: Sequence[str],
        caps: Caps,
        refit: Refit | None,
        thin: Thin | None = None,
    ) -> np.ndarray:
        """The groups of channels to keep. Each resource adds a cap to those that hold anyway.

        Raises:
            ValueError: If the narrowest model is over a limit.
        """
        for place, resource in enumerate(resources):
            so_far = resources[: place + 1]
            cuts = ChannelCuts(narrower, caps, resource, None, thin)
            count = self._largest(cuts, so_far, self._guess(cuts, resource), WHY_CHANNELS_STAY)
            if refit and resource == resources[-1]:  # Other values can need other scales.
                cuts = ChannelCuts(narrower, caps, resource, refit, thin)
                count = self._largest(cuts, so_far, count, WHY_CHANNELS_STAY)
            caps = cuts.caps(count)
        return narrower.within(caps)

    def _guess(self, cuts: ChannelCuts, resource: str) -> int:
        """The count at which the resource would be at its limit, if it fell in proportion."""
        if resource == "bytes":
            return self.limits[resource] // self.budget.form.value_bytes
        widest = self.costs(cuts.model(cuts.counts[-1]), [resource], roughly=True)
        return cuts.counts[-1] * self.limits[resource] // widest[resource]

    def _largest(
        self, cuts: WeightCuts | ChannelCuts, resources: Sequence[str], first: int, way_out: str
    ) -> int:
        loads: dict[int, int] = {}
        with progress.bar(None, "Measuring cuts", self.verbose) as bar:

            def load(count: int, roughly: bool = False) -> int:
                costs = self.costs(cuts.model(count), resources, roughly)
                loads[count] = max(-(-costs[x] * _FULL // self.limits[x]) for x in resources)
                shown = (f"{x} {costs[x]:,} of {self.limits[x]:,}" for x in resources)
                bar.set_postfix_str(", ".join(shown), refresh=False)
                bar.update()
                return loads[count]

            estimate = (lambda count: load(count, True)) if self._is_estimated(resources) else None
            found = search.largest(_FULL, cuts.counts, load, first, estimate)
        if found is None:
            raise self.unreachable(
                cuts.model(min(loads, key=loads.__getitem__)), resources, way_out
            )
        return found

    def _is_estimated(self, resources: Sequence[str]) -> bool:
        """A file's bytes are known without running it, and so is all of C that has no `cpu`."""
        return bool(self.budget.cpu) or ("ram" in resources and self.budget.target != "c")

    def costs(
        self, model: keras.Model, resources: Sequence[str] | None = None, roughly: bool = False
    ) -> Costs:
        """What a model takes of these resources, with a margin for other samples."""
        if not (resources := self.limits.resources if resources is None else resources):
            return Costs(0)
        estimate = self.meter.estimated(model)
        if self._is_estimated(resources) and not roughly:
            real = self.meter.measured(model)
            self._corrections |= {x: real[x] / max(estimate[x], 1) for x in resources}
        margin = 1 + _CALIBRATION_MARGIN * self.budget.form.is_calibrated
        corrected: dict[str, Any] = {
            x: math.ceil(round(estimate[x] * self._corrections[x]) * margin) + _SPARE
            for x in resources
        }
        return replace(Costs(0), **corrected)

    def exceeded(self, model: keras.Model, resources: Sequence[str] | None = None) -> list[str]:
        return self.limits.exceeded_by(self.costs(model, resources))

    def unreachable(self, least: keras.Model, resources: Sequence[str], way_out: str) -> ValueError:
        """The refusal, given the model that comes closest."""
        costs = self.costs(least, resources)
        name = max(resources, key=lambda x: costs[x] / self.limits[x])
        busiest = self.meter.measured(least).busiest if name != "bytes" else {}
        place = f" Layer {busiest[name]!r} takes the most." if name in busiest else ""
        return ValueError(
            f"{name}={self.limits[name]:,} cannot be reached with {self.budget.setting}: the least "
            f"is {costs[name]:,}.{place} {way_out}"
        )


def warn_of_no_need(model: keras.Model) -> None:
    warnings.warn(
        f"Model {model.name!r} is within the budget as it is, so nothing was removed.", stacklevel=3
    )
