"""Operations that move values about. Where a layer does the same, it is used: `shrink` reads it.

`tf.shape` is worked out while loading, since a Keras 3 graph cannot pass shapes around.
"""

import math
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_l0.model import internals


@dataclass(frozen=True)
class Size:
    """The length of an axis that is only known when the model runs."""

    axis: int


@dataclass(frozen=True)
class SymbolicShape:
    """What `tf.shape` gave."""

    sizes: tuple[int | Size, ...]


def is_tensor(x: Any) -> bool:
    return isinstance(x, keras.KerasTensor)


def suits_layers(*tensors: Any) -> bool:
    """Layers cast to their own dtype and act on masks, where an operation does neither."""
    return all(
        is_tensor(x) and x.dtype == "float32" and x.shape and internals.keras_mask(x) is None
        for x in tensors
    )


def layer(kind: str, *args: Any, **kwargs: Any) -> keras.Layer:
    return getattr(keras.layers, kind)(*args, dtype="float32", **kwargs)


def sizes(value: Any) -> list[Any]:
    items = value.sizes if isinstance(value, SymbolicShape) else value
    if is_tensor(items) or any(map(is_tensor, items)):
        raise ValueError("it takes a shape that the model computes from its input's values.")
    return [item if isinstance(item, Size) else int(item) for item in items]


def fixed(value: Any) -> list[int]:
    if any(isinstance(size, Size) for size in sizes(value)):
        raise ValueError("it takes a size that is only known when the model runs.")
    return sizes(value)


def shape(input: Any, out_type: Any = None) -> SymbolicShape:
    return SymbolicShape(tuple(Size(i) if n is None else n for i, n in enumerate(input.shape)))


def reshape(tensor: Any, shape: Any) -> Any:
    first, *rest = sizes(shape)
    rest = [-1 if isinstance(size, Size) and size.axis else size for size in rest]
    rest, each = fixed(rest), tensor.shape[1:]
    if first == -1 and None not in each and math.prod(rest) == math.prod(each):
        first = Size(0)
    if first in (Size(0), tensor.shape[0]) and rest and rest.count(-1) <= 1:
        if rest == [-1] and suits_layers(tensor):
            return layer("Flatten", data_format="channels_last")(tensor)
        return keras.layers.Reshape(rest, dtype=tensor.dtype)(tensor)
    target = [-1 if isinstance(first, Size) else first, *rest]
    if target.count(-1) > 1:
        raise ValueError("its shape has several sizes that are only known when the model runs.")
    return ops.reshape(tensor, target)


def transpose(a: Any, perm: Any = None, conjugate: bool = False) -> Any:
    order = fixed(perm) if perm is not None else list(range(len(a.shape)))[::-1]
    order = [axis % len(a.shape) for axis in order]
    if order[0] == 0 and suits_layers(a):
        return layer("Permute", order[1:])(a)
    return ops.transpose(a, order)


def get_item(tensor: Any, slice_spec: Any, var: Any = None) -> Any:
    items = slice_spec if isinstance(slice_spec, list | tuple) else [slice_spec]
    key = tuple(
        slice(x["start"], x["stop"], x["step"]) if isinstance(x, dict) else x for x in items
    )
    if isinstance(tensor, SymbolicShape):
        (index,) = key
        return (
            SymbolicShape(tensor.sizes[index]) if isinstance(index, slice) else tensor.sizes[index]
        )
    bounds = [x for k in key for x in ((k.start, k.stop, k.step) if isinstance(k, slice) else [k])]
    if not all(x is None or x is ... or isinstance(x, int) for x in bounds):
        raise ValueError("it slices at a place that is only known when the model runs.")
    return ops.get_item(tensor, key)


def slice_by_size(input_: Any, begin: Any, size: Any) -> Any:
    pairs = zip(fixed(begin), fixed(size), strict=True)
    return get_item(input_, [slice(start, None if n == -1 else start + n) for start, n in pairs])


def concat(values: Any, axis: int) -> Any:
    if not any(map(is_tensor, values)):
        return SymbolicShape(tuple(size for part in values for size in sizes(part)))
    if len(values) > 1 and axis % len(values[0].shape) and suits_layers(*values):
        return layer("Concatenate", axis)(list(values))
    return ops.concatenate(list(values), axis)


def stack(values: Any, axis: int = 0) -> Any:
    if not any(map(is_tensor, values)):
        return SymbolicShape(tuple(sizes(values)))
    return ops.stack(list(values), axis)


def unstack(value: Any, num: int | None = None, axis: int = 0) -> Any:
    if isinstance(value, SymbolicShape):
        return list(value.sizes)
    before = [slice(None)] * (axis % len(value.shape))
    return [get_item(value, [*before, i]) for i in range(num or value.shape[axis])]


def split(value: Any, num_or_size_splits: Any, axis: int = 0, num: Any = None) -> Any:
    total, parts = value.shape[axis], num_or_size_splits
    lengths = [total // parts] * parts if isinstance(parts, int) else fixed(parts)
    lengths = [total - sum(lengths) - 1 if n == -1 else n for n in lengths]
    before, ends = [slice(None)] * (axis % len(value.shape)), np.cumsum(lengths).tolist()
    pairs = zip(ends, lengths, strict=True)
    return [get_item(value, [*before, slice(end - n, end)]) for end, n in pairs]


def squeeze(input: Any, axis: Any = None, squeeze_dims: Any = None) -> Any:
    axes = axis if axis is not None else squeeze_dims
    if axes is None or axes == []:  # TensorFlow would drop a batch of one too, which none mean.
        axes = [i for i, n in enumerate(input.shape) if n == 1 and i]
    for one in sorted((i % len(input.shape) for i in np.ravel(axes).tolist()), reverse=True):
        input = ops.squeeze(input, one)
    return input


def pad(tensor: Any, paddings: Any, mode: str = "CONSTANT", constant_values: Any = 0) -> Any:
    widths, mode = [tuple(fixed(pair)) for pair in paddings], mode.lower()
    is_spatial = widths[0] == widths[-1] == (0, 0) and 3 <= len(widths) <= 5
    if mode == "constant" and not constant_values and is_spatial and suits_layers(tensor):
        inner = widths[1] if len(widths) == 3 else widths[1:-1]
        return layer(f"ZeroPadding{len(widths) - 2}D", inner, data_format="channels_last")(tensor)
    return ops.pad(tensor, widths, mode, constant_values if mode == "constant" else None)


def resize(
    images: Any,
    size: Any,
    method: str = "bilinear",
    preserve_aspect_ratio: bool = False,
    antialias: bool = False,
) -> Any:
    if preserve_aspect_ratio:
        raise ValueError("Keras 3 has nothing like preserve_aspect_ratio=True.")
    form = {"interpolation": method, "data_format": "channels_last"}
    if antialias or (method == "nearest" and images.dtype != "float32"):
        return ops.image.resize(images, tuple(fixed(size)), antialias=antialias, **form)
    return layer("Resizing", *fixed(size), **form)(images)


def depth_to_space(input: Any, block_size: int, data_format: str = "NHWC") -> Any:
    if data_format != "NHWC":
        raise ValueError(f"data_format={data_format!r} is not carried over.")
    height, width, depth = fixed(shape(input).sizes[1:])
    depth //= block_size**2
    # Rank 5 at most, which TFLite's TRANSPOSE takes.
    blocks = reshape(input, [Size(0), height, width, block_size, block_size * depth])
    rows = transpose(blocks, [0, 1, 3, 2, 4])
    return reshape(rows, [Size(0), height * block_size, width * block_size, depth])
