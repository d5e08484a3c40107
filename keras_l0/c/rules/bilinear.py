"""Bilinear resizing of int8 and float32 images."""

import numpy as np

from keras_l0.c import typed
from keras_l0.c.refusals import require
from keras_l0.c.rules import elementwise, operands
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import FLOAT32, Array, Buffer, Call, Place, Way
from keras_l0.c.work import times
from keras_l0.ir import Op

_ONE = 1024
_IN_INTEGERS = {"total": "int32_t", "one": _ONE, "exact": "", "needs": "rescale"}
_IN_FLOATS = {"total": "float", "one": "1.0f", "exact": "l0_rounded", "needs": "soft_float"}


def _neighbours(op: Op, old: int, new: int, is_float: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each place of an axis, the two that it lies between, and the share of the second."""
    less = int(bool(op.options.get("alignCorners")) and new > 1)
    is_centred = bool(op.options.get("halfPixelCenters"))
    at: np.ndarray
    if is_float:
        half, step = np.float32(is_centred / 2), np.float32(old - less) / np.float32(new - less)
        at, one = (np.arange(new, dtype=np.float32) + half) * step - half, 1
    else:
        stride = (_ONE * (old - less) + (new - less) // 2) // (new - less)
        at, one = np.arange(new) * stride + is_centred * (stride // 2 - _ONE // 2), _ONE
    pairs = np.clip(np.stack([at // one, -(-at // one)], axis=1), 0, old - 1)
    return pairs.astype(np.int32), (at - one * pairs[:, 0]).astype("f4" if is_float else "i4")


def _resize(builder: Builder, op: Op) -> None:
    source, shape = elementwise.operand(builder, op, 0)
    operands.require_same_scale(op.inputs[0], op.output)
    require(len(shape) == 4, "its input is not a batch of images")
    (batch, _, _, channels), (height, width) = shape, operands.integers(op, 1).ravel().tolist()
    operands.stored_type(op.output)
    operands.require_shape(op.output, (batch, height, width, channels))
    is_float, result = source.dtype == FLOAT32, Buffer(op.output.size, source.dtype)
    rows, down = _neighbours(op, shape[1], height, is_float)
    columns, across = _neighbours(op, shape[2], width, is_float)
    offsets = Array("offsets", np.append(rows * shape[2], columns).astype("i4") * channels)
    fields = _IN_FLOATS if is_float else _IN_INTEGERS
    ending, read = ("total", "L0_READ_FLOAT") if is_float else ("l0_divide(total, 20)", "L0_READ")
    function = typed.instance(
        "bilinear", "bilinear", source.dtype, result=ending, read=read, **fields
    )
    places = (Place(x, 0, (x.size // batch,)) for x in (source, result))
    arguments = *places, height, width, channels, offsets, Array("shares", np.append(down, across))
    each = {"float_multiply": 8, "float_add": 3} if is_float else {"multiply": 8, "arithmetic": 8}
    work = times(result.size, {**each, "load": 6, "store": 1, "branch": 1})
    way = Way((Call(function, arguments, (batch,)),), work)
    builder.bind(op.output, builder.add("bilinear resizing", [source], [result], [way]))


RULES = {"RESIZE_BILINEAR": _resize}
