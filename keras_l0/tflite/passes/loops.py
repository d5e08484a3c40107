"""Recurrent layers as loops: gives them fixed shapes, and stores no zeros for their first state."""

import numpy as np

from keras_l0.ir import Program, Tensor
from keras_l0.tflite.passes import PassContext, checked

_FILL_BYTES = 128
"""What a BROADCAST_TO operator and its tensors add to the file, roughly."""


@checked
def compute_zero_states(program: Program, context: PassContext) -> None:
    """Fills a loop's first state and empty output at run time, instead of storing the zeros."""
    for graph, loop in program.ops("WHILE"):
        for place, state in enumerate(loop.inputs):
            values = state.data
            if values is None or values.nbytes <= _FILL_BYTES or values.ndim > 5 or values.any():
                continue
            inputs = [
                Tensor.constant(np.zeros(1, state.dtype), state),
                Tensor.integers(state.shape),
            ]
            loop.inputs[place] = graph.insert(loop, "BROADCAST_TO", inputs, state.like(), version=3)


def fix_shapes(program: Program) -> None:
    """Rewrites each `concat(all[:t], step, all[t + 1:])` to a choice between `step` and `all`.

    That is how a loop collects its outputs. The two slices change size with every step, which
    TFLite Micro does not notice: it would write past them. This runs before quantization.
    """
    for graph, op in program.ops("CONCATENATION"):
        if len(op.inputs) != 3:
            continue
        head, tail = (graph.producer(tensor, "SLICE") for tensor in op.inputs[::2])
        if head is None or tail is None or head.inputs[0] is not tail.inputs[0]:
            continue
        sizes = graph.producer(head.inputs[2], "CONCATENATION")
        collected, step = head.inputs[0], op.inputs[1]
        count, *rest = collected.shape
        if sizes is None or op.options["axis"] or step.shape != (1, *rest):
            continue
        column = (count, *[1] * len(rest))
        steps = Tensor.integers(np.arange(count).reshape(column))
        now = graph.insert(op, "EQUAL", [steps, sizes.inputs[0]], steps.like(dtype=bool))
        graph.insert(op, "SELECT_V2", [now, step, collected], op.output)
        graph.ops.remove(op)
        graph.drop_unread()
