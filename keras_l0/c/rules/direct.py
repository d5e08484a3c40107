"""Forms of a convolution that multiply by its zeros too, with less work for each weight.

Their kernels decode nothing and stage next to nothing, so a few rows at a time cost them little.
"""

import functools
from dataclasses import replace

import numpy as np

from keras_l0.c.rules import windows
from keras_l0.c.rules.windows import Convolution
from keras_l0.c.steps import (
    Argument,
    Array,
    Buffer,
    Call,
    Function,
    Pace,
    Record,
    Scratch,
    Way,
    WeightForm,
)
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.work import Work, times, total

_TILE = 4
_MOST_TAPS = 25
_LEAST_DENSITY = 0.25
"""With fewer weights, skipping the zeros is always both smaller and faster."""


def forms(conv: Convolution, matrix: Matrix, source: Buffer, result: Buffer) -> list[WeightForm]:
    """Those that can compute this layer."""
    y, x = conv.y, conv.x
    sizes = y.inputs, x.inputs, x.outputs
    fits = max(sizes) < 2**16 and max(*windows.moves(y), *windows.moves(x)) < 2**8
    matrix = matrix.with_quick_constants()
    if (
        not fits
        or not matrix.is_quick.all()
        or matrix.counts.mean() < _LEAST_DENSITY * conv.row_length
    ):
        return []
    if 1 < conv.groups <= conv.in_channels < 4:  # As for a sensor's three axes.
        conv, matrix = _ungrouped(conv, matrix)
    # In plain C two products must fit in 16 bits.
    if conv.groups == 1 and conv.out_channels > 1 and matrix.weights.min() > -128:
        return [_Tiles(conv, matrix, source, result).form()]
    if 4 <= conv.groups == conv.in_channels == conv.out_channels and y.taps * x.taps <= _MOST_TAPS:
        return [_Depthwise(conv, matrix, source, result).form()]
    return []


def _ungrouped(conv: Convolution, matrix: Matrix) -> tuple[Convolution, Matrix]:
    """The same layer as one group, with zeros between the groups."""
    groups = matrix.weights.reshape(conv.groups, -1, 1, conv.row_length)
    weights = groups * np.eye(conv.groups, dtype=np.int8)[:, None, :, None]
    return replace(conv, groups=1), replace(matrix, weights=weights.reshape(conv.out_channels, -1))


class _Direct:
    """A kernel that takes an `l0_direct`."""

    kind: str
    function: Function
    scratch_type: type

    def __init__(self, conv: Convolution, matrix: Matrix, source: Buffer, result: Buffer) -> None:
        self.conv, self._source, self._result = conv, source, result
        self._words = self.words(matrix)

    def form(self) -> WeightForm:
        whole = self._way(Pace(0, self.conv.y.outputs))
        return WeightForm(
            self.kind,
            whole.kernels,
            whole.constant_bytes,
            whole.work,
            lambda prices: [whole],
            lambda prices, pace: [self._way(pace)],
        )

    def words(self, matrix: Matrix) -> np.ndarray:
        raise NotImplementedError

    def memory(self) -> tuple[int, int]:
        """Its scratch space and its lead."""
        raise NotImplementedError

    def work(self, pace: Pace) -> Work:
        """For one image."""
        raise NotImplementedError

    def _way(self, pace: Pace) -> Way:
        conv, y, x = self.conv, self.conv.y, self.conv.x
        names = [f"{a}_{b}" for a in "yx" for b in ("taps", "stride", "dilation", "padding")]
        fields: dict[str, int | Array] = {
            "weights": Array("weights", self._words),
            **{"in_height": y.inputs, "in_width": x.inputs, "in_channels": conv.in_channels},
            **{"out_width": x.outputs, "out_channels": conv.out_channels},
            **dict(zip(names, windows.moves(y) + windows.moves(x), strict=True)),
            **{"in_zero": conv.in_zero, "out_zero": conv.out_zero},
        }
        record, scratch = Record("l0_direct", fields, 24), Scratch(np.dtype(self.scratch_type))
        places = conv.places(self._source, self._result)
        arguments: tuple[Argument, ...] = record, *places, scratch, *conv.range
        size, lead = self.memory()
        call, work = (
            Call(self.function, arguments, (conv.batch,)),
            times(conv.batch, self.work(pace)),
        )
        return Way((call,), work, size, lead if conv.batch == 1 else None, self.kind)


