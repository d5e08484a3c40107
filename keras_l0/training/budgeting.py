"""What `compress` does for a budget before it trains, and its last check afterwards."""

import warnings
from typing import Any

import keras
import numpy as np

from keras_l0.measure import budgets
from keras_l0.measure.budgets import Limits
from keras_l0.measure.reports import report
from keras_l0.model import weights
from keras_l0.model.samples import Samples
from keras_l0.pruning import weighing
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.oneshot import prune
from keras_l0.pruning.patterns import Pattern
from keras_l0.surgery import neurons, viewing
from keras_l0.surgery.narrowing import Narrower, Refit

_LEAST_DENSITY = 0.18
"""A bitmask takes a bit for every weight, pruned or not. With fewer than this share of the weights
left, that is close to half of their bytes, and a narrower network stores more of them."""


def cuts_weights(budget: Limits) -> bool:
    return budget.bytes is not None and not budget.stores_zeros


def narrowed(
    model: keras.Model,
    budget: Limits,
    pattern: Pattern,
    unfold: bool | None,
    samples: Samples,
    verbose: bool,
) -> keras.Model:
    """The model without the channels that the budget has no room for, or else `model` itself.

    Raises:
        ValueError: If channels have to go, and too few can.
    """
    too_slow = budget.flops is not None and (report(model).flops or np.inf) > budget.flops
    too_large = budget.bytes is not None and budget.file_bytes(model, samples) > budget.bytes
    if not (too_slow or too_large):
        if pattern.sparsity is None:
            budgets.warn_of_no_need(model)
        return model
    has_bitmasks = too_large and budget.target == "micro" and cuts_weights(budget)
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
    entries = _entries_for_bitmasks(narrower, budget, samples) if has_bitmasks else None
    if not required and narrower.within(None, entries).all():
        return model

    def choose(refit: Refit | None) -> np.ndarray:
        if cuts_weights(budget):
            return narrower.within(budget.flops, entries)
        return narrower.within_budget(budget, samples, refit)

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


def _entries_for_bitmasks(narrower: Narrower, budget: Limits, samples: Samples) -> int:
    room = (budget.bytes or 0) - budget.file_bytes(narrower.trial(narrower.narrowest()), samples)
    return max(round(room / (1 / 8 + _LEAST_DENSITY * weighing.value_bytes(budget))), 1)


def goal(model: keras.Model, budget: Limits, pattern: Pattern, samples: Samples) -> dict[str, Any]:
    """The arguments of `Regrowing` for a model that has lost its channels.

    Raises:
        ValueError: If no cut is within the budget.
    """
    if not cuts_weights(budget) or budget.file_bytes(model, samples) <= (budget.bytes or 0):
        return {"sparsity": pattern.sparsity or 0}
    cutter = Cutter(model, pattern=pattern, reclaim=True)
    weigher = weighing.Weigher(model, budget, samples)
    target = weighing.keeping(cutter, weigher.most(cutter, weighing.planner(cutter, None)))
    return {"sparsity": target.sparsity, "budget": budget, "samples": samples}


def held_to(model: keras.Model, budget: Limits, samples: Any) -> keras.Model:
    """The trained model, cut a little more if training has made its file larger than the limit."""
    if budget.bytes is None or budget.file_bytes(model, samples) <= budget.bytes:
        return model
    if cuts_weights(budget):
        prune(model, budget=budget)
        return model
    return neurons.prune_neurons(model, budget=budget, samples=samples, verbose=False)
