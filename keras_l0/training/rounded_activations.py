"""Decides whether `compress` trains against the rounding of int8 activations."""

from typing import Any

import keras

from keras_l0.budget import Budget, Meter
from keras_l0.model import compiling, splicing, weights
from keras_l0.model.samples import Samples
from keras_l0.training import activation_ranges
from keras_l0.training.activation_ranges import TrainedRanges
from keras_l0.training.backup import Folder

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


def ranged(
    model: keras.Model, meter: Meter, wanted: bool | None, folder: Folder | None
) -> keras.Model:
    """The model with layers that round its activations in training, or else `model` itself."""
    if folder is not None and folder.load("budget") is not None:
        ranges = folder.load("ranges") or []  # Other samples would give other ranges.
    else:
        ranges = _chosen(model, meter, wanted)
        if folder is not None:
            folder.save("ranges", ranges)
    if not any(ranges):
        return model
    result = activation_ranges.applied(model, ranges)
    compiling.compile_like(result, model, [(weight, weight) for weight in model.weights])
    return result


def _chosen(model: keras.Model, meter: Meter, wanted: bool | None) -> TrainedRanges:
    budget = meter.budget
    if wanted is None:
        applies = budget.quantize == "int8" and budget.limits and weights.has_learned(model)
        if not (applies and splicing.can_splice(model) and meter.is_worse_exported(model)):
            return []
    elif not wanted:
        return []
    batch = next(Samples(model, meter.samples, _EXAMPLES).nested(_EXAMPLES))
    ranges = activation_ranges.find(model, batch, everywhere=bool(wanted))
    if wanted and not any(ranges):
        raise ValueError(
            f"`round_activations` found no tensor to round in model {model.name!r}. It does not "
            "look inside custom blocks, which `shrink(model, unfold=True)` opens."
        )
    if wanted or not any(ranges):
        return ranges
    from keras_l0.export.weighing import Scale  # It needs TensorFlow.

    # Export may round elsewhere, as it does where it keeps the scaling of raw inputs in float32.
    judge = (plain := Scale(budget.form, batch)).judge(model)
    clipped = Scale(budget.form, batch).verdict(activation_ranges.applied(model, ranges), judge)
    return ranges if clipped.loss <= plain.verdict(model).loss else []
