"""`prune`: one cut of single weights, with no training."""

from contextlib import nullcontext
from typing import Any

import keras

from keras_l0 import few_bits
from keras_l0.budget import for_pruning
from keras_l0.budget.planner import Planner, warn_of_no_need
from keras_l0.export import held_limits
from keras_l0.export.budget import Budget, require_budget
from keras_l0.measure.reports import Report
from keras_l0.model import weights
from keras_l0.model.samples import Samples
from keras_l0.model.weights import Layers
from keras_l0.pruning import calibration, held_zeros, patterns
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Goal, exactly_one, goal_for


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
    budget: Budget | None = None,
    bits: int | None = None,
) -> Report:
    """Cuts the weights that matter least, in place. Later training keeps the zeros and the bits.

    Without `samples` these are the smallest ones, and the model usually needs fine-tuning.

    Args:
        model: A built model.
        compression: Trainable parameters over the non-zero ones to leave. Biases of units that
            the cut leaves without effect are zeroed too.
        sparsity: The fraction of zeros to leave in the selected kernels, instead.
        method: `"global"` ranks all kernels together, `"layerwise"` cuts the same fraction of
            each, and `"random"` is a control.
        layers: Layers, names or a predicate, each with the layers inside it. By default, all that
            are not frozen.
        seed: For `method="random"`.
        pattern: `"2:4"` (any N:M) keeps N of every M consecutive inputs of an output, and needs
            no ratio. `"1x4"` (any 1xB) keeps or cuts whole blocks of B consecutive inputs.
        samples: A few hundred unlabelled inputs, in any form that `fit` takes. They choose what to
            cut, and what stays is refitted to the dense model's outputs. One in eight is held
            out, and the report's `calibration` says how well the result agrees on those.
        verbose: Whether a long run shows its progress on standard error.
        budget: Instead of a ratio, a `Budget` for C, or for a form of file with sparse weights.
        bits: From 2 to 8, with `samples`. The weights of each output become whole multiples of
            one step, and take at most `2**bits` values other than zero. It needs no other goal.

    Warns:
        UserWarning: If the result agrees poorly with the dense model on the held-out samples.

    >>> model = keras.Sequential([keras.Input((10,)), keras.layers.Dense(10, use_bias=False)])
    >>> prune(model, compression=4).nonzero
    25
    """
    grouping = patterns.parse(pattern)
    if bits is not None:
        few_bits.check_bits(bits)
        if samples is None:
            raise ValueError(
                "`bits` needs `samples`, a few hundred unlabelled inputs, to make up for the "
                "rounding. With labels, `compress` trains for it."
            )
        if compression is None and sparsity is None and budget is None:
            sparsity = grouping.sparsity or 0.0
    if budget is None:
        ratio = goal_for(grouping, compression, sparsity)
    else:
        exactly_one(compression=compression, sparsity=sparsity, budget=budget)
        require_budget(budget)
    cutter = Cutter(model, method, layers, seed, grouping)
    source = None if samples is None else Samples(model, samples, calibration.MOST_SAMPLES)
    planner = None if budget is None else Planner(budget, source, verbose)
    goal: Goal | Planner = planner or ratio
    if planner is None:
        cutter.check(ratio)
    elif for_pruning.is_met(model, planner):
        if grouping.sparsity is None and bits is None:
            warn_of_no_need(model)
            return Report(held_limits.attach(model, planner.budget), cutter.skipped)
        goal = Goal(sparsity=grouping.sparsity or 0.0)
    movable = calibration.movable_with(cutter.kernels, weights.chosen_layers(model, layers))
    grids = {} if bits or source is None else held_zeros.held_steps(model)
    with (
        calibration.calibrating(model, source, cutter.kernels, movable, verbose, bits)
        if source
        else nullcontext()
    ) as calibrator:
        scores = calibrator.weight_scores() if calibrator and method != "random" else None
        cutter.masks.release_nonzero()
        if isinstance(goal, Goal):
            masks, values = cutter.plan(goal, scores)
            del scores
            values = calibrator.refit(masks, values) if calibrator else values
        else:
            masks, values = for_pruning.best_cut(model, cutter, goal, scores, calibrator)
        values = held_zeros.on_steps(dict(values), grids)
        if planner is not None:
            for_pruning.require_ram(model, planner, (masks, values))
        outcome = calibrator.outcome(model, values) if calibrator else None
    if outcome is not None:  # A filter may turn it into an error, so it comes before the change.
        outcome.warn_if_poor()
    cutter.write(masks, values)
    held_zeros.hold_bits(model, cutter.kernels)
    if planner is not None:
        held_limits.attach(model, planner.budget)
    return Report(model, cutter.skipped, calibration=outcome)
