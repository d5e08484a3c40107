"""The one `fit` of `compress`, which moves to a smaller model whenever enough units have died."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras

from keras_l0.model import internals
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.patterns import SINGLE
from keras_l0.pruning.schedules import Target
from keras_l0.training import losses, weight_holders
from keras_l0.training.backup import Backup, Folder
from keras_l0.training.driver import Driver
from keras_l0.training.methods import Method
from keras_l0.training.resizing import Resizer
from keras_l0.training.run import Clock, Logs, Run
from keras_l0.training.trainer import Trainer

_STEPS_TO_PAY_BACK = 500
"""With fewer steps left than this, tracing a smaller model costs more than it saves."""


@dataclass(frozen=True)
class Course:
    """How a student is to train.

    Attributes:
        cutter: Makes the cutter for the student, and for each smaller one.
        may_shrink: Whether a unit that has died stays dead, so that it can go at once.
    """

    cutter: Callable[[keras.Model], Cutter]
    target: Target
    methods: Callable[[Run], list[Method]]
    may_shrink: bool = False


class _StudentDriver(Driver):
    """A driver that knows the user's callbacks, and can go on with another student."""

    def __init__(self, course: Course, theirs: list[Any], origin: int, is_saved: bool) -> None:
        super().__init__()
        self._course, self._theirs, self._origin = course, theirs, origin
        self._may_shrink = course.may_shrink and not is_saved
        self._best_before_cut: list[Any] | None = None
        self._last_weights: list[Any] | None = None

    def prepare(self, model: keras.Model) -> None:
        """Plans on the student as it is, before a backup can change its weights."""
        losses.require_reduced(model)
        self.set_model(model)
        course = self._course
        self._run = Run(lambda: self.model, Clock(0, None), course.cutter(model), course.target)
        self._methods = course.methods(self._run)

    def _plan(self, clock: Clock) -> tuple[Run, list[Method]]:
        clock.origin, self._run.clock = self._origin, clock
        return self._run, self._methods

    def _join(self) -> None:
        # Removing an input would shift a pattern's groups.
        is_plain = internals.is_graph(self.model) and self._run.cutter.pattern == SINGLE
        self._resizer = Resizer(self.model) if self._may_shrink and is_plain else None
        super()._join()

    def move_if_worthwhile(self, epoch: int, logs: Logs | None) -> None:
        clock = self._run.clock
        if clock.epoch is None or self._resizer is None:
            return
        if (clock.epochs - epoch) * (clock.steps or 0) < _STEPS_TO_PAY_BACK:
            return
        if any(weight_holders.holds_weights(callback, self.model) for callback in self._theirs):
            return
        if (smaller := self._resizer.successor()) is not None:
            self._trainer.move_to(smaller)
            for callback in (*self._theirs, self):
                callback.set_model(smaller)
            self._run.cutter = self._course.cutter(smaller)
            self._join()

    def _checkpoints(self) -> list[Any]:
        return [x for x in self._theirs if getattr(x, "save_best_only", False)]

    def _step(self, position: float, step: int, is_last: bool) -> None:
        was_cut = self._run.goal.is_cut
        super()._step(position, step, is_last)
        if self._run.goal.is_cut and not was_cut:
            self._best_before_cut = [checkpoint.best for checkpoint in self._checkpoints()]

    def note_last_weights(self, logs: Logs | None) -> None:
        """Runs before the user's callbacks can restore others."""
        if self._run.goal.is_cut and self._has_arrived():
            self._last_weights = self.model.get_weights()

    def _finish(self) -> None:
        target = self._run.target
        if self._last_weights is not None and not self._has_arrived():
            self.model.set_weights(self._last_weights)
            warnings.warn(
                "A callback restored weights from before the goal was reached, so the last ones "
                "are kept instead. Give `EarlyStopping` a `start_from_epoch` near the end.",
                stacklevel=2,
            )
        super()._finish()
        for checkpoint, best in zip(self._checkpoints(), self._best_before_cut or [], strict=False):
            if checkpoint.best == best:
                warnings.warn(
                    f"The best checkpoint, '{checkpoint.filepath}', is from before {target} "
                    "was reached. Save the model that `compress` returns instead.",
                    stacklevel=2,
                )


def listed(fit_args: dict[str, Any]) -> list[Any]:
    """The callbacks among the arguments of a `fit`."""
    given: Any = fit_args.get("callbacks") or []
    is_list = isinstance(given, keras.callbacks.CallbackList)
    return keras.tree.flatten(given.callbacks if is_list else given)


def train(
    model: keras.Model, course: Course, fit_args: dict[str, Any], folder: Folder | None, stage: str
) -> tuple[keras.Model, keras.callbacks.History]:
    """Trains `model`, which is used up. With a `folder` it is saved there, as this `stage`."""
    given = listed(fit_args)
    histories = [x for x in given if isinstance(x, keras.callbacks.History)]
    theirs = [x for x in given if not isinstance(x, keras.callbacks.History)]
    driver = _StudentDriver(course, theirs, fit_args.get("initial_epoch", 0), folder is not None)
    driver.prepare(model)
    ours: list[Any] = [driver]
    if folder is not None:
        ours.append(backup := Backup(folder, stage, driver.states))
        fit_args = fit_args | (resumed := backup.restore_weights(model))
        if resumed and fit_args.get("verbose", "auto"):
            print(f"Resuming after epoch {resumed['initial_epoch']}, from '{folder.path}'.")
    trainer = Trainer(model, runs_fit=True)

    def show_the_student(logs: Logs) -> None:
        trainer.shared_with(driver)
        for callback in (*theirs, *ours):
            callback.set_model(model)

    first = keras.callbacks.LambdaCallback(
        on_train_begin=show_the_student,
        on_epoch_begin=driver.move_if_worthwhile,
        on_train_end=driver.note_last_weights,
    )
    history = trainer.model.fit(**fit_args | {"callbacks": [first, *theirs, *ours, *histories]})
    return trainer.student, history
