"""Decides whether `compress` trains against the rounding of int8 activations."""

from typing import Any

import keras

from keras_l0.budget.planner import Planner
from keras_l0.export.budget import Budget
from keras_l0.model import compiling, splicing, weights
from keras_l0.model.samples import Samples
from keras_l0.training import activation_ranges
from keras_l0.training.activation_ranges import TrainedRanges

_EXAMPLES = 256


def check(wanted: Any, model: keras.Model, budget: Budget | None) -> None:
    """Refuses a `round_activations=True` that could do nothing."""
    if wanted is not None and not isinstance(wanted, bool):
        raise ValueError(f"`round_activations` must be True, False or None. Received: {wanted!r}.")
    if wanted and (budget is None or budget.quantize != "int8"):
        raise ValueError(
            "`round_activations` trains for int8, so it needs a `budget` with target='c' or "
            "quantize='int8'."
        )
    if wanted and not splicing.can_splice(model):
        raise ValueError(
            f"`round_activations` adds layers, and model {model.name!r} is a subclass. "
            "`shrink(model, unfold=True)` gives a plain graph of it."
        )
    if wanted and not weights.has_learned(model):
        raise ValueError("`round_activations` takes its ranges from a trained model. Fit it first.")


def choose(
    model: keras.Model, planner: Planner, with_layers: Planner, wanted: bool | None
) -> TrainedRanges:
    """The ranges to start from, or none. `with_layers` measures the model that has them."""
    if wanted is None:
        applies = planner.budget.quantize == "int8" and planner.limits.resources
        if not (applies and weights.has_learned(model) and splicing.can_splice(model)):
            return []
        judge = planner.meter.judge(model)
        if not (plain := planner.meter.verdict(model, judge)).is_worse:
            return []
    elif not wanted:
        return []
    batch = next(Samples(model, planner.samples, _EXAMPLES).batches(_EXAMPLES))
    nest = planner.samples.signature.nest
    ranges = activation_ranges.find(model, batch, nest, bool(wanted), planner.verbose)
    if wanted and not any(ranges):
        raise ValueError(
            f"`round_activations` found no tensor to round in model {model.name!r}. It does not "
            "look inside custom blocks, which `shrink(model, unfold=True)` opens."
        )
    if wanted or not any(ranges):
        return ranges
    # Export may round elsewhere, as it does where it keeps the scaling of raw inputs in float32.
    clipped = with_layers.meter.verdict(activation_ranges.applied(model, ranges), judge)
    return ranges if clipped.loss <= plain.loss else []


def with_ranges(model: keras.Model, ranges: TrainedRanges) -> keras.Model:
    """The model with layers that round its activations in training, compiled as it is."""
    result = activation_ranges.applied(model, ranges)
    compiling.compile_like(result, model, [(weight, weight) for weight in model.weights])
    return result
