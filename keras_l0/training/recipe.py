"""The recipe behind `compress` and `AutoPruning`: the little that the host does in it.

It starts the step in `latents.py`, aims twice on the way, and makes the exact final cut.
"""

import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import keras
import numpy as np

from keras_l0._utils.device_values import DeviceValue, scope_of
from keras_l0.budget import weight_cuts
from keras_l0.budget.for_training import Aim
from keras_l0.budget.weight_cuts import WeightCuts
from keras_l0.few_bits import check_bits
from keras_l0.model import copying, internals, weights
from keras_l0.model.weights import Layers
from keras_l0.pruning import held_zeros, selection
from keras_l0.pruning.cutting import Cutter
from keras_l0.pruning.kernel_rounding import KernelRounding, bits_in
from keras_l0.pruning.patterns import Pattern
from keras_l0.pruning.schedules import Goal, goal_for
from keras_l0.training import distillation, dropout, losses, rate, schedule, thresholding
from keras_l0.training.clock import Moment
from keras_l0.training.driver import Driver
from keras_l0.training.latents import Latents
from keras_l0.training.trainer import Additions

_NEWCOMER = 0.25
"""The share of its latent value that a weight starts with if the final cut admits it."""


@dataclass(frozen=True)
class Request:
    """What a run is asked for.

    Attributes:
        aim: For a budget, which then moves the goal.
        original: The model that the one in training was made from, if it is not that one itself.
    """

    goal: Goal
    pattern: Pattern
    layers: Layers
    bits: int | None
    teacher: keras.Model | None = None
    aim: Aim | None = None
    original: keras.Model | None = None


def goal_with_bits(
    pattern: Pattern, compression: float | None, sparsity: float | None, bits: int | None
) -> Goal:
    """The goal that a user's arguments name. Few bits need no ratio."""
    if bits is not None:
        check_bits(bits)
        if (compression, sparsity, pattern.sparsity) == (None, None, None):
            return Goal(sparsity=0)
    return goal_for(pattern, compression, sparsity)


def without_teacher(model: keras.Model, cutter: Cutter) -> Additions:
    """Dropout and small logits, which curb overfitting as a teacher would."""
    layers = dropout.suited(model, (kernel.layer for kernel in cutter.kernels))
    return Additions(
        patches=[(layer, "activation", dropout.dropping_relu) for layer in layers],
        decays_logits=type(model).compute_loss is keras.Model.compute_loss,
    )


