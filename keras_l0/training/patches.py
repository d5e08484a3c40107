"""The four things that we replace on objects that are not ours, each for one moment.

A callback cannot choose the model that `fit` runs on, so inside a user's own `fit` these are its
only way in. `compress` runs the trainer's `fit`, and uses just the last two, on its own copy.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _NextStep:
    def __init__(self, model: Any, step: Callable[..., Any]) -> None:
        self._model, self._step = model, step
        self._history, self.plain = model.history, model.train_function

    def __call__(self, *args: Any) -> Any:
        vars(self._model)["train_function"] = self.plain
        # Another history means another `fit`: the last one failed between the patch and its step.
        return (self._step if self._model.history is self._history else self.plain)(*args)


def next_step(model: Any, step: Callable[..., Any]) -> None:
    """Has `fit` call `step` once in place of the model's `train_function`.

    Reason: `fit` has no hook around a step, and its logs are complete before a callback sees them.
    """
    if isinstance(model.train_function, _NextStep):
        vars(model)["train_function"] = model.train_function.plain
    vars(model)["train_function"] = _NextStep(model, step)


def after_history(history: Any, action: Callable[[], None]) -> None:
    """Runs `action` once, after the `on_train_end` of the `History` that `fit` lists last.

    Reason: `EarlyStopping` restores weights in its `on_train_end`, which may come after ours.
    """
    plain = history.on_train_end

    def on_train_end(logs: Any = None) -> None:
        vars(history).pop("on_train_end", None)
        plain(logs)
        action()

    history.on_train_end = on_train_end


@contextmanager
def regularizer(variable: Any, penalty: Any) -> Iterator[None]:
    """Gives a weight a penalty for one step.

    Reason: a `train_step` may read the `losses` of any layer, and no failure may strand it there.
    """
    own, variable.regularizer = variable.regularizer, penalty
    try:
        yield
    finally:
        variable.regularizer = own


@contextmanager
def activation(layer: Any, function: Callable[[Any], Any]) -> Iterator[None]:
    """Gives a layer an activation for one step.

    Reason: a built model has no room for a dropout layer, and a checkpoint must not hold ours.
    """
    own, vars(layer)["activation"] = layer.activation, function
    try:
        yield
    finally:
        vars(layer)["activation"] = own
