"""Which operators compute in integers, by TFLite's quantization specification."""

import enum
from dataclasses import dataclass

from keras_l0.ir.cells import RECURRENT
from keras_l0.ir.graph import Graph
from keras_l0.ir.nodes import Op, Quantization, Tensor


class Role(enum.Enum):
    AFFINE = "multiplies by a kernel, and rescales"
    RESCALES = "gives its output any scale"
    MOVES = "has one scale for its inputs and outputs"
    READS = "gives integers that have no scale"


@dataclass(frozen=True)
class IntegerForm:
    """How an operator is quantized.

    Attributes:
        int8: The operator's version for int8.
        int16: That for int16, if every supported runtime has such a kernel.
        fixed: The scale and the zero point that its int8 output must have.
    """

    role: Role
    int8: int
    int16: int | None = None
    fixed: Quantization | None = None


def _rules(role: Role, versions: str) -> dict[str, IntegerForm]:
    """From entries such as `ADD:2:4`."""
    entries = (entry.split(":") for entry in versions.split())
    return {kind: IntegerForm(role, int(a), int(b[0]) if b else None) for kind, a, *b in entries}


_CHANCE, _SIGNED = Quantization.of(1 / 256, -128), Quantization.of(1 / 128)
FIXED_INT16 = Quantization.of(1 / 32768)

INTEGER_FORMS = {
    **_rules(
        Role.AFFINE, "CONV_2D:3:4 DEPTHWISE_CONV_2D:3:5 FULLY_CONNECTED:4:7 TRANSPOSE_CONV:2:3"
    ),
    **_rules(
        Role.RESCALES,
        """ABS:2:3 ADD:2:3 BATCH_MATMUL:2:3 ELU:1 EXP:2 GELU:2 HARD_SWISH:1 LEAKY_RELU:2:2 MEAN:2:3
        MUL:2:4 PRELU:1 RELU:2:3 RELU6:2:3 RELU_0_TO_1:1 RELU_N1_TO_1:1 RSQRT:2
        SQUARED_DIFFERENCE:2 SUB:2:5 SUM:2""",
    ),
    **_rules(
        Role.MOVES,
        """AVERAGE_POOL_2D:2:3 BATCH_TO_SPACE_ND:2 BROADCAST_TO:3:3 CONCATENATION:2:3
        DEPTH_TO_SPACE:2 EXPAND_DIMS:1:1 GATHER:2 GATHER_ND:1 MAX_POOL_2D:2:3 MAXIMUM:2:4
        MINIMUM:2:4 MIRROR_PAD:2 PACK:2:3 PAD:2:3 PADV2:2:3 REDUCE_MAX:2:3 REDUCE_MIN:2:3
        RESHAPE:1:1 RESIZE_BILINEAR:2 RESIZE_NEAREST_NEIGHBOR:2:4 REVERSE_V2:3 SELECT:2 SELECT_V2:1
        SLICE:2:4 SPACE_TO_BATCH_ND:2 SPACE_TO_DEPTH:2 SPLIT:2:4 SPLIT_V:2:2 SQUEEZE:1:1
        STRIDED_SLICE:2:2 TILE:3 TRANSPOSE:2:5 UNPACK:2:4""",
    ),
    **_rules(Role.READS, "ARG_MAX:2 ARG_MIN:2 SHAPE:1:1"),
    "L2_NORMALIZATION": IntegerForm(Role.RESCALES, 2, None, _SIGNED),
    "LOG_SOFTMAX": IntegerForm(Role.RESCALES, 2, None, Quantization.of(16 / 256, 127)),
    "LOGISTIC": IntegerForm(Role.RESCALES, 2, 3, _CHANCE),
    RECURRENT: IntegerForm(Role.RESCALES, 1, 1),
    "SOFTMAX": IntegerForm(Role.RESCALES, 2, 3, _CHANCE),
    "TANH": IntegerForm(Role.RESCALES, 2, 3, _SIGNED),
}
ELEMENTWISE = frozenset(
    """ABS ADD COS DIV ELU EXP GELU GREATER GREATER_EQUAL HARD_SWISH LEAKY_RELU LESS LESS_EQUAL LOG
    LOGICAL_AND LOGICAL_NOT LOGICAL_OR LOGISTIC MAXIMUM MINIMUM MUL NEG POW RELU RELU6 RELU_0_TO_1
    RELU_N1_TO_1 RSQRT SELECT SELECT_V2 SIGN SIN SQRT SQUARE SUB TANH""".split()
)


def moves(kind: str) -> bool:
    return kind in INTEGER_FORMS and INTEGER_FORMS[kind].role is Role.MOVES


def curves(graph: Graph) -> dict[Tensor, list[Op]]:
    """For a tensor, the operators that compute functions of each of its values alone."""
    roots: dict[Tensor, Tensor] = {}
    found: dict[Tensor, list[Op]] = {}
    for op in (op for op in graph.ops if op.kind in ELEMENTWISE):
        sources = {roots.get(x, x) for x in op.inputs if not (x.is_constant and x.size == 1)}
        if len(sources) == 1 and (root := sources.pop()).shape == op.output.shape and root.is_float:
            roots[op.output] = root
            found.setdefault(root, []).append(op)
    return found
