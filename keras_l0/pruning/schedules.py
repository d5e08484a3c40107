"""When to prune and how far, as pure functions of the training step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from keras_l0.pruning.patterns import Pattern

UPDATES = 100
"""How many times a gradual schedule moves the masks, at most."""

DEFAULT_END = 0.75
"""The share of the steps that a gradual schedule takes by default; the rest fine-tune."""


@dataclass(frozen=True)
class Goal:
    """A compression or a sparsity to reach."""

    compression: float | None = None
    sparsity: float | None = None

    def __post_init__(self) -> None:
        exactly_one(compression=self.compression, sparsity=self.sparsity)
        if self.sparsity is not None:
            _check_sparsity(self.sparsity)
        else:
            _check_compression(self.compression)

    def __str__(self) -> str:
        if self.sparsity is not None:
            return f"sparsity={self.sparsity:g}"
        return f"compression={self.compression:g}"

    def part_way(self, progress: float) -> "Goal":
        """The goal at a point of a gradual schedule, with `progress` in [0, 1].

        The share of weights left falls geometrically, with cubic easing. TF-MOT's cubic in the
        sparsity itself would leave most of a 100x ratio for its last few updates.
        """
        if progress >= 1:
            return self
        eased = 1 - (1 - max(progress, 0)) ** 3
        if self.sparsity is not None:
            return Goal(sparsity=1 - (1 - self.sparsity) ** eased)
        return Goal(compression=(self.compression or 1) ** eased)


def goal_for(pattern: Pattern, compression: float | None, sparsity: float | None) -> Goal:
    """The goal that a user's arguments name. An N:M pattern needs no ratio."""
    if pattern.sparsity is not None and compression is None and sparsity is None:
        return Goal(sparsity=pattern.sparsity)
    goal = Goal(compression, sparsity)
    if sparsity is not None and sparsity < (pattern.sparsity or 0) - 1e-2:
        raise ValueError(
            f"Pattern '{pattern}' has a sparsity of {pattern.sparsity:.3g} by itself. Received: "
            f"sparsity={sparsity}. Leave `sparsity` out, or ask for more."
        )
    return goal


def goal_or_schedule(
    pattern: Pattern, compression: float | None, sparsity: float | None, schedule: Any
) -> Goal | None:
    """The goal that a user's arguments name, or None if they name a valid schedule."""
    if pattern.sparsity is None or schedule is not None:
        exactly_one(compression=compression, sparsity=sparsity, schedule=schedule)
    if schedule is None:
        return goal_for(pattern, compression, sparsity)
    Follower(schedule)
    return None


def exactly_one(**options: Any) -> None:
    given = [f"`{name}`" for name, value in options.items() if value is not None]
    if len(given) != 1:
        names = ", ".join(f"`{name}`" for name in options)
        raise ValueError(f"Pass exactly one of {names}. Received: {' and '.join(given) or 'none'}.")


