"""Converts once for each shape, for a search that measures many cuts of one model."""

import itertools
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_l0 import ir
from keras_l0.agreement.difference import EXACT, compare
from keras_l0.agreement.judge import Judge
from keras_l0.errors import ExportError
from keras_l0.export import output_kinds
from keras_l0.export.frontend import converter, float_program, keras_outputs
from keras_l0.export.frontend.float_program import FloatProgram
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.ir import kernels
from keras_l0.model import internals, weights
from keras_l0.surgery import shrinking
from keras_l0.tflite import litert

_KEPT_BYTES = 2**28
_CHECKED = 4


@dataclass(frozen=True)
class _Slot:
    """Where a Keras kernel went: transposed, reshaped, and times a factor for each output."""

    order: tuple[int, ...]
    factors: np.ndarray

    def filled(self, kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(kernel.transpose(self.order).reshape(shape) * self.factors, np.float32)


class CachedFrontend:
    """The front end for models that differ only in their weights and widths.

    A model of known shapes gets its kernels and biases swapped into the earlier program. So does
    one of other widths, if the result runs and gives what the model gives.
    """

    def __init__(self, with_cells: bool) -> None:
        self._with_cells = with_cells
        self._known: dict[Hashable, tuple[ir.Program, list[np.ndarray]]] = {}
        self._shrinks_plainly = False

    def smallest(self, model: keras.Model, inputs: Inputs, named: Collection[str]) -> FloatProgram:
        """Once one cut has shrunk plainly, the others need no smaller Keras model."""
        values = shrinking.live_weights(model) if self._shrinks_plainly else None
        if values and (program := self._refilled(values, model, inputs)):
            return FloatProgram(model, program, is_whole=False)
        found = float_program.smallest(model, inputs, self.convert, named)
        before, after = ([x.name for x in internals.walk(y)] for y in (model, found.model))
        self._shrinks_plainly |= not found.is_whole and before == after
        return found

    def judge(self, model: keras.Model, program: ir.Program, inputs: Inputs) -> Judge:
        """The float32 program stands for the model here, as LiteRT is much quicker than Keras."""
        kinds = output_kinds.kinds_of(program.main, model)
        return Judge(litert.run(program, inputs.batches()), kinds, inputs.are_real, set())

    def convert(self, model: keras.Model, inputs: Inputs) -> ir.Program:
        values = list(map(weights.read, model.weights))
        key = _key(model, values)
        if key in self._known and (found := _swapped(*self._known[key], values)) is not None:
            return found
        program = self._refilled(values, model, inputs) or converter.convert(
            model, inputs, self._with_cells
        )
        if sum(x.nbytes for _, kept in self._known.values() for x in kept) > _KEPT_BYTES:
            self._known.clear()
        self._known[key] = program, values
        return program

    def _refilled(
        self, values: list[np.ndarray], model: keras.Model, inputs: Inputs
    ) -> ir.Program | None:
        """A known program with these weights, if it then computes what `model` does."""
        known = self._known.get(_key(model, values)) or next(iter(self._known.values()), None)
        return known and _resized(*known, values, model, inputs)


def _key(model: keras.Model, values: list[np.ndarray]) -> Hashable:
    is_unrolled = any(getattr(layer, "unroll", False) for layer in internals.walk(model))
    return is_unrolled, *(x.shape for x in values)


def _resized(
    program: ir.Program,
    before: list[np.ndarray],
    after: list[np.ndarray],
    model: keras.Model,
    inputs: Inputs,
) -> ir.Program | None:
    """The program with weights of other widths. LiteRT works out the other tensors' shapes."""
    if len(program.graphs) > 1 or inputs.has_free_sizes or len(after) != len(before):
        return None
    # The converter drops operators that do nothing along an axis of one.
    for old, new in zip(before, after, strict=True):
        if [size == 1 for size in old.shape] != [size == 1 for size in new.shape]:
            return None
    if (result := _swapped(program, before, after)) is None:
        return None
    few = replace(inputs, examples=[x[: _CHECKED * inputs.batch_size] for x in inputs.examples])
    try:
        seen = litert.Probe(result, result.main, result.main.computed())(few.batches()[0])
        for tensor, values in seen.items():
            tensor.shape = values.shape
        got = litert.run(result, few.batches())
        return result if compare(got, keras_outputs.of(model, few)).relative < EXACT else None
    except ExportError:
        return None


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
                if old.shape == new.shape:
                    found[kernel.tensor] = slot.filled(new, kernel.tensor.shape)
                elif np.array_equal(old.transpose(slot.order), kernel.tensor.values):
                    found[kernel.tensor] = np.ascontiguousarray(new.transpose(slot.order))
        if len(found) != 1 or found.keys() & changes.keys():
            return None
        changes |= found
    for tensor, values in changes.items():
        tensor.shape = values.shape
        tensor.store(values)
    return result


def _slot(values: np.ndarray, kernel: kernels.KernelTensor) -> _Slot | None:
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
