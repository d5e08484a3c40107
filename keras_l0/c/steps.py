"""What a graph is lowered to: steps, each of which fills one buffer by calling kernels."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from keras_l0.ir import Program, Quantization


@dataclass(eq=False)
class Buffer:
    """Bytes in the arena, or a constant's, or one of the caller's inputs and outputs."""

    size: int
    data: np.ndarray | None = None


@dataclass(frozen=True)
class Place:
    """A pointer into a buffer, which moves by a stride for each turn of the loops around a call."""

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
    fields: Mapping[str, "int | tuple[int, ...] | Array | Function"]
    nbytes: int


class Scratch:
    """Stands for the step's scratch space among a call's arguments."""


Argument = int | Place | Array | Record | Function | Scratch


@dataclass(frozen=True)
class Call:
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


@dataclass(frozen=True)
class Way:
    """One way to compute a step.

    Attributes:
        instructions: An estimate for a Cortex-M4, by which ways are compared.
        scratch: Bytes that it needs while it runs.
        lead: The output may share bytes with an input that dies here, if it starts at least this
            far before it. None if it may not.
        kind: Its own words for the step's kind, if its ways differ in that.
        macros: What must be defined for its kernels, which leave out what no layer needs.
    """

    calls: tuple[Call, ...]
    instructions: float
    scratch: int = 0
    lead: int | None = None
    kind: str = ""
    macros: tuple[str, ...] = ()

    def parts(self) -> list[object]:
        return list(dict.fromkeys(part for call in self.calls for part in call.parts()))

    @property
    def constant_bytes(self) -> int:
        parts = self.parts()
        buffers = {x.buffer for x in parts if isinstance(x, Place) and x.buffer.data is not None}
        arrays = sum(x.values.nbytes for x in parts if isinstance(x, Array))
        records = sum(x.nbytes for x in parts if isinstance(x, Record))
        return arrays + records + sum(buffer.size for buffer in buffers)


@dataclass(frozen=True, eq=False)
class Storage:
    """One form that a layer's weights can take in flash.

    Attributes:
        kind: The step's kind with it.
        kernels: The files that read it.
        instructions: An estimate, by which the forms of one layer are compared.
        ways: Lists the step's ways with it, which takes a while.
    """

    kind: str
    kernels: tuple[str, ...]
    nbytes: int
    instructions: float
    ways: Callable[[], list[Way]]


@dataclass(eq=False)
class Step:
    """A layer, or a part of one.

    Attributes:
        kind: What it computes and how it stores its weights, in words.
        whole: Inputs that are read again and again, which the output must not overlap.
        weights: How many weights it has, and how many of them are not zero.
        storages: The forms of its weights. The chosen one gives it its kind and its ways.
        rate: The instructions that a byte of those is worth, unless instructions have a limit.
        has_few_bits: Whether each output's weights are small multiples of one step.
    """

    layer: str
    kind: str
    reads: tuple[Buffer, ...]
    writes: Buffer
    ways: list[Way]
    whole: tuple[Buffer, ...] = ()
    weights: tuple[int, int] | None = None
    storages: tuple[Storage, ...] = ()
    rate: float = 1
    has_few_bits: bool = False


Scaling = tuple[tuple[str, np.ndarray], ...]
"""Steps in float32, as `l0_scale` takes them: a symbol, and values that repeat along the tensor."""
CHANCES = "e"
"""The symbol of an output's last step, for `l0_chances`. Its one value is the depth."""


@dataclass(frozen=True)
class End:
    """An input or an output of the model. It has a `scaling` if it is float32 in the file."""

    name: str
    shape: tuple[int, ...]
    quantization: Quantization
    buffer: Buffer
    scaling: Scaling | None

    @property
    def is_float(self) -> bool:
        return self.scaling is not None


@dataclass
class Network:
    """A lowered program.

    Attributes:
        program: The one whose outputs the C reproduces. It has int8 ends if that loses no scaling.
        notes: Where a runtime gets the given program wrong.
    """

    inputs: list[End]
    outputs: list[End]
    program: Program
    notes: list[str]
    steps: list[Step] = field(default_factory=list)

    @property
    def is_scaled(self) -> bool:
        """Whether some end has arithmetic in float32. The steps alone are then not the model, and
        the function on floats is the only one: it is what gets run, measured and declared."""
        return any(end.scaling for end in self.inputs + self.outputs)

    def dtype(self, end: End) -> np.dtype:
        """The type of an end's values in the function that gets run and measured."""
        return np.dtype(np.float32 if self.is_scaled and end.is_float else np.int8)
