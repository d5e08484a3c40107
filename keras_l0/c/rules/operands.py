"""Takes an operator's tensors and settings from a file that may be foreign or damaged."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_l0 import ir
from keras_l0.c.refusals import Inconsistent, Unsupported, require
from keras_l0.ir import Op, Quantization, Tensor, codes

LARGEST_TENSOR = 2**23
"""Values in one computed tensor. The sum of that many int8 values stays within 31 bits."""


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
