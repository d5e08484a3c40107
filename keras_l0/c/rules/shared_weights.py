"""Dense layers that have the same weights, as the steps of an unrolled recurrent layer do.

Each has scales of its own, and so its own multiplier for every output. Those would take more flash
than the weights, so the kernel works them out from the weights' scales and one ratio.
"""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from keras_l0.c import cpus
from keras_l0.c.rules import operands, sequences, weighted
from keras_l0.c.rules.builder import Builder
from keras_l0.c.steps import Array, Buffer, Call, Function, Place, Record, Scratch, Way, WeightForm
from keras_l0.c.weights import products
from keras_l0.c.weights.matrix import Matrix
from keras_l0.c.work import times, total
from keras_l0.ir import Graph, Op
from keras_l0.ir.cells import Product

_WORTHWHILE = 1000
"""The bytes that sharing must save, as it has kernels of its own."""
_ROW_BYTES = 12
_GAIN = 4
"""The vector is this many times the values, and the product's multiplier undoes that exactly."""


def _key(op: Op) -> Hashable | None:
    """What is the same in the layers that can share. A 1x1 convolution of a few pixels is dense."""
    if op.kind not in ("FULLY_CONNECTED", "CONV_2D") or len(op.inputs) < 2 or len(op.outputs) != 1:
        return None
    (source, kernel, *_), result = op.inputs, op.output
    is_int8 = all(
        x.dtype == np.int8 and x.quantization and x.shape for x in (source, kernel, result)
    )
    if not is_int8 or kernel.data is None or not kernel.size or op.options.get("weightsFormat"):
        return None
    rows, columns = kernel.shape[0], kernel.shape[-1]
    batch = source.size // columns
    is_dense = (kernel.size, source.size, result.size) == (
        rows * columns,
        batch * columns,
        batch * rows,
    )
    is_plain = op.kind != "CONV_2D" or source.shape[-1] == columns
    if not (is_dense and is_plain and 0 < batch < weighted.FEWEST_PIXELS and rows < 2**16):
        return None
    return kernel.data.tobytes(), rows, kernel.quantization


class SharedWeights:
    def __init__(self, graph: Graph, builder: Builder) -> None:
        self._builder = builder
        self._uses = Counter(filter(None, map(_key, graph.ops)))
        self._packed: dict[Hashable, tuple[products.ProductForm, products.Packed]] = {}

    def add(self, op: Op) -> bool:
        """Adds the operator's step, if it shares its weights. Returns whether it does."""
        if (uses := self._uses[key := _key(op)]) < 2:
            return False
        weights = op.inputs[1].values.reshape(op.inputs[1].shape[0], -1)
        if (uses - 1) * (np.count_nonzero(weights) + _ROW_BYTES * len(weights)) < _WORTHWHILE:
            return False
        matrix = weighted.matrix_of(op, weights)
        scales = _scales(op, matrix)
        if scales is None or _GAIN * 255 * np.abs(weights.astype(int)).sum(axis=1).max() >= 2**31:
            return False
        is_first = key not in self._packed
        if is_first:
            self._packed[key] = _best_form(weights, uses)
        builder, source = self._builder, self._builder.read(op.inputs[0])
        result = Buffer(op.output.size)
        way = self._way(op, matrix, scales, (source, result))
        if is_first:  # So that the report counts the weights, and counts them once.
            builder.add_weighted(
                [source], [result], weights, [WeightForm.of(way)], sequences.rate(uses)
            )
        else:
            builder.add(way.kind, [source], [result], [way])
        builder.activate(op, result)
        return True

    def _way(
        self, op: Op, matrix: Matrix, scales: tuple[np.ndarray, int, int], ends: tuple[Buffer, ...]
    ) -> Way:
        (form, packed), (each, ratio, shift) = self._packed[_key(op)], scales
        (rows, columns), zero = matrix.weights.shape, op.inputs[0].zero_point
        sums = op.inputs[1].values.reshape(rows, -1).sum(axis=1, dtype=np.int64)
        biases, shared = (matrix.biases + zero * sums).astype(np.int32), self._builder.shared
        fields: dict[str, int | tuple[int, ...] | Array | Function] = {
            "product": Function(f"l0_product_{form.name}_s16", f"product_{form.name}"),
            "weights": shared("weights", packed.data),
            "scales": shared("scales", each),
            "biases": shared("biases", biases) if biases.any() else 0,
            "inputs": columns,
            "outputs": rows,
            "scale_stride": int(len(each) > 1),
            "ratio": (ratio >> 31, ratio & 2**31 - 1),
            "shift": shift,
            "zeros": (zero, matrix.zero_point),
        }
        batch, room = ends[0].size // columns, 4 * (rows + -rows % 4)
        places = Place(ends[0], 0, (columns,)), Place(ends[1], 0, (rows,))
        memory = Scratch(np.dtype(np.int16), room), Scratch(np.dtype(np.int32))
        arguments = Record("l0_shared_dense", fields, 48), *places, *memory
        call = Call(Function("l0_dense_shared_s8", "dense_shared"), arguments, (batch,))
        work = total(
            packed.work,
            times(columns, load=1, store=1, arithmetic=3, branch=1),
            times(rows, rescale=3, load=3, store=1),
        )
        scratch, kind = room + 2 * (columns + -columns % 4), f"dense, shared, {form.words}"
        return Way((call,), times(batch, work), scratch, kind=kind)


def _best_form(weights: np.ndarray, uses: int) -> tuple[products.ProductForm, products.Packed]:
    """All the layers have to agree on it, so the planner cannot choose."""
    product = Product(weights, np.zeros(len(weights), int), np.full(len(weights), 2**32 // _GAIN))
    options = [(form, form.pack(product)) for form in products.FORMS]
    return min(
        options,
        key=lambda x: (
            sequences.rate(uses) * x[1].data.nbytes + uses * cpus.USUAL.time.of(x[1].work)
        ),
    )


def _scales(op: Op, matrix: Matrix) -> tuple[np.ndarray, int, int] | None:
    """The weights' scales as the bits of float32, and a ratio of 62 bits with its shift.

    None if the kernel would not arrive at the very multipliers that the reference has.
    """
    assert op.inputs[1].quantization is not None
    each = op.inputs[1].quantization.scales
    before, after = (operands.scale_of(x).scale for x in (op.inputs[0], op.output))
    ratio = before / after
    if len(each) == 1:
        ratio = (
            int(matrix.multipliers[0]) * 2.0 ** -int(31 + matrix.shifts[0]) / (float(each[0]) or 1)
        )
    fraction, exponent = math.frexp(ratio)
    bits, whole, shift = each.view(np.uint32), int(fraction * 2**62), 126 - exponent
    for word, multiplier, wanted in np.broadcast(bits, matrix.multipliers, matrix.shifts):
        product = (int(word) & 2**23 - 1 | 2**23) * whole >> 53
        is_low = product < 2**32
        found = (product + (1 if is_low else 2)) >> 2 - is_low, shift - (int(word) >> 23) + is_low
        if (found if found[1] < 32 else (0, 0)) != (multiplier, wanted):
            return None
    return bits, whole, shift
