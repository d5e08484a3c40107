"""The one `fit` of `compress`, which moves to a smaller model whenever enough units have died."""

import dataclasses
import warnings
from typing import Any

import keras

from keras_l0.model import copying, internals
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.patterns import SINGLE
from keras_l0.training import distillation, holding
from keras_l0.training.automatic import AutoPruning
from keras_l0.training.base import Logs
from keras_l0.training.handover import Handover
from keras_l0.training.regrowing import Regrowing
from keras_l0.training.trainer import Recipe, Trainer

_STEPS_TO_PAY_BACK = 500
"""With fewer steps left than this, tracing a smaller model costs more than it saves."""
_SCHEDULERS = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)


class Steered(AutoPruning):
    """`AutoPruning` that knows the user's callbacks, and can go on with another student."""

    _moves = True

    def __init__(self, goal: dict[str, Any], teacher: keras.Model | None, theirs: list[Any]):
        super().__init__(**goal)
        self._teacher, self._theirs = teacher, theirs

    def _begin(self) -> None:
        super()._begin()
        self._run.anneals &= not any(isinstance(x, _SCHEDULERS) for x in self._theirs)
        self._run.knows_schedule = True
        self._best_before_cut: list[Any] = []

    def _start(self, epoch: int) -> Recipe:
        # Removing an input would shift a pattern's groups.
        may_move = self._moves and internals.is_graph(self.model) and self._pattern == SINGLE
        self._handover = Handover(self.model) if may_move else None
        recipe = super()._start(epoch)
        if self._teacher is None:
            return recipe
        # A teacher curbs overfitting, so dropout would only cost capacity.
        return dataclasses.replace(recipe, teacher=self._teacher, dropout_layers=())

    def move_if_worthwhile(self, epoch: int) -> None:
        clock = self._clock
        if clock.epoch is None or self._handover is None:
            return
        if (clock.epochs - epoch) * (clock.steps or 0) < _STEPS_TO_PAY_BACK:
            return
        if any(holding.holds_weights(callback, self.model) for callback in self._theirs):
            return
        if (smaller := self._handover.successor()) is not None:
            self._trainer.move_to(smaller)
            for callback in (*self._theirs, self):
                callback.set_model(smaller)
            self._cutter = Cutter(smaller, reclaim=True, parameters=self._cutter.parameters)
            self._join(epoch)

    def _checkpoints(self) -> list[Any]:
        return [x for x in self._theirs if getattr(x, "save_best_only", False)]

    def _cut(self, scores: Any) -> None:
        super()._cut(scores)
        self._best_before_cut = [checkpoint.best for checkpoint in self._checkpoints()]

    def _finish(self) -> None:
        super()._finish()
        for checkpoint, best in zip(self._checkpoints(), self._best_before_cut, strict=False):
            if checkpoint.best == best:
                warnings.warn(
                    f"The best checkpoint, '{checkpoint.filepath}', is from before {self._target} "
                    "was reached. Save the model that `compress` returns instead.",
                    stacklevel=2,
                )


class Regrown(Steered, Regrowing):
    """The same for `Regrowing`. A unit that has died may live again, so the shapes stay.

    Without another teacher, the model that `compress` was given is the teacher.
    """

    _moves = False

    def __init__(self, goal: dict[str, Any], teacher: keras.Model | None, theirs: list[Any]):
        original = goal["original"]
        self._is_self_taught = teacher is None and distillation.can_teach_itself(original)
        teacher = copying.Copier().copy(original) if self._is_self_taught else teacher
        super().__init__(goal, teacher, theirs)

    def _start(self, epoch: int) -> Recipe:
        recipe = super()._start(epoch)
        # A teacher sets the size of the logits.
        decays = recipe.decays_logits and recipe.teacher is None
        return dataclasses.replace(
            recipe, decays_logits=decays, doubts_teacher=self._is_self_taught
        )


def listed(fit_args: dict[str, Any]) -> list[Any]:
    """The callbacks among the arguments of a `fit`."""
    given: Any = fit_args.get("callbacks") or []
    is_list = isinstance(given, keras.callbacks.CallbackList)
    return keras.tree.flatten(given.callbacks if is_list else given)


def train(
    model: keras.Model,
    way: type[Steered],
    goal: dict[str, Any],
    teacher: keras.Model | None,
    fit_args: dict[str, Any],
) -> tuple[keras.Model, keras.callbacks.History]:
    """Trains `model`, which is used up, toward `goal`: the arguments of that `way`."""
    given = listed(fit_args)
    histories = [x for x in given if isinstance(x, keras.callbacks.History)]
    theirs = [x for x in given if not isinstance(x, keras.callbacks.History)]
    trainer, pruning = Trainer(model, runs_fit=True), way(goal, teacher, theirs)

    def show_the_student(logs: Logs) -> None:
        trainer.shared_with(pruning)
        for callback in (*theirs, pruning):
            callback.set_model(model)

    first = keras.callbacks.LambdaCallback(
        on_train_begin=show_the_student,
        on_epoch_begin=lambda epoch, logs: pruning.move_if_worthwhile(epoch),
    )
    history = trainer.model.fit(**fit_args | {"callbacks": [first, *theirs, pruning, *histories]})
    return trainer.student, history
