"""Converts once for each shape, for a search that weighs many cuts of one model."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass

import keras
import numpy as np

from keras_l0.export import ir
from keras_l0.export.frontend import converter
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.quantization import kernels
from keras_l0.model import weights

_KEPT_BYTES = 2**28


@dataclass(frozen=True)
class _Slot:
    """Where a Keras kernel went: transposed, reshaped, and times a factor for each output."""

    order: tuple[int, ...]
    factors: np.ndarray

    def filled(self, kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(kernel.transpose(self.order).reshape(shape) * self.factors, np.float32)


class Cache:
    """A `Convert` for models that differ only in their weights and widths.

    A model of known shapes gets its kernels and biases swapped into the earlier program.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[ir.Program, list[np.ndarray]]] = {}

    def __call__(self, model: keras.Model, inputs: Inputs) -> ir.Program:
        values = list(map(weights.read, model.weights))
        key = tuple(x.shape for x in values)
        if key in self._known and (found := _swapped(*self._known[key], values)) is not None:
            return found
        program = converter.convert(model, inputs)
        if sum(x.nbytes for _, kept in self._known.values() for x in kept) > _KEPT_BYTES:
            self._known.clear()
        self._known[key] = program, values
        return program


def _swapped(
    program: ir.Program, before: list[np.ndarray], after: list[np.ndarray]
) -> ir.Program | None:
    """The program with other weights. None unless it is plain where each changed one went."""
    result = program.copy()
    stored = kernels.find(result)
    biases = {kernels.bias_of(op) for _, op in result.ops() if kernels.is_affine(op)}
    changes: dict[ir.Tensor, np.ndarray] = {}
    for old, new in zip(before, after, strict=True):
        if np.array_equal(old, new):
            continue
        # The converter merges equal constants, and drops a bias of zeros.
        if not (old.any() and new.any()) or sum(np.array_equal(old, x) for x in before) > 1:
            return None
        found = {x: new for x in biases if x is not None and np.array_equal(x.values, old)}
        for kernel in stored:
            if (slot := _slot(old, kernel)) is not None:
                found[kernel.tensor] = slot.filled(new, kernel.tensor.shape)
        if len(found) != 1 or found.keys() & changes.keys():
            return None
        changes |= found
    for tensor, values in changes.items():
        tensor.store(values)
    return result


def _slot(values: np.ndarray, kernel: kernels.Kernel) -> _Slot | None:
    stored = kernel.tensor.values
    if (
        values.ndim < 2
        or values.size != stored.size
        or np.count_nonzero(values) != np.count_nonzero(stored)
    ):
        return None
    others = tuple(axis for axis in range(stored.ndim) if axis != kernel.axis)
    for order in itertools.permutations(range(values.ndim)):
        moved = values.transpose(order).reshape(stored.shape)
        energy = np.square(moved, dtype=float).sum(others, keepdims=True)
        if energy.all() and np.array_equal(moved != 0, stored != 0):
            slot = _Slot(order, (moved * stored).sum(others, keepdims=True, dtype=float) / energy)
            if np.allclose(slot.filled(values, stored.shape), stored, rtol=1e-4, atol=0):
                return slot
    return None
