"""The l2 + l0 penalty, steered so that the live weights arrive at the goal."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import keras
import numpy as np

from keras_l0.pruning import trimming
from keras_l0.pruning.scores import scaled_magnitude
from keras_l0.training.methods import Method, steering
from keras_l0.training.methods.rate import Rate
from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.steered_penalty import SteeredPenalty
from keras_l0.training.trainer import Recipe


@dataclass
class PenaltyState:
    """It holds no model, so it outlives a move to a smaller one.

    Attributes:
        floors: Each kernel's first scale. A shrinking scale would feed on itself.
        updated: The progress at the last update.
        loss: The sum of the losses of `steps` steps since then.
    """

    floors: list[float] | None = None
    controller: steering.Controller = field(default_factory=steering.Controller)
    l0: float = 0.0
    updated: float | None = None
    loss: float = 0.0
    steps: int = 0


class Penalty(Method):
    def __init__(self, verbose: bool) -> None:
        self.state, self._verbose = PenaltyState(), verbose

    def start(self, run: Run) -> Recipe:
        if self._verbose and self.state.updated is None:
            note_few_steps(run)
        run.cutter.attach(run.target)
        self._penalties = [SteeredPenalty(kernel.variable) for kernel in run.cutter.kernels]
        if self.state.floors:
            self._set_strengths(run, self._scales(run))
        return Recipe(penalties=self._penalties)

    def begin_epoch(self, run: Run) -> None:
        self._logged = 0.0, 0

    def step(self, run: Run, now: Moment) -> None:
        state = self.state
        cuts = not run.goal.is_cut and (now.is_last or now.progress >= steering.CUT)
        is_due = (
            state.updated is None or now.progress - state.updated >= 1 / steering.UPDATES - 1e-9
        )
        if not (cuts or is_due):
            return
        with run.editing():
            if cuts:
                run.cut(_scores(run, scales := self._scales(run)))
                self._set_strengths(run, scales)
            elif not run.goal.is_cut and now.progress >= steering.WARM_UP:
                self._steer(run, now.progress)
        state.updated, state.loss, state.steps = now.progress, 0.0, 0

    def after_step(self, run: Run, logs: Logs) -> dict[str, float]:
        state = self.state
        if "loss" not in logs or not any(penalty.used for penalty in self._penalties):
            warnings.warn(
                'This model\'s `train_step` does not add `self.losses` or does not log "loss", '
                "so `AutoPruning` cannot apply its penalty and prunes by magnitude alone.",
                stacklevel=1,
            )
        elif not run.goal.is_cut:
            # Keras logs the epoch's running mean; steering needs the mean since its last update.
            before, batches = self._logged, run.clock.batches
            self._logged = float(logs["loss"]) * batches, batches
            state.loss += self._logged[0] - before[0]
            state.steps += batches - before[1]
        return {"l0": 0.0 if run.goal.is_cut else state.l0}

    def _steer(self, run: Run, progress: float) -> None:
        state, most, room, scales = self.state, run.most(), run.room(), self._scales(run)
        keep = steering.allowed(run.size, most, progress, run.clock.length)
        live = trimming.trim(
            run.cutter,
            _scores(run, scales),
            keep,
            min(most, run.size),
            steering.DEAD,
            steering.LIVE,
        )
        if state.steps and math.isfinite(state.loss):
            wanted = steering.wanted_live(run.size, room, progress)
            loss, share = state.loss / state.steps, progress - (state.updated or 0)
            state.l0 = state.controller.update(live, wanted, loss, state.steps, share)
        self._set_strengths(run, scales)

    def _scales(self, run: Run) -> list[float]:
        scales = list(map(steering.kernel_scale, run.kernels()))
        self.state.floors = self.state.floors or scales
        return [max(pair) or 1.0 for pair in zip(scales, self.state.floors, strict=True)]

    def _set_strengths(self, run: Run, scales: list[float]) -> None:
        for penalty, scale in zip(self._penalties, scales, strict=True):
            l0, l2, beta = steering.strengths(self.state.l0, scale)
            penalty.strengths.set([0 if run.goal.is_cut else l0, l2, beta])


def _scores(run: Run, scales: list[float]) -> Iterator[np.ndarray]:
    return map(scaled_magnitude, run.kernels(), scales)


def note_few_steps(run: Run) -> None:
    if run.clock.length < steering.FEW_STEPS:
        print(
            f"Note: {run.clock.length:.0f} training steps are few for pruning, and may cost "
            "accuracy. More epochs or smaller batches help, up to a few thousand steps."
        )


def rate(model: keras.Model, has_scheduler: bool | None = None) -> Rate:
    """The learning rate that goes with the penalty."""

    def shape(run: Run, progress: float, like_adam: bool) -> float:
        boost = steering.boost(run.size, max(run.most(), 1), progress) if like_adam else 1
        return steering.annealing(progress) * boost

    return Rate(model, shape, steering.UPDATES, has_scheduler)
