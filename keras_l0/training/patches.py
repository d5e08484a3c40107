"""What we replace on objects that are not ours, each for one step.

A callback cannot choose the model that `fit` runs on, so these are its only way in.
"""

from collections.abc import Callable, Iterator, Sequence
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


@contextmanager
def replaced(patches: Sequence[tuple[Any, str, Any]]) -> Iterator[None]:
    """Gives objects other attributes for one step: a weight a penalty, or a layer dropout.

    Reason: a `train_step` may read the `losses` of any layer, a built model has no room for a
    dropout layer, and neither a checkpoint nor a failure may find them there.
    """
    own = [(owner, name, getattr(owner, name)) for owner, name, _ in patches]
    try:
        for patch in patches:
            object.__setattr__(*patch)
        yield
    finally:
        for patch in own:
            object.__setattr__(*patch)
