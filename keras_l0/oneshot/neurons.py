"""Neuron pruning: removes the units, filters and heads that matter least."""

from numbers import Integral
from typing import Any

import keras
import numpy as np

from keras_l0._utils.checks import is_number
from keras_l0.budget.planner import Planner, warn_of_no_need
from keras_l0.export import held_limits
from keras_l0.export.budget import Budget, require_budget
from keras_l0.model import weights
from keras_l0.model.samples import Samples
from keras_l0.model.weights import Layers
from keras_l0.pruning import calibration, held_zeros
from keras_l0.pruning.schedules import exactly_one
from keras_l0.structure import unfolded_view
from keras_l0.surgery.narrowing import NO_OVERHEAD, Caps, Narrower, Refit, narrowed


def prune_neurons(
    model: keras.Model,
    fraction: float | None = None,
    *,
    budget: Budget | None = None,
    layers: Layers = None,
    multiple_of: int = 1,
    samples: Any = None,
    unfold: bool | None = None,
    verbose: bool = True,
) -> keras.Model:
    """Returns a model without the units, filters and attention heads that matter least.

    Coupled units, such as the two sides of a residual addition, go together. A model's outputs
    and at least one unit of each layer stay. `model` is not changed. Without `samples`, those of
    least l2 norm go and nothing makes up for them, so fine-tune the result. A pruned model
    keeps its zeros and its few bits.

    Args:
        model: A built model.
        fraction: The share of each layer's units to remove, in [0, 1).
        budget: Instead, a `Budget`. Each layer's share is then found.
        layers: Layers, names or a predicate. Units coupled to theirs go too.
        multiple_of: Rounds each narrowed layer's width to a multiple of this. Processors work on
            tiles of 8 or 16 channels, and a part of a tile takes as long as all of it.
        samples: A few hundred unlabelled inputs, in any form that `fit` takes. They choose what to
            remove, and what stays is refitted to the dense model's outputs. One in eight is held
            out, and the result's `calibration` says how well it agrees on those.
        unfold: Whether custom blocks and subclasses may be replaced by the plain layers that they
            run, so that their units can go. By default with `samples` or `budget`, and for a
            subclassed model.
        verbose: Whether a long run shows its progress, and one with `samples` its agreement, on
            standard error.

    Warns:
        UserWarning: If the result agrees poorly with the dense model on the held-out samples.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(10), keras.layers.Dense(2)])
    >>> [layer.units for layer in prune_neurons(model, 0.3).layers]
    [7, 2]
    >>> [layer.units for layer in prune_neurons(model, 0.3, multiple_of=4).layers]
    [8, 2]
    >>> [layer.units for layer in prune_neurons(model, budget=keras_l0.Budget(flops=60)).layers]
    [5, 2]
    """
    _check(fraction, budget, multiple_of)
    unfolded_view.check(unfold)
    kernels, skipped = weights.find_kernels(model, layers)
    source = None if samples is None else Samples(model, samples, calibration.MOST_SAMPLES)
    example = source and next(source.nested(source.signature.shapes[0][0] or 2))
    is_new = source is not None or budget is not None
    view = unfolded_view.for_surgery(model, unfold, by_default=is_new, example=example).model
    weights.require_finite(model)
    weights.require_kernels(model, kernels, skipped)
    narrower = Narrower(
        view, kernels, multiple_of, overhead=budget.overhead if budget else NO_OVERHEAD
    )
    narrower.require_reachable(budget.flops if budget else None)
    planner = None if budget is None else Planner(budget, source, verbose)

    def choose(refit: Refit | None) -> np.ndarray:
        if planner is None:
            return narrower.by_fraction(fraction or 0)
        caps = Caps(planner.budget.flops)
        return planner.channels(narrower, planner.limits.resources, caps, refit)

    small, keep = narrowed(model, narrower, choose, source, verbose)
    if source is not None:
        small.calibration.warn_if_poor()
    if budget is not None and keep.all():
        warn_of_no_need(model)
    held_zeros.kept_like(small, model)
    return small if budget is None else held_limits.attach(small, budget)


def _check(fraction: Any, budget: Any, multiple_of: Any) -> None:
    exactly_one(fraction=fraction, budget=budget)
    if budget is not None:
        require_budget(budget)
    elif not is_number(fraction) or not 0 <= fraction < 1:
        hint = ""
        if is_number(fraction) and 1 < fraction < 100:
            hint = f" For {fraction:g}%, pass fraction={fraction / 100:g}."
        raise ValueError(f"`fraction` must be in [0, 1). Received: fraction={fraction!r}.{hint}")
    if isinstance(multiple_of, bool) or not isinstance(multiple_of, Integral) or multiple_of < 1:
        raise ValueError(
            f"`multiple_of` must be a whole number from 1. Received: multiple_of={multiple_of!r}."
        )
