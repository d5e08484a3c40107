"""`compress`: one call from a compiled model to a small one."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import keras

from keras_l0._utils.device_values import strategy_of
from keras_l0.budget import (
    Budget,
    Meter,
    require_budget,
)
from keras_l0.measure import evaluation
from keras_l0.model import compiling, copying, internals, weights
from keras_l0.model.unfolding import UnfoldError
from keras_l0.pruning import patterns
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import exactly_one, target_for
from keras_l0.pruning.stripping import strip
from keras_l0.surgery import viewing
from keras_l0.surgery.shrinking import shrink
from keras_l0.training import budgeting, distillation, feeds, fitting, search
from keras_l0.training.statistics import Refresher

_SAMPLES = 512
_HIGHEST_REGROWN = 20
"""Beyond this ratio the penalty does better, on a trained model too."""


def compress(
    model: keras.Model,
    x: Any,
    y: Any = None,
    *,
    compression: float | None = None,
    max_drop: float | None = None,
    epochs: int,
    teacher: keras.Model | None = None,
    pattern: str | None = None,
    monitor: str | None = None,
    mode: str = "auto",
    budget: Budget | None = None,
    unfold: bool | None = None,
    **fit_args: Any,
) -> keras.Model:
    """Prunes a copy of `model` while it trains, and returns it shrunk, compiled and plain.

    A new model trains under `AutoPruning`. A trained one is pruned gradually, in a way that lets
    pruned weights come back.

    `model` is not changed. The result has its training record as `.history`, and no masks: call
    `keep_pruned` before training it further. Measure it with `report(small, baseline=model)`.

    Args:
        model: A compiled model, trained or not.
        x: Inputs as `fit` takes them: arrays, a `tf.data.Dataset` or a `PyDataset`.
        y: Targets, for arrays.
        compression: Trainable parameters of `model` over the non-zero ones to leave.
        max_drop: Instead, finds the highest ratio at which the monitored metric is no more than
            this much worse than the dense model's: 0.01 is one point of accuracy.
            It needs validation data, trains the dense model and up to six ratios for
            `epochs` each, prints them, and lists them in `.history.trials`.
        epochs: All the epochs of training, fine-tuning included.
        teacher: A trained model with the same inputs and outputs, to distil from.
        pattern: `"2:4"` (any N:M), which needs no ratio, or `"1x4"` (any 1xB). See `prune`. The
            result then keeps its shapes, as removing an input would shift the groups.
        monitor: The metric that `max_drop` judges. By default, the first that was compiled, or
            the loss.
        mode: `"max"` if higher is better, or `"min"`. By default Keras is asked, and where it does
            not know, the direction is measured against the loss.
        budget: Instead of a ratio, a `Budget`. Channels go for its FLOPs, and for the bytes of a
            file with dense weights. Single weights go for the bytes of a sparse one.
        unfold: Whether custom blocks and subclasses may be replaced by the plain layers that they
            run, so that their units can go. By default only with `budget`.
        **fit_args: Passed to `fit`.

    Returns:
        A new model, compiled like `model`, with fresh BatchNormalization statistics.

    Raises:
        ValueError: If the goal cannot be reached, or the model cannot be copied.

    >>> model = keras.Sequential([keras.Input((8,)), keras.layers.Dense(32), keras.layers.Dense(1)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(256, 8))
    >>> small = compress(model, x, x[:, 0], compression=10, epochs=3, verbose=0)
    >>> keras_l0.report(small, baseline=model).compression >= 10
    True
    """
    grouping = patterns.parse(pattern)
    if grouping.sparsity is None or max_drop is not None or budget is not None:
        exactly_one(compression=compression, max_drop=max_drop, budget=budget)
    if budget is not None:
        require_budget(budget)
    viewing.check(unfold)
    if mode not in ("auto", "min", "max"):
        raise ValueError(f"`mode` must be 'auto', 'min' or 'max'. Received: mode={mode!r}.")
    if max_drop is None and (monitor is not None or mode != "auto"):
        raise ValueError(
            "`monitor` and `mode` say what `max_drop` judges. Pass that too, or neither."
        )
    weights.require_built(model)
    evaluation.require_compiled(model)
    if (
        isinstance(epochs, bool)
        or not isinstance(epochs, Integral)
        or epochs <= fit_args.get("initial_epoch", 0)
    ):
        raise ValueError(
            "`epochs` must be a whole number that leaves an epoch to train. "
            f"Received: epochs={epochs!r}."
        )
    if teacher is not None:
        distillation.check_teacher(teacher, model)
    job = _Job(model, pattern, teacher, unfold, {"x": x, "y": y, "epochs": epochs, **fit_args})
    strategy = strategy_of(model.weights[0]) if model.weights else None
    with strategy.scope() if strategy else nullcontext():
        cutter = Cutter(model, pattern=grouping)
        if budget is not None:
            return job.within(budget)
        if max_drop is None:
            cutter.check(target_for(grouping, compression, None))
            return job.at_ratio(model, compression)
        if (
            isinstance(max_drop, bool)
            or not isinstance(max_drop, Real)
            or not 0 <= max_drop < math.inf
        ):
            raise ValueError(f"`max_drop` must be a number of at least 0. Received: {max_drop!r}.")
        return _within_drop(job, float(max_drop), monitor, mode, cutter.highest_compression())


@dataclass(frozen=True)
class _Job:
    """The user's model, and what every run of one `compress` has in common."""

    model: keras.Model
    pattern: str | None
    teacher: keras.Model | None
    unfold: bool | None
    fit_args: dict[str, Any]

    def at_ratio(self, start: keras.Model, compression: float | None) -> keras.Model:
        regrows = weights.has_learned(start) and (compression or 1) <= _HIGHEST_REGROWN
        goal = {"compression": compression, **({"original": start} if regrows else {})}
        return self.plain(
            *self.trained(start, fitting.Regrown if regrows else fitting.Steered, goal)
        )

    def within(self, budget: Budget) -> keras.Model:
        model, pattern = self.model, patterns.parse(self.pattern)
        samples, fit_args = feeds.samples(model, self.fit_args, _SAMPLES)
        verbose = bool(fit_args.get("verbose", "auto"))
        meter = Meter(budget, samples)
        start = budgeting.narrowed(model, meter, pattern, self.unfold, verbose)
        goal = budgeting.goal(start, meter, pattern) | {"original": model}
        job = replace(self, fit_args=fit_args)
        trained, history = job.trained(start, fitting.Regrown, goal, unfolds=True)
        return self.plain(budgeting.held_to(strip(trained), meter, pattern), history)

    def trained(
        self, start: keras.Model, way: Any, goal: dict[str, Any], unfolds: bool = False
    ) -> tuple[keras.Model, Any]:
        """A copy of `start` after one `fit` and without its dead units, and the history."""
        student, refresher = copying.trainable_copy(start), Refresher(start, self.fit_args)
        compiling.reset_rates(student, self.model)
        goal = goal | {"pattern": self.pattern}
        trained, history = fitting.train(student, way, goal, self.teacher, refresher.fit_args)
        refresher.refresh(trained)
        if self.pattern is not None:  # Removing an input would shift the groups.
            return trained, history
        unfold = True if self.unfold is None and unfolds else self.unfold
        reason = "`unfold=True` would replace it by the plain layers that it runs."
        if unfold or internals.is_graph(trained):
            try:
                return shrink(trained, unfold=unfold), history
            except UnfoldError as error:  # The training is worth more than the smaller shapes.
                reason = str(error)
        warnings.warn(
            f"Model {start.name!r} is a subclass whose graph cannot be read, so the result is "
            f"pruned but keeps its shapes. {reason}",
            stacklevel=4,
        )
        return trained, history

    def plain(self, trained: keras.Model, history: Any) -> keras.Model:
        result = strip(trained)
        compiling.reset_rates(result, self.model)
        if not result.optimizer.built:  # Or Keras would warn whenever the saved result is loaded.
            result.optimizer.build(result.trainable_variables)
        history.set_model(result)
        result.history = history
        return result

    def say(self, line: str) -> None:
        if self.fit_args.get("verbose", "auto"):
            print(line)


def _within_drop(
    job: _Job, max_drop: float, monitor: str | None, mode: str, highest: float
) -> keras.Model:
    validation = evaluation.validation_arguments(job.fit_args)
    if validation is None:
        raise ValueError("`max_drop` needs `validation_data` or `validation_split` to judge by.")
    evaluation.require_repeatable(job.fit_args["x"], validation["x"])
    # These remember their best from one `fit` to the next, and would hold a trial to it.
    patient = (keras.callbacks.EarlyStopping, keras.callbacks.ReduceLROnPlateau)
    callbacks = fitting.listed(job.fit_args)
    bests = [(x, getattr(x, "best", None)) for x in callbacks if isinstance(x, patient)]

    # An untrained model is no yardstick, and more training can harm a trained one: try both.
    given, dense = copying.trainable_copy(job.model), copying.trainable_copy(job.model)
    found = evaluation.results(given, validation)
    name = evaluation.monitored_name(given, found, monitor)
    sign = evaluation.stated_direction(given, name, mode)
    if sign != -1 and "acc" in name and found[name] <= 1 <= max_drop:
        raise ValueError(
            f"`max_drop` is in the units of {name}, which is at most 1. Received: "
            f"max_drop={max_drop:g}. For {max_drop:g}%, pass {max_drop / 100:g}."
        )
    history = dense.fit(**job.fit_args)
    sign = sign or evaluation.measured_direction(dense, name, validation)
    yardstick = evaluation.results(dense, validation)[name]
    if not sign * yardstick >= sign * found[name]:
        dense, yardstick = given, found[name]
    job.say(f"Dense model: validation {name} {yardstick:.5g}")

    trials: list[search.Trial] = []
    best = None
    while (ratio := search.next_ratio(trials, highest)) is not None:
        for callback, first in bests:
            callback.best = first
        with warnings.catch_warnings():  # A ratio that is too high just fails its trial.
            warnings.filterwarnings("ignore", "At compression=")
            small = job.at_ratio(dense, ratio)
        value = evaluation.results(small, validation)[name]
        within = sign * (yardstick - value) <= max_drop
        verdict = "within max_drop" if within else "beyond max_drop"
        reached = weights.count_parameters(job.model) / max(weights.count_nonzero(small), 1)
        if short := reached < ratio * (1 - 1e-9):
            verdict = f"failed, as a callback stopped it at {reached:.2f}x"
        trials.append(search.Trial(ratio, value, within and not short))
        job.say(f"Tried {ratio:g}x: validation {name} {value:.5g}, {verdict}")
        best = small if trials[-1].passed else best
    if best is None:
        warnings.warn(
            f"No ratio tried kept {name} within max_drop={max_drop:g}, so this is the dense "
            "model. Allow a larger drop or more epochs.",
            stacklevel=3,
        )
        best = job.plain(dense, history)
    best.history.trials = trials
    return best
