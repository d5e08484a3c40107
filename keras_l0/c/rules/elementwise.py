"""Steps that compute value by value, on any type, from one expression in C."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keras_l0.c import typed
from keras_l0.c.rules.builder import Builder, merged, value_by_value
from keras_l0.c.steps import Argument, Buffer, Call, Function, Place, Range, Record, Way
from keras_l0.c.work import Work, times, total

Operand = tuple[Buffer, tuple[int, ...]]
"""A buffer, and the shape that it has here."""


@dataclass(frozen=True)
class Formula:
    """What a kernel does with each value.

    Attributes:
        result: C, of the operands `x` and `y` and of the settings.
        work: That for one value, without its loads and its store.
        needs: The kernels that the C calls.
        settings: Further parameters of the kernel, by name.
    """

    name: str
    result: str
    work: Work
    needs: str = ""
    settings: dict[str, int | float | Record] = field(default_factory=dict)


def _parameter(name: str, value: int | float | Record) -> str:
    if isinstance(value, Record):
        return f", const {value.type} *{name}"
    return f", {'float' if isinstance(value, float) else 'int32_t'} {name}"


def apply(
    builder: Builder, formula: Formula, sources: Sequence[Operand], dtype: np.dtype
) -> Buffer:
    """Adds the step for one or two operands of one type, and returns its result."""
    function = typed.instance(
        "unary" if len(sources) == 1 else "pairwise",
        formula.name,
        sources[0][0].dtype,
        dtype,
        result=formula.result,
        needs=formula.needs,
        parameters="".join(_parameter(*x) for x in formula.settings.items()),
    )
    settings = tuple(formula.settings.values())
    return broadcast(builder, formula.name, function, sources, dtype, formula.work, settings)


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
