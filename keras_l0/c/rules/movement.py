"""Operators that only move values. Padding and gathering have files of their own."""

from collections.abc import Callable

import numpy as np

from keras_l0.c.refusals import Unsupported, require
from keras_l0.c.rules import copies, gathering, operands, padding
from keras_l0.c.rules.builder import Builder
from keras_l0.c.rules.copies import blank
from keras_l0.c.rules.operands import axis_of, integers
from keras_l0.c.steps import Buffer
from keras_l0.ir import Op, Tensor


def _bind(builder: Builder, op: Op, source: Buffer, view: np.ndarray, out: Tensor) -> None:
    require(view.size == out.size, f"its output cannot have shape {out.shape}")
    builder.bind(out, copies.viewed(builder, op.kind.lower().replace("_", " "), source, view))


def _view_rule(view: Callable[[Op, np.ndarray], np.ndarray]) -> Callable[[Builder, Op], None]:
    def rule(builder: Builder, op: Op) -> None:
        source, x = copies.source_of(builder, op)
        _bind(builder, op, source, view(op, x), op.output)

    return rule


def _transpose(op: Op, x: np.ndarray) -> np.ndarray:
    view = x.transpose(integers(op, 1).tolist())
    operands.require_shape(op.output, view.shape)
    return view


def _slice(op: Op, x: np.ndarray) -> np.ndarray:
    starts, sizes = integers(op, 1), integers(op, 2)
    ends = np.where(sizes == -1, x.shape, starts + sizes)
    require((starts >= 0).all() and (ends <= x.shape).all(), "it reads outside its input")
    view = x[tuple(map(slice, starts, ends))]
    operands.require_shape(op.output, view.shape)
    return view


def strided_slice(op: Op, x: np.ndarray) -> np.ndarray:
    def has(mask: str, axis: int) -> bool:
        return bool(op.options.get(f"{mask}Mask", 0) >> axis & 1)

    if op.options.get("ellipsisMask") or op.options.get("newAxisMask") or op.options.get("offset"):
        raise Unsupported("it has an ellipsis, a new axis or relative ends")
    parts = []
    limits = (integers(op, index).tolist() for index in (1, 2, 3))
    for axis, (start, stop, stride) in enumerate(zip(*limits, strict=True)):
        start, stop = None if has("begin", axis) else start, None if has("end", axis) else stop
        if has("shrinkAxis", axis):
            start = axis_of(start or 0, x.shape[axis])
            stop, stride = start + 1, 1
        parts.append(slice(start, stop, stride))
    return x[tuple(parts)]


def _reverse(op: Op, x: np.ndarray) -> np.ndarray:
    return np.flip(x, integers(op, 1).reshape(-1).tolist())


def _depth_to_space(op: Op, x: np.ndarray) -> np.ndarray:
    size = operands.setting(op, "blockSize")
    return x.reshape(*x.shape[:3], size, size, -1).transpose(0, 1, 3, 2, 4, 5)


