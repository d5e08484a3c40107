"""A lowered program as a whole: its steps, and its inputs and outputs."""

from dataclasses import dataclass, field

import numpy as np

from keras_l0.c.steps import FLOAT32, Buffer, Step
from keras_l0.ir import Program, Quantization

Scaling = tuple[tuple[str, np.ndarray], ...]
"""Operations in float32, as `l0_scale_f32` takes them: a symbol, and values that repeat."""
SOFTMAX = "e"
"""The symbol of an output's last operation, for `l0_softmax_f32`. Its one value is the depth."""


@dataclass(frozen=True)
class End:
    """An input or an output of the model.

    Attributes:
        quantization: A scale of 1 for floats, and for integers that stand for themselves.
        scaling: None unless the function on floats has floats for it.
        has_pixels: Whether it is a uint8 input to the model, whatever the type of its buffer.
    """

    name: str
    shape: tuple[int, ...]
    quantization: Quantization
    buffer: Buffer
    scaling: Scaling | None
    has_pixels: bool = False

    @property
    def is_staged(self) -> bool:
        """Whether the function on floats converts it, and keeps its stored form in the arena."""
        return self.is_float and self.buffer.dtype != FLOAT32

    @property
    def needs_floats(self) -> bool:
        return bool(self.scaling) or self.buffer.dtype == FLOAT32

    @property
    def is_float(self) -> bool:
        return self.scaling is not None


@dataclass
class Network:
    """A lowered program.

    Attributes:
        program: The one whose outputs the C reproduces. It has int8 ends if that loses no scaling.
        notes: What the user should know: that only floats go in or out, or that a runtime gets the
            given program wrong.
    """

    inputs: list[End]
    outputs: list[End]
    program: Program
    notes: list[str] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)

    @property
    def ends(self) -> dict[str, End]:
        """The inputs and then the outputs, by the names of their parameters."""
        return {
            role if len(found) == 1 else f"{role}{index}": end
            for role, found in (("input", self.inputs), ("output", self.outputs))
            for index, end in enumerate(found)
        }

    @property
    def state(self) -> list[Buffer]:
        used = (buffer for step in self.steps for buffer in step.reads + step.writes)
        return [buffer for buffer in dict.fromkeys(used) if buffer.is_state]

    @property
    def is_scaled(self) -> bool:
        """Whether some end has arithmetic in float32. The function on floats is then what gets
        run and measured, and the one on stored values is not declared."""
        return any(end.needs_floats for end in self.inputs + self.outputs)

    def dtype(self, end: End) -> np.dtype:
        """The type of an end's values in the function that gets run and measured."""
        return FLOAT32 if self.is_scaled and end.is_float else end.buffer.dtype
