"""Finds the weight tensors of a program."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from keras_l0.ir import Graph, Op, Program, Tensor

# For each operator that takes a kernel: which input it is, and its axis of output channels.
INPUTS = {
    "FULLY_CONNECTED": (1, 0),
    "CONV_2D": (1, 0),
    "TRANSPOSE_CONV": (1, 0),
    "DEPTHWISE_CONV_2D": (1, 3),
    "CONV_3D": (1, 4),
    "CONV_3D_TRANSPOSE": (1, 3),
    "BATCH_MATMUL": (1, -1),
    "GATHER": (0, 0),
    "GATHER_ND": (0, 0),
    "EMBEDDING_LOOKUP": (1, 0),
}
AFFINE = {
    "FULLY_CONNECTED": (0, 2),
    "CONV_2D": (0, 2),
    "DEPTHWISE_CONV_2D": (0, 2),
    "TRANSPOSE_CONV": (2, 3),
}
"""The operators that multiply by a kernel in int8, with the places of their data and their bias."""
_TAKES_MANY_KERNELS = {"WHILE", "UNIDIRECTIONAL_SEQUENCE_LSTM", "BIDIRECTIONAL_SEQUENCE_LSTM"}


@dataclass(frozen=True)
class KernelTensor:
    """A dense constant that is a layer's weights, with its axis of output channels."""

    graph: Graph
    tensor: Tensor
    axis: int
    readers: list[Op]

    def only_read_by(self, kinds: Container[str]) -> bool:
        """Whether it is the kernel, and no other input, of operators of these kinds alone."""
        return all(
            op.kind in kinds
            and [at for at, x in enumerate(op.inputs) if x is self.tensor] == [INPUTS[op.kind][0]]
            for op in self.readers
        )

    @property
    def is_table(self) -> bool:
        """Whether it is an embedding, of which a call needs only a few rows."""
        return self.only_read_by({"GATHER"}) and not any(
            op.options.get("axis") or op.options.get("batchDims") for op in self.readers
        )


def find(program: Program) -> list[KernelTensor]:
    found = []
    for graph in program.graphs:
        readers: dict[Tensor, list[Op]] = {}
        axes: dict[Tensor, int] = {}
        for op in graph.ops:
            expected, axis = INPUTS.get(op.kind, (None, 0))
            for position, tensor in enumerate(op.inputs):
                readers.setdefault(tensor, []).append(op)
                if position == expected or op.kind in _TAKES_MANY_KERNELS:
                    axes.setdefault(tensor, axis)
        for tensor, axis in axes.items():
            values = tensor.data
            if values is None or values.ndim < 2 or values.dtype not in (np.float32, np.int8):
                continue
            users = list(dict.fromkeys(readers[tensor]))
            is_first_state = users[0].kind == "WHILE" and not values.any()
            if not is_first_state and tensor not in graph.outputs:
                found.append(KernelTensor(graph, tensor, axis % values.ndim, users))
    return found


def is_affine(op: Op) -> bool:
    """Whether it is one of `AFFINE`, with a kernel and any bias that are constants."""
    if op.kind not in AFFINE:
        return False
    bias = bias_of(op)
    return op.inputs[1].data is not None and (bias is None or bias.data is not None)


def bias_of(op: Op) -> Tensor | None:
    place = AFFINE[op.kind][1]
    return op.inputs[place] if place < len(op.inputs) and op.inputs[place].shape else None


def set_bias(op: Op, bias: Tensor) -> None:
    op.inputs[AFFINE[op.kind][1] :] = [bias]


def private(graph: Graph, kind: str) -> list[tuple[Op, np.ndarray]]:
    """Each layer of this kind with a fixed input shape and a kernel of their own, with that."""
    return [
        (op, op.inputs[1].values)
        for op in graph.ops
        if op.kind == kind
        and is_affine(op)
        and op.inputs[0].is_static
        and graph.is_private(op.inputs[1])
    ]
