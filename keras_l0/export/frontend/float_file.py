"""A `.tflite` file that computes in float32, as the program that a Keras model would give."""

from dataclasses import replace

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.rewrites import constants
from keras_l0.export.frontend import fused_lstms
from keras_l0.ir import Options, Program, Tensor, kernels, streaming


def needs_calibration(file: Program) -> bool:
    """Whether it has weights, and all multiply floats or uint8, as in a dynamic-range file."""
    layers = [op for op in file.main.ops if op.kind in kernels.INPUTS and op.outputs]
    layers = [op for op in layers if op.kind not in ("GATHER", "GATHER_ND")]
    layers += [op for op in file.main.ops if op.kind == streaming.FUSED_LSTM and op.outputs]
    return bool(layers) and all(op.output.dtype in (np.float32, np.uint8) for op in layers)


def program_of(file: Program) -> Program:
    """With dense float32 weights, fixed sizes, and a layer's name on each operator."""
    graph = (program := file.copy()).main
    constants.fold(graph)
    for number, op in enumerate(graph.ops):
        op.layers = (refusals.layer_name(op, number),)
        if op.kind in ("QUANTIZE", "DEQUANTIZE"):
            op.kind, op.options = "RESHAPE", Options()
            op.inputs.append(Tensor.integers(op.output.shape))
        if "asymmetricQuantizeInputs" in op.options:
            op.options = op.options.but(asymmetricQuantizeInputs=False)
        if any(x.quantization for x in op.inputs):
            op.version = 1
    for tensor in graph.tensors():
        tensor.signature = None
        if tensor.quantization and not tensor.is_float:
            if tensor.is_constant:
                tensor.store(constants.real_values(tensor))
            tensor.dtype = np.dtype(np.float32)
        tensor.quantization = None
    fused_lstms.as_cells(graph)
    names = [x.name for x in graph.outputs]
    for index, tensor in enumerate(graph.outputs):
        tensor.name = tensor.name if names.count(tensor.name) == 1 else f"output{index}"
    return replace(program, has_signature=False)
