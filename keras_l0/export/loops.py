"""Recurrent layers as loops: gives them fixed shapes, and calibrates them for int8."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from tensorflow.lite.python.convert import mlir_quantize

from keras_l0._utils import quiet
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File, Graph, schema
from keras_l0.model.samples import Batch

_FILL_BYTES = 128
"""What a BROADCAST_TO operator and its tensors add to the file, roughly."""


def longest(file: File) -> int | None:
    """The most steps that a loop of the file takes: 0 without loops, and None if unknown."""
    most = 0
    for graph, operator in file.operators():
        if graph.name(operator) == "WHILE":
            test = file.graphs[operator.builtinOptions.condSubgraphIndex]
            bounds = [
                test.constant(op.inputs[1]) for op in test.operators if test.name(op) == "LESS"
            ]
            if not bounds or any(bound is None for bound in bounds):
                return None
            most = max(most, min(int(np.max(bound)) for bound in bounds if bound is not None))
    return most


def compute_zero_states(graph: Graph, loop: Any) -> bool:
    """Fills a loop's first state and empty output at run time, instead of storing the zeros."""
    changed = False
    for place, index in enumerate(loop.inputs):
        values = graph.constant(index)
        if (
            values is not None
            and values.nbytes > _FILL_BYTES
            and values.ndim <= 5
            and not values.any()
        ):
            zero = graph.add_constant(np.zeros(1, values.dtype), like=index)
            inputs = [zero, graph.add_integers(values.shape)]
            filled = graph.add_tensor(values.shape, like=index)
            loop.inputs[place] = graph.insert(loop, "BROADCAST_TO", inputs, filled, version=3)
            changed = True
    return changed


def fix_shapes(file: File) -> None:
    """Rewrites each `concat(all[:t], step, all[t + 1:])` to a choice between `step` and `all`.

    That is how a loop collects its outputs. The two slices change size with every step, which
    TFLite Micro does not notice: it would write past them.
    """
    for graph, operator in file.operators():
        if graph.name(operator) != "CONCATENATION" or len(operator.inputs) != 3:
            continue
        head, tail = (graph.producer(index, "SLICE") for index in operator.inputs[::2])
        if head is None or tail is None or head.inputs[0] != tail.inputs[0]:
            continue
        sizes = graph.producer(head.inputs[2], "CONCATENATION")
        collected, step, result = head.inputs[0], operator.inputs[1], operator.outputs[0]
        count, *rest = graph.shape(collected)
        if sizes is None or operator.builtinOptions.axis or graph.shape(step) != (1, *rest):
            continue
        column = (count, *[1] * len(rest))
        steps = graph.add_integers(np.arange(count).reshape(column))
        now = graph.add_tensor(column, dtype=bool)
        graph.insert(operator, "EQUAL", [steps, sizes.inputs[0]], now)
        graph.insert(operator, "SELECT_V2", [now, step, collected], result)
        graph.operators.remove(operator)
        graph.drop_unread()


def to_int8(file: File, batches: list[Batch], per_channel: bool) -> File:
    """The float32 file, quantized. The converter's own calibration crashes on a loop."""
    file = File(file.to_bytes(keep_names=True))
    try:
        with quiet.converter_silenced():
            runner = _Runner(file)
            for batch in batches:
                runner.run(0, batch)
            for (number, index), (low, high) in runner.ranges.items():
                seen = file.graphs[number].tensors[index].quantization = (
                    schema.QuantizationParametersT()
                )
                seen.min, seen.max = [low], [high]
            result = File(mlir_quantize(file.to_bytes(keep_names=True), not per_channel))
    except Exception as error:
        raise ExportError(
            f"The model's loop cannot be quantized to int8 ({str(error)[:200]}). "
            "Use quantize='int8_weights'."
        ) from error
    for graph in result.graphs[1:]:
        _convert_steps_only(graph)
    (signature,) = file.model.signatureDefs
    result.set_signature(
        *([x.name.decode() for x in y] for y in (signature.inputs, signature.outputs))
    )
    return result


def _convert_steps_only(body: Graph) -> None:
    """A loop's state is float32. This spares each step the conversion of the whole sequence."""

    def as_float(index: int) -> int | None:
        found = body.producer(index, "QUANTIZE")
        return found.inputs[0] if found is not None and found.inputs[0] in body.inputs else None

    for operator in body.operators[:]:
        name, result = body.name(operator), operator.outputs[0]
        if name == "GATHER" and (whole := as_float(operator.inputs[0])) is not None:
            step = body.add_tensor(body.shape(result), dtype=np.float32)
            operator.inputs[0], operator.outputs = whole, [step]
            body.insert(body.after(operator), "QUANTIZE", [step], result)
        elif name == "DEQUANTIZE":
            choice = body.producer(operator.inputs[0], "SELECT_V2")
            if choice is not None and (whole := as_float(choice.inputs[2])) is not None:
                now, step, _ = choice.inputs
                if not body.is_constant(step):
                    inputs = [now, body.dequantize(operator, step), whole]
                    body.insert(operator, "SELECT_V2", inputs, result)
                    body.operators.remove(operator)
    body.drop_unread()


class _Runner:
    """Runs each subgraph as a model of its own, to see the range of every tensor at every step."""

    def __init__(self, file: File) -> None:
        self._graphs = file.graphs
        self._interpreters = [self._load(file, number) for number in range(len(self._graphs))]
        self.ranges: dict[tuple[int, int], tuple[float, float]] = {}

    def run(self, number: int, inputs: Batch) -> Batch:
        graph, interpreter = self._graphs[number], self._interpreters[number]
        feeds = interpreter.get_input_details()
        if any(tuple(x["shape"]) != y.shape for x, y in zip(feeds, inputs, strict=True)):
            for index, array in zip(graph.inputs, inputs, strict=True):
                interpreter.resize_tensor_input(index, array.shape)
            interpreter.allocate_tensors()
        for index, array in zip(graph.inputs, inputs, strict=True):
            interpreter.set_tensor(index, array)
        interpreter.invoke()

        def read(index: int) -> np.ndarray:
            try:
                return np.asarray(interpreter.get_tensor(index))
            except ValueError:  # An empty tensor has no data.
                return np.zeros(0, graph.dtype(index))

        for index in _computed(graph):
            if graph.dtype(index) == np.float32 and (values := read(index)).size:
                low, high = self.ranges.get((number, index), (0.0, 0.0))
                self.ranges[number, index] = min(low, values.min()), max(high, values.max())
        for operator in graph.operators:
            if graph.name(operator) == "WHILE":
                state, parts = list(map(read, operator.inputs)), operator.builtinOptions
                while self.run(parts.condSubgraphIndex, state)[0]:
                    state = self.run(parts.bodySubgraphIndex, state)
        return list(map(read, graph.outputs))

    @staticmethod
    def _load(file: File, number: int) -> Interpreter:
        alone = file.copy()
        graphs = alone.model.subgraphs
        graphs[0], graphs[number] = graphs[number], graphs[0]
        alone.model.signatureDefs = None
        interpreter = Interpreter(
            model_content=alone.to_bytes(),
            experimental_op_resolver_type=OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
            experimental_preserve_all_tensors=True,
        )
        interpreter.allocate_tensors()
        return interpreter


def _computed(graph: Graph) -> Iterator[int]:
    yield from graph.inputs
    for operator in graph.operators:
        yield from operator.outputs
