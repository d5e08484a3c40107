"""The product of two matrices that are both computed, as in attention."""

import math

import numpy as np

from keras_l0.c import fixed_point, typed
from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import copies, elementwise, operands, scaled_values
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import FLOAT32, INT8, INT16, Argument, Buffer, Call, Place, Way
from keras_l0.c.work import Work, times, total
from keras_l0.ir import Op


def _arithmetic(op: Op, dtype: np.dtype) -> tuple[dict[str, str], elementwise.Settings, Work]:
    """The template's fields, the kernel's settings, and the work of one product."""
    if dtype == FLOAT32:
        fields = {"total": "float", "product": "l0_rounded(a[i] * b[j])", "result": "total"}
        return fields | {"needs": "soft_float"}, {}, {"float_add": 1, "float_multiply": 1}
    a, b, out = (operands.scale_of(x, dtype).scale for x in (*op.inputs[:2], op.output))
    factor = float(np.float32(a * b)) / out
    if dtype == INT8:
        product = "(uint32_t)((a[i] - op->a_zero) * (b[j] - op->b_zero))"
        fields = {"total": "uint32_t", "product": product, "needs": "scales"}
        fields["result"] = "l0_result(op, (int32_t)total)"
        return fields, {"op": scaled_values.scales(op, result=factor)}, {"arithmetic": 3}
    multiplier, shift = fixed_point.split(factor)
    require(shift > -8, "its output's scale is too fine for its inputs'")
    fields = {"total": "int64_t", "product": "(int32_t)a[i] * b[j]", "needs": "rescale_long clamp"}
    fields["result"] = typed.saturated("l0_rescale_long(total, m, shift)", INT16)
    settings = {"m": int(fixed_point.short_multiplier(multiplier)), "shift": shift}
    return fields, settings, {"multiply": 1}


def _matmul(builder: Builder, op: Op) -> None:
    (a, a_shape), (b, b_shape) = (elementwise.operand(builder, op, index) for index in (0, 1))
    if a.dtype != b.dtype or op.inputs[1].per_channel:
        raise Unsupported("its factors have two types, or a scale for each column")
    x, y = copies.blank(a_shape), copies.blank(b_shape)
    x = x.swapaxes(-1, -2) if op.options.get("adjX") else x
    y = y if op.options.get("adjY") else y.swapaxes(-1, -2)
    batch, (rows, depth), columns = op.output.shape[:-2], x.shape[-2:], y.shape[-2]
    require(depth == y.shape[-1], "its factors do not fit together")
    operands.stored_type(op.output)
    operands.require_shape(
        op.output, (*np.broadcast_shapes(x.shape[:-2], y.shape[:-2]), rows, columns)
    )
    x, y = (np.broadcast_to(view, batch + view.shape[-2:]) for view in (x, y))
    result, (fields, settings, product) = Buffer(op.output.size, a.dtype), _arithmetic(op, a.dtype)
    parameters = elementwise.parameters(settings)
    function = typed.instance("matmul", "matmul", a.dtype, parameters=parameters, **fields)
    arguments: list[Argument] = [Place(a, 0, x.strides[:-2]), *x.strides[-2:]]
    arguments += [Place(b, 0, y.strides[:-2]), *y.strides[-2:]]
    written = Place(result, 0, copies.blank(op.output.shape).strides[:-2])
    call = Call(function, (*arguments, written, rows, columns, depth, *settings.values()), batch)
    each = times(depth, total(product, {"load": 2, "arithmetic": 2, "branch": 1}))
    work = times(result.size, total(each, {"rescale": 1, "arithmetic": 15}))
    way = Way((call,), total(work, {"call": 2 * math.prod(batch)}))
    builder.bind(op.output, builder.add("matrix product", [a, b], [result], [way]))


RULES = {"BATCH_MATMUL": _matmul}
