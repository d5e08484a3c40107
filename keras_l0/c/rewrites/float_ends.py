"""Parts a file into its core and the float32 arithmetic on its inputs and outputs."""

from dataclasses import dataclass, replace

import numpy as np

from keras_l0.c import refusals
from keras_l0.c.network import SOFTMAX, Scaling
from keras_l0.c.rewrites import batch_padding, constants, float_fallback, narrow_variables, relu6
from keras_l0.c.rules import movement
from keras_l0.c.rules.builder import ACTIVATION_RANGES
from keras_l0.ir import Graph, Op, Options, Program, Tensor


@dataclass(frozen=True)
class Core:
    """A program with dense constants, without the float32 at its ends where that can be taken off.

    Attributes:
        floats: For each input and then each output, None if it is as in the file. Otherwise
            what happens to it in float32, before it is rounded or after it is widened.
        whole: The program with its ends still on.
        notes: Where a runtime gets the given program wrong.
        pixels: The inputs that were uint8, and are float32 in `whole`.
    """

    program: Program
    floats: list[Scaling | None]
    whole: Program
    notes: list[str]
    pixels: tuple[int, ...] = ()

    @property
    def model(self) -> Program:
        """The program whose outputs the C reproduces. It has integer ends if it can."""
        ends = self.program.main.inputs + self.program.main.outputs
        return self.whole if any(self.floats) or any(x.is_float for x in ends) else self.program


def _columns(constant: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The shortest run of values that, repeated, is the constant in this shape."""
    sizes = (1,) * (len(shape) - constant.ndim) + constant.shape
    first = next((axis for axis, size in enumerate(sizes) if size > 1), len(shape))
    return np.broadcast_to(constant.reshape(sizes[first:]), shape[first:]).reshape(-1)


def _scaling(op: Op) -> tuple[Tensor, Scaling] | None:
    """The one computed input of a float32 operator that works value by value, and what it does."""
    if len(op.outputs) != 1 or not op.inputs or not op.output.is_float:
        return None
    source = op.inputs[0]
    if op.kind in movement.RESHAPES:
        return (source, ()) if source.is_float and source.size == op.output.size else None
    if op.kind not in ("ADD", "SUB", "MUL", "DIV") or len(op.inputs) != 2:
        return None
    source, other = op.inputs[::-1] if source.is_constant else op.inputs
    is_swapped = source is not op.inputs[0]
    limits = ACTIVATION_RANGES.get(op.options.get("fusedActivationFunction", 0))
    is_plain = other.is_float and other.data is not None and np.isfinite(other.data).all()
    if not is_plain or not source.is_float or source.shape != op.output.shape or limits is None:
        return None
    values = _columns(other.values, source.shape)
    scaling = [({"MUL": "*", "DIV": "/"}.get(op.kind, "+"), values)]
    if op.kind == "SUB":
        scaling = [("*", np.full(1, -1, "f4")), *scaling] if is_swapped else [("+", -values)]
    scaling += [
        (x, np.full(1, y, "f4")) for x, y in zip("><", limits, strict=True) if np.isfinite(y)
    ]
    return None if op.kind == "DIV" and is_swapped else (source, tuple(scaling))


def is_scaling(op: Op) -> bool:
    """Whether the function on floats can take this float32 operator over."""
    return _scaling(op) is not None


def _softmax(op: Op) -> tuple[Tensor, Scaling] | None:
    """The same as `_scaling`, for a softmax or a sigmoid."""
    if op.kind not in ("SOFTMAX", "LOGISTIC") or [x.shape for x in op.inputs] != [op.output.shape]:
        return None
    source, is_softmax = op.inputs[0], op.kind == "SOFTMAX"
    depth, beta = (source.shape[-1], op.options.get("beta", 0)) if is_softmax else (1, 1)
    if not source.is_float or (is_softmax and depth == 1) or not 0 < beta < np.inf:
        return None
    return source, (("*", np.full(1, beta, "f4")), (SOFTMAX, np.full(1, depth)))


def _take_head(graph: Graph, index: int) -> Scaling | None:
    tensor, chain = graph.inputs[index], []
    scaling: Scaling = ()
    while tensor.is_float and graph.is_private(tensor):
        (op,) = graph.readers(tensor)
        if op in chain or len(op.outputs) != 1:
            break
        chain.append(op)
        if op.kind == "QUANTIZE" and op.output.size == tensor.size:
            op.output.name, graph.inputs[index] = graph.inputs[index].name, op.output
            graph.ops[:] = [x for x in graph.ops if x not in chain]
            return scaling
        if (found := _scaling(op)) is None or found[0] is not tensor:
            break
        tensor, scaling = op.output, scaling + found[1]
    return None


def _take_tail(graph: Graph, index: int) -> Scaling | None:
    tensor = graph.outputs[index]
    scaling: Scaling = ()
    for op in reversed(graph.ops):
        if not tensor.is_float or tensor not in op.outputs:
            continue
        if op.kind == "DEQUANTIZE" and [x.size for x in op.inputs] == [tensor.size]:
            op.inputs[0].name, graph.outputs[index] = graph.outputs[index].name, op.inputs[0]
            return scaling
        if (found := _scaling(op) or (None if scaling else _softmax(op))) is None:
            break
        tensor, scaling = found[0], found[1] + scaling
    return None


def core_of(program: Program) -> Core:
    """Leaves `program` as it is."""
    program = program.copy()
    graph = program.main
    graph.drop_unread()
    constants.fold(graph)
    narrow_variables.narrow(program)
    batch_padding.separate(graph)
    notes, whole = relu6.rescale_first(graph) + float_fallback.apply(graph), program.copy()
    with refusals.blaming("The arithmetic on its inputs and outputs"):
        floats = [_take_head(graph, index) for index in range(len(graph.inputs))]
        floats += [_take_tail(graph, index) for index in range(len(graph.outputs))]
    graph.drop_unread()
    whole.main.drop_unread()
    return Core(program, floats, whole, notes)


def real_core_of(program: Program) -> Core:
    """The same for a Keras model. A uint8 input that is only quantized gets int8 in its place."""
    graph = (real := program.copy()).main
    pixels = tuple(index for index, x in enumerate(graph.inputs) if x.dtype == np.uint8)
    for tensor in (graph.inputs[index] for index in pixels):
        tensor.dtype, tensor.quantization = np.dtype(np.float32), None
        for op in graph.readers(tensor):
            if op.kind in ("CAST", "DEQUANTIZE") and op.output.is_float:
                op.kind, op.options, op.version = "RESHAPE", Options(), 1
                op.inputs.append(Tensor.integers(tensor.shape))
    core = core_of(real)
    if any(core.floats[index] is None for index in pixels):
        return core_of(program)
    return replace(core, pixels=pixels)
