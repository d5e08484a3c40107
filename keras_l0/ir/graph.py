"""Graphs of operators, and the edits that passes are made of."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from keras_l0.ir.nodes import ABSENT, Op, Options, Tensor

_HAVE_EFFECTS = {"ASSIGN_VARIABLE", "CALL_ONCE", "HASHTABLE_IMPORT", "IF", "WHILE"}


@dataclass(eq=False)
class Graph:
    """Operators in the order in which they run."""

    inputs: list[Tensor]
    outputs: list[Tensor]
    ops: list[Op]

    def tensors(self) -> list[Tensor]:
        """Each tensor in use, once."""
        touched = (x for op in self.ops for x in (*op.inputs, *op.outputs, *op.intermediates))
        found = dict.fromkeys([*self.inputs, *touched, *self.outputs])
        return [tensor for tensor in found if tensor is not ABSENT]

    def computed(self) -> list[Tensor]:
        """The inputs, and then what each operator writes."""
        return [*self.inputs, *(tensor for op in self.ops for tensor in op.outputs)]

    def producer(self, tensor: Tensor, kind: str | None = None) -> Op | None:
        """The operator that writes a tensor, if there is one and it is of this kind."""
        found = next((op for op in self.ops if tensor in op.outputs), None)
        return found if found is not None and kind in (None, found.kind) else None

    def readers(self, tensor: Tensor) -> list[Op]:
        return [op for op in self.ops if tensor in op.inputs]

    def is_private(self, tensor: Tensor) -> bool:
        """Whether one operator alone sees the tensor, so that it may be changed for that one."""
        return tensor not in self.outputs and len(self.readers(tensor)) == 1

    def after(self, op: Op) -> Op | None:
        """The operator that runs next."""
        return next(iter(self.ops[self.ops.index(op) + 1 :]), None)

    def insert(
        self,
        before: Op | None,
        kind: str,
        inputs: Sequence[Tensor],
        output: Tensor,
        options: Options | None = None,
        version: int = 1,
    ) -> Tensor:
        """Adds an operator that runs just before another, as part of its layer, or else last."""
        place = len(self.ops) if before is None else self.ops.index(before)
        layers = self.ops[min(place, len(self.ops) - 1)].layers if self.ops else ()
        options = Options() if options is None else options
        self.ops.insert(place, Op(kind, list(inputs), [output], options, version, layers))
        return output

    def reshape(self, before: Op | None, source: Tensor, result: Tensor | Sequence[int]) -> Tensor:
        """Adds a RESHAPE, to a tensor or to a new one of this shape. Returns that."""
        result = result if isinstance(result, Tensor) else source.like(result)
        return self.insert(before, "RESHAPE", [source, Tensor.integers(result.shape)], result)

    def gather(
        self, before: Op | None, source: Tensor, indices: Tensor, result: Tensor, axis: int
    ) -> Tensor:
        version = {"int8": 2, "int16": 4}.get(source.dtype.name, 1)
        options = Options("Gather", axis=axis)
        return self.insert(before, "GATHER", [source, indices], result, options, version)

    def dequantize(self, before: Op | None, source: Tensor, result: Tensor | None = None) -> Tensor:
        """Adds a DEQUANTIZE, to `result` or to a new tensor. Returns that."""
        version = 5 if source.per_channel else {"uint8": 1, "int8": 2}.get(source.dtype.name, 3)
        result = result or source.like(dtype=np.float32)
        return self.insert(before, "DEQUANTIZE", [source], result, version=version)

    def drop_unread(self) -> None:
        """Removes the operators whose results nothing reads."""
        read, kept = set(self.outputs), []
        for op in reversed(self.ops):
            if read.intersection(op.outputs) or op.kind in _HAVE_EFFECTS:
                read.update(op.inputs)
                kept.append(op)
        self.ops[:] = reversed(kept)

    def copy(self) -> "Graph":
        twins = {tensor: copy(tensor) for tensor in self.tensors()} | {ABSENT: ABSENT}

        def twin(tensors: list[Tensor]) -> list[Tensor]:
            return [twins[tensor] for tensor in tensors]

        ops = [
            replace(
                op,
                inputs=twin(op.inputs),
                outputs=twin(op.outputs),
                intermediates=twin(op.intermediates),
            )
            for op in self.ops
        ]
        return Graph(twin(self.inputs), twin(self.outputs), ops)


@dataclass(eq=False)
class Program:
    """A model: its main graph first, and then the bodies of its loops.

    Attributes:
        has_signature: Whether the file lists its inputs and outputs by their tensors' names.
    """

    graphs: list[Graph]
    has_signature: bool = True

    @property
    def main(self) -> Graph:
        return self.graphs[0]

    def copy(self) -> "Program":
        """A program to edit apart from this one. The arrays of constants are shared."""
        return Program([graph.copy() for graph in self.graphs], self.has_signature)

    def ops(self, *kinds: str) -> Iterator[tuple[Graph, Op]]:
        """Each operator, or each of these kinds, with its graph. That may be edited meanwhile."""
        found = [(graph, op) for graph in self.graphs for op in graph.ops]
        return iter([(graph, op) for graph, op in found if not kinds or op.kind in kinds])

    def kinds(self) -> set[str]:
        return {op.kind for _, op in self.ops()}