def _require_number(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number. Received: {name}={value!r}.")


def _check_sparsity(value: Any) -> None:
    _require_number("sparsity", value)
    if not 0 <= value < 1:
        hint = f" For {value:g}%, pass sparsity={value / 100:g}." if 1 < value < 100 else ""
        if 1 < value < math.inf:
            hint += f" For {value:g} times fewer weights, pass compression={value:g}."
        raise ValueError(f"`sparsity` must be in [0, 1). Received: sparsity={value}.{hint}")


def _check_compression(value: Any) -> None:
    _require_number("compression", value)
    if not 1 <= value < math.inf:
        hint = (
            f" To remove {value:.0%} of the weights (sparsity={value:g}), pass "
            f"compression={1 / (1 - value):.4g}."
            if 0 < value < 1
            else ""
        )
        raise ValueError(
            "`compression` is how many times fewer weights to leave, and must be at least 1. "
            f"Received: compression={value}.{hint}"
        )


def ramp(step: float, begin: float, end: float) -> float | None:
    """The progress of a gradual schedule, in `UPDATES` stairs. None before it begins."""
    if step < begin:
        return None
    return 1.0 if step >= end else math.floor(UPDATES * (step - begin) / (end - begin)) / UPDATES


class Ramp:
    """Says when the next cut is due: toward `goal` from `begin` to `end`, or by a `schedule`."""

    def __init__(
        self, goal: Goal | None, schedule: Callable[[int], Any] | None, begin: float, end: float
    ) -> None:
        self._final_goal, self._begin, self._end = goal, begin, end
        self._follower = None if schedule is None else Follower(schedule)
        self._applied: tuple[Goal, bool] | None = None

    def due(self, position: float, step: int, last: bool = False) -> tuple[Goal, bool] | None:
        """A cut that was not due before, and whether it is the final one.

        `position` is in the units of `begin` and `end`. On the `last` step a ramp arrives.
        """
        if self._follower:
            sparsity, end = self._follower.sparsity(step, last), self._follower.end_step
            wanted = None if sparsity is None else Goal(sparsity=sparsity)
            final = last if end is None else wanted == self.goal()
        else:
            progress = 1.0 if last else ramp(position, self._begin, self._end)
            wanted = (
                self._final_goal.part_way(progress)
                if self._final_goal and progress is not None
                else None
            )
            final = wanted == self._final_goal
        if wanted is None or self._applied in ((wanted, final), (wanted, True)):
            return None
        self._applied = (wanted, final)
        return self._applied

    def goal(self, total: int | None = None) -> Goal | None:
        """Where it should end, after `total` steps if that is known."""
        if self._follower is None:
            return self._final_goal
        end = self._follower.end_step
        end = total - 1 if end is None and total else end
        if end is None:
            return self._applied[0] if self._applied else None
        return Goal(sparsity=self._follower.peek(end))


class Follower:
    """Follows a TF-MOT schedule, `step -> (update_now, sparsity)`, or a `step -> sparsity`."""

    def __init__(self, schedule: Callable[[int], Any]) -> None:
        if isinstance(schedule, type) or not callable(schedule):
            raise TypeError(
                "`schedule` must be a TF-MOT schedule or a function of the step. "
                f"Received: {schedule!r}."
            )
        self._schedule = schedule
        self.begin_step: int = getattr(schedule, "begin_step", 0)
        end_step = getattr(schedule, "end_step", -1)
        self.end_step: int | None = end_step if end_step >= 0 else None
        self._seen = self.begin_step - 1
        self._sparsity: float | None = None

    def sparsity(self, step: int, last: bool = False) -> float | None:
        """The sparsity of the latest update up to `step`, also among steps that were skipped.

        The final value applies at `end_step` and on the `last` step, even off the schedule's
        `frequency`, where TF-MOT would stop short of it.
        """
        if self.end_step is not None and step + last >= self.end_step:
            if self._seen < self.end_step:
                self._seen, self._sparsity = self.end_step, self._ask(self.end_step)[1]
            return self._sparsity
        for earlier in range(step, self._seen, -1):
            update, sparsity = self._ask(earlier)
            if update or (last and self._sparsity is not None):
                self._sparsity = max(sparsity, self._sparsity or 0)
                break
        self._seen = max(step, self._seen)
        return self._sparsity

    def peek(self, step: int) -> float:
        """The sparsity that the schedule names at `step`, whether or not it updates there."""
        return self._ask(step)[1]

    def _ask(self, step: int) -> tuple[bool, float]:
        answer = self._schedule(step)
        update, sparsity = answer if isinstance(answer, tuple | list) else (True, answer)
        # TF-MOT answers in float32, whose error would move the count on a large model.
        sparsity = round(float(sparsity), 7)
        if not 0 <= sparsity < 1:
            raise ValueError(
                f"`schedule` must give a sparsity in [0, 1). At step {step} it gave {sparsity}."
            )
        return bool(update), sparsity
