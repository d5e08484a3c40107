"""The state of a lowering: which buffer holds each tensor, and the steps so far."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0.c import fixed_point
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import operands
from keras_l0.c.steps import (
    INT8,
    Array,
    Axis,
    Buffer,
    Call,
    Function,
    Place,
    Range,
    Rows,
    Step,
    Way,
    WeightForm,
    Weights,
)
from keras_l0.c.work import times
from keras_l0.ir import Op, Tensor, codes

EVERY_VALUE = np.arange(-128, 128, dtype=np.int64)
VARIES = 128
_FEW_LEVELS = 32
"""Weights of up to six bits are at most this many times the common divisor of their output's."""
ACTIVATION_RANGES = {
    codes.ACTIVATIONS["NONE"]: (-math.inf, math.inf),
    codes.ACTIVATIONS["RELU"]: (0, math.inf),
    codes.ACTIVATIONS["RELU6"]: (0, 6),
    codes.ACTIVATIONS["RELU_N1_TO_1"]: (-1, 1),
}


@dataclass(frozen=True)
class Padded:
    source: Buffer
    shape: tuple[int, ...]
    widths: np.ndarray
    value: float


class Builder:
    """Rules add steps to it.

    It remembers which buffers are only a table, a padding or a selection of another one. A later
    rule may then read that other one, and a step that nothing reads is dropped in the end.
    """

    def __init__(self, wanted: Container[Tensor], keeps_fused_states: bool = False) -> None:
        self.wanted = wanted
        """The tensors that the outputs depend on."""
        self.keeps_fused_states = keeps_fused_states
        """Whether a fused LSTM goes on from where the last run left off."""
        self.notes: list[str] = []
        self._arrays: dict[tuple[np.dtype, bytes], Array] = {}
        self.layer = ""
        self.steps: list[Step] = []
        self.buffers: dict[Tensor, Buffer] = {}
        self.tables: dict[Buffer, tuple[Buffer, np.ndarray]] = {}
        self.fixed: dict[Buffer, np.ndarray] = {}
        """For each channel of a buffer, the value that it always has, or else `VARIES`."""
        self.curves: dict[Buffer, tuple[Buffer, np.ndarray]] = {}
        """As `tables`, for the buffers of other types that are functions of an int8 one."""
        self.paddings: dict[Buffer, Padded] = {}
        self.selections: dict[Buffer, tuple[Buffer, np.ndarray]] = {}

    def read(self, tensor: Tensor) -> Buffer:
        """The buffer of an int8 tensor."""
        operands.scale_of(tensor)
        return self.take(tensor)

    def take(self, tensor: Tensor) -> Buffer:
        """The buffer of a tensor of any type."""
        dtype = operands.stored_type(tensor)
        if tensor not in self.buffers:
            require(tensor.data is not None, "it reads a tensor that nothing has written")
            # C has no literal for an infinity, and a mask does as well with the largest number.
            self.buffers[tensor] = Buffer.constant(np.nan_to_num(tensor.values).astype(dtype))
        return self.buffers[tensor]

    def bind(self, tensor: Tensor, buffer: Buffer) -> None:
        if operands.stored_type(tensor) != buffer.dtype:
            raise Unsupported(f"it turns {buffer.dtype} into {operands.type_name(tensor)}")
        require(tensor not in self.buffers, "it writes a tensor that already has a value")
        require(tensor.size == buffer.size, f"its output cannot have shape {tensor.shape}")
        self.buffers[tensor] = buffer

    def shared(self, role: str, values: np.ndarray) -> Array:
        """An array that is in flash once, however many steps have the same values."""
        return self._arrays.setdefault((values.dtype, values.tobytes()), Array(role, values))

    def add(
        self,
        kind: str,
        reads: Sequence[Buffer],
        writes: Sequence[Buffer],
        ways: Sequence[Way],
        whole: Sequence[Buffer] = (),
        rows: Rows | None = None,
    ) -> Buffer:
        """Adds a step, and returns its first output.

        If the outermost loop of its calls goes through its buffers in order, it needs no `rows`.
        """
        step = Step(self.layer, kind, tuple(reads), tuple(writes), list(ways), tuple(whole), rows)
        step.rows = rows or _looped_rows(step)
        self.steps.append(step)
        return writes[0]

    def add_weighted(
        self,
        reads: Sequence[Buffer],
        writes: Sequence[Buffer],
        weights: np.ndarray | Sequence[np.ndarray],
        forms: Sequence[WeightForm],
        rate: float,
        rows: Rows | None = None,
    ) -> Buffer:
        """Adds a step whose kind and ways are those of the form that its weights will get."""
        matrices = [weights] if isinstance(weights, np.ndarray) else weights
        nonzero, count = sum(map(np.count_nonzero, matrices)), sum(x.size for x in matrices)
        sizes = (np.abs(x.astype(np.int16)) for x in matrices)
        is_coarse = all((x.max(1) <= _FEW_LEVELS * np.gcd.reduce(x, 1)).all() for x in sizes)
        has_few_bits = bool(is_coarse and nonzero > 2 * sum(map(len, matrices)))
        step = Step(self.layer, "", tuple(reads), tuple(writes), [], rows=rows)
        step.weights = Weights(count, int(nonzero), tuple(forms), rate, has_few_bits)
        self.steps.append(step)
        return writes[0]

    def origin(self, buffer: Buffer) -> tuple[Buffer, np.ndarray]:
        """The buffer that this one is a table of, and that table."""
        return self.tables.get(buffer, (buffer, EVERY_VALUE))

    def look_up(self, source: Buffer, table: np.ndarray) -> Buffer:
        """Applies a function of one value. A chain of them becomes one table."""
        source, earlier = self.origin(source)
        table = table[earlier + 128]
        if np.array_equal(table, EVERY_VALUE):
            return source
        result = Buffer(source.size)
        self.tables[result] = source, table
        if source in self.fixed:
            self.fixed[result] = np.append(table, VARIES)[self.fixed[source] + 128]
        arguments = (
            self.shared("table", table.astype(INT8)),
            Place(source),
            Place(result),
            Range.ROWS,
        )
        call = Call(Function("l0_lookup_s8", "lookup"), arguments)
        way = Way((call,), times(source.size, load=2, store=1, branch=0.5), lead=0)
        return self.add("table", [source], [result], [way], rows=value_by_value(result, source))

    def activate(self, op: Op, result: Buffer) -> None:
        """Binds an operator's output. Kernels clamp to int8, and a table does any more."""
        self.bind(op.output, self.look_up(result, np.clip(EVERY_VALUE, *bounds(op))))


