"""A Fourier transform of any length, in real operators that every runtime has.

A length is split into factors, as by Cooley and Tukey, and a small factor is a matrix product. So
the file holds a few small matrices, and not one of the length squared.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_l0.ir import ABSENT, Graph, Op, Options, Tensor

_DIRECT = 32
_DIRECT_PRIME = 128


class Complex(NamedTuple):
    """A complex tensor. It has no `imaginary` part if that is zero."""

    real: Tensor
    imaginary: Tensor | None


class Writer:
    """Adds float32 operators in front of one that they will replace."""

    def __init__(self, graph: Graph, before: Op) -> None:
        self._graph, self._before = graph, before
        self._is_static = all(x.is_static for x in (*before.inputs, *before.outputs))

    def add(
        self, kind: str, inputs: Sequence[Tensor], shape: Sequence[int], options: str = ""
    ) -> Tensor:
        result = Tensor(tuple(shape), np.dtype(np.float32), self._before.output.name)
        if not self._is_static:
            result.signature = (-1, *result.shape[1:])
        op = Op(kind, list(inputs), [result], Options(options), layers=self._before.layers)
        op.is_exact = True
        self._graph.ops.insert(self._graph.ops.index(self._before), op)
        return result

    def combine(self, kind: str, a: Tensor, b: Tensor | np.ndarray) -> Tensor:
        """ADD, SUB or MUL, with a result of the first one's shape."""
        b = b if isinstance(b, Tensor) else Tensor.constant(np.asarray(b, np.float32))
        return self.add(kind, [a, b], a.shape, kind.title())

    def each(
        self, kind: str, z: Complex, others: Sequence[Tensor], shape: Sequence[int]
    ) -> Complex:
        """An operator that only moves values, on both parts."""
        real = self.add(kind, [z.real, *others], shape)
        return Complex(real, z.imaginary and self.add(kind, [z.imaginary, *others], shape))

    def rows(self, z: Complex, *sizes: int) -> Complex:
        """Reshaped to as many rows of these sizes as it takes."""
        shape = (z.real.size // math.prod(sizes), *sizes)
        if shape == z.real.shape:
            return z
        given = shape if self._is_static else (-1, *sizes)
        return self.each("RESHAPE", z, [Tensor.integers(given)], shape)

    def swapped(self, z: Complex, first: int, second: int) -> Complex:
        """Each block of `first` by `second` values, transposed."""
        z = self.rows(z, first, second)
        return self.each(
            "TRANSPOSE", z, [Tensor.integers([0, 2, 1])], (z.real.shape[0], second, first)
        )

    def fitted(self, z: Complex, length: int) -> Complex:
        """Each row cut to this length, or filled up with zeros."""
        count, size = z.real.shape
        if length > size:
            return self.each(
                "PAD", z, [Tensor.integers([[0, 0], [0, length - size]])], (count, length)
            )
        if length == size:
            return z
        # XNNPACK would fix the number of rows of a SLICE when it loads the file.
        sizes = [Tensor.integers([length, size - length]), Tensor.integers(1)]
        z = self.each("SPLIT_V", z, sizes, (count, length))
        for split in (op for op in self._graph.ops if op.outputs and op.output in z):
            split.outputs.append(split.output.like((count, size - length)))
            split.options = Options("SplitV", numSplits=2)
        return z

    def times(self, z: Complex, factors: np.ndarray) -> Complex:
        """Each row times a complex vector, or times a matrix."""
        parts = [
            Tensor.constant(np.ascontiguousarray(x, np.float32))
            for x in (factors.real, factors.imag)
        ]

        def product(x: Tensor, part: Tensor) -> Tensor:
            if factors.ndim == 1:
                return self.combine("MUL", x, part)
            return self.add("FULLY_CONNECTED", [x, part, ABSENT], x.shape, "FullyConnected")

        real, imaginary = (product(z.real, part) for part in parts)
        if z.imaginary is None:
            return Complex(real, imaginary)
        real = self.combine("SUB", real, product(z.imaginary, parts[1]))
        return Complex(real, self.combine("ADD", imaginary, product(z.imaginary, parts[0])))

    def whole(self, z: Complex) -> tuple[Tensor, Tensor]:
        return z.real, z.imaginary or self.add("ZEROS_LIKE", [z.real], z.real.shape)


def transform(writer: Writer, z: Complex, length: int) -> Complex:
    """The transform of each run of `length` values, as rows."""
    first = max(x for x in range(1, math.isqrt(length) + 1) if not length % x)
    second = length // first
    if length <= (_DIRECT if first > 1 else _DIRECT_PRIME):
        return writer.times(writer.rows(z, length), _roots(length, length, length))
    if first == 1:
        return _by_chirps(writer, writer.rows(z, length), length)
    z = transform(writer, writer.swapped(z, first, second), first)
    z = writer.times(writer.rows(z, length), _roots(second, first, length).ravel())
    z = transform(writer, writer.swapped(z, second, first), second)
    return writer.rows(writer.swapped(z, first, second), length)


def inverse(writer: Writer, z: Complex, length: int) -> Complex:
    """The inverse times `length`: the same transform, with the two parts changing places."""
    real, imaginary = writer.whole(z)
    imaginary, real = writer.whole(transform(writer, Complex(imaginary, real), length))
    return Complex(real, imaginary)


def _roots(rows: int, columns: int, length: int) -> np.ndarray:
    return np.exp(-2j * np.pi / length * (np.outer(range(rows), range(columns)) % length))


def _by_chirps(writer: Writer, z: Complex, length: int) -> Complex:
    """For a large prime: Bluestein's convolution, at a power of two."""
    size = 1 << (2 * length - 2).bit_length()
    chirp = np.exp(-1j * np.pi / length * (np.arange(length, dtype=np.int64) ** 2 % (2 * length)))
    kernel = np.concatenate([chirp, np.zeros(size - 2 * length + 1), chirp[:0:-1]]).conj()
    z = transform(writer, writer.fitted(writer.times(z, chirp), size), size)
    z = inverse(writer, writer.times(z, np.fft.fft(kernel) / size), size)
    return writer.times(writer.fitted(z, length), chirp)
