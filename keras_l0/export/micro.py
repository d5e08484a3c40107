"""TFLite Micro: which operators it has, running a file in it, and the file as a C array."""

import importlib.util
import re
import textwrap

import numpy as np

from keras_l0.export import verifying
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File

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
    SQUEEZE STRIDED_SLICE SUB SUM SVDF TANH TRANSPOSE TRANSPOSE_CONV
    UNIDIRECTIONAL_SEQUENCE_LSTM UNPACK VAR_HANDLE WHILE ZEROS_LIKE""".split()
)


def require_operators(file: File) -> None:
    if missing := sorted(file.operator_names() - OPERATORS):
        raise ExportError(
            f"TFLite Micro has no {', '.join(missing)} operator. Replace the layers that need it, "
            "or export with target='size' for the full interpreter."
        )


def is_installed() -> bool:
    return importlib.util.find_spec("tflite_micro") is not None


def run(content: bytes, batches: list[list[np.ndarray]]) -> verifying.Outputs:
    from tflite_micro.python.tflite_micro import runtime

    graph = File(content).main
    arena = 2**20 + sum(64 + 8 * int(np.prod(tensor.shape)) for tensor in graph.tensors)
    try:
        interpreter = runtime.Interpreter.from_bytes(content, arena_size=arena)
        results = []
        for batch in batches:
            for index, array in enumerate(batch):
                details = interpreter.get_input_details(index)
                interpreter.set_input(verifying.to_stored(array, details), index)
            interpreter.invoke()
            results.append(
                [
                    verifying.from_stored(
                        interpreter.get_output(i), interpreter.get_output_details(i)
                    )
                    for i in range(len(graph.outputs))
                ]
            )
    except (RuntimeError, ValueError) as error:
        names = ", ".join(sorted(File(content).operator_names()))
        raise ExportError(
            f"The file does not run in TFLite Micro ({error}): one of {names} does not take the "
            "model's types or shapes there. Try another `quantize`, or target='size'."
        ) from error
    return [np.stack(column) for column in zip(*results, strict=True)]


def c_array(content: bytes, stem: str) -> str:
    """C11 and C++ source that defines `g_<stem>` and `g_<stem>_len`."""
    name = "g_" + re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    rows = (content[start : start + 16] for start in range(0, len(content), 16))
    body = textwrap.indent("\n".join(" ".join(f"0x{b:02x}," for b in row) for row in rows), "  ")
    return (
        "// A TFLite model, written by keras_l0.\n"
        "#ifndef __cplusplus\n#include <stdalign.h>\n#endif\n\n"
        f"extern const unsigned char {name}[];\n"
        f"extern const unsigned int {name}_len;\n\n"
        f"alignas(16) const unsigned char {name}[] = {{\n{body}\n}};\n"
        f"const unsigned int {name}_len = {len(content)};\n"
    )
