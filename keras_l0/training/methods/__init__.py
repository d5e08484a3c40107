"""Ways to prune or to help, one a file. A driver runs any list of them through one `fit`."""

from typing import Any

from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.trainer import Recipe


class Method:
    """Each hook does nothing unless a method says otherwise.

    Attributes:
        state: A dataclass with all that it has to remember after a kill, or None.
    """

    state: Any = None

    def start(self, run: Run) -> Recipe:
        """Called once the weights are final, and again on each smaller model."""
        return Recipe()

    def begin_epoch(self, run: Run) -> None:
        pass

    def prepare(self, run: Run) -> None:
        """Called before any method's `step`."""

    def step(self, run: Run, now: Moment) -> None:
        """Called before each training call."""

    def after_step(self, run: Run, logs: Logs) -> dict[str, float]:
        """Sees a training call's logs, and returns what to add to them."""
        return {}

    def end_epoch(self, run: Run, logs: Logs) -> None:
        pass

    def finish(self, run: Run) -> None:
        """Called last, after the user's callbacks may have restored other weights."""
