"""The supported runtimes: which is the oldest that loads a file, and a guard for that one."""

from typing import Any

from keras_l0.export.bitmask import DECODE
from keras_l0.export.flatbuffer import File, Graph, options, schema

LITERT = ("TensorFlow Lite 2.14", "LiteRT 1.4", "LiteRT 2.1", "LiteRT 2.4")
MICRO = "TFLite Micro with these operators"
MICRO_WITH_DECODE = "TFLite Micro of 2025-10-23"

# The newest version of an operator in each runtime but the last, where they differ.
_NEWEST = {
    "ADD": (5, 5, 6),
    "BATCH_MATMUL": (4, 4, 4),
    "BROADCAST_TO": (3, 3, 3),
    "CAST": (5, 7, 8),
    "CONCATENATION": (4, 4, 6),
    "CONV_2D": (7, 8, 8),
    "COS": (1, 1, 2),
    "DEQUANTIZE": (5, 6, 8),
    "DILATE": (0, 1, 1),
    "DYNAMIC_UPDATE_SLICE": (1, 4, 6),
    "EMBEDDING_LOOKUP": (3, 4, 5),
    "EQUAL": (4, 4, 5),
    "FILL": (4, 4, 4),
    "FULLY_CONNECTED": (10, 13, 14),
    "GATHER": (6, 7, 7),
    "GATHER_ND": (4, 5, 5),
    "GELU": (2, 2, 3),
    "GREATER": (2, 2, 2),
    "LOG": (1, 2, 2),
    "MUL": (7, 7, 8),
    "NOT_EQUAL": (3, 3, 4),
    "PACK": (4, 4, 4),
    "PAD": (4, 4, 5),
    "PADV2": (4, 4, 5),
    "QUANTIZE": (3, 3, 6),
    "REDUCE_WINDOW": (0, 1, 1),
    "REVERSE_V2": (3, 3, 3),
    "RSQRT": (2, 3, 3),
    "SIN": (1, 1, 2),
    "SLICE": (6, 6, 8),
    "SOFTMAX": (3, 3, 4),
    "SPLIT": (4, 4, 4),
    "SPLIT_V": (2, 2, 2),
    "SQRT": (1, 1, 2),
    "TRANSPOSE": (6, 7, 9),
    "TRANSPOSE_CONV": (4, 5, 5),
    "UNPACK": (4, 4, 5),
}


def oldest(file: File, target: str) -> str:
    """The runtime's name. Only supported ones count, though an older one may load the file too."""
    if target == "micro":
        return MICRO_WITH_DECODE if DECODE in file.operator_names() else MICRO
    needed = 0
    for graph, operator in file.operators():
        name = graph.name(operator)
        needed = max(
            needed, sum(newest < graph.version(operator) for newest in _NEWEST.get(name, ()))
        )
    return LITERT[needed]


def guard_expanded_weights(graph: Graph) -> None:
    """Keeps TensorFlow Lite 2.14 from losing weights when an input is resized.

    DENSIFY, and DEQUANTIZE of a constant, write their output once. On the first resize, 2.14 moves
    such outputs of the graph's first node to the front of their memory, without their contents,
    and all others shift. That does no harm if the first node has none, or XNNPACK has them all.
    """
    at_risk = False
    for operator in graph.operators:
        if graph.name(operator) in ("DENSIFY", "DEQUANTIZE") and graph.is_constant(
            operator.inputs[0]
        ):
            at_risk |= not _ends_in_xnnpack(graph, operator.outputs[0])
    if at_risk and not _is_safe_first(graph):
        source = graph.inputs[0]
        unused = graph.add_tensor([len(graph.shape(source))], dtype="int32")
        settings = options("Shape", outType=graph.tensors[unused].type)
        graph.insert(graph.operators[0], "SHAPE", [source], unused, options=settings)


def _ends_in_xnnpack(graph: Graph, index: int) -> bool:
    return all(
        _ends_in_xnnpack(graph, reader.outputs[0])
        if graph.name(reader) == "DEQUANTIZE"
        else runs_in_xnnpack(graph, reader)
        for reader in graph.readers(index)
    )


def _is_safe_first(graph: Graph) -> bool:
    """Whether the first node is not XNNPACK's, or is in an int8 file, where it expands nothing."""
    name = graph.name(graph.operators[0])
    if name == "QUANTIZE":
        expansions = (op for op in graph.operators if graph.is_constant(op.inputs[0]))
        return all(graph.dtype(op.outputs[0]) != "float32" for op in expansions)
    return name in ("CAST", "LESS", "NOT_EQUAL", "SHAPE")


def runs_in_xnnpack(graph: Graph, operator: Any) -> bool:
    """Whether every supported XNNPACK takes over this layer, along with its weights."""
    return (
        graph.name(operator) in ("FULLY_CONNECTED", "CONV_2D", "DEPTHWISE_CONV_2D")
        and operator.builtinOptions.fusedActivationFunction != schema.ActivationFunctionType.TANH
    )
