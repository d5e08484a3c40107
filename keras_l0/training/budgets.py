"""What `compress` does for a budget before it trains, and its last check afterwards."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_l0.budget import Meter
from keras_l0.budget.narrowing import Caps, Narrower, Refit
from keras_l0.measure.reports import report
from keras_l0.model import copying, weights
from keras_l0.oneshot import neurons, weighing
from keras_l0.pruning import selection
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.kernel_rounding import KernelRounding
from keras_l0.pruning.patterns import SINGLE, Pattern
from keras_l0.pruning.schedules import Goal
from keras_l0.structure import unfolded_view
from keras_l0.training import time_floor
from keras_l0.training.backup import Folder
from keras_l0.training.layer_choice import LayerChoice

_LEAST_DENSITY = 0.18
"""A bitmask takes a bit for every weight, pruned or not. With fewer than this share of the weights
left, that is close to half of their bytes, and a narrower network stores more of them."""
_USUAL_BITS = 4
_FINER_BITS = (None, 6, 5)
_ABOUT_AS_MANY = 0.95


@dataclass(frozen=True)
class Pricing:
    """A budget that the target is moved to meet.

    Attributes:
        prices: What one weight of each kernel costs.
        room: What the weights that are left may cost together, by a first cut.
    """

    meter: Meter
    prices: list[float]
    room: float


@dataclass(frozen=True)
class Aim:
    """What a model costs before training and after a first cut, if single weights have to go."""

    pricing: Pricing | None
    first: dict[str, int]
    last: dict[str, int]


@dataclass(frozen=True)
class Fitter:
    """Channels go first, for the limits that single weights cannot meet."""

    meter: Meter
    layers: LayerChoice
    pattern: Pattern
    unfold: bool | None
    verbose: bool
    bits: int | None

    def narrowed(self, model: keras.Model, folder: Folder | None = None) -> keras.Model:
        """The model without the channels that the budget has no room for, or else `model` itself.

        Raises:
            ValueError: If channels have to go, and too few can.
        """
        meter, budget = self.meter, self.meter.budget
        too_slow = budget.flops is not None and (report(model).flops or np.inf) > budget.flops
        over = meter.exceeded(model)
        if not (too_slow or over):
            return model
        has_bitmasks = "bytes" in over and "bytes" in budget.by_weights
        has_bitmasks = has_bitmasks and budget.form.target.has_bitmasks
        required = too_slow or bool(set(over) - set(budget.by_weights))
        for_time = "instructions" in over and self._is_slow_at_the_floor(model)
        if not (required or has_bitmasks or budget.ram or for_time):
            return model
        try:
            narrower = self._narrower(model)
        except ValueError:
            if required:
                raise
            return model
        # Samples from a shuffled data set differ from call to call, and so would the widths.
        resumes = folder is not None and folder.load("budget") is not None
        if folder is not None and resumes and (keep := folder.load("channels")) is not None:
            return model if keep.all() else narrower.rebuilt(keep)
        narrower.require_reachable(budget.flops)
        caps = Caps(budget.flops, self._entries_for_bitmasks(narrower) if has_bitmasks else None)
        small, keep = self._by_channels(model, narrower, caps, required, for_time)
        if folder is not None:
            folder.save("channels", keep)
        return small

    def _by_channels(
        self, model: keras.Model, narrower: Narrower, caps: Caps, required: bool, for_time: bool
    ) -> tuple[keras.Model, np.ndarray]:
        meter, budget = self.meter, self.meter.budget
        names = [name for name in budget.limits if name not in budget.by_weights]
        thinned = self._thinner(model) if budget.ram and budget.by_weights else None

        def choose(refit: Refit | None) -> np.ndarray:
            if for_time:
                with suppress(ValueError):  # Weights then have to go below the floor.
                    every = [*names, "instructions"]
                    return narrower.within_budget(meter, refit, every, caps, self._to_the_floor)
            return narrower.within_budget(meter, refit, names, caps, thinned)

        if not (required or for_time) and (keep := choose(None)).all():
            return model, keep
        if weights.has_learned(model):
            try:
                return neurons.narrowed(model, narrower, choose, meter.samples, self.verbose)
            except ValueError as error:
                keep = choose(None)  # A budget that cannot be met fails here too.
                warnings.warn(f"Channels are chosen by their norms. {error}", stacklevel=4)
                return narrower.rebuilt(keep), keep
        return narrower.rebuilt(keep := choose(None)), keep

    def _thinner(self, model: keras.Model) -> Callable[[keras.Model], None] | None:
        """Cuts a trial as training will. Sparse weights take RAM while they are expanded."""
        if not self.meter.exceeded(model, self.meter.budget.by_weights):
            return None
        count = self._first_cut(model, self._cutter(model))[0]

        def thin(trial: keras.Model) -> None:
            cutter = self._cutter(trial)
            cutter.write(*weighing.planner(cutter, None)(count))

        return thin

    def _is_slow_at_the_floor(self, model: keras.Model) -> bool:
        if self.pattern != SINGLE or not time_floor.applies(model, self._cutter(model).kernels):
            return False
        self._to_the_floor(trial := copying.Copier().copy(model))
        return bool(self.meter.exceeded(trial, ["instructions"]))

    def _to_the_floor(self, trial: keras.Model) -> None:
        time_floor.cut_to_it(self._cutter(trial))

    def _narrower(self, model: keras.Model) -> Narrower:
        samples = self.meter.samples
        example = next(samples.nested(samples.signature.shapes[0][0] or 2))
        view = unfolded_view.for_training(model, self.unfold, example)
        kernels = weights.find_kernels(model, self.layers(model))[0]
        budget = self.meter.budget
        return Narrower(
            view, kernels, self.pattern.span, True, budget.form if budget.limits else None
        )

    def _entries_for_bitmasks(self, narrower: Narrower) -> int:
        budget = self.meter.budget
        room = (budget.bytes or 0) - self.meter.file_bytes(narrower.trial(narrower.narrowest()))
        is_coded = self.bits and budget.form.value_bytes == 1
        value_bytes = (self.bits or 8) / 8 if is_coded else budget.form.value_bytes
        return max(round(room / (1 / 8 + _LEAST_DENSITY * value_bytes)), 1)

    def _cutter(self, model: keras.Model, reclaim: bool = True) -> Cutter:
        return Cutter(model, layers=self.layers(model), pattern=self.pattern, reclaim=reclaim)

    def _rounded(self, cutter: Cutter, cut: Cut) -> Cut:
        return KernelRounding(cutter.kernels, self.bits).after(cut) if self.bits else cut

    def _uncut(self, model: keras.Model, cutter: Cutter) -> keras.Model:
        """The model with all its weights, in the bits that they will have."""
        if not self.bits:
            return model
        return weighing.Weigher(model, self.meter).after(self._rounded(cutter, ({}, {})))

    def _first_cut(self, model: keras.Model, cutter: Cutter) -> tuple[int, Aim]:
        meter, whole = self.meter, self._uncut(model, cutter)
        over = meter.exceeded(whole, meter.budget.by_weights)
        first, prices = meter.costs(whole), meter.prices(model, cutter.kernels, over, self.bits)
        scores = weighing.priced(cutter.scores(), prices, weighing.PRICE_POWER)
        weigher, plan = weighing.Weigher(model, meter), weighing.planner(cutter, scores)
        count = weigher.most(cutter, lambda n: self._rounded(cutter, plan(n)))
        pricing = Pricing(meter, prices, selection.cost_of_best(scores, prices, count))
        last = meter.costs(weigher.after(self._rounded(cutter, plan(count))))
        return count, Aim(pricing, first, last)

    def with_bits_chosen(self, model: keras.Model, folder: Folder | None) -> "Fitter":
        """For C within a limit in bytes: 4 bits, or the most that leave about as many weights."""
        meter, budget = self.meter, self.meter.budget
        if self.bits or not (budget.bytes and budget.form.target.skips_zeros):
            return self
        if folder is not None and folder.load("budget") is not None:
            return replace(self, bits=folder.load("bits"))
        chosen = self
        if meter.exceeded(model, ["bytes"]):
            coarse, cutter = replace(self, bits=_USUAL_BITS), self._cutter(model)
            count, aim = coarse._first_cut(model, cutter)
            prices = aim.pricing.prices if aim.pricing else []
            plan = weighing.planner(
                cutter, weighing.priced(cutter.scores(), prices, weighing.PRICE_POWER)
            )
            cut, weigher = plan(round(_ABOUT_AS_MANY * count)), weighing.Weigher(model, meter)

            def fits(other: Fitter) -> bool:
                return not meter.exceeded(weigher.after(other._rounded(cutter, cut)), ["bytes"])

            chosen = next(filter(fits, (replace(self, bits=x) for x in _FINER_BITS)), coarse)
        if folder is not None:
            folder.save("bits", chosen.bits)
        return chosen

    def aim(self, model: keras.Model) -> tuple[Goal, Aim]:
        """For a model that has lost its channels.

        Raises:
            ValueError: If no cut is within the budget.
        """
        whole = self._uncut(model, cutter := self._cutter(model))
        if not self.meter.exceeded(whole, self.meter.budget.by_weights):
            costs = self.meter.costs(whole)
            return Goal(sparsity=self.pattern.sparsity or 0), Aim(None, costs, costs)
        count, aim = self._first_cut(model, cutter)
        return weighing.keeping(cutter, count), aim

    def held_to(self, model: keras.Model) -> keras.Model:
        """The trained model, cut a little more if training has taken it over a limit."""
        meter, budget = self.meter, self.meter.budget
        if names := [x for x in meter.exceeded(model) if x not in budget.by_weights]:
            if meter.export_can_mend(model):  # Nothing would repair a cut of channels now.
                return model
            narrower = self._narrower(model)

            def choose(refit: Refit | None) -> np.ndarray:
                return narrower.within_budget(meter, refit, names, Caps(budget.flops))

            model = neurons.narrowed(model, narrower, choose, meter.samples, False)[0]
        if meter.exceeded(model, budget.by_weights):
            cutter = self._cutter(model, reclaim=False)
            cutter.write(*weighing.cut_within(model, cutter, meter))
        return model
