"""What `compress` asks of the planner: channels, bits and an aim, and after training a check."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_l0.budget import for_pruning, time_floor, weight_cuts
from keras_l0.budget.channel_cuts import Thin
from keras_l0.budget.planner import Planner
from keras_l0.budget.weight_cuts import Preview, WeightCuts
from keras_l0.costs import TIMES, Costs
from keras_l0.measure.reports import report
from keras_l0.model import copying, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import selection
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.kernel_rounding import KernelRounding
from keras_l0.pruning.patterns import SINGLE, Pattern
from keras_l0.pruning.schedules import Goal
from keras_l0.structure import unfolded_view
from keras_l0.surgery import narrowing
from keras_l0.surgery.narrowing import Caps, Narrower, Refit

_LEAST_DENSITY = 0.18
"""A bitmask takes a bit for every weight, pruned or not. With fewer than this share of the weights
left, that is close to half of their bytes, and a narrower network stores more of them."""
_USUAL_BITS = 4
_FINER_BITS = (None, 6, 5)
_ABOUT_AS_MANY = 0.95
_RAM_BEFORE_TRAINING = 0.95
"""The share of its limit that C may take before weights are pruned. Which of them are left moves
its RAM by a few percent, and a channel that has to go after training costs much more accuracy."""


@dataclass(frozen=True)
class Aim:
    """Where training under a budget is headed, by a first cut. Training moves it.

    Attributes:
        first: What the model costs with all its weights.
        last: What it costs after that cut.
        prices: What one weight of each kernel costs. None if no single weight has to go.
        room: What the weights that are left may cost together.
    """

    planner: Planner
    goal: Goal
    first: Costs
    last: Costs
    prices: list[float] | None = None
    room: float = 0


@dataclass(frozen=True)
class TrainingBudget:
    """Channels go first, for the limits that single weights cannot meet.

    Attributes:
        layers: Finds the user's `layers` in any copy of the model.
    """

    planner: Planner
    layers: Callable[[keras.Model], Layers]
    pattern: Pattern
    unfold: bool | None

    def narrowed(
        self, model: keras.Model, bits: int | None, keep: np.ndarray | None = None
    ) -> tuple[keras.Model, np.ndarray | None]:
        """The model without the channels that the budget has no room for, and the groups it keeps.

        That is `model` itself if all stay. A run that resumes passes the groups to `keep`.

        Raises:
            ValueError: If channels have to go, and too few can.
        """
        if keep is not None:
            return model if keep.all() else self._narrower(model).rebuilt(keep), keep
        budget = self.planner.budget
        too_slow = budget.flops is not None and (report(model).flops or np.inf) > budget.flops
        over = self.planner.exceeded(model)
        required = too_slow or bool(set(over) - set(budget.by_weights))
        has_bitmasks = "bytes" in over and "bytes" in budget.by_weights
        has_bitmasks = has_bitmasks and budget.form.target.has_bitmasks
        for_time = bool(set(over) & set(TIMES)) and self._is_slow_at_the_floor(model)
        if not (required or has_bitmasks or for_time or (over and budget.ram)):
            return model, None
        try:
            narrower = self._narrower(model)
        except ValueError:
            if required:
                raise
            return model, None
        narrower.require_reachable(budget.flops)
        entries = self._entries_for_bitmasks(narrower, bits) if has_bitmasks else None
        choose = self._chooser(model, narrower, Caps(budget.flops, entries), bits, for_time)
        if not (required or for_time) and (keep := choose(None)).all():
            return model, keep
        if weights.has_learned(model):
            try:
                samples, verbose = self.planner.samples, self.planner.verbose
                return narrowing.narrowed(model, narrower, choose, samples, verbose)
            except ValueError as error:
                keep = choose(None)  # A budget that cannot be met fails here too.
                warnings.warn(f"Channels are chosen by their norms. {error}", stacklevel=4)
                return narrower.rebuilt(keep), keep
        return narrower.rebuilt(keep := choose(None)), keep

    def bits(self, model: keras.Model) -> int | None:
        """For C within a limit in bytes: 4 bits, or the most that leave about as many weights."""
        planner, budget = self.planner, self.planner.budget
        if not (budget.bytes and budget.target == "c" and planner.exceeded(model, ["bytes"])):
            return None
        cutter, preview = self._cutter(model), Preview(model)
        count, aim = self._first_cut(model, cutter, _USUAL_BITS)
        scores = weight_cuts.priced(cutter.scores(), aim.prices or [])
        cut = WeightCuts(model, cutter, scores).cut(round(_ABOUT_AS_MANY * count))
        for bits in _FINER_BITS:
            if not planner.exceeded(preview(_rounding(cutter, bits)(cut)), ["bytes"]):
                return bits
        return _USUAL_BITS

    def aim(self, model: keras.Model, bits: int | None) -> Aim:
        """For a model that has lost its channels.

        Raises:
            ValueError: If no cut is within the budget.
        """
        whole = _uncut(model, cutter := self._cutter(model), bits)
        if self.planner.exceeded(whole, self.planner.budget.by_weights):
            return self._first_cut(model, cutter, bits)[1]
        costs = self.planner.costs(whole)
        return Aim(self.planner, Goal(sparsity=self.pattern.sparsity or 0), costs, costs)

    def held_to(self, model: keras.Model) -> keras.Model:
        """The trained model, cut a little more if training has taken it over a limit."""
        planner, budget = self.planner, self.planner.budget
        if resources := [x for x in planner.exceeded(model) if x not in budget.by_weights]:
            narrower = self._narrower(model)

            def choose(refit: Refit | None) -> np.ndarray:
                return planner.channels(narrower, resources, Caps(budget.flops), refit)

            model = narrowing.narrowed(model, narrower, choose, planner.samples, False)[0]
        if planner.exceeded(model, budget.by_weights):
            cutter = self._cutter(model, reclaim=False)
            cutter.write(*for_pruning.best_cut(model, cutter, planner))
        return model

    def _chooser(
        self, model: keras.Model, narrower: Narrower, caps: Caps, bits: int | None, for_time: bool
    ) -> Callable[[Refit | None], np.ndarray]:
        planner, budget = self.planner, self.planner.budget
        resources = [x for x in planner.limits.resources if x not in budget.by_weights]
        thin = self._as_training_will(model, bits) if budget.ram and budget.by_weights else None
        strict = planner
        if thin and budget.ram and budget.target == "c":
            less = replace(budget, ram=math.ceil(_RAM_BEFORE_TRAINING * budget.ram))
            strict = Planner(less, planner.samples, planner.verbose)

        def choose(refit: Refit | None) -> np.ndarray:
            if for_time:
                with suppress(ValueError):  # Weights then have to go below the floor.
                    every = [*resources, *planner.limits.times]
                    return strict.channels(narrower, every, caps, refit, self._to_the_floor)
            if strict is not planner:
                with suppress(ValueError):  # The narrowest model may still be within the limit.
                    return strict.channels(narrower, resources, caps, refit, thin)
            return planner.channels(narrower, resources, caps, refit, thin)

        return choose

    def _as_training_will(self, model: keras.Model, bits: int | None) -> Thin | None:
        """Sparse weights take RAM while they are expanded, so a trial has to lose them too."""
        if not self.planner.exceeded(model, self.planner.budget.by_weights):
            return None
        count = self._first_cut(model, self._cutter(model), bits)[0]

        def thin(trial: keras.Model) -> None:
            cutter = self._cutter(trial)
            cutter.write(*WeightCuts(trial, cutter).cut(count))

        return thin

    def _is_slow_at_the_floor(self, model: keras.Model) -> bool:
        if self.pattern != SINGLE or not time_floor.applies(model, self._cutter(model).kernels):
            return False
        self._to_the_floor(trial := copying.Copier().copy(model))
        return bool(self.planner.exceeded(trial, self.planner.limits.times))

    def _to_the_floor(self, trial: keras.Model) -> None:
        time_floor.cut_to_it(self._cutter(trial))

    def _entries_for_bitmasks(self, narrower: Narrower, bits: int | None) -> int:
        budget, narrowest = self.planner.budget, narrower.trial(narrower.narrowest())
        room = (budget.bytes or 0) - self.planner.costs(narrowest, ["bytes"]).bytes
        is_coded = bits and budget.form.value_bytes == 1
        value_bytes = (bits or 8) / 8 if is_coded else budget.form.value_bytes
        return max(round(room / (1 / 8 + _LEAST_DENSITY * value_bytes)), 1)

    def _first_cut(self, model: keras.Model, cutter: Cutter, bits: int | None) -> tuple[int, Aim]:
        planner, whole = self.planner, _uncut(model, cutter, bits)
        over, first = planner.exceeded(whole, planner.budget.by_weights), planner.costs(whole)
        prices = weight_cuts.prices(model, cutter.kernels, planner.budget, over, bits)
        scores = weight_cuts.priced(cutter.scores(), prices)
        count = planner.weights(cuts := WeightCuts(model, cutter, scores, _rounding(cutter, bits)))
        goal, last = weight_cuts.goal_of(cutter, count), planner.costs(cuts.model(count))
        room = selection.cost_of_best(scores, prices, count)
        return count, Aim(planner, goal, first, last, prices, room)

    def _narrower(self, model: keras.Model) -> Narrower:
        samples = self.planner.samples
        example = next(samples.nested(samples.signature.shapes[0][0] or 2))
        view = unfolded_view.for_training(model, self.unfold, example)
        kernels = weights.find_kernels(model, self.layers(model))[0]
        return Narrower(view, kernels, self.pattern.span, True, self.planner.budget.overhead)

    def _cutter(self, model: keras.Model, reclaim: bool = True) -> Cutter:
        return Cutter(model, layers=self.layers(model), pattern=self.pattern, reclaim=reclaim)


def _rounding(cutter: Cutter, bits: int | None) -> Callable[[Cut], Cut]:
    return KernelRounding(cutter.kernels, bits).after if bits else lambda cut: cut


def _uncut(model: keras.Model, cutter: Cutter, bits: int | None) -> keras.Model:
    """The model with all its weights, in the bits that they will have."""
    return Preview(model)(_rounding(cutter, bits)(({}, {}))) if bits else model