class Recipe(Driver):
    """Trains latent weights under the penalty, and runs the network on the largest of them.

    Args:
        origin: The epoch at which the run began, if that is known.
        saved: What `state` gave in a run that this one resumes.
    """

    _goal: Goal

    def __init__(self, asked: Request, origin: int | None = None, saved: Any = None) -> None:
        super().__init__()
        self._asked, self._origin, self._saved = asked, origin, saved

    def _plan(self) -> None:
        model, asked = self.model, self._asked
        if internals.is_keras_2(model):
            raise TypeError("`AutoPruning` needs a Keras 3 model. On tf_keras, use `Pruning`.")
        losses.require_reduced(model)
        parameters = weights.count_parameters(asked.original or model)
        self._cutter = Cutter(
            model, layers=asked.layers, pattern=asked.pattern, reclaim=True, parameters=parameters
        )
        self._cutter.check(asked.goal)
        self._goal = asked.goal

    def _start(self) -> Additions:
        model, asked, cutter, clock = self.model, self._asked, self._cutter, self._clock
        self._is_resumed = clock.epoch > clock.origin
        if not self._is_resumed:  # The zeros of a run that is under way may still come back.
            held_zeros.kept(model)
        cutter.attach(self._goal)
        for kernel in cutter.kernels:
            cutter.masks.hold_steps(kernel.variable, None)
        bits = asked.bits or (None if asked.original else bits_in(cutter.kernels))
        self._rounding = KernelRounding(cutter.kernels, bits) if bits else None
        aim, beside = asked.aim, cutter.kernels[0].variable
        self._aim_to_move = aim if aim and aim.prices else None
        self._prices = (aim and aim.prices) or [1.0] * len(cutter.kernels)
        costs = (
            {x: (aim.first[x], aim.last[x]) for x in aim.planner.limits.resources} if aim else {}
        )
        is_theirs = rate.is_scheduled(model.optimizer, self._others)
        self._rate = None if is_theirs else rate.Rate(model.optimizer, beside)
        narrowing = cutter.parameters / weights.count_parameters(model)
        is_new = not weights.has_learned(asked.original or model)
        self._latents = Latents(
            cutter, self._prices, self._rounding, self._rate, narrowing, costs, is_new
        )
        # Dead units give their biases back to the kernels.
        room = max(cutter.room(self._goal), min(cutter.limit(self._goal).most, cutter.size) // 2, 1)
        self._latents.numbers["room"].set(self._aim_to_move.room if self._aim_to_move else room)
        self._aimed, self._is_timed = 0.0, clock.steps is not None
        if self._saved:
            self._load(self._saved)
        if self.params.get("verbose") and clock.length < schedule.FEW_STEPS:
            print(
                f"Note: {clock.length:.0f} training steps are few for pruning, and may cost "
                "accuracy. More epochs or smaller batches help, up to a few thousand steps."
            )
        curbs = self._teacher_or_dropout()
        patches = [*curbs.patches, *self._latents.patches()]
        return replace(curbs, patches=patches, around=self._latents.around)

    def _teacher_or_dropout(self) -> Additions:
        asked, model = self._asked, self.model
        if asked.teacher is not None:
            return Additions(teacher=asked.teacher)
        original = asked.original or (None if self._is_resumed else model)
        if original is not None and distillation.can_teach_itself(original):
            with suppress(copying.CopyError), scope_of(model.weights[0]):
                return Additions(teacher=copying.Copier().copy(original), doubts_teacher=True)
        return without_teacher(model, self._cutter)

    def _begin_epoch(self) -> None:
        clock, numbers = self._clock, self._latents.numbers
        if clock.steps and not self._is_timed:  # The first epoch has only measured the data.
            clock.origin, self._is_timed = clock.epoch, True
        start = clock.at(0).progress
        new = {"start": start, "pace": clock.at(1).progress - start, "count": 0, "l0_sum": 0}
        for name, value in new.items():
            numbers[name].set(value)
        if self._rate is not None:
            self._rate.is_timed.set(self._is_timed)

    def _step(self, now: Moment) -> None:
        if self._has_arrived:
            return
        if now.is_last or now.progress >= schedule.CUT:
            self._cut()
        elif any(self._aimed < point <= now.progress for point in schedule.AIMS):
            self._aim()
            self._aimed = now.progress

    def _read(self) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        """What the kernels hold, their latent values, and the scores of those."""
        weights.require_finite(self.model)
        held = [weights.read(kernel.variable) for kernel in self._cutter.kernels]
        latents = [x + rest.numpy() for x, rest in zip(held, self._latents.hidden, strict=True)]
        units = thresholding.units(self._latents.numbers["scales"].get())
        parts = zip(latents, keras.ops.convert_to_numpy(units), strict=True)
        scores = [np.abs(x) / unit for x, unit in parts]
        return held, latents, weight_cuts.priced(scores, self._prices)

    def _write(self, arrays: Any) -> None:
        self._cutter.write({}, self._cutter.named(arrays))

    def _aim(self) -> None:
        """Sets the room to what a cut would leave now, when dead units have given up theirs."""
        numbers, cutter = self._latents.numbers, self._cutter
        if self._aim_to_move is None and numbers["room"].numpy() >= numbers["first"].numpy():
            return
        held, latents, scores = self._read()
        self._write(np.where(x != 0, x, latent) for x, latent in zip(held, latents, strict=True))
        self._meet_budget(scores)
        masks, _ = cutter.plan(self._goal, scores, warn=False)
        numbers["room"].set(np.dot(self._prices, [np.count_nonzero(masks[x]) for x in cutter.keys]))
        self._write(held)

    def _meet_budget(self, scores: list[np.ndarray]) -> None:
        """Moves the goal to the most weights that the budget has room for as they are now."""
        if self._aim_to_move is None:
            return
        cutter, rounding, steps = self._cutter, self._rounding, self._steps()
        cuts = WeightCuts(
            self.model, cutter, scores, lambda cut: rounding.after(cut, steps) if rounding else cut
        )
        room = float(self._latents.numbers["room"].numpy())
        guess = selection.count_within(scores, self._prices, room)
        self._goal = weight_cuts.goal_of(cutter, self._aim_to_move.planner.weights(cuts, guess))

    def _steps(self) -> list[np.ndarray] | None:
        """Those of the rounding, once a training step has fitted them."""
        steps = [step.numpy() for step in self._latents.steps]
        return steps if steps and steps[0].all() else None

    def _cut(self) -> None:
        held, latents, scores = self._read()
        pairs = zip(held, latents, strict=True)
        self._write(np.where(x != 0, x, _NEWCOMER * latent) for x, latent in pairs)
        if self._goal.sparsity != 0 or self._aim_to_move:
            self._meet_budget(scores)
            self._cutter.cut(self._goal, scores)
        self._round()
        for hidden, values in zip(self._latents.hidden, held, strict=True):
            hidden.set(np.zeros_like(values))
        for name, value in {"is_cut": 1, "l0": 0}.items():
            self._latents.numbers[name].set(value)
        model = self.model
        for weight in model.trainable_weights:  # An average from before is of another network.
            if (average := internals.moving_average(model.optimizer, weight)) is not None:
                average.assign(weights.read(weight))
        self._has_arrived = True

    def _round(self) -> None:
        if self._rounding is not None:
            exact = [weights.read(kernel.variable) for kernel in self._cutter.kernels]
            steps = self._steps() or self._rounding.fit(exact)
            self._write(self._rounding.rounded(exact, steps))
            for held, step in zip(self._latents.steps, steps, strict=True):
                held.set(np.reshape(step, held.numpy().shape))

    def _close(self) -> None:
        """Training may have stopped early, or ended on the optimizer's averages."""
        if not self._latents.has_acted and self._clock.batches:
            warnings.warn(
                "This model's `train_step` does not add `self.losses` to its loss, so it was "
                "pruned without the penalty. Add them, and run it again.",
                stacklevel=1,
            )
        if self._rounding and self._clock.at(self._clock.batches).progress < schedule.ROUNDING:
            warnings.warn(
                "Training ended before it had begun to round to few bits, so the weights are "
                "rounded without it. Train for longer.",
                stacklevel=2,
            )
        self._round()
        if self._rounding or not self._has_arrived:
            held_zeros.kept(self.model)

    def _stored(self) -> dict[str, DeviceValue]:
        return self._latents.stored() | ({"rates": self._rate.first} if self._rate else {})

    def state(self) -> dict[str, Any]:
        """All that the run remembers beside its weights, masks and optimizer."""
        values = {name: value.numpy() for name, value in self._stored().items()}
        host = {"goal": asdict(self._goal), "aimed": self._aimed, "origin": self._clock.origin}
        return host | {"values": values}

    def _load(self, saved: dict[str, Any]) -> None:
        """A backup in an older format has only some of these."""
        for name, value in self._stored().items():
            if name in saved["values"]:
                value.set(saved["values"][name])
        self._goal, self._aimed = Goal(**saved["goal"]), saved.get("aimed", 0.0)
        self._clock.origin = saved.get("origin", self._clock.origin)
        self._has_arrived = bool(self._latents.numbers["is_cut"].numpy())
