"""`compress(max_drop=)`: the highest ratio that keeps a metric, in few trials."""

import math
import warnings
from dataclasses import dataclass

import keras

from keras_l0.measure import evaluation
from keras_l0.model import copying, weights
from keras_l0.training import best as judging
from keras_l0.training.compress_run import CompressRun

MOST_TRIALS = 6
_STRIDE = 4.0
_CLOSE_ENOUGH = 1.25


@dataclass(frozen=True)
class Trial:
    """One ratio that `compress(max_drop=...)` trained, and its validation metric."""

    compression: float
    value: float
    passed: bool


def next_ratio(trials: list[Trial], highest: float) -> float | None:
    """Strides up from 8x while trials pass, then bisects on a log scale. None when done."""
    low = max((trial.compression for trial in trials if trial.passed), default=1.0)
    failed = [x.compression for x in trials if not x.passed and x.compression > low]
    if len(trials) >= MOST_TRIALS or min(failed, default=highest) / low < _CLOSE_ENOUGH:
        return None
    ratio = math.sqrt(low * min(failed)) if failed else min(max(low, 2) * _STRIDE, highest)
    return math.floor(ratio * 100) / 100


def within_drop(run: CompressRun, max_drop: float, monitor: str | None, mode: str) -> keras.Model:
    highest = run.highest_compression()
    validation = evaluation.validation_arguments(run.fit_args)
    if validation is None:
        raise ValueError("`max_drop` needs `validation_data` or `validation_split` to judge by.")
    evaluation.require_repeatable(run.fit_args["x"], validation["x"])
    # These remember their best from one `fit` to the next, and would hold a trial to it.
    patient = (keras.callbacks.EarlyStopping, keras.callbacks.ReduceLROnPlateau)
    callbacks = run.fit_args["callbacks"]
    # The best of a trial that fails is not worth keeping, so these see only the result.
    checkpoints = list(filter(judging.saves_best, callbacks))
    run.fit_args["callbacks"] = [x for x in callbacks if not judging.saves_best(x)]
    bests = [(x, getattr(x, "best", None)) for x in callbacks if isinstance(x, patient)]

    # An untrained model is no yardstick, and more training can harm a trained one: try both.
    given, dense = copying.trainable_copy(run.model), copying.trainable_copy(run.model)
    found = evaluation.results(given, validation)
    name = evaluation.monitored_name(given, found, monitor)
    sign = evaluation.stated_direction(given, name, mode)
    if sign != -1 and "acc" in name and found[name] <= 1 <= max_drop:
        raise ValueError(
            f"`max_drop` is in the units of {name}, which is at most 1. Received: "
            f"max_drop={max_drop:g}. For {max_drop:g}%, pass {max_drop / 100:g}."
        )
    history = run.fit_whole(dense)
    sign = sign or evaluation.measured_direction(dense, name, validation)
    yardstick = evaluation.results(dense, validation)[name]
    if not sign * yardstick >= sign * found[name]:
        dense, yardstick = given, found[name]
    run.say(f"Dense model: validation {name} {yardstick:.5g}")

    trials: list[Trial] = []
    best = None
    while (ratio := next_ratio(trials, highest)) is not None:
        for callback, first in bests:
            callback.best = first
        with warnings.catch_warnings():  # A ratio that is too high just fails its trial.
            warnings.filterwarnings("ignore", "At compression=")
            small = run.at_ratio(dense, ratio)
        value = evaluation.results(small, validation)[name]
        within = sign * (yardstick - value) <= max_drop
        verdict = "within max_drop" if within else "beyond max_drop"
        reached = weights.count_parameters(run.model) / max(weights.count_nonzero(small), 1)
        if short := reached < ratio * (1 - 1e-9):
            verdict = f"failed, as a callback stopped it at {reached:.2f}x"
        trials.append(Trial(ratio, value, within and not short))
        run.say(f"Tried {ratio:g}x: validation {name} {value:.5g}, {verdict}")
        best = small if trials[-1].passed else best
    if best is None:
        warnings.warn(
            f"No ratio tried kept {name} within max_drop={max_drop:g}, so this is the dense "
            "model. Allow a larger drop or more epochs.",
            stacklevel=3,
        )
        best = run.plain(dense, history)
    best.history.trials = trials
    logs = {f"val_{key}": x for key, x in evaluation.results(best, validation).items()}
    logs = {key: x[-1] for key, x in best.history.history.items()} | logs
    for checkpoint in checkpoints:
        checkpoint.set_model(best)
        checkpoint.on_epoch_end(run.fit_args["epochs"] - 1, logs)
    return best
