"""The one callback that takes a list of methods through a `fit`."""

import dataclasses
import warnings
from typing import Any

import keras

from keras_l0.model import weights
from keras_l0.training import patches
from keras_l0.training.methods import Method
from keras_l0.training.run import Clock, Goal, Logs, Run
from keras_l0.training.trainer import Trainer

_ASSUMED_STEPS = 100
"""The length assumed for the only epoch of a data set that does not know its own."""


class Driver(keras.callbacks.Callback):
    """Starts the methods once the weights are final, and has each step before a training call.

    Masks move before a step and never after one, so a checkpoint is consistent wherever its
    callback stands in the list. Nothing is remembered from an earlier `fit`: the position comes
    from the epoch and the masks from the weights, which is what lets a user's own `fit` resume.
    """

    def _plan(self, clock: Clock) -> tuple[Run, list[Method]]:
        """Checks the arguments against the model and the `fit`, and chooses the methods."""
        raise NotImplementedError

    def on_train_begin(self, logs: Logs | None = None) -> None:
        self._trainer = Trainer(self.model).shared_with(self)
        self._run, self._methods = self._plan(Clock(self.params["epochs"], self.params["steps"]))
        self._run.cutter.warn_of_misfits()

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        run, clock, model = self._run, self._run.clock, self.model
        is_first, clock.epoch, clock.batches = clock.epoch is None, epoch, 0
        if is_first:
            done = int(model.optimizer.iterations.numpy()) if epoch and not clock.steps else 0
            clock.steps = clock.steps or (round(done / epoch) if done else None)
            stride = model.steps_per_execution
            clock.stride = int(stride.numpy()) if hasattr(stride, "numpy") else stride or 1
            run.cutter.masks.release_nonzero()
            if clock.origin is None:
                # With `initial_epoch` and no zeros, this is a first run and not a resumed one.
                clock.origin = 0 if run.has_zeros() else epoch
            self._join()
        for method in self._methods:
            method.begin_epoch(run)

    def _join(self) -> None:
        with self._run.editing():
            first, *others = [method.start(self._run) for method in self._methods]
            self._trainer.add(dataclasses.replace(first, after_step=self._after_step), *others)

    def on_train_batch_begin(self, batch: int, logs: Logs | None = None) -> None:
        clock = self._run.clock
        epoch = clock.epoch or 0
        final_epoch = epoch == clock.epochs - 1
        steps = clock.steps or (_ASSUMED_STEPS if final_epoch else None)
        position = epoch + (min(batch / steps, 1) if steps else 0)
        is_last = final_epoch and clock.steps is not None and batch + clock.stride >= clock.steps
        self._step(position, epoch * (clock.steps or 0) + batch, is_last)
        if not self._trainer.runs_fit:
            patches.next_step(self._trainer.student, self._trainer.step)

    def _step(self, position: float, step: int, is_last: bool) -> None:
        now = self._run.clock.at(position, step, is_last)
        for method in self._methods:
            method.prepare(self._run)
        for method in self._methods:
            method.step(self._run, now)

    def _after_step(self, logs: Logs) -> dict[str, float]:
        clock = self._run.clock
        clock.batches = min(clock.batches + clock.stride, self.params.get("steps") or 2**62)
        added = {"compression": self._run.ratio}
        for method in self._methods:
            added |= method.after_step(self._run, logs)
        return added

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        clock, logs = self._run.clock, {} if logs is None else logs
        if not self.params.get("steps"):
            clock.steps = clock.batches
        if epoch == clock.epochs - 1 and not self.model.stop_training:
            # Only a data set that ends sooner than expected leaves anything to do here.
            self._step(clock.epochs, clock.epochs * (clock.steps or 1) - 1, is_last=True)
        for method in self._methods:
            method.end_epoch(self._run, logs)
        self._run.cutter.masks.settle()
        logs["compression"] = self._real_ratio()
        history = self.model.history
        self._history_follows = history.params is self.params and epoch not in history.epoch

    def on_train_end(self, logs: Logs | None = None) -> None:
        if self._run.clock.epoch is None:
            return
        if self._history_follows and not self._trainer.runs_fit:
            patches.after_history(self.model.history, self._finish)
        else:
            self._finish()

    def _finish(self) -> None:
        run, cutter = self._run, self._run.cutter
        for method in self._methods:
            method.finish(run)
        cutter.masks.settle()
        cutter.masks.release_nonzero()
        if not self._has_arrived():
            has_target = (run.goal.compression, run.goal.sparsity) != (None, None)
            missed = f"{run.target} was reached" if has_target else "the schedule began"
            warnings.warn(
                f"Training ended before {missed}: the model is at {self._real_ratio():.2f}x "
                f"compression and {run.zeros() / cutter.size:.1%} sparsity. Train for "
                "longer, or give `EarlyStopping` a `start_from_epoch` past the end of pruning.",
                stacklevel=2,
            )

    def _has_arrived(self) -> bool:
        return self._run.goal != Goal() and self._run.cutter.reached(self._run.target)

    def _real_ratio(self) -> float:
        return self._run.cutter.parameters / max(weights.count_nonzero(self.model), 1)

    def states(self) -> dict[str, Any]:
        """All that the run remembers, as dataclasses that can be saved and filled."""
        named = {type(x).__name__: x.state for x in self._methods if x.state is not None}
        return {"goal": self._run.goal, **named}

    # tf_keras asks every callback which hooks it has.
    def _implements_train_batch_hooks(self) -> bool:
        return True

    def _implements_test_batch_hooks(self) -> bool:
        return False

    def _implements_predict_batch_hooks(self) -> bool:
        return False
