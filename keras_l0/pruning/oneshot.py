"""One cut with no training, and holding the zeros that a model already has."""

import functools
import warnings
from contextlib import nullcontext
from typing import Any

import keras

from keras_l0.graph import tracing
from keras_l0.measure import budgets
from keras_l0.measure.budgets import Limits
from keras_l0.measure.reports import Report
from keras_l0.model import internals, weights
from keras_l0.model.samples import Samples
from keras_l0.model.weights import Layers
from keras_l0.pruning import calibration, patterns, weighing
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.dead_units import DeadUnits
from keras_l0.pruning.masks import Masks, find_maskable
from keras_l0.pruning.schedules import Target, exactly_one, target_for


def prune(
    model: keras.Model,
    *,
    compression: float | None = None,
    sparsity: float | None = None,
    method: str = "global",
    layers: Layers = None,
    seed: int | None = None,
    pattern: str | None = None,
    samples: Any = None,
    verbose: bool = True,
    budget: Limits | None = None,
) -> Report:
    """Cuts the weights that matter least, in place. Later training keeps the zeros.

    Without `samples` these are the smallest ones, and the model usually needs fine-tuning.

    Args:
        model: A built model.
        compression: Trainable parameters over the non-zero ones to leave. Biases of units that
            the cut leaves without effect are zeroed too.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        method: `"global"` ranks all kernels together, `"layerwise"` cuts the same fraction of
            each, and `"random"` is a control.
        layers: Layers, names or a predicate. By default, all that are not frozen.
        seed: For `method="random"`.
        pattern: `"2:4"` (any N:M) keeps N of every M consecutive inputs of an output, and needs
            no ratio. `"1x4"` (any 1xB) keeps or cuts whole blocks of B consecutive inputs.
        samples: A few hundred unlabelled inputs, in any form that `fit` takes. They choose what to
            cut, and what stays is refitted to the dense model's outputs. One in eight is held
            out, and the report's `calibration` says how well the result agrees on those.
        verbose: Whether a long run with `samples` shows its progress on standard error.
        budget: Instead of a ratio, a `Budget(bytes=)` for a form of file with sparse weights.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10, use_bias=False)])
    >>> prune(model, compression=4).nonzero
    25
    """
    grouping = patterns.parse(pattern)
    goal: Target | Limits
    if budget is None:
        goal = target_for(grouping, compression, sparsity)
    else:
        exactly_one(compression=compression, sparsity=sparsity, budget=budget)
        budgets.require_budget(goal := budget)
    cutter = Cutter(model, method, layers, seed, grouping)
    source = None if samples is None else Samples(model, samples, calibration.MOST_SAMPLES)
    if isinstance(goal, Target):
        cutter.check(goal)
    elif weighing.is_met(model, goal, source):
        if grouping.sparsity is None:
            budgets.warn_of_no_need(model)
            return Report(model, cutter.skipped)
        goal = Target(sparsity=grouping.sparsity)
    movable = calibration.movable_with(cutter.kernels, weights.chosen_layers(model, layers))
    with (
        calibration.calibrating(model, source, cutter.kernels, movable, verbose)
        if source
        else nullcontext()
    ) as calibrator:
        scores = calibrator.weight_scores() if calibrator and method != "random" else None
        cutter.masks.release_nonzero()
        if isinstance(goal, Target):
            masks, values = cutter.plan(goal, scores)
            del scores
            values = calibrator.refit(masks, values) if calibrator else values
        else:
            masks, values = _within(
                cutter, weighing.Weigher(model, goal, source), scores, calibrator
            )
        outcome = calibrator.outcome(model, values) if calibrator else None
    cutter.write(masks, values)
    return Report(model, cutter.skipped, calibration=outcome)


def _within(
    cutter: Cutter, weigher: weighing.Weigher, scores: Any, calibrator: Any
) -> weighing.Cut:
    """The cut that leaves the most within a limit in bytes."""
    plan = weighing.planner(cutter, scores)
    count = weigher.most(cutter, plan)

    @functools.lru_cache(2)
    def refitted(count: int) -> weighing.Cut:
        masks, folded = plan(count)
        return masks, calibrator.refit(masks, folded)

    if calibrator:  # Other values can need other scales, or round to zero.
        count = weigher.most(cutter, refitted, first=count)
    cut = plan(count, warn=True)
    return refitted(count) if calibrator else cut


def keep_pruned(model: keras.Model) -> None:
    """Holds the zeros now in the model's kernels through later training.

    Masks are not saved, so call this after loading a pruned model. The zeroed biases of dead
    units are held too; other biases train.

    >>> model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2)])
    >>> _ = model.layers[0].kernel.assign(np.eye(2))
    >>> keep_pruned(model)
    """
    weights.require_built(model)
    # Frozen kernels too: they may be unfrozen later.
    owners = [kernel.layer for kernel in weights.all_kernels(model)]
    kernels, _ = find_maskable(model, owners or None)
    weights.require_finite(model)
    masks = {id(kernel.variable): weights.read(kernel.variable) != 0 for kernel in kernels}
    if all(mask.all() for mask in masks.values()):
        warnings.warn(f"Model {model.name!r} has no zeros to keep.", stacklevel=2)
        return
    variables = {id(weight): weight for weight in model.weights}
    if internals.is_graph(model):
        idle = DeadUnits(tracing.trace(model), set(map(id, model.trainable_weights)))
        for key, mask in idle.without_dead(masks, kernels_too=False).items():
            masks[key] = mask | (weights.read(variables[key]) != 0)
    Masks(model).set((variables[key], mask) for key, mask in masks.items())
