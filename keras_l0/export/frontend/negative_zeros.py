"""Keras's `argmax` and `argmin` tell -0 from 0 by their bits, which TFLite cannot do."""

import numpy as np

from keras_l0.ir import Program

_STAND_IN = -np.finfo(np.float32).tiny
"""What Keras puts in the place of each -0."""


def ignore(program: Program) -> None:
    """The two zeros then tie, as they do in NumPy, and the first one wins."""
    for graph, op in program.ops("SELECT_V2"):
        condition, chosen, source = op.inputs
        is_marked = chosen.is_constant and np.array_equal(chosen.values, _STAND_IN)
        if is_marked and graph.producer(condition, "LOGICAL_AND"):
            for reader in graph.readers(op.output):
                reader.inputs = [source if x is op.output else x for x in reader.inputs]
            graph.drop_unread()
