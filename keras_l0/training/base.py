"""What the pruning callbacks share: the position in `fit`, the logs, and the final check."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import keras

from keras_l0.model import internals, weights
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.schedules import Target

Logs = dict[str, Any] | None

_ASSUMED_STEPS = 100
"""The length assumed for the only epoch of a data set that does not know its own."""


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

    def _start(self, epoch: int) -> None:
        """Attaches masks, after other callbacks have restored any weights."""
        raise NotImplementedError

    def _advance(self, position: float, step: int, last: bool) -> None:
        """Moves the masks. `position` is in epochs; `last` marks the final training call."""
        raise NotImplementedError

    def _goal(self) -> Target | None:
        """What the model should meet when `fit` ends."""
        raise NotImplementedError

    def _during_step(self) -> AbstractContextManager[None]:
        """Changes that hold within a training step only, so that no exception can strand them."""
        return nullcontext()

    def _after_step(self, logs: dict[str, Any]) -> dict[str, float]:
        """Sees a step's logs, and returns what to add to them."""
        return {"compression": self._ratio}

    def on_train_begin(self, logs: Logs = None) -> None:
        self._epochs: int = self.params["epochs"]
        self._steps: int | None = self.params.get("steps")
        self._started = False
        self._begin()

    def on_epoch_begin(self, epoch: int, logs: Logs = None) -> None:
        self._epoch, self._batches = epoch, 0
        if self._started:
            return
        self._started = True
        self._fitted: Any = self.model
        model = self._fitted
        done = int(model.optimizer.iterations.numpy()) if self._steps is None else 0
        self._steps = self._steps or (round(done / epoch) if epoch and done else None)
        stride = model.steps_per_execution
        self._stride = int(stride.numpy()) if hasattr(stride, "numpy") else stride or 1
        self._cutter.masks.release_nonzero()
        self._start(epoch)
        self._refresh_ratio()
        # A step of our own: the model's is kept as it was for later calls of `fit`.
        self._plain_step = model.train_function
        with internals.replaced(model, "train_function", None):
            internals.remake_step(model, "train")
            self._step = model.train_function

    def on_train_batch_begin(self, batch: int, logs: Logs = None) -> None:
        final_epoch = self._epoch == self._epochs - 1
        steps = self._steps or (_ASSUMED_STEPS if final_epoch else None)
        position = self._epoch + (min(batch / steps, 1) if steps else 0)
        last = final_epoch and self._steps is not None and batch + self._stride >= self._steps
        self._advance(position, self._epoch * (self._steps or 0) + batch, last)
        self._fitted.__dict__["train_function"] = self._train

    def _train(self, *args: Any) -> Any:
        self._fitted.__dict__["train_function"] = self._plain_step
        with self._during_step():
            result = self._step(*args)
        self._batches += self._stride
        self._batches = min(self._batches, self.params.get("steps") or self._batches)
        # In the step's own logs, so that callbacks listed before this one see them too.
        logs = result[0] if isinstance(result, tuple) else result
        extra = self._after_step(logs)
        if not internals.is_keras_2(self._fitted):
            logs.update(extra)
        return result

    def on_epoch_end(self, epoch: int, logs: Logs = None) -> None:
        self._fitted.__dict__["train_function"] = self._plain_step
        if not self.params.get("steps"):
            self._steps = self._batches
        if epoch == self._epochs - 1 and not self.model.stop_training:
            # Only a data set that ends sooner than expected leaves anything to do here.
            self._advance(self._epochs, self._epochs * (self._steps or 1) - 1, last=True)
        self._cutter.masks.settle()
        if logs is not None:
            logs["compression"] = self._real_ratio()

    def on_train_end(self, logs: Logs = None) -> None:
        # `EarlyStopping` restores weights in its own `on_train_end`, which may come after this.
        siblings = internals.caller("CallbackList")
        if siblings is None or siblings.callbacks[-1] is self:
            self._finish()
        else:
            siblings.callbacks.append(_Last(self._finish, siblings.callbacks))

    def _finish(self) -> None:
        if not self._started:
            return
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
        self._refresh_ratio()

    def _has_zeros(self) -> bool:
        """Whether pruning has begun. A large dense kernel holds a few zeros by chance."""
        return self._zeros() > 1e-4 * self._cutter.size

    def _zeros(self) -> int:
        return sum(int((weights.read(k.variable) == 0).sum()) for k in self._cutter.kernels)

    def _refresh_ratio(self) -> None:
        self._ratio = self._cutter.parameters / max(self._cutter.masks.allowed(), 1)

    def _real_ratio(self) -> float:
        return self._cutter.parameters / max(weights.count_nonzero(self.model), 1)

    # tf_keras asks every callback which hooks it has.
    def _implements_train_batch_hooks(self) -> bool:
        return True

    def _implements_test_batch_hooks(self) -> bool:
        return False

    def _implements_predict_batch_hooks(self) -> bool:
        return False


class _Last:
    """Runs once, after every other callback's `on_train_end`."""

    def __init__(self, action: Any, callbacks: list[Any]) -> None:
        self._action, self._callbacks = action, callbacks

    def on_train_end(self, logs: Logs = None) -> None:
        self._callbacks.remove(self)
        self._action()
