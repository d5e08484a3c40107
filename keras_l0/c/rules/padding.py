"""Padding with a constant."""

import math

import numpy as np

from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import copies, operands
from keras_l0.c.rules.builder import Builder, Padded
from keras_l0.c.rules.copies import blank
from keras_l0.c.rules.operands import integers
from keras_l0.c.steps import INT8, Axis, Buffer, Call, Function, Place, Range, Record, Rows, Way
from keras_l0.ir import ABSENT, Op


def _padded(builder: Builder, padding: Padded) -> tuple[Buffer, np.ndarray]:
    source, shape, widths = padding.source, padding.shape, padding.widths
    require(widths.shape == (len(shape), 2) and (widths >= 0).all(), "its padding is not valid")
    full = (widths.sum(axis=1) + shape).tolist()
    require(min(full) > 0 and math.prod(full) <= operands.LARGEST_TENSOR, "its padding is too wide")
    whole = blank(full)
    if not widths.any():
        return source, whole
    result, inside = (
        Buffer(whole.size, source.dtype),
        whole[tuple(map(slice, widths[:, 0], widths[:, 0] + shape))],
    )
    fill = Call(Function("memset"), (Place(result), int(padding.value), result.nbytes))
    if padding.value and source.dtype.itemsize > 1:
        value = Buffer.constant(np.array([padding.value], source.dtype))
        fill = copies.call(value, np.broadcast_to(blank([1]), whole.shape), result, whole)
    builder.paddings[result] = padding
    copy, rows = copies.call(source, blank(shape), result, inside), _padded_rows(padding, result)
    return copies.step(builder, "pad", [source], [result], fill, copy, rows=rows), whole


def _padded_rows(padding: Padded, result: Buffer) -> Rows | None:
    """How to pad an image or a sequence a few rows at a time."""
    axes = [(n, *x) for n, x in zip(padding.shape, padding.widths.tolist(), strict=True)]
    axes = [axis for axis in axes if axis != (1, 0, 0)]
    if not 0 < len(axes) <= 3 or result.dtype != INT8:
        return None
    (height, above, below), *inner = axes
    (width, left, right), (depth, front, back) = [(1, 0, 0)] * (2 - len(inner)) + inner
    pixel = front + depth + back
    row, margin = (left + width + right) * pixel, left * pixel + front
    if pixel == depth:  # A row is then copied in one piece.
        width, depth = 1, width * depth
    fields = {"above": above, "height": height, "width": width, "in_pixel": depth}
    fields |= {"out_pixel": pixel, "out_row": row, "margin": margin, "value": padding.value}
    places = Place(padding.source), Place(result)
    arguments = Record("l0_padding", fields, 32), *places, Range.TOP, Range.ROWS
    work = {"memcpy_byte": 2 * result.size, "call": height * width}
    way = Way((Call(Function("l0_pad_s8", "pad"), arguments),), work)
    return Rows(Axis(height, above + height + below, padding=above), (padding.source,), ways=(way,))


def _pad(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op)
    value: float = op.output.zero_point
    if len(op.inputs) > 2 and op.inputs[2] is not ABSENT:
        if (constant := builder.take(op.inputs[2]).data) is None:
            raise Unsupported("the value that it pads with is computed while the model runs")
        value = constant.item()
    result, whole = _padded(builder, Padded(source, x.shape, integers(op, 1), value))
    operands.require_shape(op.output, whole.shape)
    builder.bind(op.output, result)


RULES = dict.fromkeys(("PAD", "PADV2"), _pad)
