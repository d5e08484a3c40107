"""The forms of a convolution that skip its zeros, and the ways to cut it into strips for them."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from keras_l0.c.rules.windows import Convolution
from keras_l0.c.steps import (
    Array,
    Axis,
    Buffer,
    Call,
    Function,
    Pace,
    Place,
    Record,
    Scratch,
    Way,
    WeightForm,
)
from keras_l0.c.weights import encodings
from keras_l0.c.weights.encodings import EncodedWeights
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.work import Prices, Work, times, total

_MOST_PIXELS = 1024  # A longer strip saves next to nothing.
_RECORD_BYTES = 68
_WORDS = {2: "pairs", 4: "quads"}
"""The kernels for words of so many lanes."""
_HALF_LIMIT, _MOST_RUNS, _FEWEST_FOR_QUADS = 128, 6, 12
"""With four lanes: the most that a run's weights of either sign may add up to, the most runs in a
list, and the fewest pixels for which that is worth a try."""
_FUNCTION, _SCRATCH = Function("l0_conv_s8", "conv"), Scratch(np.dtype(np.int32))


def forms(conv: Convolution, matrix: Matrix, source: Buffer, result: Buffer) -> list[WeightForm]:
    """One for each encoding with two lanes to a word, and if the weights are small, with four."""
    found, places = [], conv.places(source, result)
    run = _longest_run(matrix) if conv.y.outputs * conv.x.outputs >= _FEWEST_FOR_QUADS else 0
    unsigned = replace(matrix, biases=matrix.biases - 128 * matrix.weights.sum(axis=1, dtype=int))
    for encoding in encodings.suited(matrix):
        if weights := encodings.for_convolution(matrix, encoding):
            found.append(form(conv, weights, places))
        weights = encodings.for_convolution(unsigned, encoding) if run and encoding.skips else None
        if weights and not weights.unusual:
            found.append(form(conv, weights, places, run))
    return found


def form(
    conv: Convolution, weights: EncodedWeights, places: list[Place], run: int = 0
) -> WeightForm:
    """With a `run`, which is the `run` of `l0_conv`, a word has four lanes."""
    encoding, pixels, lanes = weights.encoding, conv.y.outputs * conv.x.outputs, _lanes(run)
    is_depthwise = 1 < conv.groups == conv.in_channels
    kind = f"{'depthwise' if is_depthwise else 'convolution'}, {encoding.words}"
    blocks = times(pixels / (4 * lanes), _block(conv, weights, run))
    staging = {f"{_name(run)}_stage_word": pixels * conv.in_channels / lanes}
    each_strip = total(weights.decoding, _lists(conv, weights, run))
    ways = functools.partial(_ways, conv, weights, run, places)
    return WeightForm(
        kind + ", 4 lanes" * bool(run),
        ("conv", _WORDS[lanes], f"weights_{encoding.name}"),
        weights.nbytes + _RECORD_BYTES,
        times(conv.batch, total(each_strip, blocks, staging)),
        lambda prices: ways(prices, Pace(0, conv.y.outputs)),
        ways,
        times(conv.batch, each_strip),
    )


def _longest_run(matrix: Matrix) -> int:
    """The most weights on end whose sums fit in 16 bits, as `quad_types.c` counts them, or 0."""
    longest = -(-int(matrix.counts.max()) // 4) * 4
    if matrix.masses.max() > 2 * _HALF_LIMIT * _MOST_RUNS or not longest:
        return 0
    backwards = matrix.weights[:, ::-1]
    packed = np.take_along_axis(backwards, np.argsort(backwards == 0, axis=1, kind="stable"), 1)
    signs = np.stack([packed, -packed.astype(int)])[:, :, :longest].clip(0)
    for run in range(min(longest, 252), max(-(-longest // _MOST_RUNS), 4) - 1, -4):
        if np.add.reduceat(signs, np.arange(0, signs.shape[2], run), axis=2).max() <= _HALF_LIMIT:
            return run
    return 0


def _lanes(run: int) -> int:
    return 4 if run else 2


def _name(run: int) -> str:
    """What the names of its operations start with."""
    return "quad" if run else "conv"


def _lists(conv: Convolution, weights: EncodedWeights, run: int) -> Work:
    """What it takes in each strip to start the lists, beside decoding them."""
    name = _name(run)
    return {
        f"{name}_list": weights.parts,
        f"{name}_listed": weights.entries,
        "conv_group": conv.groups,
    }


def _block(conv: Convolution, weights: EncodedWeights, run: int) -> Work:
    """What all the lists take for one block."""
    if run:
        later = max(weights.entries / run - weights.parts / 2, 0) * (weights.longest > run)
        return {"quad_entry": weights.entries, "quad_block": weights.parts, "quad_run": later}
    return {
        "conv_entry": weights.entries,
        "conv_mass": weights.mass / 256,
        "conv_rectified_block" if conv.rectified else "conv_signed_block": weights.parts,
        "conv_unusual_block": weights.unusual,
    }


def _ways(
    conv: Convolution,
    weights: EncodedWeights,
    run: int,
    places: list[Place],
    prices: Prices,
    pace: Pace,
) -> list[Way]:
    """Those that no other beats in both time and RAM, with an overlap or without. Fastest first."""
    cuts = _cuts(
        replace(conv, in_zero=0, out_zero=0), min(pace.height, conv.y.outputs), _lanes(run)
    )
    work, scratch = cuts.work(weights, run, pace), cuts.scratch(weights)
    order = np.argsort(prices.of(work), kind="stable")
    is_kept = _is_record_low(scratch[order]) | _is_record_low((scratch + cuts.lead)[order])
    ends, found = cuts.blocks_end(weights), []
    for at in order[is_kept].tolist():
        record, is_large = _record(conv, weights, run, cuts, at, int(ends[at]))
        macros = ("L0_UNUSUAL_ROWS",) * bool(weights.unusual) + ("L0_LARGE_LAYERS",) * is_large
        call = Call(_FUNCTION, (record, *places, _SCRATCH, *conv.range), (conv.batch,))
        own = {name: conv.batch * float(counts[at]) for name, counts in work.items()}
        lead = int(cuts.lead[at]) if conv.batch == 1 else None
        found.append(Way((call,), own, int(scratch[at]), lead, macros=macros))
    return found


def _record(
    conv: Convolution, weights: EncodedWeights, run: int, cuts: "_Cuts", at: int, blocks_end: int
) -> tuple[Record, bool]:
    """A cut's settings, and whether they need the wide types of `l0_conv`."""
    name, words = weights.encoding.name, _WORDS[cuts.lanes]
    y, x = cuts.y.fields(at), cuts.x.fields(at)
    fields: dict[str, int | tuple[int, ...] | Array | Function] = {
        "tables": Array("tables", weights.tables),
        "weights": Array("weights", weights.data),
        "decode": Function(f"l0_decode_{name}", f"weights_{name}"),
        "stage": Function(f"l0_stage_{words}_s8", words),
        "run_list": Function(f"l0_list_{words}_s8", words),
        "y": y,
        "x": x,
        "in_zero": conv.in_zero,
        "out_zero": conv.out_zero,
        "down": int(cuts.down[at]),
        "across": int(cuts.across[at]),
        "run": run,
        "ending": int(not conv.rectified),
        "in_channels": conv.in_channels,
        "out_channels": conv.out_channels,
        "group_inputs": conv.in_channels // conv.groups,
        "group_outputs": conv.out_channels // conv.groups,
        "staged_channels": int(cuts.channels[at]),
        "in_height": conv.y.inputs,
        "in_width": conv.x.inputs,
        "out_width": conv.x.outputs,
        "strip_rows": int(cuts.rows[at]),
        "pitch": int(cuts.pitch[at]),
        "plane": int(cuts.plane[at]),
        "offsets_at": int(cuts.offsets_at[at]),
        "blocks_end": blocks_end,
    }
    sizes = conv.y.inputs, conv.x.inputs, conv.x.outputs, blocks_end
    is_large = max(sizes) >= 2**16 or max(*y, *x) >= 2**8
    return Record("l0_conv", fields, 104 if is_large else _RECORD_BYTES), is_large


