"""Keeps a float32 variable in integers, if it is quantized whenever it is read.

TensorFlow's converter leaves variables in float32 by default. Quantizing before the store gives the
same values as quantizing after the read, in a quarter of the RAM.
"""

import numpy as np

from keras_l0.c import fixed_point
from keras_l0.ir import Graph, Op, Program, Tensor, streaming


def narrow(program: Program) -> None:
    uses: dict[str, list[tuple[Graph, Op]]] = {}
    for graph, handle in program.ops("VAR_HANDLE"):
        readers = (op for x in handle.outputs for op in graph.readers(x))
        uses.setdefault(streaming.name_of(handle), []).extend((graph, op) for op in readers)
    for found in uses.values():
        reads = [op for graph, op in found if op.kind == "READ_VARIABLE" and graph is program.main]
        stores = [x for x in found if x[1].kind == "ASSIGN_VARIABLE" and len(x[1].inputs) == 2]
        if len(reads) != 1 or len(stores) + 1 != len(found) or len(reads[0].outputs) != 1:
            continue
        real, after = reads[0].output, program.main.readers(reads[0].output)
        is_quantized = program.main.is_private(real) and after[0].kind == "QUANTIZE"
        is_real = real.is_float and all(op.inputs[1].is_float for _, op in stores)
        if is_real and is_quantized and all(x.dtype == np.int8 for x in after[0].outputs):
            _move(program.main, reads[0], after[0], stores)


def _move(main: Graph, read: Op, quantize: Op, stores: list[tuple[Graph, Op]]) -> None:
    if len(quantize.outputs) != 1 or (scale := quantize.output.quantization) is None:
        return
    read.outputs = quantize.outputs
    main.ops.remove(quantize)
    for graph, op in stores:
        value = op.inputs[1]
        if value.data is None:
            op.inputs[1] = graph.insert(op, "QUANTIZE", [value], read.output.like(value.shape))
        else:
            levels = fixed_point.nearest(value.data / scale.scales[0]) + scale.zero_point
            op.inputs[1] = Tensor.constant(fixed_point.saturate(levels).astype("i1"), read.output)
