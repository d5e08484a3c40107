"""How a run of `compress` went, by the model's own metric."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils.precision import exact_float32
from keras_l0.measure import evaluation
from keras_l0.model import copying, internals, weights
from keras_l0.training import data
from keras_l0.training.data import Labelled

_RUINED = 0.4
"""The share of the model's lead over chance whose loss ruins it. A regression that gives its mean
has lost half."""


@dataclass(frozen=True)
class Outcome:
    """The loss and the metrics on some of the validation data, or else of the training data."""

    metric: str
    before: dict[str, float]
    after: dict[str, float]
    examples: int
    data: str

    def __str__(self) -> str:
        before, after = self.before[self.metric], self.after[self.metric]
        return (
            f"{self.metric} on {self.examples:,} {self.data} examples: {before:.4g} before, "
            f"{after:.4g} after"
        )


class Examiner:
    """Takes the arguments of a `fit`. Its own `fit_args` are then those to train with."""

    def __init__(self, fit_args: dict[str, Any]) -> None:
        self.training, self.fit_args = data.peeked(fit_args)

    def _examples(self) -> tuple[list[Labelled], str]:
        validation = evaluation.validation_arguments(self.training)
        if validation and (batches := data.labelled(validation, data.EXAMPLES)):
            return batches, "validation"
        return data.labelled(self.training, data.EXAMPLES), "training"

    def __call__(self, model: keras.Model, small: keras.Model) -> Outcome | None:
        """Warns if `small` is ruined. None if the models cannot be evaluated."""
        try:
            (batches, source), dense, result = (
                self._examples(),
                _evaluable(model),
                _evaluable(small),
            )
            before, after = (_results(x, batches) for x in (dense, result))
            name = evaluation.main_name(dense, before)
            count = sum(len(keras.tree.flatten(batch)[0]) for batch in batches)
            outcome = Outcome(name, before, after, count, source)
            first, last, chance = before[name], after[name], before[name]
            if weights.has_learned(model):
                guessed = _results(dense, _mislabelled(batches))
                if not guessed.get("loss", math.inf) <= before.get("loss", 0):
                    chance = guessed[name]  # Or else the model had no lead to lose.
        except Exception as error:  # The training is worth more than its summary.
            cause = str(error).strip().partition("\n")[0]
            warnings.warn(f"The result could not be evaluated, so check it: {cause}", stacklevel=3)
            return None
        # With few examples, a lead has to be larger to be more than luck.
        has_lead = abs(first - chance) > 2 / math.sqrt(count) * max(abs(first), abs(chance))
        if math.isfinite(first) and has_lead and not (first - last) / (first - chance) < _RUINED:
            warnings.warn(
                f"The result is ruined: {outcome}, and {chance:.4g} by chance. Ask for less, give "
                "it more `epochs`, or compile the model with a lower learning rate.",
                stacklevel=3,
            )
        return outcome


def _evaluable(model: keras.Model) -> keras.Model:
    """A copy that runs eagerly, as a trace would take longer. A classifier gets an accuracy."""
    copy = copying.trainable_copy(model)
    given = internals.compile_arguments(copy)
    has_metrics = any(keras.tree.flatten([given["metrics"], given["weighted_metrics"]]))
    losses = keras.tree.flatten(given["loss"])
    is_classifier = "categorical_crossentropy" in (internals.builtin_loss_name(losses[0]) or "")
    if is_classifier and len(losses) == 1 and not has_metrics and _is_plain(copy):
        copy.compile(loss=given["loss"], metrics=["accuracy"])
    copy.jit_compile, copy.run_eagerly, copy.steps_per_execution = False, True, 1
    return copy


def _is_plain(model: keras.Model) -> bool:
    return type(model).compile is keras.Model.compile and len(getattr(model, "outputs", ())) == 1


@exact_float32()
def _results(model: keras.Model, batches: list[Labelled]) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Keras takes no lists from a generator.
        return evaluation.results(model, {"x": (keras.tree.lists_to_tuples(x) for x in batches)})


def _mislabelled(batches: list[Labelled]) -> list[Labelled]:
    """Each batch with the shuffled labels of one far away, as the data may be sorted by class."""
    random, found = np.random.default_rng(0), []
    for place, (x, *rest) in enumerate(batches):
        _, *far = batches[place - len(batches) // 2]
        shapes = [[np.shape(part) for part in keras.tree.flatten(y)] for y in (rest, far)]
        rows = random.permutation(len(keras.tree.flatten(x)[0]))
        labels = far if shapes[0] == shapes[1] else rest
        found.append((x, *keras.tree.map_structure(lambda part, rows=rows: part[rows], labels)))
    return found
