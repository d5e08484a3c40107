"""One `AutoPruning` run that moves to a smaller model whenever enough units have died."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import keras

from keras_l0.model import internals
from keras_l0.pruning.cutting import Cutter
from keras_l0.training import distillation
from keras_l0.training.automatic import AutoPruning
from keras_l0.training.base import Logs
from keras_l0.training.handover import Handover

_STEPS_TO_PAY_BACK = 500
"""With fewer steps left than this, tracing a smaller model costs more than it saves."""


class _ShrinkingPruning(AutoPruning):
    """Stops `fit` when a smaller model is ready, and carries on in that model's `fit`."""

    def __init__(self, compression: float, teacher: keras.Model | None, may_shrink: bool) -> None:
        super().__init__(compression=compression)
        self._teacher, self._may_shrink = teacher, may_shrink
        self.successor: keras.Model | None = None
        self.next_epoch = 0

    def _begin(self) -> None:
        if self.successor is None:
            super()._begin()
        else:
            self._cutter = Cutter(self.model, reclaim=True, parameters=self._cutter.parameters)
        self.successor = None
        self._handover = Handover(self.model) if self._may_shrink else None

    def _start(self, epoch: int) -> None:
        super()._start(epoch)
        if self._teacher is not None:  # It curbs overfitting, so dropout would only cost capacity.
            self._hidden = []

    @contextmanager
    def _during_step(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._teacher is not None:
                loss = distillation.distilling_loss(self._fitted, self._teacher)
                stack.enter_context(internals.replaced(self._fitted, "compute_loss", loss))
            stack.enter_context(super()._during_step())
            yield

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        super().on_epoch_end(epoch, logs)
        self.next_epoch = epoch + 1
        left = (self._epochs - self.next_epoch) * (self._steps or 0)
        if self._handover and left >= _STEPS_TO_PAY_BACK and not self.model.stop_training:
            self.successor = self._handover.successor()
            self.model.stop_training = self.successor is not None

    def _finish(self) -> None:
        if self.successor is None:
            super()._finish()


def _needs_fixed_shapes(callback: Any) -> bool:
    """Whether a callback loads weights back, or saves weights that the user would."""
    return (
        isinstance(callback, keras.callbacks.BackupAndRestore)
        or getattr(callback, "restore_best_weights", False)
        or getattr(callback, "save_weights_only", False)
    )


def train(
    model: keras.Model, compression: float, teacher: keras.Model | None, fit_args: dict[str, Any]
) -> tuple[keras.Model, keras.callbacks.History]:
    """Trains `model`, which is used up. The user's callbacks see one unbroken `fit`."""
    history = keras.callbacks.History()
    theirs = keras.tree.flatten(fit_args.get("callbacks") or [])
    history = next((x for x in theirs if isinstance(x, keras.callbacks.History)), history)
    may_shrink = internals.is_graph(model) and not any(map(_needs_fixed_shapes, theirs))
    pruning = _ShrinkingPruning(compression, teacher, may_shrink)
    callbacks = [*(x for x in theirs if x is not history), pruning, history]
    others = [callback for callback in callbacks if callback is not pruning]

    def unless_paused(hook: Any) -> Any:
        return lambda logs=None: None if pruning.successor else hook(logs)

    while True:
        with ExitStack() as stack:
            for callback in others:
                end = unless_paused(callback.on_train_end)
                stack.enter_context(internals.replaced(callback, "on_train_end", end))
                if pruning.successor:
                    stack.enter_context(
                        internals.replaced(callback, "on_train_begin", lambda logs=None: None)
                    )
            model.fit(**fit_args | {"callbacks": callbacks})
        if pruning.successor is None:
            return model, history
        model, fit_args = pruning.successor, fit_args | {"initial_epoch": pruning.next_epoch}
