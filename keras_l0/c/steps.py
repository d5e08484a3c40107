"""The steps that a graph is lowered to, each of which fills buffers by calling kernels."""

import enum
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from keras_l0.c.work import Prices, Work

INT8, UINT8, INT16, INT32, FLOAT32 = map(np.dtype, ("int8", "uint8", "int16", "int32", "float32"))


@dataclass(eq=False)
class Buffer:
    """Values in the arena, in flash, in the state, or in one of the caller's inputs and outputs.

    Attributes:
        size: How many values it has.
        dtype: Their type, of at most 32 bits.
        data: The values of a constant.
        initial: The values after a reset, if it is state: the caller then keeps it between runs.
    """

    size: int
    dtype: np.dtype = INT8
    data: np.ndarray | None = None
    initial: np.ndarray | None = None

    @classmethod
    def constant(cls, values: np.ndarray) -> "Buffer":
        return cls(values.size, values.dtype, data=values.reshape(-1))

    @classmethod
    def state(cls, initial: np.ndarray) -> "Buffer":
        return cls(initial.size, initial.dtype, initial=initial.reshape(-1))

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def is_state(self) -> bool:
        return self.initial is not None


@dataclass(frozen=True)
class Place:
    """A pointer into a buffer, which moves by a stride for each turn of the loops around a call.

    The offset and the strides count values. In a step that computes a range of rows, the offset is
    from the first row that this range reads or writes.
    """

    buffer: Buffer
    offset: int = 0
    strides: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Array:
    """A constant array in flash."""

    role: str
    values: np.ndarray


@dataclass(frozen=True)
class Function:
    """A function of the C library, or of the file of this name in `kernels/`."""

    name: str
    kernel: str | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """A constant struct in flash. Its fields are in the order of its C type."""

    type: str
    fields: Mapping[str, "float | tuple[int, ...] | Array | Function"]
    nbytes: int


@dataclass(frozen=True)
class Scratch:
    """Among a call's arguments: a pointer of this type into the step's scratch space.

    The offset is in bytes.
    """

    dtype: np.dtype = INT8
    offset: int = 0


class Range(enum.Enum):
    """Among a call's arguments: the first of the rows to compute, and how many those are."""

    TOP = "top"
    ROWS = "rows"


Argument = float | Place | Array | Record | Function | Scratch | Range


@dataclass(frozen=True)
class Call:
    """A call of a kernel, inside loops with these numbers of turns, outermost first."""

    function: Function
    arguments: tuple[Argument, ...]
    loops: tuple[int, ...] = ()

    def parts(self) -> Iterator[object]:
        """The function, the arguments and their fields."""
        yield self.function
        for argument in self.arguments:
            if isinstance(argument, Record):
                yield from argument.fields.values()
            yield argument


@dataclass(frozen=True, eq=False)
class Way:
    """One way to compute a step.

    Attributes:
        work: Its operations, by whose price ways are compared.
        scratch: Bytes that it needs while it runs.
        lead: The step's first output may share bytes with an input that dies here, if it starts at
            least this many bytes before it. None if it may not.
        kind: Its own words for the step's kind, if its ways differ in that.
        macros: What must be defined for its kernels, which leave out what no layer needs.
    """

    calls: tuple[Call, ...]
    work: Work
    scratch: int = 0
    lead: int | None = None
    kind: str = ""
    macros: tuple[str, ...] = ()

    @cached_property
    def parts(self) -> list[object]:
        return list(dict.fromkeys(part for call in self.calls for part in call.parts()))

    @cached_property
    def kernels(self) -> tuple[str, ...]:
        return tuple(x.kernel for x in self.parts if isinstance(x, Function) and x.kernel)

    @cached_property
    def constant_bytes(self) -> int:
        buffers = {x.buffer for x in self.parts if isinstance(x, Place)}
        constants = sum(buffer.nbytes for buffer in buffers if buffer.data is not None)
        arrays = sum(x.values.nbytes for x in self.parts if isinstance(x, Array))
        records = sum(x.nbytes for x in self.parts if isinstance(x, Record))
        return constants + arrays + records


@dataclass(frozen=True)
class Pace:
    """In turn t, a step computes the `height` rows from `top + t * height` on, if it has them."""

    top: int
    height: int

    def ranges(self, count: int) -> list[tuple[int, int]]:
        """How a step's `count` rows are cut: each number of rows, and in how many turns."""
        first = min(self.top % self.height, count)
        full, last = divmod(count - first, self.height)
        return [x for x in ((first, 1), (self.height, full), (last, 1)) if all(x)]


@dataclass(frozen=True, eq=False)
class WeightForm:
    """One form that a layer's weights can take in flash.

    Attributes:
        kind: The step's kind with it, unless a way has its own.
        kernels: The files that its ways need.
        work: About the least that any of its ways takes, so that hopeless forms are not tried.
        ways: Lists the step's ways with it that are worth trying at these prices.
        paced: The same for when the step computes a few rows at a time. None if it cannot.
        each_turn: What each further turn then adds to `work`, at the least.
    """

    kind: str
    kernels: tuple[str, ...]
    nbytes: int
    work: Work
    ways: Callable[[Prices], list[Way]]
    paced: Callable[[Prices, Pace], list[Way]] | None = None
    each_turn: Work = field(default_factory=dict)

    @classmethod
    def of(cls, way: Way) -> "WeightForm":
        """A form that has just this way."""
        return cls(way.kind, way.kernels, way.constant_bytes, way.work, lambda prices: [way])


@dataclass(frozen=True)
class Weights:
    """A step's weights.

    Attributes:
        forms: What they can be stored as. Each has its own ways, which the step has none of.
        rate: The time that a byte of them is worth, in multiply-adds of a convolution.
        has_few_bits: Whether each output's weights are small multiples of one number.
    """

    count: int
    nonzero: int
    forms: tuple[WeightForm, ...]
    rate: float
    has_few_bits: bool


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
class Rows:
    """How a step computes any range of its rows.

    A row is whatever suits the step, from a line of an image to one value. Its outputs have
    `axis.outputs` of them, and the inputs in `reads` have `axis.inputs`.

    Attributes:
        axis: Which rows of those inputs each row reads.
        reads: The inputs that are read so. Any other is needed whole.
        is_looped: Whether the outermost loop of each call runs over the rows. If not, the calls
            have a `Range` among their arguments.
        ways: Those for a range, if the step's own are only for the whole.
        totals: Where it keeps running sums from one range to the next. It then has no rows of
            output: it writes all of that after the last of its input.
    """

    axis: Axis
    reads: tuple[Buffer, ...]
    is_looped: bool = False
    ways: tuple[Way, ...] = ()
    totals: Buffer | None = None


@dataclass(eq=False)
class Step:
    """A layer, or a part of one.

    Attributes:
        kind: What it computes and how it stores its weights, in words.
        reads: Its inputs. State that it updates is among both these and `writes`.
        ways: With `weights`, it has none but those of their forms.
        whole: Inputs that are read again and again, which no output may overlap.
        rows: None if it can only run as a whole.
    """

    layer: str
    kind: str
    reads: tuple[Buffer, ...]
    writes: tuple[Buffer, ...]
    ways: list[Way]
    whole: tuple[Buffer, ...] = ()
    rows: Rows | None = None
    weights: Weights | None = None
