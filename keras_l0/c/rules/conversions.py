"""From one type of values to another."""

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.refusals import Unsupported
from keras_l0.c.rules import activations, elementwise, operands
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.elementwise import Formula
from keras_l0.c.steps import FLOAT32, INT8, INT32, UINT8, Buffer
from keras_l0.ir import Op, Quantization, Tensor


def _source(builder: Builder, op: Op) -> tuple[Tensor, Buffer, np.dtype]:
    """The input, its buffer, and the type of the output."""
    tensor = operands.operand(op, 0)
    source, dtype = builder.take(tensor), operands.stored_type(op.output)
    operands.require_shape(op.output, tensor.shape)
    return tensor, source, dtype


def _converted(builder: Builder, formula: Formula, source: Buffer, dtype: np.dtype) -> Buffer:
    return elementwise.apply(builder, formula, [(source, (source.size,))], dtype)


def _requantizing(source: Buffer, a: Quantization, b: Quantization, dtype: np.dtype) -> Formula:
    is_between_bytes = {source.dtype, dtype} == {INT8, UINT8}
    moved = b.zero_point - a.zero_point
    if is_between_bytes and a.scale == b.scale and moved == (128 if dtype == UINT8 else -128):
        return Formula("recenter", f"x + {moved}".replace("+ -", "- "), {"arithmetic": 1})
    multiplier, shift = fixed_point.split(a.scale / b.scale)
    settings = {"m": multiplier, "shift": shift, "from": a.zero_point, "to": b.zero_point}
    result = typed.saturated("l0_offset(l0_rescale(l0_offset(x, -from), m, shift), to)", dtype)
    work = {"rescale": 1, "arithmetic": 2, "saturate": 1}
    return Formula("requantize", result, work, "rescale clamp offset", settings)


def _quantize(builder: Builder, op: Op) -> None:
    if operands.operand(op, 0).dtype == op.output.dtype == INT8:
        activations.RULES["QUANTIZE"](builder, op)
        return
    (tensor, source, dtype), after = _source(builder, op), operands.any_scale_of(op.output)
    if source.dtype != FLOAT32:
        formula = _requantizing(source, operands.any_scale_of(tensor), after, dtype)
    elif dtype == INT8 and (curve := builder.curves.get(source)):
        levels = np.nan_to_num(curve[1] / after.scales[0], nan=-np.inf)
        table = fixed_point.saturate(fixed_point.nearest(levels) + after.zero_point)
        builder.bind(op.output, builder.look_up(curve[0], table))
        return
    else:
        one, settings = typed.quantizer(dtype), {"scale": after.scale, "zero": after.zero_point}
        result, needs = f"{one.name}(x, scale, zero)", f"soft_float {one.kernel}"
        formula = Formula("quantize", result, {"float_quantize": 1}, needs, settings)
    builder.bind(op.output, _converted(builder, formula, source, dtype))


def _dequantize(builder: Builder, op: Op) -> None:
    tensor, source, dtype = _source(builder, op)
    if dtype != FLOAT32 or source.dtype == FLOAT32:
        raise Unsupported(f"it turns {tensor.dtype} into {op.output.dtype}")
    before, one = operands.any_scale_of(tensor), typed.dequantizer(source.dtype)
    settings = {"scale": before.scale, "zero": before.zero_point}
    result, needs = f"{one.name}(x, scale, zero)", f"soft_float {one.kernel}"
    formula = Formula("dequantize", result, {"float_dequantize": 1}, needs, settings)
    builder.bind(op.output, real := _converted(builder, formula, source, dtype))
    if source.dtype == INT8:
        origin, table = builder.origin(source)
        builder.curves[real] = origin, before.real(table)


def _cast(builder: Builder, op: Op) -> None:
    _, source, dtype = _source(builder, op)
    is_test = op.output.dtype == bool
    if source.dtype == dtype and not is_test:
        builder.bind(op.output, source)
        return
    name, result = ("nonzero", "x != 0") if is_test else ("cast", "x")
    if source.dtype == FLOAT32 and not is_test:  # C leaves it open what a float too large becomes.
        result = "x > -2.147e9f ? (x < 2.147e9f ? (int32_t)x : INT32_MAX) : INT32_MIN"
    has_floats = FLOAT32 in (source.dtype, dtype)
    formula = Formula(name, result, {"float_add": has_floats}, "soft_float" * has_floats)
    builder.bind(op.output, cast := _converted(builder, formula, source, dtype))
    if dtype in (FLOAT32, INT32) and source.dtype == UINT8 and source in builder.curves:
        origin, table = builder.curves[source]
        builder.curves[cast] = origin, table.astype(dtype)


RULES = {"CAST": _cast, "DEQUANTIZE": _dequantize, "QUANTIZE": _quantize}
