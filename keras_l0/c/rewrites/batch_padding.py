"""Gives the padding of a dilated convolution a PAD of its own.

TFLite Micro's int8 SPACE_TO_BATCH_ND pads with whatever its arena held, and not with the zero
point. After this rewrite it computes what LiteRT does, and can be the C's reference again.
"""

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.rules import operands
from keras_l0.ir import Graph, Tensor


def separate(graph: Graph) -> None:
    for number, op in enumerate(graph.ops[:]):
        if op.kind != "SPACE_TO_BATCH_ND":
            continue
        with refusals.blaming(refusals.subject(op, number)):
            source, margins = operands.operand(op, 0), operands.integers(op, 2)
            if margins.any():
                widths = np.pad(margins, ((1, len(source.shape) - 1 - len(margins)), (0, 0)))
                padded = source.like(widths.sum(axis=1) + source.shape)
                graph.insert(op, "PAD", [source, Tensor.integers(widths)], padded, version=2)
                graph.ops[graph.ops.index(op) - 1].layers = (refusals.layer_name(op, number),)
                op.inputs[0], op.inputs[2] = padded, Tensor.integers(0 * margins)
