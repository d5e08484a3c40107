"""Steps that compute value by value, on any type, from one expression in C."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from keras_l0.c import typed
from keras_l0.c.refusals import require
from keras_l0.c.rules import operands
from keras_l0.c.rules.builder import Builder, merged, value_by_value
from keras_l0.c.steps import Argument, Array, Buffer, Call, Function, Place, Range, Record, Way
from keras_l0.c.work import Work, times, total
from keras_l0.ir import Op

Operand = tuple[Buffer, tuple[int, ...]]
"""A buffer, and the shape that it has here."""
Settings = Mapping[str, float | Record | Array]
"""Further parameters of a kernel, by name."""


@dataclass(frozen=True)
class Formula:
    """What a kernel does with each value.

    Attributes:
        result: C, of the operands `x` and `y` and of the settings.
        work: That for one value, without its loads and its store.
        needs: The kernels that the C calls.
    """

    name: str
    result: str
    work: Work
    needs: str = ""
    settings: Settings = field(default_factory=dict)


def parameters(settings: Settings) -> str:
    """Their declarations, to follow a template's own parameters."""

    def declared(value: float | Record | Array) -> str:
        if isinstance(value, Record):
            return f"const {value.type} *"
        if isinstance(value, Array):
            return f"const {typed.type_name(value.values.dtype)} *"
        return "float " if isinstance(value, float) else "int32_t "

    return "".join(f", {declared(value)}{name}" for name, value in settings.items())


def operand(builder: Builder, op: Op, index: int) -> Operand:
    tensor = operands.operand(op, index)
    return builder.take(tensor), tensor.shape


def apply(
    builder: Builder, formula: Formula, sources: Sequence[Operand], dtype: np.dtype
) -> Buffer:
    """Adds the step for one or two operands of one type, and returns its result."""
    require(sources[0][0].dtype == sources[-1][0].dtype, "its inputs have different types")
    function = typed.instance(
        "unary" if len(sources) == 1 else "pairwise",
        f"each_{formula.name}",
        sources[0][0].dtype,
        dtype,
        result=formula.result,
        needs=formula.needs,
        parameters=parameters(formula.settings),
    )
    settings = tuple(formula.settings.values())
    return broadcast(builder, formula.name, function, sources, dtype, formula.work, settings)


def operands_of(builder: Builder, op: Op, count: int) -> list[Operand]:
    """An operator's first inputs, whose shapes must broadcast to that of its output."""
    found = [operand(builder, op, index) for index in range(count)]
    operands.stored_type(op.output)
    operands.require_shape(op.output, np.broadcast_shapes(*(shape for _, shape in found)))
    return found


def broadcast(
    builder: Builder,
    name: str,
    function: Function,
    sources: Sequence[Operand],
    dtype: np.dtype,
    work: Work,
    settings: tuple[Argument, ...] = (),
) -> Buffer:
    """The function takes each operand, with a stride if there are several, a result and a count."""
    shape = np.broadcast_shapes(*(own for _, own in sources))
    reads, result = [buffer for buffer, _ in sources], Buffer(math.prod(shape), dtype)
    shapes = [*(own for _, own in sources), shape]
    layouts = (np.broadcast_to(np.empty(own, np.int8), shape).strides for own in shapes)
    (*loops, count), (*strides, written) = merged(shape, *layouts)
    arguments: list[Argument] = []
    for buffer, own in zip(reads, strides, strict=True):
        arguments += [Place(buffer, 0, own[:-1]), *own[-1:] * (len(reads) > 1)]
    full = [x for x in reads if x.size == result.size]
    rows = None if loops else value_by_value(result, *full)
    arguments += [Place(result, 0, written[:-1]), Range.ROWS if rows else count, *settings]
    each = total(work, {"load": len(reads), "store": 1, "branch": 1, "arithmetic": len(reads) - 1})
    work = total(times(result.size, each), {"call": math.prod(loops)})
    # C takes it that values of two types share no memory, unless one of the types is a byte.
    shared = [x for x in full if x.dtype == dtype or 1 in (x.dtype.itemsize, dtype.itemsize)]
    lead = max([0, *(result.nbytes - x.nbytes for x in shared)])
    way = Way((Call(function, tuple(arguments), tuple(loops)),), work, lead=lead)
    whole = [x for x in reads if x not in shared]
    return builder.add(name.replace("_", " "), reads, [result], [way], whole, rows)
