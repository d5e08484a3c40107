"""What `prune` asks of the planner: one cut of single weights, with no training."""

import keras
import numpy as np

from keras_l0.budget import weight_cuts
from keras_l0.budget.planner import Planner
from keras_l0.budget.weight_cuts import Preview, WeightCuts
from keras_l0.measure.reports import report
from keras_l0.pruning.calibration import Calibrator
from keras_l0.pruning.counts import Cut
from keras_l0.pruning.cutting import Cutter

_NEEDS_CHANNELS = "Use `prune_neurons` or `compress` for a limit in RAM."


def is_met(model: keras.Model, planner: Planner) -> bool:
    """Whether the model is within the budget. Refuses one that single zeros do nothing for."""
    budget = planner.budget
    if budget.flops is not None and (report(model).flops or np.inf) > budget.flops:
        raise ValueError(
            "Zeros do not lower the FLOPs at the stored shapes, and `prune` keeps the shapes. Use "
            "`prune_neurons` or `compress` for a limit in FLOPs."
        )
    if (over := planner.exceeded(model)) == ["ram"]:
        raise planner.unreachable(model, over, _NEEDS_CHANNELS)
    if over and budget.stores_zeros:
        raise ValueError(
            f"A file with {budget.form} stores zeros like any other weight, so `prune` cannot make "
            "it smaller. Pass sparse=True in the budget, or use `prune_neurons` or `compress`."
        )
    return not over


def best_cut(
    model: keras.Model,
    cutter: Cutter,
    planner: Planner,
    losses: list[np.ndarray] | None = None,
    calibrator: Calibrator | None = None,
) -> Cut:
    """The cut that leaves the most within a budget, by these `losses` or by the cutter's scores."""
    over = planner.exceeded(model, planner.budget.by_weights)
    prices = weight_cuts.prices(model, cutter.kernels, planner.budget, over)
    scores = weight_cuts.priced(cutter.scores(losses), prices, are_losses=losses is not None)
    count = planner.weights(cuts := WeightCuts(model, cutter, scores))
    if calibrator is not None:  # Other values can need other scales, or round to zero.
        cuts = WeightCuts(model, cutter, scores, lambda cut: (cut[0], calibrator.refit(*cut)))
        count = planner.weights(cuts, first=count)
    return cuts.cut(count, warn=True)


def require_ram(model: keras.Model, planner: Planner, cut: Cut) -> None:
    """Single weights seldom free any, and expanding them takes more."""
    if planner.budget.ram and planner.exceeded(after := Preview(model)(cut), ["ram"]):
        raise planner.unreachable(after, ["ram"], _NEEDS_CHANNELS)
