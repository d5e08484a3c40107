"""TFLite Micro: which operators it has, and running a file in it."""

import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from keras_l0.export import arena, verifying
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.model.samples import Batch

OPERATORS = frozenset(
    """ABS ADD ADD_N ARG_MAX ARG_MIN ASSIGN_VARIABLE AVERAGE_POOL_2D BATCH_MATMUL
    BATCH_TO_SPACE_ND BROADCAST_ARGS BROADCAST_TO CALL_ONCE CAST CEIL CONCATENATION
    CONV_2D COS CUMSUM DEPTH_TO_SPACE DEPTHWISE_CONV_2D DEQUANTIZE DIV
    DYNAMIC_UPDATE_SLICE ELU EMBEDDING_LOOKUP EQUAL EXP EXPAND_DIMS FILL FLOOR
    FLOOR_DIV FLOOR_MOD FULLY_CONNECTED GATHER GATHER_ND GREATER GREATER_EQUAL
    HARD_SWISH IF L2_NORMALIZATION L2_POOL_2D LEAKY_RELU LESS LESS_EQUAL LOG
    LOG_SOFTMAX LOGICAL_AND LOGICAL_NOT LOGICAL_OR LOGISTIC MAX_POOL_2D MAXIMUM MEAN
    MINIMUM MIRROR_PAD MUL NEG NOT_EQUAL PACK PAD PADV2 PRELU QUANTIZE READ_VARIABLE
    REDUCE_ALL REDUCE_MAX REDUCE_MIN RELU RELU6 RESHAPE RESIZE_BILINEAR
    RESIZE_NEAREST_NEIGHBOR REVERSE_V2 ROUND RSQRT SELECT_V2 SHAPE SIN SLICE SOFTMAX
    SPACE_TO_BATCH_ND SPACE_TO_DEPTH SPLIT SPLIT_V SQRT SQUARE SQUARED_DIFFERENCE
    SQUEEZE STRIDED_SLICE SUB SUM SVDF TANH TFLM_DECODE TRANSPOSE TRANSPOSE_CONV
    UNIDIRECTIONAL_SEQUENCE_LSTM UNPACK VAR_HANDLE WHILE ZEROS_LIKE""".split()
)


def require_operators(file: File) -> None:
    if missing := sorted(file.operator_names() - OPERATORS):
        raise ExportError(
            f"TFLite Micro has no {', '.join(missing)} operator. Replace the layers that need it, "
            "or export with target='size' for the full interpreter."
        )
    for graph, operator in file.operators():
        # Its kernels do not notice, and would write past such a tensor.
        if (
            graph.name(operator) == "SLICE"
            and not graph.is_constant(operator.inputs[2])
            and not graph.is_static(operator.outputs[0])
        ):
            raise ExportError(
                "A tensor of the model changes its size from call to call, which TFLite Micro "
                "does not allow. Export with target='size' for the full interpreter."
            )


def is_installed() -> bool:
    return importlib.util.find_spec("tflite_micro") is not None


def run(files: list[File], batches: list[Batch]) -> tuple[list[verifying.Outputs], int]:
    """The outputs of files with the same inputs and outputs, and the first one's arena in bytes."""
    return timed(files, batches)[:2]


def timed(files: list[File], batches: list[Batch]) -> tuple[list[verifying.Outputs], int, float]:
    """The same, and the median seconds of a call of the first file."""
    graph = files[0].main
    stored = [verifying.to_stored(graph, batch) for batch in batches]
    ample = 2**20 + 4 * max(map(arena.estimate, files))
    job = [file.to_bytes() for file in files], stored, len(graph.outputs), ample
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job").write_bytes(pickle.dumps(job))
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name("micro_process.py"), folder],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode:
            said = done.stderr.decode(errors="replace").split("Traceback")
            cause = (
                " ".join(said[0].split()) or said[-1].strip().rpartition("\n")[2] or "it crashed"
            )
            raise ExportError(
                f"The file does not run in TFLite Micro ({cause[:400]}): one of "
                f"{', '.join(sorted(files[0].operator_names()))} does not take the model's types "
                "or shapes there. Try another `quantize`, or target='size'."
            )
        results, arena_bytes, seconds = pickle.loads(Path(folder, "result").read_bytes())
    return [verifying.from_stored(graph, result) for result in results], arena_bytes, seconds
