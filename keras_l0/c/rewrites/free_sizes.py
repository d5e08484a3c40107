"""Works out the sizes that a file with a free batch size leaves open.

The converter stores each such size as 1, which is wrong wherever the batch is mixed with another
axis: in a dilated convolution, or a dense layer on a sequence. The rules check what is found here.
"""

import math

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.rules import movement, operands
from keras_l0.ir import Op, Tensor, operators


def _guess(op: Op, result: Tensor, free: list[int]) -> tuple[int, ...]:
    """A shape that is right at the free axes."""
    source, rank = operands.operand(op, int(op.kind == "SPLIT")), len(result.shape)
    given = op.inputs[1].data if len(op.inputs) > 1 else None
    known = math.prod(n for axis, n in enumerate(result.shape) if axis not in free)
    if op.kind in ("RESHAPE", "BROADCAST_TO") and given is not None:
        rest = math.prod(n for n in given.tolist() if n > 0)
        return tuple(source.size // rest if n < 0 else n for n in given.tolist())
    if op.kind in (*movement.RESHAPES, "SPACE_TO_BATCH_ND") and len(free) == 1:
        blocks = math.prod(operands.integers(op, 1).tolist()) if "BATCH" in op.kind else 0
        return (source.shape[0] * blocks or source.size // max(known, 1),) * rank
    if op.kind == "BATCH_TO_SPACE_ND" and given is not None and given.all():
        return (source.shape[0] // math.prod(given.tolist()), *result.shape[1:])
    if op.kind == "FULLY_CONNECTED" and not op.options.get("keepNumDims"):
        return (source.size // max(operands.operand(op, 1).shape[-1], 1), *result.shape[1:])
    if op.kind.startswith("RESIZE") and given is not None:
        return (source.shape[0], *given.ravel().tolist(), source.shape[-1])
    if op.kind == "TRANSPOSE" and given is not None:
        return tuple(source.shape[axis] for axis in given.tolist())
    if op.kind == "TILE" and given is not None:
        return tuple((given * source.shape).tolist())
    if op.kind in operators.ELEMENTWISE or op.kind == "SQUARED_DIFFERENCE":
        return np.broadcast_shapes(*(x.shape for x in op.inputs))
    return source.shape if len(source.shape) == rank and "SLICE" not in op.kind else result.shape


def settle(op: Op) -> None:
    """Sets the free sizes of its outputs. Those of its inputs must have been set."""
    for result in op.outputs:
        if free := [axis for axis, size in enumerate(result.signature or ()) if size < 0]:
            found = _guess(op, result, free)
            refusals.require(len(found) == len(result.shape), "its output has the wrong rank")
            sizes = enumerate(result.shape)
            result.shape = tuple(int(found[axis]) if axis in free else n for axis, n in sizes)
