"""The oldest supported release of a runtime that runs a program."""

from keras_l0.ir import Program
from keras_l0.ir.codecs import huffman
from keras_l0.ir.codecs.bitmask import DECODE

_RUNTIMES = ("TensorFlow Lite 2.14", "LiteRT 1.4", "LiteRT 2.1.6", "LiteRT 2.4")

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
_SINCE = {DECODE: "2025-10-23", "DYNAMIC_UPDATE_SLICE": "2025-11-10", "REDUCE_ALL": "2026-01-08"}
_HUFFMAN_SINCE = "2025-10-31"


def of_litert(program: Program) -> str:
    """Only supported runtimes count, though an older one may load the file too."""
    ages = (sum(x < op.version for x in _NEWEST.get(op.kind, ())) for _, op in program.ops())
    return _RUNTIMES[max(ages, default=0)]


def of_micro(program: Program) -> str:
    dates = [_SINCE[kind] for kind in program.kinds() if kind in _SINCE]
    tables = (table for _, op in program.ops(DECODE) for table in op.inputs[1::2])
    dates += [_HUFFMAN_SINCE for table in tables if huffman.is_kind(table.values)]
    return f"TFLite Micro of {max(dates)}" if dates else "TFLite Micro with these operators"
