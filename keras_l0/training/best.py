"""Makes the callbacks that keep the best epoch, or stop after it, wait for a goal."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import wrapt

from keras_l0.model import internals


def calling_list(callback: Any) -> Any:
    """The `CallbackList` that is calling this callback now, or None. Keras does not pass it."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner = frame.f_locals.get("self")
        listed = getattr(owner, "__dict__", {}).get("callbacks")
        if isinstance(listed, list) and any(x is callback for x in listed):
            return owner
    return None


def saves_best(callback: Any) -> bool:
    return bool(getattr(callback, "save_best_only", False))


def judges_best(callback: Any) -> bool:
    return saves_best(callback) or hasattr(callback, "restore_best_weights")


class Waiting(wrapt.ObjectProxy):
    """Stands in for a callback in one `fit`, and shows it no result before the goal is reached."""

    def __init__(self, callback: Any, has_arrived: Callable[[], bool]) -> None:
        super().__init__(callback)
        self._self_has_arrived = has_arrived
        self._self_is_used = saves_best(callback) and internals.has_seen_an_epoch(callback)

    def forget_best(self) -> None:
        """A checkpoint remembers its best from an earlier `fit`, which had more weights."""
        checkpoint = self.__wrapped__
        if self._self_is_used and checkpoint.monitor_op is not None:
            checkpoint.best = math.inf if checkpoint.monitor_op(0, 1) else -math.inf

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        # One that saves after batches only sets itself up here.
        if self._self_has_arrived() or getattr(self, "save_freq", "epoch") != "epoch":
            self.__wrapped__.on_epoch_end(epoch, logs)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if self._self_has_arrived():
            self.__wrapped__.on_train_batch_end(batch, logs)
