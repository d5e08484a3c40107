"""Computes in int32 where the model does in int64, which few of TFLite Micro's kernels take."""

import numpy as np

from keras_l0.ir import Program, codes
from keras_l0.tflite.passes import PassContext

_TAKE_INT64 = frozenset(
    """BROADCAST_TO CONCATENATION EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL MAXIMUM MINIMUM
    NOT_EQUAL RESHAPE REVERSE_V2 ZEROS_LIKE""".split()
)
_WIDE, _NARROW = np.dtype(np.int64), np.dtype(np.int32)


def narrow_integers(program: Program, context: PassContext) -> None:
    # The biases of an int16 file are int64 too, and have scales.
    wide = {
        tensor
        for graph in program.graphs
        for tensor in graph.tensors()
        if tensor.dtype == _WIDE and tensor.quantization is None
    }
    if all(
        op.kind in _TAKE_INT64 or wide.isdisjoint(op.inputs + op.outputs) for _, op in program.ops()
    ):
        return
    bounds = np.iinfo(_NARROW)
    for tensor in wide:
        tensor.dtype = _NARROW
        if tensor.data is not None:
            tensor.store(np.asarray(np.clip(tensor.data, bounds.min, bounds.max), _NARROW))
    for _, op in program.ops():
        for field in ("inDataType", "outDataType", "outType", "outputType"):
            if op.options.get(field) == codes.TYPES[_WIDE]:
                op.options = op.options.but(**{field: codes.TYPES[_NARROW]})
    if ends := [repr(x.name) for x in program.main.inputs + program.main.outputs if x in wide]:
        context.notes.append(
            f"In the file {', '.join(ends)} is int32, as TFLite Micro cannot compute in int64."
        )
