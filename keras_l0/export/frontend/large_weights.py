"""Runs TensorFlow's converter on a trace, and spares it the large weights where it can.

The converter copies every weight many times, which is most of what a large export takes. So a
matrix or a table goes through it as one number, repeated, and gets its values back afterwards.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import tensorflow as tf

from keras_l0 import ir
from keras_l0.export.frontend.tracing import Trace
from keras_l0.model import weights

_NOT_AFFINE = "Const Elu Placeholder Relu Relu6 Sigmoid Tanh".split()
"""The converter moves an offset before a dense layer into its bias, for which it needs the real
kernel. After these operations there is none."""
_MAY_VANISH = "GatherV2 Identity LeakyRelu MaxPool Mean Reshape".split()
"""The converter drops these where they do nothing, so what counts is the operation before."""


def converted(trace: Trace) -> ir.Program:
    """The trace as a program, with all of its weights."""
    whole: set[int] = set()
    while True:
        converter = _Converter(trace, whole)
        program = ir.read(converter.convert())
        # The converter may have folded another layer into a weight. It then needs the real one.
        changed = {
            index
            for index, kind in converter.stand_ins.items()
            if not _put_back(program, kind, _marker(index), weights.read(trace.large[index]))
        }
        if not changed:
            return program
        whole |= changed


def _marker(index: int) -> np.float32:
    """No likely factor turns one of these into another."""
    return np.float32(np.sqrt(2) + index / 8191)


class _Converter(tf.lite.TFLiteConverter):
    """Makes constants of the large weights only once TensorFlow has frozen the rest of the trace.

    Attributes:
        stand_ins: After `convert`, the operator that reads each weight that was left out.
    """

    def __init__(self, trace: Trace, whole: set[int]) -> None:
        super().__init__([trace.function])
        self._large, self._whole = trace.large, whole
        self.stand_ins: dict[int, str] = {}
        self.allow_custom_ops = True  # We lower some, and name the layers of the rest.
        self.exclude_conversion_metadata = True  # Adding it writes the whole file again.

    def _freeze_concrete_function(self) -> Any:
        graph, inputs, outputs, function = super()._freeze_concrete_function()
        nodes, readers = {node.name: node for node in graph.node}, defaultdict(list)
        for node in graph.node:
            for place, name in enumerate(node.input):
                readers[name.partition(":")[0]].append(_plain_use(node, place, nodes))
        count = len(inputs) - len(self._large)
        for index, placeholder in enumerate(inputs[count:]):
            node, uses = nodes[placeholder.op.name], readers[placeholder.op.name]
            node.op = "Const"
            node.ClearField("attr")
            value = node.attr["value"].tensor
            node.attr["dtype"].type = value.dtype = placeholder.dtype.as_datatype_enum
            value.tensor_shape.CopyFrom(placeholder.shape.as_proto())
            if (
                len(uses) == 1
                and uses[0]
                and placeholder.shape.rank == 2
                and index not in self._whole
            ):
                value.float_val.append(_marker(index))
                self.stand_ins[index] = uses[0]
            else:
                value.tensor_content = weights.read(self._large[index]).tobytes()
        return graph, inputs[:count], outputs, function

    def _optimize_tflite_model(self, model: bytes, *args: Any, **kwargs: Any) -> bytes:
        """In float32 this would only merge equal constants, which our own writer does."""
        return model


def _plain_use(node: Any, place: int, nodes: dict[str, Any]) -> str | None:
    """The operator that a node becomes, if this input is its kernel as Keras lays that out."""
    if node.op == "GatherV2":
        return "GATHER" if place == 0 else None
    if node.op not in ("MatMul", "BatchMatMulV2") or place != 1:
        return None
    source = nodes[node.input[0].partition(":")[0]]
    while source.op in _MAY_VANISH:
        source = nodes[source.input[0].partition(":")[0]]
    is_transposed = any(x in node.attr and node.attr[x].b for x in ("transpose_b", "adj_y"))
    return "FULLY_CONNECTED" if source.op in _NOT_AFFINE and not is_transposed else None


def _put_back(program: ir.Program, kind: str, marker: np.float32, values: np.ndarray) -> bool:
    """Whether the stand-in came through unchanged, as the kernel of one operator of this kind."""
    place, values = (0, values) if kind == "GATHER" else (1, values.T)
    found = [
        (op, index)
        for _, op in program.ops()
        for index, x in enumerate(op.inputs)
        if x.data is not None and x.is_float and x.size > 1 and x.data.flat[0] == marker
    ]
    if [(op.kind, index) for op, index in found] != [(kind, place)]:
        return False
    tensor = found[0][0].inputs[place]
    if tensor.shape != values.shape or not (tensor.values == marker).all():
        return False
    tensor.store(np.ascontiguousarray(values))
    return True
