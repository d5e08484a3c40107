"""TFLite Micro, with the reference kernels or a vendor's."""

from keras_l0 import ir
from keras_l0.agreement.difference import compare
from keras_l0.errors import ExportError
from keras_l0.export.frontend.inputs import Inputs
from keras_l0.export.targets.target import Built, Cost, Ran, Target
from keras_l0.ir.codecs import huffman
from keras_l0.ir.codecs.bitmask import DECODE
from keras_l0.tflite import arena, micro
from keras_l0.tflite.passes import Job, dense_layers, missing_operators
from keras_l0.tflite.passes.decode import decode_weights
from keras_l0.tflite.passes.four_axes import use_four_axes
from keras_l0.tflite.passes.input_columns import gather_live_inputs
from keras_l0.tflite.passes.loops import compute_zero_states
from keras_l0.tflite.passes.narrow_integers import narrow_integers
from keras_l0.tflite.passes.reshapes import merge_reshapes
from keras_l0.tflite.passes.slicing import split_grouped_convolutions
from keras_l0.tflite.passes.store_weights import StoreWeights
from keras_l0.tflite.passes.tables import look_up_curves
from keras_l0.tflite.passes.upsampling import upsample_by_resizing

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
_SINCE = {DECODE: "2025-10-23", "DYNAMIC_UPDATE_SLICE": "2025-11-10", "REDUCE_ALL": "2026-01-08"}
_HUFFMAN_SINCE = "2025-10-31"
_BATCHES = 100
"""The reference kernels are slow, and LiteRT has run all the samples by then."""


def _require_operators(program: ir.Program, job: Job) -> None:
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
    if job.quantize == "int8_weights":
        job.notes.append(
            "TFLite Micro expands these weights in RAM on every call; 'int8' does not."
        )


def _oldest(program: ir.Program) -> str:
    dates = [_SINCE[kind] for kind in program.kinds() if kind in _SINCE]
    tables = (table for _, op in program.ops(DECODE) for table in op.inputs[1::2])
    dates += [_HUFFMAN_SINCE for table in tables if huffman.is_kind(table.values)]
    return f"TFLite Micro of {max(dates)}" if dates else "TFLite Micro with these operators"


def _run(built: Built, inputs: Inputs) -> Ran:
    has_twin = built.runnable is not built.program
    if not micro.is_installed():
        note = "Not run in TFLite Micro: install the `tflite-micro` package for that."
        twin = " Its dense twin was checked in LiteRT, and its encoding by our own decoder."
        return Ran(notes=(note + twin * has_twin,))
    programs = [built.program, built.runnable][: 1 + has_twin]
    outputs, measured = micro.run(programs, inputs.batches(_BATCHES))
    if compare(outputs[0], outputs[-1]).largest > 0:
        raise ExportError(
            "In TFLite Micro the file with sparse weights does not compute what the dense one "
            "does, so nothing was written. Pass sparse=False."
        )
    return Ran(outputs[0], _BATCHES, measured + arena.for_cmsis_nn(built.program))


def _cost(program: ir.Program) -> Cost:
    graph = program.main
    fullest = {"ram": graph.ops[int(arena.live_bytes(graph).argmax())].layer} if graph.ops else {}
    return Cost(len(ir.write(program)), arena.estimate(program), layers=fullest)


def _measure(built: Built, inputs: Inputs, cpu: str | None) -> Cost:
    if not micro.is_installed():
        return _cost(built.program)
    measured = micro.run([built.program], inputs.batches(1))[1]
    return _cost(built.program)._replace(ram=measured + arena.for_cmsis_nn(built.program))


MICRO = Target(
    "micro",
    passes=(
        look_up_curves,
        narrow_integers,
        missing_operators.move_bytes_as_int8,
        upsample_by_resizing,
        missing_operators.replace_missing_operators,
        _require_operators,
        split_grouped_convolutions,
        use_four_axes,
        dense_layers.flatten_dense_layers,
        merge_reshapes,
        compute_zero_states,
        gather_live_inputs,
        dense_layers.convolve_for_channel_scales,
        merge_reshapes,
        StoreWeights(in_litert=False),
        decode_weights,
    ),
    cost=_cost,
    measure=_measure,
    oldest_runtime=_oldest,
    run=_run,
    refuses={
        "float16": "TFLite Micro has no float16. Use quantize='int8', or None.",
        "dynamic": "TFLite Micro has no dynamic quantization. Use quantize='int8' or 'int16x8'.",
    },
    float_only=frozenset({"EXP", "GELU", "RELU_0_TO_1", "RELU_N1_TO_1"}),
    has_bitmasks=True,
    ram_per_channel=8,
    is_static=True,
    most_unrolled=3,
)