class _Tiles(_Direct):
    """`l0_conv_tiles_s8`, which reads a window in runs of inputs that lie side by side."""

    kind = "convolution, tiles"
    function = Function("l0_conv_tiles_s8", "tiles")
    scratch_type = np.int32

    @property
    def _run(self) -> int:
        return self.conv.in_channels * (self.conv.x.taps if self.conv.x.dilation == 1 else 1)

    @property
    def _runs(self) -> int:
        return self.conv.row_length // self._run

    @property
    def _pairs(self) -> int:
        return self._runs * -(-self._run // 2)

    def words(self, matrix: Matrix) -> np.ndarray:
        count, run = self.conv.out_channels, self._run
        runs = matrix.weights.reshape(count, self.conv.in_channels, -1).swapaxes(1, 2)
        runs = np.pad(runs.reshape(count, -1, run), ((0, 0), (0, 0), (0, run % 2)))
        order = np.arange(runs.shape[2])
        order[: run // 4 * 4] = order[: run // 4 * 4].reshape(-1, 4)[:, [0, 2, 1, 3]].ravel()
        channels = _in_groups(count, 2)
        weights = runs[:, :, order].reshape(count, -1)[channels].swapaxes(1, 2)
        advances = np.diff(channels[:, 0], append=channels[-1, 0])
        tail = np.column_stack([matrix.shifts[channels], advances, np.zeros_like(advances)])
        return _joined(matrix, channels, weights, tail)

    def memory(self) -> tuple[int, int]:
        conv = self.conv
        copies = _TILE * self._run * bool(self._padded_runs())
        lead = windows.lead(conv.y, conv.x, conv.in_channels, conv.out_channels, staged=_TILE)
        return 16 * self._pairs + copies, lead

    def work(self, pace: Pace) -> Work:
        conv, padded = self.conv, self._padded_runs()
        ranges = pace.ranges(conv.y.outputs)
        tiles = sum(count * -(-rows * conv.x.outputs // _TILE) for rows, count in ranges)
        pairs = -(-conv.out_channels // 2)
        each = {
            "tile": 1,
            "tile_run": self._runs,
            "tile_border": self._border_share,
            "tile_border_run": self._runs * self._border_share,
            "tile_four_inputs": self._runs * (self._run // 4),
            "tile_two_inputs": self._runs * -(-(self._run % 4) // 2),
            "tile_weights": pairs * self._pairs,
            "tile_outputs": pairs,
        }
        calls = sum(count for _, count in ranges)
        once = {
            "tile_call": calls,
            "tile_padded_run": padded,
            "tile_padded_byte": padded * self._run,
        }
        return total(times(tiles, each), once)

    @functools.cached_property
    def _border_share(self) -> float:
        """Of the tiles, about how many reach the padding or go on in the next row."""
        inside = map(windows.taps_inside, (self.conv.y, self.conv.x))
        y, x = (np.all(taps, axis=1).ravel() for taps in inside)
        rows = np.arange(1, len(y) + 1) if len(x) > 1 else np.ones(len(y), int)
        pixels = np.outer(y * rows, x).ravel()
        tiles = np.pad(pixels, (0, -len(pixels) % _TILE)).reshape(-1, _TILE)
        return 1 - float(((tiles == tiles[:, :1]) & (tiles > 0)).all(axis=1).mean())

    def _padded_runs(self) -> int:
        """How many runs of an image are not wholly inside its input."""
        y, x = self.conv.y, self.conv.x
        across = windows.taps_inside(x)
        inside = (
            windows.taps_inside(y).sum() * (across.all(axis=1) if x.dilation == 1 else across).sum()
        )
        return int(y.outputs * x.outputs * self._runs - inside)


class _Depthwise(_Direct):
    kind = "depthwise, pixels"
    function = Function("l0_depthwise_s8", "depthwise")
    scratch_type = np.int8

    @property
    def _taps(self) -> int:
        return max(5, self.conv.row_length + (1 - self.conv.row_length) % 4)

    def words(self, matrix: Matrix) -> np.ndarray:
        channels = _in_groups(self.conv.groups, 4)
        weights = np.pad(matrix.weights, ((0, 0), (0, self._taps - self.conv.row_length)))[channels]
        # By group, two taps, two channels, tap and channel.
        twos = weights[:, :, 1:].reshape(len(channels), 2, 2, -1, 2).transpose(0, 3, 1, 4, 2)
        weights = np.hstack([weights[:, :, 0], twos.reshape(len(channels), -1)])
        return _joined(matrix, channels, weights, matrix.shifts[channels])

    def memory(self) -> tuple[int, int]:
        channels = self.conv.in_channels
        return channels, windows.lead(self.conv.y, self.conv.x, channels, channels)

    def work(self, pace: Pace) -> Work:
        y, x, taps = self.conv.y, self.conv.x, self.conv.row_length
        pixels, fours = y.outputs * x.outputs, -(-self.conv.groups // 4)
        lines, columns = (int(windows.taps_inside(axis).all(axis=1).sum()) for axis in (y, x))
        tables = pixels - lines * max(columns - 1, 0)  # Inside the input, a window only moves.
        calls = sum(count for _, count in pace.ranges(y.outputs))
        return {
            "depthwise_call": calls,
            "depthwise_pixel": pixels,
            "depthwise_table": tables,
            "depthwise_table_tap": tables * taps,
            "depthwise_outputs": pixels * fours,
            "depthwise_weights": pixels * fours * self._taps,
        }


def _in_groups(count: int, size: int) -> np.ndarray:
    """The channels of each group. The last group may overlap the one before."""
    return np.minimum(np.arange(0, count, size), count - size)[:, None] + np.arange(size)


def _joined(
    matrix: Matrix, channels: np.ndarray, weights: np.ndarray, tail: np.ndarray
) -> np.ndarray:
    """For each group: its biases, its weights, its multipliers, and four more bytes."""
    weights, tail = (
        np.ascontiguousarray(x, np.int8).reshape(len(channels), -1).view("<u4")
        for x in (weights, tail)
    )
    parts = matrix.biases[channels], weights, matrix.multipliers[channels], tail
    return np.hstack(parts).astype(np.uint32).reshape(-1)
