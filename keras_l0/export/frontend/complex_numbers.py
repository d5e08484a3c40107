"""Rewrites the operators on complex tensors as ones on their real and imaginary parts."""

from collections.abc import Callable

import numpy as np
from flatbuffers import flexbuffers

from keras_l0.errors import ExportError
from keras_l0.export.frontend import fourier
from keras_l0.export.frontend.fourier import Complex, Writer
from keras_l0.ir import Graph, Op, Options, Program, Tensor, codes

_MOVES = "EXPAND_DIMS GATHER PAD RESHAPE SLICE SQUEEZE STRIDED_SLICE TRANSPOSE".split()
_MASKS = {
    "begin_mask": "beginMask",
    "end_mask": "endMask",
    "ellipsis_mask": "ellipsisMask",
    "new_axis_mask": "newAxisMask",
    "shrink_axis_mask": "shrinkAxisMask",
}


def _is_complex(op: Op) -> bool:
    return any(x.dtype.kind == "c" for x in (*op.inputs, *op.outputs))


def suits_litert(program: Program) -> bool:
    """LiteRT's only transform is of real inputs, at a power of two."""
    for op in (op for _, op in program.ops() if _is_complex(op)):
        lengths = op.inputs[1].data if op.kind == "RFFT2D" else None
        if op.kind not in codes.OPERATORS:
            return False
        # The converter also writes this operator for a whole spectrum, of which it gives half.
        if lengths is not None and (
            (lengths & lengths - 1).any() or op.output.shape[-1] != lengths[1] // 2 + 1
        ):
            return False
    return True


def lower(program: Program) -> None:
    for graph in program.graphs:
        pairs: dict[Tensor, Complex] = {}
        for op in [op for op in graph.ops if _is_complex(op)]:
            _lower(graph, op, pairs)
            graph.ops.remove(op)
        if pairs:
            graph.drop_unread()


def _lower(graph: Graph, op: Op, pairs: dict[Tensor, Complex]) -> None:
    source, result, writer = op.inputs[0], op.output, Writer(graph, op)
    if op.kind == "StridedSlice":  # The converter leaves it as TensorFlow's.
        settings = flexbuffers.Loads(op.custom_options)
        masks = {name: settings[key] for key, name in _MASKS.items()}
        op.kind, op.options, op.custom_options = "STRIDED_SLICE", Options(op.kind, **masks), b""
    operands = [_parts(x, pairs) for x in op.inputs[: 1 + (op.kind == "MUL")]]
    z, is_known = operands[0], op.kind in (*_RULES, *_MOVES, "MUL")
    if (
        not is_known
        or not all(x.real.is_float for x in operands)
        or (result.dtype.kind == "c" and result in graph.outputs)
    ):
        raise ExportError(
            f"Layer {op.layer!r} needs {op.kind} on complex numbers, which the runtime lacks. Take "
            "the real and the imaginary part right after the transform, in float32, as "
            "`keras.ops.rfft` and `keras.ops.stft` give them."
        )
    if op.kind in _MOVES:
        moved = [
            op.but(inputs=[x, *op.inputs[1:]], outputs=[result.like(dtype=x.dtype)]) for x in z if x
        ]
        graph.ops[graph.ops.index(op) : graph.ops.index(op)] = moved
        pairs[result] = Complex(moved[0].output, moved[1].output if z.imaginary else None)
        return
    z = _product(writer, op, *operands) if op.kind == "MUL" else _RULES[op.kind](writer, op, z)
    if z.real.shape != result.shape:
        sizes = result.signature or result.shape
        if sizes.count(-1) > 1 or -1 in (source.signature or ())[-1:]:
            raise ExportError(f"The transform in layer {op.layer!r} needs an input of fixed size.")
        z = writer.each("RESHAPE", z, [Tensor.integers(sizes)], result.shape)
    if result.dtype.kind == "c":
        pairs[result] = z
    elif result in graph.outputs:
        graph.insert(
            op, "RESHAPE", [z.real, Tensor.integers(result.signature or result.shape)], result
        )
    else:
        for reader in graph.readers(result):
            reader.inputs = [z.real if x is result else x for x in reader.inputs]


