"""Chooses the type and the layout that each kernel is stored in."""

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from keras_l0 import ir
from keras_l0.errors import ExportError
from keras_l0.ir import Program, Quantization, Sparse, kernels
from keras_l0.ir.codecs import csr
from keras_l0.ir.kernels import KernelTensor
from keras_l0.tflite import int8_weights, kernel_costs, trained_scales
from keras_l0.tflite.passes import PassContext, expansion
from keras_l0.tflite.stored_weights import StoredWeight

_OPERATOR_BYTES = 64
"""What a DENSIFY or RESHAPE operator and its extra tensor add to the file, roughly."""
_WORTH_A_HINT = 512
_TOO_DENSE = 0.85
"""With this share of its entries set, a kernel is not worth the search for a sparse layout."""


@dataclass(frozen=True)
class StoreWeights:
    """The pass, for one runtime.

    Attributes:
        in_litert: Whether the runtime has DENSIFY, and a DEQUANTIZE with channel scales.
        for_speed: Whether a float32 dense layer may get a sparse kernel, whatever that takes.
    """

    in_litert: bool = True
    for_speed: bool = False

    def __call__(self, program: Program, context: PassContext) -> None:
        best, stored = self._stored(
            program, context, () if self.in_litert and context.sparse is not False else None
        )
        if candidates := [key for key, weight in stored.items() if weight.layout]:
            best, stored = self._verified(program, context, (best, stored), candidates)
        program.graphs, context.weights = best.graphs, stored
        if any(weight.is_widened for weight in stored.values()):
            context.notes.append(
                "Sparse weights are held as float32, for TensorFlow Lite 2.14. sparse=True gives a "
                "smaller file for LiteRT 1.4 and later, and so does 'int8_weights' for every "
                "runtime."
            )
        if (
            context.sparse is None
            and not (context.sparse_kernels or self.for_speed)
            and any(
                not x.layout and 3 * x.nonzero < math.prod(x.shape) > _WORTH_A_HINT
                for x in stored.values()
            )
        ):
            price = "which runs slower" if self.in_litert else "for a newer TFLite Micro"
            context.notes.append(
                f"Pruned weights are dense. sparse=True gives a smaller file, {price}."
            )

    def _verified(
        self,
        program: Program,
        context: PassContext,
        best: tuple[Program, dict[int, StoredWeight]],
        sparse: list[int],
    ) -> tuple[Program, dict[int, StoredWeight]]:
        """A sparse tensor is kept only if the file then loads, and computes the same."""
        plain = self._stored(program, context, None)
        reference = context.stored_reference = context.reference(plain[0])
        if not reference.matches(best[0]):
            best, dense = plain, set(sparse)
            for key in sparse:
                trial = self._stored(program, context, dense - {key})
                if reference.matches(trial[0]):
                    best, dense = trial, dense - {key}
            names = ", ".join(plain[1][key].name for key in sparse if key in dense)
            context.notes.append(
                f"Dense, as the sparse form does not load or run correctly: {names}."
            )
        if not self.for_speed and len(ir.write(best[0])) > len(ir.write(plain[0])):
            return plain
        return best

    def _stored(
        self, program: Program, context: PassContext, dense: Container[int] | None
    ) -> tuple[Program, dict[int, StoredWeight]]:
        """A copy in which the kernels of these origins, or all, are dense."""
        program, stored = program.copy(), {}
        for kernel in kernels.find(program):
            may_be_sparse = dense is not None and kernel.tensor.origin not in dense
            stored[kernel.tensor.origin] = self._store(kernel, context, may_be_sparse)
        if self.in_litert:
            expansion.guard(program.main)
        return program, stored

    def _store(
        self, kernel: KernelTensor, context: PassContext, may_be_sparse: bool
    ) -> StoredWeight:
        tensor, name = kernel.tensor, kernel.readers[0].layer
        values, scales = self._narrowed(kernel, context)
        nonzero = int(np.count_nonzero(values != tensor.zero_point))
        stored: np.ndarray | Sparse | None = None
        is_direct = (
            self.for_speed and not context.quantize and kernel.only_read_by({"FULLY_CONNECTED"})
        )
        if may_be_sparse and is_direct and (stored := kernel_costs.fastest(values)) is not None:
            tensor.store(stored)
            for op in kernel.readers:
                op.version = 8  # At any other XNNPACK claims the operator and misreads the weights.
        else:
            is_worth_it = nonzero < _TOO_DENSE * values.size and not tensor.zero_point
            wants = may_be_sparse and is_worth_it and (context.sparse_kernels or kernel.is_table)
            stored = _smallest(kernel, values, context) if wants else values
            expansion.store(kernel, stored, scales)
        scales = scales or tensor.quantization
        sparse = stored if isinstance(stored, Sparse) else None
        return StoredWeight(
            name,
            values.shape,
            nonzero,
            values.dtype,
            nbytes=csr.nbytes(sparse) if sparse else values.nbytes,
            scales=0 if scales is None else len(scales.scales),
            layout=csr.describe(sparse) if sparse else "",
            is_widened=sparse is not None and sparse.values.dtype != values.dtype,
        )

    def _narrowed(
        self, kernel: KernelTensor, context: PassContext
    ) -> tuple[np.ndarray, Quantization | None]:
        """The values to store, and their scales if those are new."""
        values = kernel.tensor.values
        if values.dtype == np.int8:
            return values, None
        is_kept = any(map(context.is_kept, kernel.readers))
        to_int8 = {
            "int8_weights": True,
            "dynamic": values.size >= int8_weights.SMALLEST_DYNAMIC,
            "int16x8": kernel.is_table,
        }.get(context.quantize or "")
        if to_int8 and not is_kept:
            trained = trained_scales.find(values, kernel.axis)
            if trained and (self.in_litert or not trained.per_channel):
                return int8_weights.rounded(values, trained), trained
            each = (
                self.in_litert
                and values.shape[kernel.axis] > 1
                and (context.per_channel or int8_weights.needs_channel_scales(values, kernel.axis))
            )
            return int8_weights.to_int8(values, kernel.axis if each else None)
        if context.quantize == "float16" and not is_kept:
            if np.abs(values).max() > np.finfo(np.float16).max:
                raise ExportError(
                    f"A weight of {kernel.readers[0].layer} is too large for float16. Use "
                    "'int8_weights', or name the layer in `keep_float`."
                )
            values = values.astype(np.float16)
        # Adding zero turns -0.0, which masking leaves, into the 0.0 that compresses.
        return values if values.all() else values + values.dtype.type(0), None


def _smallest(
    kernel: KernelTensor, values: np.ndarray, context: PassContext
) -> np.ndarray | Sparse:
    """The values in the fewest bytes."""
    # TensorFlow Lite 2.14 crashes on a resize if any operator but DEQUANTIZE reads float16.
    widen = values.dtype == np.float16 and not context.sparse
    candidate = csr.encode(values.astype(np.float32) if widen else values)
    operators = 0 if widen else 2 if kernel.tensor.dtype == np.int8 else 1
    is_smaller = csr.nbytes(candidate) + operators * _OPERATOR_BYTES < values.nbytes
    return candidate if is_smaller else values
