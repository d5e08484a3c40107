"""Runs a program in LiteRT."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from keras_l0 import ir
from keras_l0._utils import quiet
from keras_l0._utils.arrays import Batch, Outputs
from keras_l0.agreement.difference import EXACT, compare
from keras_l0.errors import ExportError
from keras_l0.ir import Graph, Program, Tensor, streaming

_FEW = 32
_SCALED = (np.int8, np.uint8, np.int16)
_FEW_VALUES = 2**27


def few(program: Program) -> int:
    """How many batches it takes to tell whether two programs compute the same."""
    values = sum(tensor.size for graph in program.graphs for tensor in graph.tensors())
    return min(max(_FEW_VALUES // max(values, 1), 4), _FEW)


def to_stored(graph: Graph, batch: Batch) -> Batch:
    """A batch in the types that a file takes."""

    def stored(tensor: Tensor, array: np.ndarray) -> np.ndarray:
        if array.dtype == np.float32 and tensor.quantization and tensor.dtype in _SCALED:
            return tensor.quantization.stored(array, tensor.dtype)
        return array.astype(tensor.dtype, copy=False)

    return list(map(stored, graph.inputs, batch))


def real(tensor: Tensor, array: np.ndarray) -> np.ndarray:
    """The numbers that a tensor's contents stand for."""
    is_scaled = tensor.quantization is not None and array.dtype in _SCALED
    return tensor.quantization.real(array) if is_scaled and tensor.quantization else array


def from_stored(graph: Graph, results: list[Batch]) -> Outputs:
    """What a file gave for each batch, as the numbers that it stands for."""
    return list(map(real, graph.outputs, map(np.stack, zip(*results, strict=True))))


@contextmanager
def _explained(graph: Graph) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        numbers = map(int, re.findall(r"Node number (\d+)", str(error))[-1:])
        place = "".join(f" at layer {op.layer!r}" for n in numbers for op in graph.ops[n : n + 1])
        raise ExportError(f"The converted model does not run in LiteRT{place}: {error}") from error


class Runner:
    """A loaded program: as it runs by default, or with only LiteRT's builtin kernels."""

    def __init__(self, program: Program, delegate: bool = True, strict: bool = True) -> None:
        kind = OpResolverType.AUTO if delegate else OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
        content, self._graph, self._strict = ir.write(program), program.main, strict
        with _explained(self._graph), quiet.native_logs_filtered():
            self.interpreter = Interpreter(
                model_content=content, experimental_op_resolver_type=kind, num_threads=1
            )
        self._feeds = [details["index"] for details in self.interpreter.get_input_details()]
        self._ends = [details["index"] for details in self.interpreter.get_output_details()]
        self._resets = streaming.is_reset_for_each_call(self._graph)
        self._shapes: list[tuple[int, ...]] | None = None

    def feed(self, batch: Batch) -> None:
        if self._shapes != (shapes := [array.shape for array in batch]):
            with quiet.native_logs_filtered():
                for index, shape in zip(self._feeds, shapes, strict=True):
                    self.interpreter.resize_tensor_input(index, shape, strict=self._strict)
                self.interpreter.allocate_tensors()
            self._shapes = shapes
        for index, array in zip(self._feeds, to_stored(self._graph, batch), strict=True):
            self.interpreter.set_tensor(index, array)

    def __call__(self, batch: Batch) -> Batch:
        """The outputs as they are stored."""
        with _explained(self._graph):
            self.feed(batch)
            if self._resets:
                self.interpreter.reset_all_variables()
            self.interpreter.invoke()
        return list(map(self._read, self._ends, self._graph.outputs))

    def _read(self, index: int, tensor: Tensor) -> np.ndarray:
        try:
            return np.asarray(self.interpreter.get_tensor(index))
        except ValueError:  # An empty tensor has no data.
            return np.zeros(0, tensor.dtype)

    def outputs(self, batches: list[Batch]) -> Outputs:
        return from_stored(self._graph, list(map(self, batches)))


def run(program: Program, batches: list[Batch], delegate: bool = True) -> Outputs:
    return Runner(program, delegate).outputs(batches)


class Probe:
    """Runs one graph of a program, and shows these of its tensors as the numbers they stand for."""

    def __init__(self, program: Program, graph: Graph, tensors: list[Tensor]) -> None:
        self._inputs = graph.inputs
        self._inner = [x for x in dict.fromkeys(tensors) if x not in graph.inputs]
        graphs = [replace(graph, outputs=self._inner), *program.graphs[1:]]
        self._runner = Runner(Program(graphs, False), strict=False) if self._inner else None

    def __call__(self, batch: Batch) -> dict[Tensor, np.ndarray]:
        seen = dict(zip(self._inputs, to_stored(Graph(self._inputs, [], []), batch), strict=True))
        if self._runner is not None:
            seen.update(zip(self._inner, self._runner(batch), strict=True))
        return {tensor: real(tensor, values) for tensor, values in seen.items()}


class Reference:
    """A program that is known to be right, to hold edited ones against.

    An edit must change nothing in the builtin kernels. The default delegate rounds int8 results
    differently, so there an int8 file may be off by as much as the two kinds of kernel are.
    """

    def __init__(self, program: Program, batches: list[Batch]) -> None:
        self._batches = batches
        self._outputs, self._builtin = (self._if_it_runs(program, x) for x in (True, False))
        # The delegate refuses the scales of a dead int8 network. If neither runs it, this raises.
        either = self._outputs or self._builtin or run(program, batches)
        self._rounding = compare(either, self._builtin or either).relative

    def _if_it_runs(self, program: Program, delegate: bool) -> Outputs | None:
        try:
            return run(program, self._batches, delegate)
        except ExportError:
            return None

    def matches(self, program: Program, at_once: int = 0) -> bool:
        """With `at_once`, the program gets that many of the batches, joined into one."""
        ways = [
            (False, self._builtin, EXACT),
            (True, self._outputs, max(EXACT, 3 * self._rounding)),
        ]
        batches, joined = self._batches, np.arange(at_once) % len(self._batches)
        if at_once:
            batches = [list(map(np.concatenate, zip(*(batches[x] for x in joined), strict=True)))]
        try:
            for delegate, wanted, allowed in ways:
                if wanted is not None:
                    if at_once:
                        wanted = [y[joined].reshape(1, -1, *y.shape[2:]) for y in wanted]
                    if not compare(run(program, batches, delegate), wanted).relative <= allowed:
                        return False
        except ExportError:
            return False
        return True
