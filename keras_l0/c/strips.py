"""The ways to cut a convolution into strips, with the RAM and the time that each takes."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_l0.c.layouts import Stream
from keras_l0.c.steps import Array, Function, Record

_MOST_PIXELS = 1024  # A longer strip saves next to nothing.
_BLOCK_WORDS = 9


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


@dataclass(frozen=True)
class Axis:
    """How a window moves along the rows or the columns."""

    inputs: int
    outputs: int
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    padding: int = 0

    @property
    def span(self) -> int:
        return (self.taps - 1) * self.dilation + 1

    @property
    def is_plain(self) -> bool:
        """Whether each output reads just the input at its own place."""
        moves_by_one = self.stride == 1 or self.inputs == 1
        return moves_by_one and (self.outputs, self.taps, self.padding) == (self.inputs, 1, 0)


@dataclass(frozen=True)
class _Phases:
    """An axis as it is staged: see `l0_axis`."""

    count: int
    step: int
    halo: int
    per_tap: bool

    @staticmethod
    def choices(axis: Axis) -> list["_Phases"]:
        shared = _Phases(min(axis.stride, axis.span), 1, (axis.span - 1) // axis.stride, False)
        return [shared, _Phases(axis.taps, axis.dilation, 0, True)][: 1 + (axis.taps > 1)]

    def fields(self, axis: Axis) -> tuple[int, ...]:
        moves = (axis.taps, axis.stride, axis.dilation, axis.padding)
        return (*moves, self.count, self.step, self.halo, int(self.per_tap))


@dataclass(frozen=True)
class Convolution:
    y: Axis
    x: Axis
    in_channels: int
    out_channels: int
    groups: int
    in_zero: int
    out_zero: int
    rectified: bool
    stream: Stream

    @property
    def row_length(self) -> int:
        return self.y.taps * self.x.taps * self.in_channels // self.groups


@functools.lru_cache(4096)
def _blocks(height: int, width: int, pitch: int) -> int:
    """How many blocks `l0_conv_blocks` makes."""
    count, at = 0, 0
    while at < height * pitch:
        count, at = count + 1, at + 4
        if at % pitch >= width:
            at += -at % pitch
    return count


@dataclass(frozen=True)
class Strips:
    """A convolution in strips of `rows` output rows, with `staged` groups at a time."""

    conv: Convolution
    rows: int
    side_by_side: bool
    y: _Phases
    x: _Phases
    staged: int

    @property
    def _pitch(self) -> int:
        return _ceil(self.conv.x.outputs, 1 + self.side_by_side) + self.x.halo

    def _height(self, rows: int) -> int:
        return rows if self.side_by_side else _ceil(rows, 2)

    def _plane(self, rows: int) -> int:
        return (self._height(rows) + self.y.halo) * self._pitch

    def _blocks(self, rows: int) -> int:
        return _blocks(self._height(rows), self._pitch - self.x.halo, self._pitch)

    @property
    def _channels(self) -> int:
        return self.staged * self.conv.in_channels // self.conv.groups

    @functools.cached_property
    def _places(self) -> tuple[int, int]:
        """The words at which the offsets start, and the blocks end."""
        # The last block may read three words past the planes.
        planes = self._plane(self.rows) * self.y.count * self.x.count * self._channels + 3
        lists = self.conv.row_length + 2 * self.conv.stream.longest
        return planes, planes + lists + _BLOCK_WORDS * self._blocks(self.rows) + 1

    @property
    def scratch(self) -> int:
        totals = 8 * self._blocks(self.rows) * bool(self.conv.stream.unusual)
        return 4 * (self._places[-1] + _ceil(self._channels, 4) + totals)

    @functools.cached_property
    def lead(self) -> int:
        """How far before its input the output must start, never to overwrite what is still due."""
        conv, y = self.conv, self.conv.y
        tops = np.arange(0, y.outputs, self.rows)
        ends = np.minimum(tops + self.rows, y.outputs)
        if self.staged == conv.groups:  # A strip's own input is all staged before it is written.
            tops, ends = tops[1:], ends[:-1]
        due = np.clip(tops * y.stride - y.padding, 0, y.inputs) * conv.x.inputs * conv.in_channels
        return int((ends * conv.x.outputs * conv.out_channels - due).max(initial=0))

    @functools.cached_property
    def instructions(self) -> float:
        whole, rest = divmod(self.conv.y.outputs, self.rows)
        tables = 110 * (self._blocks(self.rows) + self._blocks(rest)) + 5 * self.conv.row_length
        return tables + whole * self._strip(self.rows) + (self._strip(rest) if rest else 0)

    def _strip(self, rows: int) -> float:
        conv, stream = self.conv, self.conv.stream
        phases, stages = self.y.count * self.x.count, _ceil(conv.groups, self.staged)
        words, lines = phases * self._plane(rows), phases * (self._height(rows) + self.y.halo)
        staging = stages * (70 + 28 * lines + 26 * words) + 5.8 * words * conv.in_channels
        decoding = stream.decoding + 30 * conv.groups
        ending = 54 if conv.rectified else 63
        block = 8.25 * stream.entries + ending * stream.parts + 170 * stream.unusual
        constants = 4 * max(conv.out_channels - stream.parts, 0) * rows * conv.x.outputs
        return staging + decoding + self._blocks(rows) * block + constants

    @property
    def _is_large(self) -> bool:
        """Whether its settings need the wide types of `l0_conv`."""
        y, x = self.conv.y, self.conv.x
        sizes = y.inputs, x.inputs, y.outputs, x.outputs, self._places[-1]
        return max(sizes) >= 2**16 or max(*self.y.fields(y), *self.x.fields(x)) >= 2**8

    @property
    def macros(self) -> tuple[str, ...]:
        unusual = ("L0_UNUSUAL_ROWS",) * bool(self.conv.stream.unusual)
        return unusual + ("L0_LARGE_LAYERS",) * self._is_large

    def record(self) -> Record:
        conv, layout = self.conv, self.conv.stream.layout.name
        offsets_at, blocks_end = self._places
        fields: dict[str, int | tuple[int, ...] | Array | Function] = {
            "tables": Array("tables", conv.stream.tables),
            "weights": Array("weights", conv.stream.data),
            "decode": Function(f"l0_decode_{layout}", f"weights_{layout}"),
            "y": self.y.fields(conv.y),
            "x": self.x.fields(conv.x),
            "in_zero": conv.in_zero,
            "out_zero": conv.out_zero,
            "side_by_side": int(self.side_by_side),
            "ending": int(not conv.rectified),
            "in_channels": conv.in_channels,
            "out_channels": conv.out_channels,
            "group_inputs": conv.in_channels // conv.groups,
            "group_outputs": conv.out_channels // conv.groups,
            "staged_channels": self._channels,
            "in_height": conv.y.inputs,
            "in_width": conv.x.inputs,
            "out_height": conv.y.outputs,
            "out_width": conv.x.outputs,
            "strip_rows": self.rows,
            "pitch": self._pitch,
            "plane": self._plane(self.rows),
            "offsets_at": offsets_at,
            "blocks_end": blocks_end,
        }
        return Record("l0_conv", fields, 96 if self._is_large else 60)


def _row_counts(conv: Convolution) -> list[int]:
    height = conv.y.outputs
    most = min(height, max(2, _MOST_PIXELS // conv.x.outputs))
    rounded = {
        _ceil(_ceil(height, strips), multiple) * multiple
        for strips in range(1, 9)
        for multiple in (1, 2, 8)
    }
    regular = {size << power for size in (1, 3) for power in range(11)}
    return sorted(rows for rows in rounded | regular | {most} if rows <= most)


def _all(conv: Convolution) -> Iterator[Strips]:
    staged = sorted({min(2**power, conv.groups) for power in range(17)})
    sides = (False, True)[: 1 + (conv.x.outputs > 1)]
    for choice in itertools.product(
        _row_counts(conv), sides, _Phases.choices(conv.y), _Phases.choices(conv.x), staged
    ):
        yield Strips(conv, *choice)


def choices(conv: Convolution) -> list[Strips]:
    """Those that no other beats in both time and RAM, with an overlap or without. Fastest first."""
    kept, least, least_in_all = [], math.inf, math.inf
    for strips in sorted(_all(conv), key=lambda strips: strips.instructions):
        if strips.scratch < least or strips.scratch + strips.lead < least_in_all:
            kept.append(strips)
            least = min(least, strips.scratch)
            least_in_all = min(least_in_all, strips.scratch + strips.lead)
    return kept
