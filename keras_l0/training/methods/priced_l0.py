"""The l0 penalty with each weight at its price, so that it counts what the device pays."""

from dataclasses import dataclass

from keras_l0.training.methods import Method
from keras_l0.training.methods.regrowth import Regrowth
from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.steered_penalty import SteeredPenalty
from keras_l0.training.trainer import Recipe

STRENGTH = 0.5
"""What the penalty is worth once the weights fill the budget, as a share of the loss."""


@dataclass
class PricedL0State:
    loss: float = 0.0
    l0: float = 0.0


class PricedL0(Method):
    """Acts on the latent weights of a `Regrowth`, around its thresholds, until its final cut.

    The thresholds meet the budget. This moves the network toward weights that they can spare.
    """

    def __init__(self, regrowth: Regrowth) -> None:
        self.state, self._regrowth, self._seen = PricedL0State(), regrowth, 0

    def start(self, run: Run) -> Recipe:
        self._penalties = [SteeredPenalty(x.variable, is_latent=True) for x in run.cutter.kernels]
        return Recipe(penalties=self._penalties)

    def step(self, run: Run, now: Moment) -> None:
        found = self._regrowth.state
        if self._seen == found.updates:
            return
        self._seen = found.updates
        self.state.l0 = 0 if run.goal.is_cut else STRENGTH * abs(self.state.loss) / found.room
        parts = zip(self._penalties, self._regrowth.prices, found.thresholds or [], strict=True)
        for place, (penalty, price, threshold) in enumerate(parts):
            l0, beta = (self.state.l0 * price, 0.5 / threshold) if threshold else (0, 1)
            penalty.strengths.set([l0, 0, beta])
            if found.hidden and penalty.hidden is not None:
                penalty.hidden.set(found.hidden[place])

    def after_step(self, run: Run, logs: Logs) -> dict[str, float]:
        self.state.loss = float(logs.get("loss", 0))
        return {"l0": self.state.l0}