def _space_to_depth(op: Op, x: np.ndarray) -> np.ndarray:
    size, (batch, height, width, depth) = operands.setting(op, "blockSize"), x.shape
    return x.reshape(batch, height // size, size, width // size, size, depth).swapaxes(2, 3)


def _tile(op: Op, x: np.ndarray) -> np.ndarray:
    pairs = [size for pair in zip(integers(op, 1).tolist(), x.shape, strict=True) for size in pair]
    return np.broadcast_to(np.expand_dims(x, tuple(range(0, len(pairs), 2))), pairs)


def _split(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op, int(op.kind == "SPLIT"))
    if op.kind == "UNPACK":
        axis = axis_of(op.options.get("axis", 0), x.ndim)
        sizes = [1] * len(op.outputs)
    else:
        axis = axis_of(integers(op, 0 if op.kind == "SPLIT" else 2).item(), x.ndim)
        sizes = [output.shape[axis] for output in op.outputs]
    require(sum(sizes) == x.shape[axis], "its outputs do not add up to its input")
    writes, calls = [], []
    for view, output in zip(np.split(x, np.cumsum(sizes)[:-1], axis), op.outputs, strict=True):
        result = source if copies.is_all_of(source, view) else Buffer(view.size, source.dtype)
        builder.bind(output, result)
        if result is not source and output in builder.wanted:
            writes.append(result)
            calls.append(copies.call(source, view, result, blank(view.shape)))
    if writes:
        copies.step(builder, "split", [source], writes, *calls)


def _concatenate(builder: Builder, op: Op) -> None:
    sources = [copies.source_of(builder, op, index) for index in range(max(len(op.inputs), 1))]
    if op.options.get("fusedActivationFunction"):
        raise Unsupported("it has a fused activation")
    for tensor in op.inputs:
        operands.require_same_scale(tensor, op.output)
    result, whole = Buffer(op.output.size, sources[0][0].dtype), blank(op.output.shape)
    axis = axis_of(op.options.get("axis", 0), whole.ndim)
    views = [np.expand_dims(x, axis) if op.kind == "PACK" else x for _, x in sources]
    ends = np.cumsum([view.shape[axis] for view in views])
    require(ends[-1] == whole.shape[axis], "its inputs do not add up to its output")
    reads = [source for source, _ in sources]
    parts = zip(reads, views, np.split(whole, ends[:-1], axis), strict=True)
    calls = [copies.call(source, view, result, part) for source, view, part in parts]
    builder.bind(op.output, copies.step(builder, "concatenation", reads, [result], *calls))


def _blocks(op: Op, x: np.ndarray) -> tuple[np.ndarray, list[int], np.ndarray]:
    """A 1-D or 2-D batch of images as 2-D, with its blocks, and the margins of all four axes."""
    sizes, margins = integers(op, 1).tolist(), integers(op, 2)
    require(x.ndim in (3, 4) and margins.shape == (len(sizes), 2) == (x.ndim - 2, 2), "bad blocks")
    require(min(sizes) > 0 and margins.min() >= 0, "its blocks are not valid")
    margins = np.pad(margins, ((1, 5 - x.ndim), (0, 0)))
    return x if x.ndim == 4 else x[:, :, None], [*sizes, 1][:2], margins


def _space_to_batch(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op)
    x, (a, b), widths = _blocks(op, x)
    require(not widths.any(), "its padding is not valid")  # `batch_padding` takes a valid one out.
    batch, height, width, depth = x.shape
    view = x.reshape(batch, height // a, a, width // b, b, depth).transpose(2, 4, 0, 1, 3, 5)
    _bind(builder, op, source, view, op.output)


def _batch_to_space(builder: Builder, op: Op) -> None:
    source, x = copies.source_of(builder, op)
    x, (a, b), crops = _blocks(op, x)
    _, height, width, depth = x.shape
    view = x.reshape(a, b, -1, height, width, depth).transpose(2, 3, 0, 4, 1, 5)
    source = copies.viewed(builder, "batch to space", source, view)
    whole = blank((len(view), height * a, width * b, depth))
    kept = whole[tuple(map(slice, crops[:, 0], np.maximum(whole.shape - crops[:, 1], 0)))]
    _bind(builder, op, source, kept, op.output)


RESHAPES = ("RESHAPE", "SQUEEZE", "EXPAND_DIMS")
RULES = {
    **gathering.RULES,
    **padding.RULES,
    **dict.fromkeys(RESHAPES, _view_rule(lambda op, x: x)),
    **dict.fromkeys(("SPLIT", "SPLIT_V", "UNPACK"), _split),
    **dict.fromkeys(("CONCATENATION", "PACK"), _concatenate),
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": _view_rule(lambda op, x: np.broadcast_to(x, op.output.shape)),
    "DEPTH_TO_SPACE": _view_rule(_depth_to_space),
    "REVERSE_V2": _view_rule(_reverse),
    "SLICE": _view_rule(_slice),
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPACE_TO_DEPTH": _view_rule(_space_to_depth),
    "STRIDED_SLICE": _view_rule(strided_slice),
    "TILE": _view_rule(_tile),
    "TRANSPOSE": _view_rule(_transpose),
}
