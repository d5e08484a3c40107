"""LiteRT, on a phone: the smallest file, or the fastest."""

from dataclasses import replace

from keras_l0 import ir
from keras_l0.export.targets.target import Cost, Target
from keras_l0.tflite.passes.fold_columns import fold_columns
from keras_l0.tflite.passes.free_batch import free_batch
from keras_l0.tflite.passes.input_columns import realign_blocks
from keras_l0.tflite.passes.loops import compute_zero_states
from keras_l0.tflite.passes.output_names import add_named_outputs
from keras_l0.tflite.passes.store_weights import StoreWeights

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


def _oldest(program: ir.Program) -> str:
    """Only supported runtimes count, though an older one may load the file too."""
    ages = (sum(x < op.version for x in _NEWEST.get(op.kind, ())) for _, op in program.ops())
    return _RUNTIMES[max(ages, default=0)]


SIZE = Target(
    "size",
    passes=(compute_zero_states, StoreWeights(), free_batch, add_named_outputs),
    cost=lambda program: Cost(len(ir.write(program))),
    oldest_runtime=_oldest,
    is_sparse_by_default=True,
)
LATENCY = replace(
    SIZE,
    name="latency",
    passes=(
        compute_zero_states,
        fold_columns,
        realign_blocks,
        StoreWeights(for_speed=True),
        free_batch,
        add_named_outputs,
    ),
    is_sparse_by_default=False,
)
