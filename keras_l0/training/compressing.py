"""`compress`: one call from a compiled model to a small one."""

import math
import warnings
from contextlib import nullcontext
from numbers import Integral, Real
from typing import Any

import keras

from keras_l0._utils.device_values import strategy_of
from keras_l0.measure import evaluation
from keras_l0.model import compiling, copying, internals, weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target, exactly_one
from keras_l0.pruning.stripping import strip
from keras_l0.surgery.shrinking import shrink
from keras_l0.training import distillation, search, trainer


def compress(
    model: keras.Model,
    x: Any,
    y: Any = None,
    *,
    compression: float | None = None,
    max_drop: float | None = None,
    epochs: int,
    teacher: keras.Model | None = None,
    **fit_args: Any,
) -> keras.Model:
    """Trains a copy of `model` under `AutoPruning`, and returns it shrunk, compiled and plain.

    `model` is not changed. The result has its training record as `.history`, and no masks: call
    `keep_pruned` before training it further. Measure it with `report(small, baseline=model)`.

    Args:
        model: A compiled model, trained or not.
        x: Inputs as `fit` takes them: arrays, a `tf.data.Dataset` or a `PyDataset`.
        y: Targets, for arrays.
        compression: Trainable parameters of `model` over the non-zero ones to leave.
        max_drop: Instead, finds the highest ratio at which the first compiled metric (or the
            loss) is no more than this much worse than the dense model's: 0.01 is one point of
            accuracy. It needs validation data, trains the dense model and up to six ratios for
            `epochs` each, prints them, and lists them in `.history.trials`.
        epochs: All the epochs of training, fine-tuning included.
        teacher: A trained model with the same inputs and outputs, to distil from.
        **fit_args: Passed to `fit`.

    >>> model = keras.Sequential([keras.Input((8,)), keras.layers.Dense(32), keras.layers.Dense(1)])
    >>> model.compile("adam", "mse")
    >>> x = np.random.normal(size=(256, 8))
    >>> small = compress(model, x, x[:, 0], compression=10, epochs=3, verbose=0)
    >>> keras_l0.report(small, baseline=model).compression >= 10
    True
    """
    exactly_one(compression=compression, max_drop=max_drop)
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
    fit_args = {"x": x, "y": y, "epochs": epochs, **fit_args}
    strategy = strategy_of(model.weights[0]) if model.weights else None
    with strategy.scope() if strategy else nullcontext():
        if compression is not None:
            Cutter(model).check(Target(compression))
            return _at_ratio(model, compression, teacher, fit_args)
        if (
            isinstance(max_drop, bool)
            or not isinstance(max_drop, Real)
            or not 0 <= max_drop < math.inf
        ):
            raise ValueError(f"`max_drop` must be a number of at least 0. Received: {max_drop!r}.")
        return _within_drop(model, float(max_drop), teacher, fit_args)


def _at_ratio(
    model: keras.Model, compression: float, teacher: keras.Model | None, fit_args: dict[str, Any]
) -> keras.Model:
    trained, history = trainer.train(copying.trainable_copy(model), compression, teacher, fit_args)
    if internals.is_graph(trained):
        trained = shrink(trained)
    else:
        warnings.warn(
            f"Model {model.name!r} is a subclass whose graph cannot be read, so the result is "
            "pruned but keeps its shapes.",
            stacklevel=3,
        )
    return _plain(trained, model, history)


def _plain(trained: keras.Model, like: keras.Model, history: Any) -> keras.Model:
    result = strip(trained)
    compiling.compile_like(result, like)
    if not result.optimizer.built:  # Or Keras would warn whenever the saved result is loaded.
        result.optimizer.build(result.trainable_variables)
    history.set_model(result)
    result.history = history
    return result


def _within_drop(
    model: keras.Model, max_drop: float, teacher: keras.Model | None, fit_args: dict[str, Any]
) -> keras.Model:
    validation = evaluation.validation_arguments(fit_args)
    if validation is None:
        raise ValueError("`max_drop` needs `validation_data` or `validation_split` to judge by.")
    evaluation.require_repeatable(fit_args["x"], validation["x"])
    highest = Cutter(model).highest_compression()

    # An untrained model is no yardstick, and more training can harm a trained one: try both.
    given, dense = copying.trainable_copy(model), copying.trainable_copy(model)
    name, sign, before = evaluation.main_metric(given, validation)
    if sign > 0 and "acc" in name and max_drop >= 1:
        raise ValueError(
            f"`max_drop` is in the units of {name}, which is at most 1. Received: "
            f"max_drop={max_drop:g}. For {max_drop:g}%, pass {max_drop / 100:g}."
        )
    history = dense.fit(**fit_args)
    yardstick = evaluation.main_metric(dense, validation)[2]
    if not sign * yardstick >= sign * before:
        dense, yardstick = given, before
    print(f"Dense model: validation {name} {yardstick:.5g}")

    trials: list[search.Trial] = []
    best = None
    while (ratio := search.next_ratio(trials, highest)) is not None:
        with warnings.catch_warnings():  # A ratio that is too high just fails its trial.
            warnings.filterwarnings("ignore", "At compression=")
            small = _at_ratio(dense, ratio, teacher, fit_args)
        value = evaluation.main_metric(small, validation)[2]
        within = sign * (yardstick - value) <= max_drop
        verdict = "within max_drop" if within else "beyond max_drop"
        reached = weights.count_parameters(model) / max(weights.count_nonzero(small), 1)
        if short := reached < ratio * (1 - 1e-9):
            verdict = f"failed, as a callback stopped it at {reached:.2f}x"
        trials.append(search.Trial(ratio, value, within and not short))
        print(f"Tried {ratio:g}x: validation {name} {value:.5g}, {verdict}")
        best = small if trials[-1].passed else best
    if best is None:
        warnings.warn(
            f"No ratio tried kept {name} within max_drop={max_drop:g}, so this is the dense "
            "model. Allow a larger drop or more epochs.",
            stacklevel=3,
        )
        best = _plain(dense, model, history)
    best.history.trials = trials
    return best
