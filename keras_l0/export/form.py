"""The form of a file: its target, and how its weights and activations are stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.export.quantization.quantizer import ACTIVATIONS
from keras_l0.export.targets import TFLITE_TARGETS, C, Target

QUANTIZATIONS = (None, "float16", "int8_weights", "dynamic", "int8", "int16x8")


@dataclass(frozen=True)
class Form:
    target: Target
    quantize: str | None = None
    sparse: bool | None = None
    int8_io: bool = False

    @classmethod
    def of(cls, target: Any, quantize: Any, sparse: Any, int8_io: Any) -> "Form":
        """From a user's arguments."""
        for name, value, allowed in [
            ("target", target, tuple(TFLITE_TARGETS)),
            ("quantize", quantize, QUANTIZATIONS),
            ("sparse", sparse, (None, True, False)),
        ]:
            if value not in allowed:
                raise ValueError(f"`{name}` must be one of {allowed}. Received: {name}={value!r}.")
        if not isinstance(int8_io, int | np.integer | np.bool_ | None):
            raise ValueError(
                f"`int8_io` must be True or False. Received: int8_io={int8_io!r}. For a uint8 "
                "input, give the model one: `keras.Input(shape, dtype='uint8')`."
            )
        if int8_io and quantize != "int8":
            raise ValueError("`int8_io` needs quantize='int8'.")
        if refusal := TFLITE_TARGETS[target].refuses.get(quantize):
            raise ValueError(refusal)
        return cls(
            TFLITE_TARGETS[target],
            quantize,
            sparse if sparse is None else bool(sparse),
            bool(int8_io),
        )

    @property
    def is_calibrated(self) -> bool:
        """Whether its activations are integers, with ranges from samples."""
        return self.quantize in ACTIVATIONS

    @property
    def has_sparse_kernels(self) -> bool:
        """Whether every kernel is sparse that gets smaller by it."""
        multiplies_floats = not self.is_calibrated and self.quantize != "dynamic"
        by_default = self.target.is_sparse_by_default and multiplies_floats
        return by_default if self.sparse is None else self.sparse

    @property
    def value_bytes(self) -> int:
        """What the value of one weight takes in the file, without its place."""
        return {None: 4, "float16": 2}.get(self.quantize, 1)

    def __str__(self) -> str:
        return f"target={self.target.name!r}, quantize={self.quantize!r} and sparse={self.sparse}"


def c_form(quantize: Any, keeps_floats: bool = False) -> Form:
    """That of C. Its ends are left in float32 for the compiler, unless all of it is int8."""
    if quantize not in (None, *ACTIVATIONS):
        raise ValueError(
            f"For C, `quantize` must be 'int8', 'int16x8' or None. Received: quantize={quantize!r}."
        )
    return Form(C, quantize or "int8", False, quantize != "int16x8" and not keeps_floats)
