"""Judges an output by its job: each column against its own spread, and the decisions."""

import enum
from dataclasses import dataclass

import numpy as np

WORSE = 0.2
"""An error of this share of a column's spread leaves 96% of its variance explained."""
_USELESS = 0.7
"""This leaves half."""
_OTHER_DECISIONS = 0.015, 0.3
"""The share of other decisions from which a file is clearly worse, and useless."""
_MISSED = 0.25, 0.75
"""The same for the examples of one class."""
_CLEAR = 0.15
"""A decision is clear if it is won by this share of the spread. Rounding may tip any other."""
_FEWEST_ROWS = 16
_NARROW = 8
"""Up to this many columns or classes, the loss of any one makes an output useless."""
_SATURATED = 0.05
_WIDE = 20
"""A positive column has a wide range if its largest value is this many times its lower quartile."""
RELATIVE = 0.25
"""One in twenty of its values may be off by this share of their own size."""
_CLOSEST = 40
"""The closest decisions, of which `_likely_changes` looks at this many, or at a quarter of all."""


class OutputKind(enum.Enum):
    VALUES = "numbers of any meaning, which may be logits"
    LOGITS = "the largest column is the class"
    ODDS = "each column is a logit, whose sign is a decision"
    CHANCES = "its columns between 0 and 1 come from a sigmoid or a softmax"
    LABELS = "the model has already decided"


@dataclass(frozen=True)
class Agreement:
    """How well a file does the model's job at one output.

    Attributes:
        error: The root mean square error of the worst column, over that column's standard
            deviation. At 1 the file is no better than the column's mean.
        column: Which one that is.
        same_decisions: The share of predictions with the model's top class, or on its side of 0.5
            for independent probabilities. None for a single number of another kind.
        worst_class: For the class that fares worst, the share of its clear examples that the file
            gives it too.
        verdict: `"good"`, `"worse"` or `"useless"`, or `"unjudged"` without enough real samples.
        relative_error: For a positive output of wide range, the share of their own size that one
            in twenty of its values are off by. None for any other.
    """

    error: float
    column: int
    same_decisions: float | None
    worst_class: float | None
    verdict: str
    relative_error: float | None = None


@dataclass(frozen=True)
class Finding:
    """One way in which an output can fall short.

    Attributes:
        loss: How far it does. From 1 on it is clearly worse than the model.
        text: The figure, to follow the output's name.
    """

    loss: float
    is_useless: bool
    text: str


def judge(
    got: np.ndarray, wanted: np.ndarray, kind: OutputKind, strays: np.ndarray, noise: float = 0
) -> tuple[Agreement, Finding]:
    """The figures, and the worst finding.

    Args:
        got: The file's output for each batch.
        wanted: The model's.
        kind: What the output is.
        strays: The batches with a stray input. They set no spread, and each counts at most as
            one wrong answer.
        noise: The model's own rounding, as a share of a value.
    """
    odd = np.broadcast_to(strays.reshape(-1, *[1] * (wanted.ndim - 1)), wanted.shape)
    axes = [-1] + [2] * (wanted.ndim > 3 and wanted.shape[2] > 1)  # Channels may come first.
    findings: list[Finding] = []
    errors, same, recalls, relative = [], [], [], []
    for axis in axes:
        a, b, stray = (_as_columns(x, axis) for x in (got, wanted, odd))
        table = _Table(a, b, stray[:, 0], kind, noise)
        if kind is not OutputKind.LABELS:
            errors.append(table.errors(findings))
            relative.extend(table.relative_errors(findings))
        if (choices := table.choices(by_top=axis == -1)) is not None:
            same.append(choices.same(findings))
            recalls.extend(choices.recalls(findings))
    worst = max(findings, key=lambda x: (x.is_useless, x.loss))
    worst = Finding(max(x.loss for x in findings), worst.is_useless, worst.text)
    verdict = "useless" if worst.is_useless else "worse" if worst.loss > 1 else "good"
    error, column = max(errors, default=(0.0, 0))
    shares = min(same, default=None), min(recalls, default=None)
    return Agreement(error, column, *shares, verdict, max(relative, default=None)), worst


