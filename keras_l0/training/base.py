"""What the pruning callbacks share: the position in `fit`, the logs, and the final check."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

from keras_l0.model import weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target
from keras_l0.training import patches
from keras_l0.training.trainer import Recipe, Trainer

Logs = dict[str, Any] | None

_ASSUMED_STEPS = 100
"""The length assumed for the only epoch of a data set that does not know its own."""


@dataclasses.dataclass
class Clock:
    """Where a `fit` stands. `steps` of an epoch may be unknown until one has ended."""

    epochs: int
    steps: int | None
    stride: int = 1
    epoch: int | None = None
    batches: int = 0


class PruningCallback(keras.callbacks.Callback):
    """Calls `_start` once the weights are final, and `_advance` before each training step.

    Masks move before a step and never after one, so a checkpoint is consistent wherever its
    callback stands in the list. Nothing is remembered from an earlier `fit`: the position comes
    from the epoch and the masks from the weights, which is what makes resuming work.
    """

    _cutter: Cutter

    def _begin(self) -> None:
        """Checks the arguments against the model and `fit`, and sets `_cutter`."""
        raise NotImplementedError

    def _start(self, epoch: int) -> Recipe:
        """Attaches masks, after other callbacks have restored any weights."""
        raise NotImplementedError

    def _advance(self, position: float, step: int, last: bool) -> None:
        """Moves the masks. `position` is in epochs; `last` marks the final training call."""
        raise NotImplementedError

    def _goal(self) -> Target | None:
        """What the model should meet when `fit` ends."""
        raise NotImplementedError

    def _after_step(self, logs: dict[str, Any]) -> dict[str, float]:
        """Sees a step's logs, and returns what to add to them."""
        self._clock.batches += self._clock.stride
        self._clock.batches = min(self._clock.batches, self.params.get("steps") or 2**62)
        return {"compression": self._ratio}

    def on_train_begin(self, logs: Logs = None) -> None:
        self._clock = Clock(self.params["epochs"], self.params.get("steps"))
        self._trainer = Trainer(self.model).shared_with(self)
        self._begin()
        self._cutter.warn_of_misfits()

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        clock, model = self._clock, self.model
        if clock.epoch is None:
            done = int(model.optimizer.iterations.numpy()) if epoch and not clock.steps else 0
            clock.steps = clock.steps or (round(done / epoch) if done else None)
            stride = model.steps_per_execution
            clock.stride = int(stride.numpy()) if hasattr(stride, "numpy") else stride or 1
            self._cutter.masks.release_nonzero()
            self._join(epoch)
        clock.epoch, clock.batches = epoch, 0

    def _join(self, epoch: int) -> None:
        with self._editing():
            self._trainer.add(dataclasses.replace(self._start(epoch), after_step=self._after_step))

    def on_train_batch_begin(self, batch: int, logs: Logs = None) -> None:
        clock, epoch = self._clock, self._clock.epoch or 0
        final_epoch = epoch == clock.epochs - 1
        steps = clock.steps or (_ASSUMED_STEPS if final_epoch else None)
        position = epoch + (min(batch / steps, 1) if steps else 0)
        last = final_epoch and clock.steps is not None and batch + clock.stride >= clock.steps
        self._advance(position, epoch * (clock.steps or 0) + batch, last)
        if not self._trainer.runs_fit:
            patches.next_step(self._trainer.student, self._trainer.step)

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        clock = self._clock
        if not self.params.get("steps"):
            clock.steps = clock.batches
        if epoch == clock.epochs - 1 and not self.model.stop_training:
            # Only a data set that ends sooner than expected leaves anything to do here.
            self._advance(clock.epochs, clock.epochs * (clock.steps or 1) - 1, last=True)
        self._cutter.masks.settle()
        if logs is not None:
            logs["compression"] = self._real_ratio()
        history = self.model.history
        self._history_follows = history.params is self.params and epoch not in history.epoch

    def on_train_end(self, logs: Logs = None) -> None:
        if self._clock.epoch is None:
            return
        if self._history_follows and not self._trainer.runs_fit:
            patches.after_history(self.model.history, self._finish)
        else:
            self._finish()

    def _finish(self) -> None:
        self._cutter.masks.settle()
        self._cutter.masks.release_nonzero()
        goal = self._goal()
        if goal is None or not self._cutter.reached(goal):
            missed = f"{goal} was reached" if goal else "the schedule began"
            warnings.warn(
                f"Training ended before {missed}: the model is at {self._real_ratio():.2f}x "
                f"compression and {self._zeros() / self._cutter.size:.1%} sparsity. Train for "
                "longer, or give `EarlyStopping` a `start_from_epoch` past the end of pruning.",
                stacklevel=2,
            )

    @contextmanager
    def _editing(self) -> Iterator[None]:
        """Surrounds any access to the weights between two steps."""
        self.model  # noqa: B018  On JAX, reading this brings the variables up to date.
        yield
        self._ratio = self._cutter.parameters / max(self._cutter.masks.allowed(), 1)

    def _has_zeros(self) -> bool:
        """Whether pruning has begun. A large dense kernel holds a few zeros by chance."""
        return self._zeros() > 1e-4 * self._cutter.size

    def _zeros(self) -> int:
        return sum(int((weights.read(k.variable) == 0).sum()) for k in self._cutter.kernels)

    def _real_ratio(self) -> float:
        return self._cutter.parameters / max(weights.count_nonzero(self.model), 1)

    # tf_keras asks every callback which hooks it has.
    def _implements_train_batch_hooks(self) -> bool:
        return True

    def _implements_test_batch_hooks(self) -> bool:
        return False

    def _implements_predict_batch_hooks(self) -> bool:
        return False
