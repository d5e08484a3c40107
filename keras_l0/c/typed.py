"""The C types of values, and the kernels that a template makes for any of them."""

from typing import Any

import numpy as np

from keras_l0.c import kernel_files
from keras_l0.c.steps import FLOAT32, INT8, INT32, Function


def type_name(dtype: np.dtype) -> str:
    return "float" if dtype == FLOAT32 else f"{dtype.name}_t"


def instance(template: str, stem: str, *types: np.dtype, **fields: Any) -> Function:
    """The template's function for these types, such as `l0_cast_s16_f32`.

    The first type is `$A` in the template, and the last is `$B`.
    """
    suffixes = (f"{x.kind.replace('i', 's')}{8 * x.itemsize}" for x in dict.fromkeys(types))
    name, a, b = "_".join(["l0", stem, *suffixes]), type_name(types[0]), type_name(types[-1])
    fields = {"needs": "", "parameters": "", **fields}
    return Function(name, kernel_files.filled(template, name=name, A=a, B=b, **fields))


def saturated(value: str, dtype: np.dtype) -> str:
    """C for the nearest value of this type to an int32. It needs the kernel `clamp`."""
    limits = np.iinfo(dtype)
    return value if dtype == INT32 else f"l0_clamp({value}, {limits.min}, {limits.max})"


def quantizer(dtype: np.dtype) -> Function:
    """It takes one float, a scale and a zero point."""
    reach = f"{min(256**dtype.itemsize, 2**29)}.0f"
    result, needs = f"({type_name(dtype)}){saturated('stored', dtype)}", "clamp"
    if dtype == INT8:
        result, needs = "l0_saturate(stored)", ""
    return instance("quantize", "quantize", FLOAT32, dtype, reach=reach, result=result, needs=needs)


def dequantizer(dtype: np.dtype) -> Function:
    """The reverse."""
    return instance("dequantize", "dequantize", dtype, FLOAT32)
