"""Logs what the model costs on the device while its weights go."""

from dataclasses import dataclass

from keras_l0.training.methods import Method
from keras_l0.training.methods.regrowth import Regrowth
from keras_l0.training.run import Logs, Run


@dataclass
class CostLog(Method):
    """An estimate, between the costs measured before training and those of a first cut.

    Attributes:
        first: The costs before training, by the name of their limit.
        last: Those of the cut.
    """

    regrowth: Regrowth | None
    first: dict[str, int]
    last: dict[str, int]

    def after_step(self, run: Run, logs: Logs) -> dict[str, float]:
        left = 0.0
        if self.regrowth is not None and (state := self.regrowth.state).first > state.room:
            left = min(max((state.spent - state.room) / (state.first - state.room), 0), 1)
        return {name: end + left * (self.first[name] - end) for name, end in self.last.items()}

    def end_epoch(self, run: Run, logs: Logs) -> None:
        logs.update(self.after_step(run, logs))
