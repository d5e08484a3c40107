"""Gives a RELU6 whose output has a scale of its own a QUANTIZE before it.

TFLite Micro's RELU6 ignores its output's scale. After this rewrite it computes what the file means,
as LiteRT does, and can be the C's reference again.
"""

import numpy as np

from keras_l0.c import refusals
from keras_l0.ir import Graph


def rescale_first(graph: Graph) -> list[str]:
    """Returns a note if there was such an operator."""
    layers = []
    for number, op in enumerate(graph.ops[:]):
        types = [x.dtype for x in op.inputs + op.outputs]
        if op.kind != "RELU6" or types not in ([np.int8] * 2, [np.int16] * 2):
            continue
        if (source := op.inputs[0]).quantization != op.output.quantization:
            op.layers = (refusals.layer_name(op, number),)
            result = op.output.like(source.shape)
            op.inputs[0] = graph.insert(op, "QUANTIZE", [source], result, version=2)
            layers.append(op.layer)
    note = (
        f"TFLite Micro gives other outputs for the given file, as it ignores the scale of a RELU6 "
        f"({refusals.listed(layers)}). The C computes what the file means, as LiteRT does. It is "
        "compared with a file that rescales first, which `tflite` writes."
    )
    return [note] * bool(layers)
