"""Takes an operator's tensors and settings from a file that may be foreign or damaged."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_l0 import ir
from keras_l0.c import fixed_point
from keras_l0.c.refusals import Inconsistent, Unsupported, require
from keras_l0.c.steps import FLOAT32, INT8, INT16, INT32, UINT8
from keras_l0.ir import Op, Quantization, Tensor, codes

LARGEST_TENSOR = 2**23
"""Values in one computed tensor. The sum of that many int8 values stays within 31 bits."""
_STORED_AS = {dtype: dtype for dtype in (INT8, UINT8, INT16, INT32, FLOAT32)}
_STORED_AS |= {np.dtype(bool): UINT8, np.dtype(np.int64): INT32}


def require_shape(tensor: Tensor, shape: Sequence[int]) -> None:
    expected = tuple(map(int, shape))
    require(tensor.shape == expected, f"its output has shape {tensor.shape}, and not {expected}")


def type_name(tensor: Tensor) -> str:
    return codes.TYPE_NAMES.get(tensor.code, tensor.dtype.name)


def stored_type(tensor: Tensor) -> np.dtype:
    """The type of the buffer for a tensor, if its shape is sound."""
    require(tensor is not ir.ABSENT, "an input is missing")
    if tensor.dtype not in _STORED_AS:
        raise Unsupported(f"it works on {type_name(tensor)}")
    require(min(tensor.shape, default=1) > 0, f"a tensor has shape {tensor.shape}")
    if tensor.size > LARGEST_TENSOR or len(tensor.shape) > 8:
        raise Unsupported(f"a tensor of shape {tensor.shape} is too large")
    return _STORED_AS[tensor.dtype]


def scale_of(tensor: Tensor, dtype: np.dtype = INT8) -> Quantization:
    """The one scale and zero point of a tensor of this type with a sound shape."""
    if stored_type(tensor) != dtype:
        raise Unsupported(f"it works on {type_name(tensor)}")
    return any_scale_of(tensor)


def any_scale_of(tensor: Tensor) -> Quantization:
    """The same for integers of any type."""
    dtype, found = stored_type(tensor), tensor.quantization
    if found is None or found.per_channel or dtype == FLOAT32:
        raise Inconsistent(f"a tensor of {tensor.dtype} does not have one scale")
    require(math.isfinite(found.scale) and found.scale > 0, f"a tensor has scale {found.scale}")
    zero, limits = found.zero_point, np.iinfo(INT16 if dtype == INT32 else dtype)
    require(limits.min <= zero <= limits.max, f"a tensor has zero point {zero}")
    return found


def require_same_scale(source: Tensor, result: Tensor) -> None:
    require(source.dtype == result.dtype, "its input and its output have different types")
    if source.dtype != INT8 and (source.is_float or source.quantization is None):
        return
    a, b = any_scale_of(source), any_scale_of(result)
    same = a.zero_point == b.zero_point and abs(a.scale - b.scale) <= 1e-6
    require(same, "its input and its output have different scales")


def factors(op: Op, count: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The multiplier and the shift for each of a layer's outputs, which are along `axis`."""
    before, after = any_scale_of(op.inputs[0]), any_scale_of(op.output)
    found = op.inputs[1].quantization
    if found is None or (found.per_channel and (len(found.scales), found.axis) != (count, axis)):
        raise Inconsistent("its weights have neither one scale nor one for each output")
    if found.zero_points.any():
        raise Unsupported("its weights have a zero point other than 0")
    require((found.scales >= 0).all(), "a scale of its weights is negative or not a number")
    products = before.scale * found.scales.astype(np.float64)
    if op.kind == "FULLY_CONNECTED" and not found.per_channel:  # as in the reference
        products = products.astype(np.float32).astype(np.float64)
    pairs = [fixed_point.split(x) for x in np.broadcast_to(products / after.scale, count)]
    multipliers, shifts = np.array(pairs, np.int64).T
    return multipliers, shifts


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
