"""Int8 kernels that LiteRT multiplies in int8, rounding each call's inputs as they come."""

from collections.abc import Callable

from keras_l0.ir import Op, Program, kernels
from keras_l0.tflite import int8_weights, trained_scales

_VERSIONS = {"FULLY_CONNECTED": 12, "CONV_2D": 5}


def quantized(program: Program, stays_float: Callable[[Op], bool]) -> Program:
    """A new program. Kernels of other operators are left for `store_weights`."""
    program = program.copy()
    for kernel in kernels.find(program):
        tensor = kernel.tensor
        if (
            tensor.size < int8_weights.SMALLEST_DYNAMIC
            or tensor.shape[0] == 1
            or not kernel.only_read_by(_VERSIONS)
            or any(
                stays_float(op) or op.inputs[0].shape[-1] != tensor.shape[-1]
                for op in kernel.readers
            )
        ):
            continue
        trained = trained_scales.find(tensor.values, kernel.axis, each=True)
        tensor.quantization = trained or int8_weights.scales_for(tensor.values, kernel.axis)
        tensor.store(int8_weights.rounded(tensor.values, tensor.quantization))
        for op in kernel.readers:
            op.version = _VERSIONS[op.kind]
            if op.kind == "FULLY_CONNECTED":
                op.options = op.options.but(asymmetricQuantizeInputs=True)
    return program
