"""Refuses a program that has operators which TFLite Micro lacks."""

from keras_l0.errors import ExportError
from keras_l0.ir import Program
from keras_l0.tflite.passes import PassContext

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


def require_operators(program: Program, context: PassContext) -> None:
    causes = []
    for _, op in program.ops():
        if op.kind not in OPERATORS:
            causes.append(
                f"TFLite Micro has no {op.kind} operator, which layer {op.layer!r} needs."
            )
        # Its kernels do not notice, and would write past such a tensor.
        if op.kind == "SLICE" and not op.inputs[2].is_constant and not op.output.is_static:
            causes.append(
                f"A tensor of layer {op.layer!r} changes its size from call to call, which TFLite "
                "Micro does not allow."
            )
    if causes:
        raise ExportError(
            f"{' '.join(dict.fromkeys(causes))} Replace what is named, or export with "
            "target='size' for the full interpreter."
        )
    if context.quantize == "int8_weights":
        context.notes.append(
            "TFLite Micro expands these weights in RAM on every call; 'int8' does not."
        )
