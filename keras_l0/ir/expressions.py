"""Writes arithmetic on float32 tensors into a graph, as Python expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_l0.ir.graph import Graph
from keras_l0.ir.nodes import Options, Quantization, Tensor


@dataclass(frozen=True)
class Expression:
    """A tensor, and the graph to whose end each operation on it is added."""

    graph: Graph
    tensor: Tensor

    def op(
        self,
        kind: str,
        *others: "Expression | Tensor",
        like: Tensor | None = None,
        options: Options | None = None,
        version: int = 1,
    ) -> "Expression":
        """The result has the shape, the type and the scale of `like`, or else of this tensor."""
        inputs = [self.tensor, *(x.tensor if isinstance(x, Expression) else x for x in others)]
        result = (like or self.tensor).like()
        return Expression(
            self.graph, self.graph.insert(None, kind, inputs, result, options, version)
        )

    def of(self, values: Any) -> "Expression":
        """A constant in the same graph."""
        return Expression(self.graph, Tensor.constant(np.asarray(values, np.float32)))

    def _binary(self, kind: str, other: "Expression | float") -> "Expression":
        options = Options(kind.title()) if len(kind) == 3 else None
        operand = other if isinstance(other, Expression) else self.of(other)
        return self.op(kind, operand, options=options)

    def __add__(self, other: "Expression | float") -> "Expression":
        return self if other == 0 else self._binary("ADD", other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self if other == 0 else self._binary("SUB", other)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return self if other == 1 else self._binary("MUL", other)

    def __rshift__(self, bits: int) -> "Expression":
        """As on integers, so it rounds down."""
        return (self * 2.0**-bits).op("FLOOR") if bits else self

    def at_least(self, other: "Expression | float") -> "Expression":
        return self._binary("MAXIMUM", other)

    def within(self, low: float, high: float) -> "Expression":
        return self.at_least(low)._binary("MINIMUM", high)

    def cast(self, dtype: Any, quantization: Quantization | None = None) -> "Expression":
        """The same numbers as they are stored, whatever scale either side has."""
        return self.op("CAST", like=Tensor(self.tensor.shape, dtype, "", quantization))

    def reshaped(self, *shape: int) -> "Expression":
        return self.op("RESHAPE", Tensor.integers(shape), like=self.tensor.like(shape))

    def part(self, start: int, stop: int) -> "Expression":
        """Along the second axis."""
        batch, _, *rest = self.tensor.shape
        shape, first = (batch, stop - start, *rest), (0, start, *[0] * len(rest))
        return self.op("SLICE", *map(Tensor.integers, (first, shape)), like=self.tensor.like(shape))

    def parts(self, count: int) -> Sequence["Expression"]:
        size = self.tensor.shape[1] // count
        return [self.part(size * at, size * (at + 1)) for at in range(count)]

    def then(self, other: "Expression", axis: int = 1) -> "Expression":
        """Both, joined."""
        shape = list(self.tensor.shape)
        shape[axis] += other.tensor.shape[axis]
        options = Options("Concatenation", axis=axis)
        return self.op("CONCATENATION", other, like=self.tensor.like(shape), options=options)

    def taken(self, indices: "Expression", axis: int = 0) -> "Expression":
        shape = self.tensor.shape
        like = self.tensor.like((*shape[:axis], *indices.tensor.shape, *shape[axis + 1 :]))
        return self.op("GATHER", indices, like=like, options=Options("Gather", axis=axis))