def rows_in(output: np.ndarray) -> int:
    """How many values each column has."""
    return output.size // output.shape[-1] if output.ndim > 2 else output.size


def can_judge(output: np.ndarray) -> bool:
    return output.size > 0 and rows_in(output) >= _FEWEST_ROWS // 2 and output.dtype.kind in "biuf"


def _as_columns(array: np.ndarray, axis: int) -> np.ndarray:
    if array.ndim <= 2:
        return array.reshape(-1, 1)
    return np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])


def _is_many(count: int, total: int) -> bool:
    return count > 0 and (total <= _NARROW or 4 * count >= total)


def _beyond_chance(wrong: int, total: int) -> float:
    """As a loss. Up to two wrong answers say little, and a third of the limit is worth no mend."""
    worse = _OTHER_DECISIONS[0] * total
    free = max(worse / 3, 2)
    return max(wrong - free, 0) / (max(worse, 3) - free)


def _leads_of(chosen: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For each row, how far the chosen column is above the best of the others."""
    rows, others = np.arange(len(scores)), scores.copy()
    others[rows, chosen] = -np.inf
    with np.errstate(invalid="ignore"):
        return scores[rows, chosen] - others.max(axis=1)


def _likely_changes(leads: np.ndarray, moved: np.ndarray) -> float:
    """The mean number of decisions that would change, if their edge lay anywhere among the closest.

    A count of those that did change varies too much to show a loss of 2% in 200 samples.

    Args:
        leads: By how much the model wins each decision.
        moved: The file's lead for the same choice. It is negative if the file chooses otherwise.
    """
    leads, moved = leads.ravel(), np.nan_to_num(moved.ravel())
    closest = min(_CLOSEST, len(leads) // 4)
    if 2 * closest < _FEWEST_ROWS or not (reach := np.partition(leads, closest)[closest]) > 0:
        return 0
    return float(np.abs(leads.clip(max=reach) - moved.clip(-reach, reach)).sum() / (2 * reach))


@dataclass(frozen=True)
class _Choices:
    """For each decision, the model's class and the file's, and whether the model's was clear.

    Attributes:
        likely_changes: How many decisions the file would change among as many other examples.
    """

    wanted: np.ndarray
    got: np.ndarray
    clear: np.ndarray
    only_clear_count: bool
    names: tuple[str, ...] = ()
    likely_changes: float = 0

    def same(self, findings: list[Finding]) -> float:
        other, total = self.wanted != self.got, self.wanted.size
        share = 1 - float(other.mean())
        count = int((other & self.clear).sum() if self.only_clear_count else other.sum())
        worse, useless = (limit * total for limit in _OTHER_DECISIONS)
        text = f"makes the model's decision in only {share:.1%} of cases"
        findings.append(Finding(_beyond_chance(count, total), count > max(useless, 5), text))
        loss = max(self.likely_changes - worse / 3, 0) / (max(worse, 1.2) - worse / 3)
        text = (
            f"makes the model's decision in {share:.1%} of these cases, but moves the close ones "
            f"so far that it is likely to change {self.likely_changes / total:.1%} of all decisions"
        )
        findings.append(Finding(loss, False, text))
        return share

    def recalls(self, findings: list[Finding]) -> list[float]:
        classes, places = np.unique(self.wanted[self.clear], return_inverse=True)
        counts = np.bincount(places)
        missed = np.bincount(places, (self.wanted != self.got)[self.clear]).astype(int)
        if not len(classes):
            return []
        losses = (missed - 1).clip(0) / (_MISSED[0] * counts + 0.4 * np.sqrt(counts))
        lost = int(((counts >= 4) & (missed > _MISSED[1] * counts)).sum())
        at = int(losses.argmax())
        name = self.names[classes[at]] if self.names else f"class {classes[at]}"
        text = f"misses {missed[at]:,} of the model's {counts[at]:,} clear cases of {name}"
        findings.append(Finding(float(losses[at]), _is_many(lost, len(classes)), text))
        return list(map(float, 1 - missed / counts))


class _Table:
    """One output as rows and columns. Entries that are not finite in the model are left out."""

    def __init__(
        self, got: np.ndarray, wanted: np.ndarray, stray: np.ndarray, kind: OutputKind, noise: float
    ) -> None:
        got, wanted = (x.astype(np.result_type(x, np.float32), copy=False) for x in (got, wanted))
        if not (valid := np.isfinite(wanted)).all():
            fill = np.where(valid, wanted, 0).sum(axis=0) / valid.sum(axis=0).clip(1)
            got, wanted = (np.where(valid, x, fill) for x in (got, wanted))
        self._got, self._wanted, self._stray, self._kind = got, wanted, stray, kind
        usual = wanted[~stray] if stray.any() else wanted
        self._low, self._high = usual.min(axis=0), usual.max(axis=0)
        self._mean, self._spread = usual.mean(axis=0, dtype=float), usual.std(axis=0, dtype=float)
        self._chances = (self._low >= 0) & (self._high <= 1) & (kind is OutputKind.CHANCES)
        self._are_exclusive = (
            self._chances.all() and len(self._low) > 1 and np.allclose(usual.sum(1), 1, atol=0.02)
        )
        self._size = np.maximum(self._high, -self._low)
        self._is_constant = self._spread <= 1e-6 * self._size
        self._spread = np.maximum(self._spread, 2 * noise * self._size)
        self._typical = float(np.sqrt(np.mean(self._spread**2)))
        self._active = (usual > self._low + 1e-3 * self._spread).sum(axis=0)
        self._rows = len(usual)

    def _yardsticks(self) -> tuple[np.ndarray, np.ndarray]:
        """What each column's error is compared with, and whether its loss can refuse the file."""
        spread, width = self._spread, len(self._spread)
        # A class that the samples lack, or a unit that they hardly wake, has no spread of its own.
        lacking = self._chances & ((self._high < _SATURATED) | (self._low > 1 - _SATURATED))
        few = 4 if width <= _NARROW else max(4, self._rows // 10)
        asleep = (self._active < few) & ~self._chances
        shared = asleep | self._are_exclusive | (self._rows < _FEWEST_ROWS)
        spread = np.where(shared, np.maximum(spread, self._typical), spread)
        least = np.clip(spread.max(), 0.01 if self._are_exclusive else 1e-3, _SATURATED)
        if self._are_exclusive:
            least = min(least, 1 / width) if self._high.max() < 0.5 else _SATURATED
        spread = np.where(lacking, np.maximum(spread, least), spread)
        fallback = np.maximum(self._size, self._typical or 1e-2)
        return np.where(self._is_constant, fallback, spread), ~(lacking | self._is_constant)

    def errors(self, findings: list[Finding]) -> tuple[float, int]:
        yardsticks, may_refuse = self._yardsticks()
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = np.abs(self._got - self._wanted) / yardsticks.astype(self._got.dtype)
        gaps = np.nan_to_num(gaps, copy=False, nan=1e6).clip(max=1e6, out=gaps)
        if self._stray.any():
            reach = np.abs(self._wanted[self._stray] - self._mean) / yardsticks
            gaps[self._stray] = np.minimum(gaps[self._stray] / np.maximum(reach, 1), 1)
            if self._kind is OutputKind.VALUES:  # So many are no faults, but the tail of the data.
                wrong = int((gaps[self._stray].max(axis=1) > RELATIVE).sum())
                text = f"is far off in {wrong / len(gaps):.1%} of cases, those with large inputs"
                findings.append(Finding(_beyond_chance(wrong, len(gaps)), False, text))
        errors = np.sqrt(np.square(gaps, out=gaps).mean(axis=0, dtype=float))
        at, ruined = int(errors.argmax()), int((may_refuse & (errors >= _USELESS)).sum())
        column = f" in column {at}" if len(errors) > 1 else ""
        text = f"is off by {errors[at]:.0%} of its spread{column}"
        # The job of a softmax is its decision, which has findings of its own.
        is_useless = _is_many(ruined, len(errors)) and not self._are_exclusive
        findings.append(Finding(float(errors[at]) / WORSE, is_useless, text))
        return float(errors[at]), at

    def relative_errors(self, findings: list[Finding]) -> list[float]:
        """An error that is small beside the largest values can still wipe out all the others."""
        if self._kind in (OutputKind.LOGITS, OutputKind.ODDS) or self._rows < _FEWEST_ROWS:
            return []
        got, wanted = self._got[~self._stray], self._wanted[~self._stray]
        positive = wanted > 0
        columns = np.flatnonzero(~self._chances & (positive.mean(axis=0) >= 0.9))
        if not len(columns):
            return []
        columns = columns[self._high[columns] >= _WIDE * np.quantile(wanted[:, columns], 0.25, 0)]
        if not _is_many(len(columns), wanted.shape[1]):  # Among many, a few are wide by chance.
            return []
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = [np.abs(got[positive[:, x], x] / wanted[positive[:, x], x] - 1) for x in columns]
        errors = [float(np.quantile(np.nan_to_num(x, nan=1e6).clip(max=1e6), 0.95)) for x in gaps]
        at = int(np.argsort(errors)[-1 if len(errors) <= _NARROW else 3 * len(errors) // 4])
        column = f" in column {columns[at]}" if wanted.shape[1] > 1 else ""
        text = (
            f"spans a wide range{column}, and one in twenty of its values are off by "
            f"{errors[at]:.0%} of their own size or more"
        )
        findings.append(Finding(errors[at] / RELATIVE, False, text))
        return [errors[at]]

    def choices(self, by_top: bool) -> _Choices | None:
        got, wanted = self._got, self._wanted
        if self._kind is OutputKind.LABELS:
            wanted, got = (x.astype(np.int64) for x in (wanted, got))
            return _Choices(wanted, got, np.ones(wanted.shape, bool), False) if by_top else None
        are_odds = self._kind is OutputKind.ODDS
        if are_odds or (self._chances.any() and not self._are_exclusive):
            columns, edge = np.flatnonzero(self._chances | are_odds), 0 if are_odds else 0.5
            got, wanted = got[:, columns], wanted[:, columns]
            clear = np.abs(wanted - edge) > _CLEAR * self._spread[columns]
            likely = _likely_changes(np.abs(wanted - edge), (got - edge) * np.sign(wanted - edge))
            names = (f"column {x} {side} {edge}" for x in columns for side in ("below", "above"))
            wanted, got = (
                2 * np.arange(len(columns), dtype=np.int32) + (x > edge) for x in (wanted, got)
            )
            return _Choices(wanted, got, clear, False, tuple(names), likely)
        if not by_top or wanted.shape[1] == 1:
            return None
        second, first = np.partition(wanted, -2, axis=1)[:, -2:].T
        clear = first - second > np.maximum(_CLEAR * self._typical, 1e-5 * np.abs(first))
        clear &= ~self._is_constant.all() | (first - second > 0.02 * np.abs(first))
        are_classes = self._are_exclusive or self._kind is OutputKind.LOGITS
        ties_tip = not are_classes or bool(self._is_constant.all())
        top = wanted.argmax(axis=1)
        likely = 0 if ties_tip else _likely_changes(first - second, _leads_of(top, got))
        return _Choices(top, got.argmax(axis=1), clear, ties_tip, (), likely)
