"""Softsign, which TFLite lacks and the converter of TensorFlow 2.19 does not spell out."""

import numpy as np

from keras_l0.ir import Options, Program, Tensor


def lower(program: Program) -> None:
    """As `x / (|x| + 1)`, which is what later converters write."""
    for graph, op in program.ops("Softsign"):
        source, one = op.inputs[0], Tensor.constant(np.ones((), np.float32))
        size = graph.insert(op, "ABS", [source], source.like())
        divisor = graph.insert(op, "ADD", [size, one], source.like(), Options("Add"))
        graph.insert(op, "DIV", [source, divisor], op.output, Options("Div"))
        graph.ops.remove(op)
