"""What every pruning callback does in a `fit`, whichever way it prunes."""

import warnings
from typing import Any

import keras

from keras_l0.model import internals, weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Goal
from keras_l0.training import best, patches
from keras_l0.training.clock import Clock, Moment
from keras_l0.training.trainer import Additions, Logs, Trainer


class _Callback(keras.callbacks.Callback):
    """tf_keras asks every callback which hooks it has."""

    def _implements_train_batch_hooks(self) -> bool:
        return True

    def _implements_test_batch_hooks(self) -> bool:
        return False

    def _implements_predict_batch_hooks(self) -> bool:
        return False


def _part_averages(model: keras.Model) -> None:
    """On JAX, a `fit` with `use_ema` leaves each weight in one buffer with its average.

    The next `fit` would donate that buffer twice, which fails and loses the weights.
    """
    for weight in model.trainable_weights if keras.backend.backend() == "jax" else ():
        if (average := internals.moving_average(model.optimizer, weight)) is not None:
            average.assign(weights.read(average))


class Driver(_Callback):
    """Keeps the clock, and calls a subclass's hooks.

    Masks move before a step and never after one, so a checkpoint is consistent wherever its
    callback stands in the list. Nothing is remembered from an earlier `fit`: the position comes
    from the epoch and the masks from the weights, which is what lets a user's own `fit` resume.

    On JAX, reading `self.model` brings the variables up to date. Do so before touching a weight.
    """

    _cutter: Cutter
    _goal: Goal | None
    _origin: int | None = None

    def _plan(self) -> None:
        """Checks the arguments against the model and the `fit`, and sets the cutter and goal."""
        raise NotImplementedError

    def _start(self) -> Additions:
        """Called once the weights are final."""
        raise NotImplementedError

    def _begin_epoch(self) -> None:
        pass

    def _step(self, now: Moment) -> None:
        """Called before each training call. It sets `_has_arrived`."""
        raise NotImplementedError

    def _end_epoch(self) -> None:
        pass

    def _close(self) -> None:
        """Called last, after the user's callbacks may have restored other weights."""

    def on_train_begin(self, logs: Logs | None = None) -> None:
        self._trainer = Trainer(self.model).shared_with(self)
        self._clock = Clock(self.params["epochs"], self.params["steps"])
        self._has_begun = self._has_arrived = False
        self._plan()
        self._cutter.warn_of_misfits()
        self._arrange()
        _part_averages(self.model)

    def _arrange(self) -> None:
        """Puts this callback first and its end last, and has those that judge wait for the goal."""
        self._others, self._waiting, self._list = [], [], best.calling_list(self)
        if self._list is None:
            return
        # `fit` makes the list, but one of the user's own may be left from a `fit` that failed.
        given = vars(self._list).setdefault("given_callbacks", list(self._list.callbacks))
        if vars(self._list).get("arranged_for") is not self._trainer:
            self._list.callbacks, self._list.arranged_for = given, self._trainer
        for other in self._list.callbacks:
            if best.judges_best(other):
                self._waiting.append(other := best.Waiting(other, lambda: self._has_arrived))
            self._others += [other] * (other is not self)
        last: Any = _Callback()
        last.on_train_end = self._finish
        self._list.callbacks = [self, *self._others, last]

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        clock, model, cutter = self._clock, self.model, self._cutter
        clock.epoch, clock.batches = epoch, 0
        if not self._has_begun:
            done = int(model.optimizer.iterations.numpy()) if epoch and not clock.steps else 0
            clock.steps = clock.steps or (round(done / epoch) if done else None)
            stride = model.steps_per_execution
            clock.stride = int(stride.numpy()) if hasattr(stride, "numpy") else stride or 1
            cutter.masks.release_nonzero()
            # With `initial_epoch` and no zeros, this is a first run and not a resumed one.
            is_resumed = self._zeros() > 1e-4 * cutter.size  # A large kernel has a few by chance.
            clock.origin = epoch * (not is_resumed) if self._origin is None else self._origin
            self._trainer.add(self._start(), self._count_step)
            self._has_begun = True
            if self._goal is None or not cutter.reached(self._goal):
                for callback in self._waiting:
                    callback.forget_best()
        self._begin_epoch()

    def on_train_batch_begin(self, batch: int, logs: Logs | None = None) -> None:
        self._step(self._clock.at(batch))
        patches.next_step(self._trainer.student, self._trainer.step)

    def _count_step(self) -> None:
        clock = self._clock
        clock.batches = min(clock.batches + clock.stride, self.params.get("steps") or 2**62)

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        clock = self._clock
        if not self.params.get("steps"):
            clock.steps = clock.batches
        if epoch == clock.epochs - 1 and not self.model.stop_training:
            self._step(clock.end())  # For a data set that ends sooner than expected.
        self._end_epoch()
        self._cutter.masks.settle()
        if logs is not None:
            logs["compression"] = self._real_ratio()

    def on_train_end(self, logs: Logs | None = None) -> None:
        self._last_weights = self.model.get_weights() if self._has_arrived else None
        if self._list is None:
            self._finish()

    def _finish(self, logs: Logs | None = None) -> None:
        if self._list is not None and vars(self._list).pop("arranged_for", None):
            self._list.callbacks = vars(self._list).pop("given_callbacks")
        last, self._last_weights, cutter, goal = self._last_weights, None, self._cutter, self._goal
        if not self._has_begun:
            return
        if last is not None and goal is not None and not cutter.reached(goal):
            self.model.set_weights(last)
            warnings.warn(
                f"A callback restored weights from before {goal} was reached, so the last ones "
                "are kept instead.",
                stacklevel=2,
            )
        self._close()
        _part_averages(self.model)
        cutter.masks.settle()
        cutter.masks.release_nonzero()
        if goal is None or not cutter.reached(goal):
            missed = "the schedule began" if goal is None else f"{goal} was reached"
            warnings.warn(
                f"Training ended before {missed}: the model is at {self._real_ratio():.2f}x "
                f"compression and {self._zeros() / cutter.size:.1%} sparsity. Train for longer.",
                stacklevel=2,
            )

    def _zeros(self) -> int:
        return self._cutter.size - sum(weights.nonzero(x.variable) for x in self._cutter.kernels)

    def _real_ratio(self) -> float:
        return self._cutter.parameters / max(weights.count_nonzero(self.model), 1)
