"""Float32 functions that TFLite Micro lacks, made of those that it has.

Each rule adds operators before the given one, and returns whether they take its place.
"""

import math
from collections.abc import Callable

import numpy as np

from keras_l0.ir import Graph, Op, Options, Tensor

_GELU = (-1.6426628e-05, -5.2083648e-04, 7.3498385e-02, 1.5953496)
"""A least-squares fit, which is within 1.3e-5 of the exact function."""
_GELU_BY_TANH = (0.071354816, 1.5957691)
_HAVE_OPTIONS = ("ADD", "DIV", "MUL", "SUB")

Operand = Tensor | np.ndarray | float


def _computer(graph: Graph, op: Op) -> Callable[..., Tensor]:
    """A function that adds an operator on single values. Its result is new unless `to` names it."""

    def compute(kind: str, *operands: Operand, to: Tensor | None = None) -> Tensor:
        inputs = [
            x if isinstance(x, Tensor) else Tensor.constant(np.array(x, np.float32))
            for x in operands
        ]
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        result = to or op.output.like(shape, bool if kind in ("GREATER", "LESS") else np.float32)
        options = Options(kind.title() if kind in _HAVE_OPTIONS else "")
        return graph.insert(op, kind, inputs, result, options)

    return compute


def _clip(graph: Graph, op: Op) -> bool:
    compute, lowest = _computer(graph, op), 0 if op.kind == "RELU_0_TO_1" else -1
    compute("MINIMUM", compute("MAXIMUM", op.inputs[0], lowest), 1, to=op.output)
    return True


def _power(graph: Graph, op: Op) -> bool:
    (base, exponent), compute = op.inputs, _computer(graph, op)
    if base.data is not None and np.all(base.data > 0):
        compute("EXP", compute("MUL", exponent, np.log(base.data)), to=op.output)
    elif exponent.data is None:
        return False
    elif np.all(exponent.data % 1):  # A negative number has no such power in Keras either.
        compute("EXP", compute("MUL", compute("LOG", base), exponent), to=op.output)
    elif exponent.size == 1 and (count := int(exponent.data.item())):
        product = base
        for digit in f"{abs(count):b}"[1:]:
            product = compute("MUL", product, product)
            product = compute("MUL", product, base) if digit == "1" else product
        graph.reshape(op, compute("DIV", 1, product) if count < 0 else product, op.output)
    else:
        return False
    return True


def _sign(graph: Graph, op: Op) -> bool:
    compute = _computer(graph, op)
    above, below = (compute("CAST", compute(x, op.inputs[0], 0)) for x in ("GREATER", "LESS"))
    compute("SUB", above, below, to=op.output)
    return True


def _product(graph: Graph, op: Op) -> bool:
    """Multiplies the two halves of an axis, again and again."""
    (x, axes), compute = op.inputs, _computer(graph, op)
    if axes.data is None:
        return False

    def part(x: Tensor, start: int, count: int) -> Tensor:
        shape = (x.shape[0], count, x.shape[2])
        inputs = [x, Tensor.integers([0, start, 0]), Tensor.integers(shape)]
        return graph.insert(op, "SLICE", inputs, x.like(shape))

    shape = list(x.shape)
    for axis in np.unique(axes.data % len(shape)):
        x = graph.reshape(
            op, x, (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        )
        odd = []
        while half := x.shape[1] // 2:
            odd += [part(x, 2 * half, 1)] if x.shape[1] % 2 else []
            x = compute("MUL", part(x, 0, half), part(x, half, half))
        for factor in odd:
            x = compute("MUL", x, factor)
        shape[axis] = 1
    graph.reshape(op, x, op.output)
    return True


def _gelu(graph: Graph, op: Op) -> bool:
    """`x * sigmoid(x * p(x * x))`, for a polynomial `p`."""
    x, compute = op.inputs[0], _computer(graph, op)
    first, *others = _GELU_BY_TANH if op.options.get("approximate") else _GELU
    square = compute("MINIMUM", compute("MUL", x, x), 25)
    total: Operand = first
    for coefficient in others:
        total = compute("ADD", compute("MUL", square, total), coefficient)
    compute("MUL", x, compute("LOGISTIC", compute("MUL", x, total)), to=op.output)
    return True


RULES: dict[str, Callable[[Graph, Op], bool]] = {
    "GELU": _gelu,
    "POW": _power,
    "REDUCE_PROD": _product,
    "RELU_0_TO_1": _clip,
    "RELU_N1_TO_1": _clip,
    "SIGN": _sign,
}