def activation_range(op: Op) -> tuple[float, float]:
    """The least and the largest number that the operator's fused activation allows."""
    limits = ACTIVATION_RANGES.get(op.options.get("fusedActivationFunction", 0))
    if limits is None:
        raise Unsupported("it has a fused activation other than a ReLU")
    return limits


def bounds(op: Op) -> tuple[int, int]:
    """The same as they are stored."""
    found, limits = operands.any_scale_of(op.output), np.iinfo(op.output.dtype)
    stored = fixed_point.nearest(np.array(activation_range(op), np.float32) / found.scales[0])
    low, high = np.clip(stored + found.zero_point, limits.min, limits.max)
    return int(low), int(high)


def value_by_value(result: Buffer, *sources: Buffer) -> Rows:
    """For a step whose rows are single values, so that `Range.ROWS` is how many it computes."""
    return Rows(Axis(result.size, result.size), sources)


def _looped_rows(step: Step) -> Rows | None:
    """Its rows, if each turn of its outermost loops reads and writes its own share of buffers."""
    calls = [call for way in step.ways for call in way.calls]
    count = max((call.loops[0] for call in calls if call.loops), default=1)
    if count == 1 or any(call.loops[:1] != (count,) for call in calls):
        return None
    if any(way.scratch for way in step.ways) or any(x.is_state for x in step.reads + step.writes):
        return None
    places = [x for call in calls for x in call.arguments if isinstance(x, Place)]
    moving = {x.buffer: x.strides[0] for x in places if x.strides[0]}
    if any(x.strides[0] != moving.get(x.buffer, 0) for x in places):
        return None
    if any(moving.get(buffer, 0) * count != buffer.size for buffer in step.writes):
        return None
    reads = tuple(buffer for buffer in step.reads if buffer in moving)
    heights = {divmod(buffer.size, moving[buffer]) for buffer in reads} or {(count, 0)}
    height, rest = heights.pop()
    if heights or rest or height < count:
        return None
    # A crop has more rows of input. Each turn is then within a window that spans the excess.
    return Rows(Axis(height, count, height - count + 1), reads, is_looped=True)


def merged(
    shape: Sequence[int], *strides: Sequence[int]
) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    """The fewest loops, at least one, that visit the same places of each operand in order."""
    loops: list[tuple[int, tuple[int, ...]]] = []
    for size, *moves in zip(shape, *strides, strict=True):
        if size == 1:
            continue
        if loops and loops[-1][1] == tuple(size * move for move in moves):
            size *= loops.pop()[0]
        loops.append((int(size), tuple(map(int, moves))))
    sizes, each = zip(*(loops or [(1, (1,) * len(strides))]), strict=True)
    return sizes, list(zip(*each, strict=True))
