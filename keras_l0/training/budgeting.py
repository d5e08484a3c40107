"""What `compress` does for a budget before it trains, and its last check afterwards."""

import warnings
from typing import Any

import keras
import numpy as np

from keras_l0.budget import Budget, Meter, warn_of_no_need
from keras_l0.measure.reports import report
from keras_l0.model import weights
from keras_l0.model.samples import Samples
from keras_l0.oneshot import neurons, weighing
from keras_l0.oneshot.narrowing import Narrower, Refit
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.patterns import Pattern
from keras_l0.surgery import viewing

_LEAST_DENSITY = 0.18
"""A bitmask takes a bit for every weight, pruned or not. With fewer than this share of the weights
left, that is close to half of their bytes, and a narrower network stores more of them."""


def cuts_weights(budget: Budget) -> bool:
    return budget.bytes is not None and not budget.stores_zeros


def narrowed(
    model: keras.Model,
    meter: Meter,
    pattern: Pattern,
    unfold: bool | None,
    verbose: bool,
) -> keras.Model:
    """The model without the channels that the budget has no room for, or else `model` itself.

    Raises:
        ValueError: If channels have to go, and too few can.
    """
    budget, samples = meter.budget, meter.samples
    too_slow = budget.flops is not None and (report(model).flops or np.inf) > budget.flops
    too_large = meter.is_too_large(model)
    if not (too_slow or too_large):
        if pattern.sparsity is None:
            warn_of_no_need(model)
        return model
    has_bitmasks = too_large and budget.form.target.has_bitmasks and cuts_weights(budget)
    required = too_slow or budget.stores_zeros
    if not (required or has_bitmasks):
        return model
    try:
        narrower = _narrower(model, pattern, unfold, samples)
    except ValueError:
        if required:
            raise
        return model
    narrower.require_reachable(budget.flops)
    entries = _entries_for_bitmasks(narrower, meter) if has_bitmasks else None
    if not required and narrower.within(None, entries).all():
        return model

    def choose(refit: Refit | None) -> np.ndarray:
        if cuts_weights(budget):
            return narrower.within(budget.flops, entries)
        return narrower.within_budget(meter, refit)

    if weights.has_learned(model):
        try:
            return neurons.narrowed(model, narrower, choose, samples, verbose)[0]
        except ValueError as error:
            keep = choose(None)  # A budget that cannot be met fails here too.
            warnings.warn(f"Channels are chosen by their norms. {error}", stacklevel=3)
            return narrower.rebuilt(keep)
    return narrower.rebuilt(choose(None))


def _narrower(
    model: keras.Model, pattern: Pattern, unfold: bool | None, samples: Samples
) -> Narrower:
    example = next(samples.nested(samples.signature.shapes[0][0] or 2))
    view = viewing.for_training(model, unfold, example)
    return Narrower(view, weights.find_kernels(model)[0], pattern.span, for_training=True)


def _entries_for_bitmasks(narrower: Narrower, meter: Meter) -> int:
    budget = meter.budget
    room = (budget.bytes or 0) - meter.file_bytes(narrower.trial(narrower.narrowest()))
    return max(round(room / (1 / 8 + _LEAST_DENSITY * budget.form.value_bytes)), 1)


def goal(model: keras.Model, meter: Meter, pattern: Pattern) -> dict[str, Any]:
    """The arguments of `Regrowing` for a model that has lost its channels.

    Raises:
        ValueError: If no cut is within the budget.
    """
    if not (cuts_weights(meter.budget) and meter.is_too_large(model)):
        return {"sparsity": pattern.sparsity or 0}
    cutter = Cutter(model, pattern=pattern, reclaim=True)
    weigher = weighing.Weigher(model, meter)
    target = weighing.keeping(cutter, weigher.most(cutter, weighing.planner(cutter, None)))
    return {"sparsity": target.sparsity, "meter": meter}


def held_to(model: keras.Model, meter: Meter, pattern: Pattern) -> keras.Model:
    """The trained model, cut a little more if training has made its file larger than the limit."""
    if not meter.is_too_large(model):
        return meter.promised(model)
    if not cuts_weights(meter.budget):
        return neurons.prune_neurons(
            model, budget=meter.budget, samples=meter.samples, verbose=False
        )
    cutter = Cutter(model, pattern=pattern)
    plan = weighing.planner(cutter, None)
    cutter.write(*plan(weighing.Weigher(model, meter).most(cutter, plan)))
    return meter.promised(model)
