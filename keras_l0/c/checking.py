"""Reads a file that may be foreign or damaged, and checks what every operator's rule relies on."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from keras_l0 import ir
from keras_l0._utils.tables import printable
from keras_l0.errors import ExportError
from keras_l0.ir import Op, Quantization, Tensor, codes

LARGEST_TENSOR = 2**23
"""Values in one computed tensor. The sum of that many int8 values stays within 31 bits."""
_WAY_OUT = (
    'Use `export_tflite(..., target="micro")` for this model: TFLite Micro has more operators '
    "and types."
)


class Inconsistent(Exception):
    """An operator contradicts itself. The message continues "Layer ...: "."""


class Unsupported(Exception):
    """An operator is sound, and the C has no kernel for it."""


class Refused(ExportError):
    """The same, as the user gets it: with each layer's name, and a Keras model's way out."""

    def __init__(self, causes: str) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        return f"{self.causes} {_WAY_OUT}"


def cause(subject: str, reason: object) -> str:
    return f"{subject} cannot be compiled to C: {reason}."


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{printable(name)}'" for name in dict.fromkeys(names))


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Turns what goes wrong inside into an `ExportError` about this part of the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Unsupported, OverflowError) as error:
        raise Refused(cause(subject, error)) from error
    except Inconsistent as error:
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {error}.") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, MemoryError) as error:
        # NumPy checks the views that the rules take.
        problem = "its shapes and settings do not fit together"
        raise ExportError(f"The file is damaged or inconsistent. {subject}: {problem}.") from error


def read(content: bytes, name: str) -> ir.Program:
    if content[4:8] != b"TFL3":
        raise ExportError(f"'{name}' is not a TFLite file: it lacks the format's mark, TFL3.")
    try:
        program = ir.read(content)
    except Exception as error:  # The schema's reader checks nothing, and fails in every way.
        raise ExportError(f"'{name}' is damaged or cut short. Convert the model again.") from error
    if not program.graphs or not program.main.inputs or not program.main.outputs:
        raise ExportError(f"'{name}' is damaged: it has no graph with inputs and outputs.")
    return program


def layer_name(op: Op, number: int) -> str:
    """The Keras layer's name, which a converter leaves in paths such as "model/conv/Relu;..."."""
    if op.layers:
        return op.layer
    for tensor in (*op.outputs[:1], *(x for x in op.inputs[1:2] if x.is_constant)):
        path = tensor.name.split(";")[-1].partition("/ReadVariableOp")[0].split("/")
        path = path[:-1] if path[-2:-1] in (["Tensordot"], ["convolution"], ["Conv1D"]) else path
        if len(path) > 1 and path[-2]:
            return printable(path[-2])[:80]
    return f"{printable(op.kind.lower())[:40]}_{number}"


def subject(op: Op, number: int) -> str:
    """How a message names an operator."""
    return f"Layer '{printable(layer_name(op, number))}' ({printable(op.kind)[:40]})"


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise Inconsistent(problem)


def require_shape(tensor: Tensor, shape: Sequence[int]) -> None:
    expected = tuple(map(int, shape))
    require(tensor.shape == expected, f"its output has shape {tensor.shape}, and not {expected}")


def type_name(tensor: Tensor) -> str:
    return codes.TYPE_NAMES.get(tensor.code, tensor.dtype.name)


def scale_of(tensor: Tensor) -> Quantization:
    """The one scale and zero point of an int8 tensor with a sound shape."""
    require(tensor is not ir.ABSENT, "an input is missing")
    if tensor.dtype == np.uint8:
        raise Unsupported("it works on uint8, so convert the model with int8 or float32 ends")
    if tensor.dtype != np.int8:
        raise Unsupported(f"it works on {type_name(tensor)}, and C is made from full int8 files")
    require(min(tensor.shape, default=1) > 0, f"a tensor has shape {tensor.shape}")
    if tensor.size > LARGEST_TENSOR or len(tensor.shape) > 8:
        raise Unsupported(f"a tensor of shape {tensor.shape} is too large")
    found = tensor.quantization
    if found is None or found.per_channel:
        raise Inconsistent("an int8 tensor does not have one scale")
    require(math.isfinite(found.scale) and found.scale > 0, f"a tensor has scale {found.scale}")
    require(-128 <= found.zero_point <= 127, f"a tensor has zero point {found.zero_point}")
    return found


def require_same_scale(source: Tensor, result: Tensor) -> None:
    a, b = scale_of(source), scale_of(result)
    same = a.zero_point == b.zero_point and abs(a.scale - b.scale) <= 1e-6
    require(same, "its input and its output have different scales")


def operand(op: Op, index: int) -> Tensor:
    require(index < len(op.inputs) and op.inputs[index] is not ir.ABSENT, "an input is missing")
    return op.inputs[index]


def integers(op: Op, index: int) -> np.ndarray:
    """A constant input such as axes, sizes or indices."""
    tensor = operand(op, index)
    if tensor.data is None:
        raise Unsupported("its sizes or indices are computed while the model runs")
    require(tensor.dtype.kind == "i" and tensor.code is None, "its indices are not integers")
    return tensor.data.astype(np.int64)


def axis_of(axis: Any, rank: int) -> int:
    require(-rank <= axis < rank, f"it has axis {axis} of {rank}")
    return int(axis % rank)


def widest(op: Op) -> int:
    """The largest window or stride. A convolution's settings have 16 bits, and a pool's have 32."""
    return LARGEST_TENSOR if op.kind.endswith("POOL_2D") else 2**15 - 1


def setting(op: Op, name: str, default: int | None = None) -> int:
    """A size, stride or dilation."""
    value = op.options.get(name, default)
    require(isinstance(value, int | np.integer) and value > 0, f"its {name} is {value}")
    if value > widest(op):
        raise Unsupported(f"its {name} is over {widest(op):,}")
    return int(value)