class _Phases:
    """An axis as it is staged, for each cut: see `l0_axis`."""

    def __init__(self, axis: Axis, per_tap: np.ndarray) -> None:
        self._axis, self._per_tap = axis, per_tap
        self.count = np.where(per_tap, axis.taps, min(axis.stride, axis.span))
        self.halo = np.where(per_tap, 0, (axis.span - 1) // axis.stride)

    def fields(self, at: int) -> tuple[int, ...]:
        axis, per_tap = self._axis, int(self._per_tap[at])
        phases = int(self.count[at]), axis.dilation if per_tap else 1, int(self.halo[at]), per_tap
        return axis.taps, axis.stride, axis.dilation, axis.padding, *phases


class _Cuts:
    """Every cut that is tried, as arrays with an entry for each.

    A cut has strips of `rows` output rows, which it halves `down` and `across` so many times for
    its lanes, and it stages `staged` groups at a time.
    """

    def __init__(self, conv: Convolution, height: int, lanes: int) -> None:
        self.conv, self.lanes, y, x = conv, lanes, conv.y, conv.x
        staged = sorted({min(2**power, conv.groups) for power in range(17)})
        both = (range(1 + (size > 1)) for size in (y.taps, x.taps))
        sides = [power for power in range(lanes // 2 + 1) if 2**power < 2 * x.outputs]
        table = np.array(
            list(itertools.product(_row_counts(conv, height), sides, *both, staged)), np.int64
        )
        self.rows, self.across, y_per_tap, x_per_tap, self.staged = table.T
        self.y, self.x = _Phases(y, y_per_tap), _Phases(x, x_per_tap)
        self.down, self.width = lanes // 2 - self.across, _ceil(x.outputs, 2**self.across)
        self.pitch, self.phases = self.width + self.x.halo, self.y.count * self.x.count
        self.channels = self.staged * (conv.in_channels // conv.groups)
        self.plane, self.blocks = self._lines(self.rows) * self.pitch, self._blocks(self.rows)
        # The last block may read three words past the planes.
        self.offsets_at = self.plane * self.phases * self.channels + 3
        keys = zip(self.rows.tolist(), (self.staged == conv.groups).tolist(), strict=True)
        self.lead = np.array(list(itertools.starmap(functools.cache(self._lead), keys)))

    def scratch(self, weights: EncodedWeights) -> np.ndarray:
        totals = 8 * self.blocks * bool(weights.unusual)
        return np.asarray(4 * (self.blocks_end(weights) + _ceil(self.channels, 4) + totals))

    def work(self, weights: EncodedWeights, run: int, pace: Pace) -> Work:
        works = []
        for rows, calls in pace.ranges(self.conv.y.outputs):
            whole, rest = np.divmod(rows, self.rows)
            tables = self.blocks * (whole > 0) + self._blocks(rest)
            each = {"conv_call": 1, "conv_tap": self.conv.row_length}
            works += [
                times(
                    np.full_like(rest, calls), each | {"conv_table_block": tables * self.lanes // 2}
                ),
                times(calls * whole, self._strip(self.rows, weights, run)),
                times(calls * (rest > 0), self._strip(rest, weights, run)),
            ]
        return total(*works)

    def _height(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_ceil(rows, 2**self.down))

    def _lines(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._height(rows) + self.y.halo)

    def _blocks(self, rows: np.ndarray) -> np.ndarray:
        sizes = (x.tolist() for x in (self._height(rows), self.width, self.pitch))
        return np.array(list(map(_blocks, *sizes)))

    def blocks_end(self, weights: EncodedWeights) -> np.ndarray:
        lists = self.conv.row_length + 2 * weights.longest
        return np.asarray(self.offsets_at + (4 * self.lanes + 1) * self.blocks + (lists + 2))

    def _lead(self, rows: int, stages_all: bool) -> int:
        """How far before its input the output must start, never to overwrite what is still due."""
        conv, y = self.conv, self.conv.y
        tops = np.arange(0, y.outputs, rows)
        ends = np.minimum(tops + rows, y.outputs)
        if stages_all:  # A strip's own input is all staged before it is written.
            tops, ends = tops[1:], ends[:-1]
        due = np.clip(tops * y.stride - y.padding, 0, y.inputs) * conv.x.inputs * conv.in_channels
        return int((ends * conv.x.outputs * conv.out_channels - due).max(initial=0))

    def _strip(self, rows: np.ndarray, weights: EncodedWeights, run: int) -> Work:
        conv, name = self.conv, _name(run)
        stages, lines = _ceil(conv.groups, self.staged), self.phases * self._lines(rows)
        is_column = (conv.x.outputs, conv.x.taps, conv.x.padding) == (1, 1, 0)
        return {
            **weights.decoding,
            **times(self._blocks(rows), _block(conv, weights, run)),
            **_lists(conv, weights, run),
            f"{name}_stage_line": stages * (self.phases if is_column else lines),
            f"{name}_stage_pixels": stages * lines * self.pitch,
            f"{name}_stage_word": conv.in_channels * lines * self.pitch,
            "conv_stage": stages,
            "conv_constant": max(conv.out_channels - weights.parts, 0) * conv.x.outputs * rows,
        }


_cuts = functools.lru_cache(256)(_Cuts)


def _ceil(a: Any, b: Any) -> Any:
    return -(-a // b)


def _is_record_low(values: np.ndarray) -> np.ndarray:
    return np.diff(np.minimum.accumulate(values), prepend=values[0] + 1) < 0


def _row_counts(conv: Convolution, height: int) -> list[int]:
    most = min(height, max(2, _MOST_PIXELS // conv.x.outputs))
    rounded = {
        _ceil(_ceil(height, strips), multiple) * multiple
        for strips in range(1, 9)
        for multiple in (1, 2, 8, 16)
    }
    regular = {size << power for size in (1, 3) for power in range(11)}
    return sorted(rows for rows in rounded | regular | {most} if rows <= most)


@functools.lru_cache(4096)
def _blocks(height: int, width: int, pitch: int) -> int:
    """How many blocks `l0_conv_blocks` makes."""
    count, at = 0, 0
    while at < height * pitch:
        count, at = count + 1, at + 4
        if at % pitch >= width:
            at += -at % pitch
    return count
