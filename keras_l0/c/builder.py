"""The state of a lowering: which buffer holds each tensor, and the steps so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_l0.c import checking, fixed_point
from keras_l0.c.checking import Unsupported, require
from keras_l0.c.steps import Array, Buffer, Call, Function, Place, Step, Storage, Way
from keras_l0.ir import Op, Tensor, codes

EVERY_VALUE = np.arange(-128, 128, dtype=np.int64)
_FEW_LEVELS = 32
"""Weights of up to six bits are at most this many times their output's step."""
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
    value: int


class Builder:
    """Rules add steps to it.

    It remembers which buffers are only a table, a padding or a selection of another one. A later
    rule may then read that other one, and a step that nothing reads is dropped in the end.
    """

    def __init__(self) -> None:
        self.layer = ""
        self.steps: list[Step] = []
        self.buffers: dict[Tensor, Buffer] = {}
        self.tables: dict[Buffer, tuple[Buffer, np.ndarray]] = {}
        self.paddings: dict[Buffer, Padded] = {}
        self.selections: dict[Buffer, tuple[Buffer, np.ndarray]] = {}

    def read(self, tensor: Tensor) -> Buffer:
        checking.scale_of(tensor)
        if tensor not in self.buffers:
            require(tensor.data is not None, "it reads a tensor that nothing has written")
            self.buffers[tensor] = Buffer(tensor.size, tensor.values.reshape(-1))
        return self.buffers[tensor]

    def bind(self, tensor: Tensor, buffer: Buffer) -> None:
        checking.scale_of(tensor)
        require(tensor not in self.buffers, "it writes a tensor that already has a value")
        require(tensor.size == buffer.size, f"its output cannot have shape {tensor.shape}")
        self.buffers[tensor] = buffer

    def add(
        self,
        kind: str,
        reads: Sequence[Buffer],
        writes: Buffer,
        ways: Sequence[Way],
        whole: Sequence[Buffer] = (),
    ) -> Buffer:
        self.steps.append(Step(self.layer, kind, tuple(reads), writes, list(ways), tuple(whole)))
        return writes

    def add_weighted(
        self,
        reads: Buffer,
        writes: Buffer,
        weights: np.ndarray,
        storages: Sequence[Storage],
        rate: float,
    ) -> Buffer:
        """The step gets its kind and its ways once every layer's storages are known."""
        nonzero, sizes = int(np.count_nonzero(weights)), np.abs(weights.astype(np.int16))
        is_coarse = sizes.max(axis=1) <= _FEW_LEVELS * np.gcd.reduce(sizes, axis=1)
        step = Step(self.layer, "", (reads,), writes, [], (), (weights.size, nonzero))
        step.storages, step.rate = tuple(storages), rate
        step.has_few_bits = bool(is_coarse.all()) and nonzero > 2 * len(weights)
        self.steps.append(step)
        return writes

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
        arguments = Array("table", table.astype(np.int8)), Place(source), Place(result), source.size
        way = Way((Call(Function("l0_lookup", "lookup"), arguments),), 4 * source.size, lead=0)
        return self.add("table", [source], result, [way])

    def activate(self, op: Op, result: Buffer) -> None:
        """Binds an operator's output. Kernels clamp to int8, and a table does any more."""
        self.bind(op.output, self.look_up(result, np.clip(EVERY_VALUE, *bounds(op))))


def bounds(op: Op) -> tuple[int, int]:
    """The least and the largest output that the operator's fused activation allows."""
    found = checking.scale_of(op.output)
    limits = ACTIVATION_RANGES.get(op.options.get("fusedActivationFunction", 0))
    if limits is None:
        raise Unsupported("it has a fused activation other than a ReLU")
    steps = fixed_point.nearest(np.array(limits, np.float32) / found.scales[0])
    low, high = fixed_point.saturate(steps + found.zero_point)
    return int(low), int(high)


def merged(
    shape: Sequence[int], *strides: Sequence[int]
) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    """The fewest loops, at least one, that visit the same places of each operand in order."""
    loops: list[tuple[int, tuple[int, ...]]] = []
    for size, *steps in zip(shape, *strides, strict=True):
        if size == 1:
            continue
        if loops and loops[-1][1] == tuple(size * step for step in steps):
            size *= loops.pop()[0]
        loops.append((int(size), tuple(map(int, steps))))
    sizes, moves = zip(*(loops or [(1, (1,) * len(strides))]), strict=True)
    return sizes, list(zip(*moves, strict=True))
