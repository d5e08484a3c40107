"""Operators on two tensors, with broadcasting."""

import itertools
import math
from dataclasses import asdict, dataclass

import numpy as np

from keras_l0.c import fixed_point as fixed
from keras_l0.c.rules import operands
from keras_l0.c.rules.builder import EVERY_VALUE, Builder, bounds, merged, value_by_value
from keras_l0.c.steps import Buffer, Call, Function, Place, Range, Record, Way
from keras_l0.c.work import times, total
from keras_l0.ir import Op, Quantization

_KINDS = ("ADD", "SUB", "MUL", "PRELU", "MAXIMUM", "MINIMUM")
_RESCALES = {"ADD": 3, "SUB": 3, "MUL": 1, "PRELU": 1}


@dataclass(frozen=True)
class _Settings:
    """The scales in `l0_binary`."""

    a_zero: int = 0
    a_multiplier: int = 0
    a_shift: int = 0
    b_zero: int = 0
    b_multiplier: int = 0
    b_shift: int = 0
    out_zero: int = 0
    multiplier: int = 0
    shift: int = 0


def _settings(kind: str, a: Quantization, b: Quantization, out: Quantization) -> _Settings:
    if kind in ("MAXIMUM", "MINIMUM"):  # The reference compares the integers as they are.
        return _Settings()
    factors = a.scale / out.scale if kind == "PRELU" else 0, 0.0, a.scale * b.scale / out.scale
    if kind in ("ADD", "SUB"):
        twice = 2 * max(a.scale, b.scale)
        factors = a.scale / twice, b.scale / twice, twice / (2**20 * out.scale)
    first, second, result = map(fixed.split, factors)
    return _Settings(a.zero_point, *first, b.zero_point, *second, out.zero_point, *result)


def _results(kind: str, op: _Settings, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """What the kernel of this kind gives."""
    x, y = a - op.a_zero, b - op.b_zero
    if kind in ("MAXIMUM", "MINIMUM"):
        return np.asarray(np.maximum(x, y) if kind == "MAXIMUM" else np.minimum(x, y))
    whole = x * y
    if kind in ("ADD", "SUB"):
        second = fixed.rescale(y << 20, op.b_multiplier, op.b_shift) * (1 if kind == "ADD" else -1)
        whole = fixed.rescale(x << 20, op.a_multiplier, op.a_shift) + second
    result = fixed.rescale(whole, op.multiplier, op.shift)
    if kind == "PRELU":
        result = np.where(x < 0, result, fixed.rescale(x, op.a_multiplier, op.a_shift))
    return fixed.saturate(result + op.out_zero)


def linear_fit(results: np.ndarray, a_factor: float, b_factor: float) -> dict[str, int] | None:
    """Integers with which `(a * a_factor + b * b_factor + offset) >> shift`, clamped to int8, is
    `results[a + 128, b + 128]` for every pair, without overflow. None if there are none nearby."""
    shift = min(int(math.log2(2**31 / (256 * (abs(a_factor) + abs(b_factor)) + 129))), 23)
    if shift < 8:
        return None
    floors = np.where(results > -128, results << shift, -(2**40))
    ceilings = np.where(results < 127, (results + 1 << shift) - 1, 2**40)
    for one, other in itertools.product((0, 1, -1, 2, -2), repeat=2):
        a, b = round(a_factor * 2**shift) + one, round(b_factor * 2**shift) + other
        sums = a * EVERY_VALUE[:, None] + b * EVERY_VALUE
        least, most = int((floors - sums).max()), int((ceilings - sums).min())
        if least <= most and abs(least) + 128 * (abs(a) + abs(b)) < 2**31:
            return {"a_factor": a, "b_factor": b, "offset": least, "shift": shift}
    return None


def _as_table(builder: Builder, a: Buffer, b: Buffer) -> tuple[Buffer, list[np.ndarray]] | None:
    """The one buffer that both operands are functions of, as in x * sigmoid(x) or x + 3."""
    sources, tables = set(), []
    for buffer in (a, b):
        if buffer.data is not None and buffer.data.min() == buffer.data.max():
            tables.append(np.full(256, buffer.data[0], np.int64))
        else:
            source, table = builder.origin(buffer)
            sources.add(source)
            tables.append(table)
    return (sources.pop(), tables) if len(sources) == 1 else None


def _strides(shape: tuple[int, ...], full: tuple[int, ...]) -> tuple[int, ...]:
    return np.broadcast_to(np.empty(shape, np.int8), full).strides


def _binary(builder: Builder, op: Op) -> None:
    tensors = operands.operand(op, 0), operands.operand(op, 1)
    a, b = map(builder.read, tensors)
    scales = [operands.scale_of(tensor) for tensor in (*tensors, op.output)]
    shape, result = op.output.shape, Buffer(op.output.size)
    operands.require_shape(op.output, np.broadcast_shapes(*(x.shape for x in tensors)))
    settings = _settings(op.kind, *scales)

    found = _as_table(builder, a, b)
    if found and found[0].size == result.size:
        table = np.clip(_results(op.kind, settings, *found[1]), *bounds(op))
        builder.bind(op.output, builder.look_up(found[0], table))
        return

    layouts = [_strides(x.shape, shape) for x in (*tensors, op.output)]
    (*loops, count), strides = merged(shape, *layouts)
    places = [Place(x, 0, own[:-1]) for x, own in zip((a, b, result), strides, strict=True)]
    moves, fit = {"a_stride": strides[0][-1], "b_stride": strides[1][-1]}, None
    is_aligned = set(moves.values()) == {1}
    if op.kind in ("ADD", "SUB") and is_aligned:
        results = _results(op.kind, settings, EVERY_VALUE[:, None], EVERY_VALUE)
        first, second = (x.scale / scales[2].scale for x in scales[:2])
        fit = linear_fit(results, first, second if op.kind == "ADD" else -second)
    if fit:
        kernel, record = "add_linear", Record("l0_linear", fit, 16)
        each = times(1, load=2, multiply=2, arithmetic=1, saturate=1, store=1, branch=0.5)
    else:
        kernel, record = op.kind.lower(), Record("l0_binary", moves | asdict(settings), 44)
        each = times(1, load=2, arithmetic=5, rescale=_RESCALES.get(op.kind, 0), store=1, branch=1)
    rows = value_by_value(result, a, b) if is_aligned and not loops else None
    arguments = (record, *places, Range.ROWS if rows else count)
    call = Call(Function(f"l0_{kernel}_s8", kernel), arguments, tuple(loops))
    way = Way((call,), total(times(result.size, each), times(math.prod(loops), call=1.5)), lead=0)
    whole = [x for x in (a, b) if x.size < result.size]
    builder.activate(op, builder.add(op.kind.lower(), [a, b], [result], [way], whole, rows))


RULES = dict.fromkeys(_KINDS, _binary)
