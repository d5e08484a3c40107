"""How a recurrent layer's matrices lie in flash. Each `kernels/product_*.c` describes its form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_l0.c import fixed_point
from keras_l0.c.weights import entropy, units
from keras_l0.c.weights.units import Units
from keras_l0.c.work import Work
from keras_l0.ir.cells import Product

_RUN = 256


class Packed(NamedTuple):
    """A matrix in one form, and what one product with it takes."""

    data: np.ndarray
    work: Work


class ProductForm(NamedTuple):
    """`name` is that of its kernel."""

    name: str
    words: str
    pack: Callable[[Product], Packed]


def _dense(product: Product) -> Packed:
    rows, columns = (-size % 4 for size in product.weights.shape)
    weights = np.pad(product.weights, ((0, rows), (0, columns)))
    groups, fours = (size // 4 for size in weights.shape)
    shuffled = weights.reshape(groups, 4, fours, 4).swapaxes(1, 2)[..., [0, 2, 1, 3]]
    words = np.ascontiguousarray(shuffled).reshape(groups, -1).view("<u4")
    biases, multipliers = (np.pad(x, (0, rows)).reshape(-1, 4) for x in product[1:])
    data = np.append([groups, fours], np.hstack([biases, words, multipliers]))
    work = {"product_dense_rows": groups, "product_dense_turn": groups * fours}
    return Packed(data.astype(np.uint32), work)


def _sparse(product: Product) -> Packed:
    order = np.argsort(-np.count_nonzero(product.weights, axis=1), kind="stable")
    order = np.pad(order, (0, -len(order) % 4), "edge")  # A row may be computed twice.
    starts = range(0, product.weights.shape[1], _RUN)
    parts, turns = [np.array([len(order) // 4])], 0
    for rows in order.reshape(-1, 4):
        parts.append(product.biases[rows])
        for start in starts:
            block = product.weights[rows, start : start + _RUN]
            count = int(np.count_nonzero(block, axis=1).max())
            columns = np.argsort(block == 0, axis=1, kind="stable")[:, :count]
            cells = np.hstack([np.take_along_axis(block, columns, 1).T, columns.T])
            move = 1 if start < starts[-1] else 1 - len(starts)
            parts += [np.array([count << 16 | move & 0xFFFF]), _words(cells, "u1")]
            turns += count
        parts += [product.multipliers[rows], _words(rows, "<u2")]
    work = {"product_sparse_rows": len(order) // 4, "product_sparse_turn": turns}
    return Packed(np.concatenate(parts).astype(np.uint32), work)


def _words(values: np.ndarray, dtype: str) -> np.ndarray:
    return values.reshape(-1).astype(dtype).view("<u4")


def _coded(product: Product, spelled: Units) -> Packed:
    biases, multipliers, used = product.biases, product.multipliers, spelled.counts > 0
    # All multipliers are cut at the same number of significant bits, so that each field is narrow.
    lengths = np.frexp(multipliers)[1]
    bits = (lengths - np.frexp(multipliers & -multipliers)[1] + 1)[used].max(initial=1)
    shifts = np.maximum(lengths - bits, 0)
    starts = np.where(used, biases, fixed_point.multiply(biases, multipliers, 32))
    heads = np.column_stack([spelled.counts, starts, shifts, multipliers >> shifts])
    tables, stream = entropy.pack(heads, 0, *spelled.cells.T)
    sizes = np.array([len(heads), len(tables)], ">u4").view(np.uint8)
    work = {"coded_weight": int(spelled.counts.sum()), "coded_output": len(heads)}
    return Packed(np.concatenate([sizes, tables, stream]), work)


FORMS = (
    ProductForm("dense", "dense", _dense),
    ProductForm("sparse", "8-bit columns", _sparse),
    ProductForm("coded", "coded gaps", lambda x: _coded(x, units.gaps8(x.weights))),
    ProductForm("coded", "coded", lambda x: _coded(x, units.no_gaps(x.weights))),
)
