"""Runs consecutive steps together, a few rows at a time.

In each turn of a sweep, each of its steps computes its next rows. A buffer that only they see then
needs no more than a window: the rows that are new, after those that later turns still read.
Nothing is computed twice.

Steps may disagree on what a row is, so all that passes between them is counted in values. Rows are
numbered as if they went on beyond both ends of a buffer, which makes every turn like the next.
"""

import functools
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from fractions import Fraction

from keras_l0.c.steps import Buffer, Call, Function, Pace, Place, Rows, Step
from keras_l0.c.work import Work, times

_MEMCPY = Function("memcpy")
_LOOP_BYTES, _STEP_BYTES, _COPY_BYTES = 16, 52, 18
"""The code of a sweep's loop, what it adds to each step's, and that of each copy."""


@dataclass(frozen=True)
class Window:
    """The part of a buffer that is held. In turn t it starts at value `start + t * advance`.

    Attributes:
        held: Where it is. Its last `advance` values are new in each turn.
        saved: Where the others wait for the next turn, while other steps use the window's bytes.
            None if there are none, or so many that they had better stay in the window.
    """

    start: int
    advance: int
    held: Buffer
    saved: Buffer | None

    @property
    def kept(self) -> int:
        return self.held.size - self.advance

    @property
    def is_permanent(self) -> bool:
        return self.kept > 0 and self.saved is None

    def restoring(self) -> list[Call]:
        """What comes before the step that writes it."""
        return [_copy(Place(self.held), Place(self.saved), self.kept)] if self.saved else []

    def saving(self) -> list[Call]:
        """What comes after the last step that reads it."""
        if self.saved:
            return [_copy(Place(self.saved), Place(self.held, self.advance), self.kept)]
        # It slides in pieces that do not overlap.
        (pieces, rest), size, held = divmod(self.kept, self.advance), self.advance, self.held
        whole = _copy(Place(held, 0, (size,)), Place(held, size, (size,)), size, pieces)
        last = _copy(Place(held, pieces * size), Place(held, pieces * size + size), rest)
        return [whole] * bool(pieces) + [last] * bool(rest)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Steps that advance together.

    Attributes:
        span: Their places among the network's steps.
        paces: One for each of them.
        windows: For each buffer that no other step sees.
    """

    span: range
    steps: Sequence[Step]
    turns: int
    paces: list[Pace]
    windows: dict[Buffer, Window]

    @functools.cached_property
    def works(self) -> list[Work]:
        """What it adds to the work of each step."""
        found: list[Work] = []
        for step in self.steps:
            copies = [(math.prod(x.loops), x.arguments[-1]) for x in self._copies(step)]
            size = sum(count * size for count, size in copies if isinstance(size, int))
            each = {"sweep_turn": 1, "call": sum(count for count, _ in copies), "memcpy_byte": size}
            if totals := _rows(step).totals:
                each |= {"running_total": totals.size}
            found.append(times(self.turns, each))
        return found

    @functools.cached_property
    def code_bytes(self) -> int:
        copies = sum(len(self._copies(step)) for step in self.steps)
        return _LOOP_BYTES + _STEP_BYTES * len(self.steps) + _COPY_BYTES * copies

    def last_reader(self, buffer: Buffer) -> Step:
        return next(step for step in reversed(self.steps) if buffer in step.reads + step.writes)

    def before(self, step: Step) -> list[Call]:
        """The copies that each turn makes before the step."""
        return [x for y in step.writes if y in self.windows for x in self.windows[y].restoring()]

    def after(self, step: Step) -> list[Call]:
        seen = (x for x in dict.fromkeys(step.reads + step.writes) if x in self.windows)
        return [x for y in seen if self.last_reader(y) is step for x in self.windows[y].saving()]

    def _copies(self, step: Step) -> list[Call]:
        return self.before(step) + self.after(step)


def sweep(
    steps: Sequence[Step], span: range, heights: Sequence[int], seen_later: Container[Buffer]
) -> Sweep:
    """These steps of a network together. `heights` must be a multiple of their `fewest_rows`.

    `seen_later` has the buffers that later steps or the caller read.
    """
    members = steps[span.start : span.stop]
    tops, extents = _tops(members, heights)
    counts = [_rows(step).axis.outputs for step in members]
    # The first turn is the first in which any step has a row.
    first = min((-top) // height for top, height in zip(tops, heights, strict=True))
    paces = [Pace(top + first * height, height) for top, height in zip(tops, heights, strict=True)]
    turns = max(-((x.top - count) // x.height) for x, count in zip(paces, counts, strict=True))
    windows = {}
    for step, pace in zip(members, paces, strict=True):
        for buffer in (x for x in step.writes if x not in seen_later and not _rows(step).totals):
            row = written_row(step, buffer)
            advance, new = pace.height * row, pace.top * row
            start = min(extents.get(buffer, math.inf) + first * advance, new)
            windows[buffer] = _window(buffer, int(start), advance, int(new - start))
    return Sweep(span, members, turns, paces, windows)


def fewest_rows(steps: Sequence[Step]) -> list[int] | None:
    """The fewest rows for each step at which all write and read their buffers equally fast.

    None if there are no such numbers, or if a step needs all of what another writes.
    """
    if any(step.rows is None for step in steps):
        return None
    writers = {buffer: step for step in steps for buffer in step.writes}
    ratios: dict[Step, list[tuple[Step, Fraction]]] = {step: [] for step in steps}
    for step in steps:
        for buffer in (x for x in step.reads if x in writers):
            if buffer not in _rows(step).reads or _rows(writers[buffer]).totals:
                return None
            writer, values = writers[buffer], _rows(step).axis.stride * read_row(step, buffer)
            ratio = Fraction(values, written_row(writer, buffer))
            ratios[step].append((writer, ratio))
            ratios[writer].append((step, 1 / ratio))
    rates, pending = {steps[0]: Fraction(1)}, [steps[0]]
    while pending:
        for other, ratio in ratios[step := pending.pop()]:
            if other not in rates:
                pending.append(other)
            if rates.setdefault(other, rates[step] * ratio) != rates[step] * ratio:
                return None
    if len(rates) < len(steps):
        return None
    scale = math.lcm(*(rate.denominator for rate in rates.values()))
    return [int(rates[step] * scale) for step in steps]


def read_row(step: Step, buffer: Buffer) -> int:
    """The values in what the step takes for a row of this input."""
    return buffer.size // _rows(step).axis.inputs


def written_row(step: Step, buffer: Buffer) -> int:
    return buffer.size // _rows(step).axis.outputs


def _rows(step: Step) -> Rows:
    assert step.rows is not None
    return step.rows


def _tops(steps: Sequence[Step], heights: Sequence[int]) -> tuple[list[int], dict[Buffer, int]]:
    """Each step's first row in some turn, and the first value that is then read of each buffer.

    A step runs as late as it can: it gets just as far as the steps after it need.
    """
    tops, starts, ends = [], dict[Buffer, int](), dict[Buffer, int]()
    for step, height in zip(reversed(steps), reversed(heights), strict=True):
        needed = (-(-ends[x] // written_row(step, x)) for x in step.writes if x in ends)
        top, axis = max(needed, default=height) - height, _rows(step).axis
        tops.append(top)
        for buffer in _rows(step).reads:
            row, first = read_row(step, buffer), top * axis.stride - axis.padding
            end = first + (height - 1) * axis.stride + axis.span
            starts[buffer] = min(starts.get(buffer, first * row), first * row)
            ends[buffer] = max(ends.get(buffer, end * row), end * row)
    return tops[::-1], starts


def _window(buffer: Buffer, start: int, advance: int, kept: int) -> Window:
    saved = Buffer(kept, buffer.dtype) if 0 < kept <= 2 * advance else None
    return Window(start, advance, Buffer(kept + advance, buffer.dtype), saved)


def _copy(to: Place, origin: Place, size: int, *loops: int) -> Call:
    return Call(_MEMCPY, (to, origin, size * to.buffer.dtype.itemsize), loops)