def _parts(tensor: Tensor, pairs: dict[Tensor, Complex]) -> Complex:
    if tensor.data is not None and tensor.dtype == np.complex64:
        return Complex(*(Tensor.constant(x.copy()) for x in (tensor.data.real, tensor.data.imag)))
    return pairs.get(tensor, Complex(tensor, None))


def _joined(writer: Writer, op: Op, z: Complex) -> Complex:
    """The converter shrinks a part that is constant, such as `zeros_like`, to a single number."""
    real, imaginary = op.inputs
    if real.shape == op.output.shape and imaginary.data is not None and not imaginary.data.any():
        return Complex(real, None)
    if real.shape == imaginary.shape:
        return Complex(real, imaginary)
    both = writer.add("ADD", [real, imaginary], op.output.shape, "Add")
    zeros = writer.add("ZEROS_LIKE", [both], both.shape)
    return Complex(writer.combine("ADD", zeros, real), writer.combine("ADD", zeros, imaginary))


def _product(writer: Writer, op: Op, x: Complex, y: Complex) -> Complex:
    def times(first: Tensor, second: Tensor) -> Tensor:
        return writer.add("MUL", [first, second], op.output.shape, "Mul")

    (a, b), (c, d) = writer.whole(x), writer.whole(y)
    real = writer.combine("SUB", times(a, c), times(b, d))
    return Complex(real, writer.combine("ADD", times(a, d), times(b, c)))


def _lengths(op: Op) -> list[int]:
    if op.inputs[1].data is None:
        raise ExportError(f"The transform in layer {op.layer!r} needs an input of fixed size.")
    return list(map(int, op.inputs[1].data))


def _down_columns(writer: Writer, z: Complex, rows: int, length: int, columns: int) -> Complex:
    """The transform along the axis before the last, which has `rows` and gets `length`."""
    if rows == length == 1:
        return z
    z = writer.fitted(writer.rows(writer.swapped(z, rows, columns), rows), length)
    return writer.swapped(fourier.transform(writer, z, length), columns, length)


def _of_reals(writer: Writer, op: Op, z: Complex) -> Complex:
    (height, length), (*_, rows, size) = _lengths(op), z.real.shape
    z = fourier.transform(writer, writer.fitted(writer.rows(z, size), length), length)
    bins = op.output.shape[-1]
    return _down_columns(writer, writer.fitted(z, bins), rows, height, bins)


def _to_reals(writer: Writer, op: Op, z: Complex) -> Complex:
    """Each bin but the ends stands for its mirror image too, which doubles the real part."""
    (length,) = _lengths(op)
    bins = np.arange(length // 2 + 1)
    z = writer.fitted(writer.rows(z, z.real.shape[-1]), len(bins))
    shares = np.where((bins == 0) | (2 * bins == length), 1, 2) / length
    z = Complex(*(writer.combine("MUL", x, shares) for x in writer.whole(z)))
    return Complex(fourier.inverse(writer, writer.fitted(z, length), length).real, None)


def _inverse(writer: Writer, op: Op, z: Complex) -> Complex:
    length = z.real.shape[-1]
    parts = writer.whole(fourier.inverse(writer, z, length))
    return Complex(*(writer.combine("MUL", x, np.array(1 / length)) for x in parts))


def _in_two_axes(writer: Writer, op: Op, z: Complex) -> Complex:
    *_, rows, columns = z.real.shape
    return _down_columns(writer, fourier.transform(writer, z, columns), rows, rows, columns)


def _magnitude(writer: Writer, op: Op, z: Complex) -> Complex:
    total = writer.combine("ADD", *(writer.combine("MUL", x, x) for x in writer.whole(z)))
    return Complex(writer.add("SQRT", [total], total.shape), None)


_RULES: dict[str, Callable[[Writer, Op, Complex], Complex]] = {
    "RFFT2D": _of_reals,
    "IRFFT": _to_reals,
    "FFT": lambda writer, op, z: fourier.transform(writer, z, z.real.shape[-1]),
    "IFFT": _inverse,
    "FFT2D": _in_two_axes,
    "COMPLEX_ABS": _magnitude,
    "Complex": _joined,
    "CAST": lambda writer, op, z: z,
    "REAL": lambda writer, op, z: Complex(z.real, None),
    "IMAG": lambda writer, op, z: Complex(writer.whole(z)[1], None),
}
