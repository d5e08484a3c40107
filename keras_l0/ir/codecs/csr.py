"""TFLite's sparse tensor format, as pure functions on arrays.

A tensor is stored as a tree with one level for each dimension, in any order. A dense level has
every index under each parent. A CSR level lists the indices that lead to a non-zero, and where
each parent's share of that list begins.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from keras_l0.ir import Level, Sparse

_LEVEL_BYTES = {False: 12, True: 52}
"""What the flatbuffer's tables add for a dense and for a CSR level."""


def index_type(largest: int) -> np.dtype:
    return np.dtype(np.uint8 if largest < 2**8 else np.uint16 if largest < 2**16 else np.int32)


def _present(array: np.ndarray) -> np.ndarray:
    present = array != 0
    if not present.any():
        present.flat[0] = True  # The runtime reads a tensor with no values as not constant.
    return present


def in_layout(array: np.ndarray, order: tuple[int, ...], csr: tuple[bool, ...]) -> Sparse:
    """Stores `array` with its dimensions in `order`, and CSR levels where `csr` says."""
    present = _present(array).transpose(order)
    nodes = np.zeros(1, np.int64)  # The stored paths so far, as flat indices of a prefix.
    levels = []
    for depth, (size, compressed) in enumerate(zip(present.shape, csr, strict=True)):
        if compressed:
            occupied = present.any(axis=tuple(range(depth + 1, present.ndim))).reshape(-1, size)
            children = occupied[nodes]
            parents, indices = np.nonzero(children)
            segments = np.concatenate([[0], np.cumsum(children.sum(axis=1))])
            narrow = (x.astype(index_type(int(x.max()))) for x in (segments, indices))
            levels.append(Level(size, *narrow))
            nodes = nodes[parents] * size + indices
        else:
            levels.append(Level(size))
            nodes = (nodes[:, None] * size + np.arange(size)).ravel()
    return Sparse(order, tuple(levels), array.transpose(order).ravel()[nodes])


def in_blocks(matrix: np.ndarray, width: int) -> Sparse:
    """Row-major CSR whose entries are runs of `width` columns."""
    runs = matrix.reshape(len(matrix), -1, width)
    return replace(in_layout(runs, (0, 1, 2), (False, True, False)), blocked=(1,))


def encode(array: np.ndarray) -> Sparse:
    """The encoding of fewest bytes, over every order of dimensions and every mix of levels."""
    present = _present(array)
    axes = range(array.ndim)
    # What a CSR level stores depends only on the set of dimensions down to it.
    occupied: dict[frozenset[int], Any] = {frozenset(axes): present}
    for count in reversed(range(1, array.ndim)):
        for subset in map(frozenset, itertools.combinations(axes, count)):
            extra = min(set(axes) - subset)
            occupied[subset] = occupied[subset | {extra}].any(axis=extra, keepdims=True)
    counts = {subset: int(np.count_nonzero(found)) for subset, found in occupied.items()}
    widths = [index_type(int(np.flatnonzero(occupied[frozenset({a})])[-1])).itemsize for a in axes]

    def cost(layout: tuple[tuple[int, ...], tuple[bool, ...]]) -> int:
        nodes, total = 1, 0
        for depth, (axis, compressed) in enumerate(zip(*layout, strict=True)):
            total += _LEVEL_BYTES[compressed]
            if compressed:
                children = counts[frozenset(layout[0][: depth + 1])]
                total += (nodes + 1) * index_type(children).itemsize + children * widths[axis]
                nodes = children
            else:
                nodes *= array.shape[axis]
        return total + nodes * array.itemsize

    mixes = [mix for mix in itertools.product((False, True), repeat=array.ndim) if any(mix)]
    return in_layout(array, *min(itertools.product(itertools.permutations(axes), mixes), key=cost))


def decode(encoded: Sparse, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    sizes = list(shape)
    for axis, level in zip(encoded.blocked, encoded.levels[len(shape) :], strict=True):
        sizes[axis] //= level.size
        sizes.append(level.size)
    nodes = np.zeros(1, np.int64)
    for axis, level in zip(encoded.order, encoded.levels, strict=True):
        if level.segments is None or level.indices is None:
            nodes = (nodes[:, None] * sizes[axis] + np.arange(sizes[axis])).ravel()
        else:
            nodes = nodes.repeat(np.diff(level.segments.astype(int))) * sizes[axis] + level.indices
    result = np.zeros([sizes[axis] for axis in encoded.order], dtype)
    result.reshape(-1)[nodes] = encoded.values
    return result.transpose(np.argsort(encoded.order)).reshape(shape)


def nbytes(encoded: Sparse) -> int:
    total = encoded.values.nbytes
    for level in encoded.levels:
        total += _LEVEL_BYTES[level.indices is not None]
        if level.segments is not None and level.indices is not None:
            total += level.segments.nbytes + level.indices.nbytes
    return total


def describe(encoded: Sparse) -> str:
    kinds = ("dense" if level.indices is None else "csr" for level in encoded.levels)
    return " ".join(f"{axis}:{kind}" for axis, kind in zip(encoded.order, kinds, strict=True))
