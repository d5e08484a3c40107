"""Trains with each output's weights on a few whole multiples of one step."""

import warnings
from dataclasses import dataclass

import numpy as np

from keras_l0.oneshot.weighing import Cut
from keras_l0.training.grids import Grids
from keras_l0.training.methods import Method
from keras_l0.training.run import Logs, Moment, Run
from keras_l0.training.trainer import Recipe

_FITS = 80
"""How often the steps would be fitted in a whole run."""
_SETTLING = 0.1
"""The share of the run before the freeze in which the steps stay as they are."""


@dataclass
class FewBitsState:
    """Each list has an entry for each kernel.

    Attributes:
        fitted: The progress at which the steps were fitted.
        rests: What rounding took off the weights.
        frozen: Their final values.
    """

    steps: list[np.ndarray] | None = None
    fitted: float = 0.0
    rests: list[np.ndarray] | None = None
    frozen: list[np.ndarray] | None = None


class FewBits(Method):
    """The network runs on rounded weights, and every other method sees the exact ones.

    So the gradient goes straight through the rounding. List it after the methods that prune. In the
    end the kernels stand still, as weights that hop between two multiples would only add noise,
    and the biases and scales settle around them.

    Args:
        begin: The progress from which weights are rounded.
        freeze: That from which they stand still, once the final cut has been made.
    """

    def __init__(self, bits: int, begin: float, freeze: float) -> None:
        self.state, self._bits, self._begin, self._freeze = FewBitsState(), bits, begin, freeze
        self._grids: Grids | None = None

    def start(self, run: Run) -> Recipe:
        if self._grids is not None:  # The model has become smaller.
            self.state = FewBitsState()
        self._grids = Grids(run.cutter.kernels, self._bits)
        return Recipe()

    def after_cut(self, cut: Cut) -> Cut:
        """What a cut would leave once it is rounded."""
        return self._grids.after(cut, self.state.steps) if self._grids else cut

    def prepare(self, run: Run) -> None:
        if (rests := self.state.rests) is not None:
            with run.editing(keeps_ratio=True):
                _write(run, list(map(np.add, run.kernels(), rests)))
            self.state.rests = None

    def step(self, run: Run, now: Moment) -> None:
        state = self.state
        if now.progress < self._begin and not now.is_last:
            return
        is_due = state.fitted + 1 / _FITS <= now.progress < self._freeze - _SETTLING
        if is_due:
            state.steps, state.fitted = None, now.progress
        self._round(run, freezes=now.is_last or (run.goal.is_cut and now.progress >= self._freeze))

    def end_epoch(self, run: Run, logs: Logs) -> None:
        if self.state.steps is not None:
            self.prepare(run)
            self._round(run, freezes=False)

    def finish(self, run: Run) -> None:
        """Training may have stopped early, or a callback may have restored other weights."""
        state = self.state
        if state.steps is None:
            warnings.warn(
                f"Training ended before it had begun to round to {self._bits} bits, so the weights "
                "are rounded without it. Train for longer.",
                stacklevel=2,
            )
        elif state.frozen and all(map(np.array_equal, run.kernels(), state.frozen)):
            return
        state.frozen = None
        self._round(run, freezes=True)

    def _round(self, run: Run, freezes: bool) -> None:
        state = self.state
        with run.editing(keeps_ratio=True):
            if (values := state.frozen) is None and self._grids is not None:
                exact = list(run.kernels())
                state.steps = state.steps or self._grids.fit(exact)
                values = self._grids.rounded(exact, state.steps)
                state.rests = None if freezes else list(map(np.subtract, exact, values))
                state.frozen = values if freezes else None
            _write(run, values or [])


def _write(run: Run, arrays: list[np.ndarray]) -> None:
    run.cutter.write({}, run.cutter.named(arrays))
