"""Has an operator compute in float32 where only that has a kernel, here and in TFLite Micro.

For a function of one int8 value, lowering then makes a table of it.
"""

import numpy as np

from keras_l0.c import refusals, rules
from keras_l0.ir import Graph, Options, Tensor


def _is_scaled(tensor: Tensor) -> bool:
    return tensor.dtype in (np.int8, np.int16) and tensor.quantization is not None


def apply(graph: Graph) -> list[str]:
    """Returns a note if there was such an operator."""
    layers = []
    for number, op in enumerate(graph.ops[:]):
        has_integers = len(op.outputs) == 1 and op.inputs and _is_scaled(op.inputs[0])
        if not has_integers or rules.find(op) or op.kind not in rules.BY_TYPE["float32"]:
            continue
        op.layers, op.version = op.layers or (refusals.layer_name(op, number),), 1
        op.inputs = [graph.dequantize(op, x) if _is_scaled(x) else x for x in op.inputs]
        if _is_scaled(result := op.output):
            op.outputs = [result.like(dtype=np.float32)]
            quantize = op.but(kind="QUANTIZE", inputs=[op.output], outputs=[result])
            quantize.options = Options()
            graph.ops.insert(graph.ops.index(op) + 1, quantize)
        layers.append(op.layer)
    note = (
        f"TFLite Micro has no integer kernel for {refusals.listed(layers)}. The C rounds the "
        "float32 result, and is compared with a file that does so, which `tflite` writes."
    )
    return [note] * bool(layers)
