"""Which is the oldest supported runtime that runs a file correctly."""

import numpy as np

from keras_l0.export.decoding import DECODE
from keras_l0.export.flatbuffer import File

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
        if name == "RESHAPE" and graph.producer(operator.inputs[0], "DENSIFY") is not None:
            result = operator.outputs[0]
            to_float = all(graph.name(x) == "DEQUANTIZE" for x in graph.readers(result))
            # TensorFlow Lite 2.14 can lose the sparse weights of an int8 layer on a resize.
            needed = max(needed, int(graph.dtype(result) == np.int8 and not to_float))
    return LITERT[needed]
