"""`compress`: one call from a compiled model to a small one."""

import math
from numbers import Integral
from typing import Any

import keras

from keras_l0 import few_bits
from keras_l0._utils.checks import is_number
from keras_l0._utils.device_values import scope_of
from keras_l0.export.budget import Budget, require_budget
from keras_l0.measure import evaluation
from keras_l0.model import weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import patterns
from keras_l0.pruning.schedules import exactly_one
from keras_l0.structure import unfolded_view
from keras_l0.training import distillation, rounded_activations
from keras_l0.training.compress_run import CompressRun
from keras_l0.training.max_drop import within_drop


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
    layers: Layers = None,
    bits: int | None = None,
    round_activations: bool | None = None,
    **fit_args: Any,
) -> keras.Model:
    """Prunes a copy of `model` while it trains, and returns it shrunk and compiled.

    It trains by the recipe of `AutoPruning`: latent weights under the l2 + l0 penalty, inside the
    compiled step. A model that is already pruned keeps its zeros and its few bits.

    `model` is not changed. The result has its training record as `.history`, with the metrics
    before and after as `.history.outcome`. It stays pruned through more training. Measure it with
    `report(small, baseline=model)`.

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
        budget: Instead of a ratio, a `Budget`. Channels go for its FLOPs and its RAM, and for the
            bytes of a file with dense weights. Single weights go for the other limits.
        unfold: Whether custom blocks and subclasses may be replaced by the plain layers that they
            run, so that their units can go. By default only with `budget`.
        layers: Layers, names or a predicate. By default, all that are not frozen. A frozen layer
            that is named here is pruned and trained, and is not frozen in the result.
        bits: From 2 to 8. The weights of each output become whole multiples of one step, and
            take at most `2**bits` values other than zero. It needs no other goal. A small first,
            last or depthwise kernel keeps 5 bits, as `.history.bits` says. By default weights are
            not rounded, except that a budget for C in bytes chooses.
        round_activations: Whether to train with the activations rounded as in int8, for a `budget`
            of that form. The result then has layers that clip them. By default only if the
            model's int8 file is clearly worse than the model.
        **fit_args: Passed to `fit`. With a `BackupAndRestore` among the callbacks, the same call
            resumes a run that was killed.

    Returns:
        A new model, compiled like `model`, with fresh BatchNormalization statistics.

    Warns:
        UserWarning: If the result is ruined, or under a `budget`, if many weights are frozen.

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
    if bits is not None:
        few_bits.check_bits(bits)
    if (grouping.sparsity, bits) == (None, None) or max_drop is not None or budget is not None:
        exactly_one(compression=compression, max_drop=max_drop, budget=budget)
    if budget is not None:
        require_budget(budget)
    unfolded_view.check(unfold)
    if mode not in ("auto", "min", "max"):
        raise ValueError(f"`mode` must be 'auto', 'min' or 'max'. Received: mode={mode!r}.")
    if max_drop is None and (monitor is not None or mode != "auto"):
        raise ValueError(
            "`monitor` and `mode` say what `max_drop` judges. Pass that too, or neither."
        )
    weights.require_built(model)
    evaluation.require_compiled(model)
    rounded_activations.check(round_activations, model, budget)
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
    if max_drop is not None and not (is_number(max_drop) and 0 <= max_drop < math.inf):
        raise ValueError(f"`max_drop` must be a number of at least 0. Received: {max_drop!r}.")
    fit_args |= {"x": x, "y": y, "epochs": epochs}
    with scope_of(model.weights[0] if model.weights else None):
        goal = compression, max_drop, budget, monitor, bits
        with CompressRun(model, layers, grouping, teacher, unfold, bits, fit_args, goal) as run:
            if budget is not None:
                small = run.within(budget, round_activations)
            elif max_drop is not None:
                small = within_drop(run, float(max_drop), monitor, mode)
            else:
                small = run.at_ratio(run.model, compression)
            return run.examined(small)
