"""Rescales whole numbers as they are, where the model makes floats of them only to be quantized."""

import numpy as np

from keras_l0.ir import Program, Quantization
from keras_l0.tflite.passes import PassContext


def rescale_integer_inputs(program: Program, context: PassContext) -> None:
    """A sensor's counts then take no arithmetic in float32."""
    graph = program.main
    for tensor in (x for x in graph.inputs if x.dtype in (np.int8, np.int16, np.int32)):
        readers = graph.readers(tensor)
        if tensor.quantization or not all(
            op.kind == "CAST" and op.output.is_float for op in readers
        ):
            continue
        for op in (op for cast in readers for op in graph.readers(cast.output)):
            if op.kind == "QUANTIZE":
                tensor.quantization = Quantization.of(1.0)
                op.inputs, op.version = [tensor], 2
    graph.drop_unread()
