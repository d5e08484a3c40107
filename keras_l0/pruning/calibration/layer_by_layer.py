"""Runs a model a few layers at a time over all batches, so that no layer is run again and again."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0._utils.spool import Spool, Stored
from keras_l0.model import internals, probing
from keras_l0.pruning.calibration.taps import on_host

Values = Mapping[int, Any]
"""Tensors that stand in for weights, by the weight's `id`."""


class TensorName:
    """The name of one tensor of a program."""


@dataclass(frozen=True)
class LayerCall:
    operation: Any
    arguments: tuple[Any, dict[str, Any]]
    outputs: list[TensorName]

    def inputs(self) -> list[TensorName]:
        return [x for x in keras.tree.flatten(self.arguments) if isinstance(x, TensorName)]


class LayerCalls:
    """A model at inference, as a list of calls. Unless `opened`, the model is its only call.

    Args:
        model: A twin.
        nest: Arranges a flat list of inputs as the model takes them.
        count: How many inputs there are.
    """

    def __init__(self, model: Any, nest: Callable[[list[Any]], Any], count: int, opened: bool):
        self.steps: list[LayerCall] = []
        self.inputs = [TensorName() for _ in range(count)]
        if opened:
            self.outputs = keras.tree.flatten(internals.run_graph(model, self.inputs, self._call))
        else:
            self.outputs = self._add(model, (nest(self.inputs),), {}, 1)
        self._variables = {id(weight): weight for weight in model.weights}
        self._owned = [[id(w) for w in getattr(x.operation, "weights", ())] for x in self.steps]
        self._last_use = {x: i for i, step in enumerate(self.steps) for x in step.inputs()}
        self._last_use |= dict.fromkeys(self.outputs, len(self.steps))

    def _call(self, operation: Any, args: Any, kwargs: Any, node: Any) -> Any:
        slots = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, TensorName)]
        if internals.is_graph(operation) and not kwargs.get("training"):
            given, wanted = (
                [(len(x.shape), x.dtype) for x in side]
                for side in (node.input_tensors, operation.inputs)
            )
            if given == wanted:
                return internals.run_graph(operation, slots, self._call)
        return self._add(operation, args, kwargs, len(node.outputs))

    def _add(self, operation: Any, args: Any, kwargs: Any, outputs: int) -> list[TensorName]:
        if isinstance(operation, keras.Layer) and internals.takes(operation, "training"):
            overruled = internals.graphs_override_training() or kwargs.get("training") is None
            kwargs = kwargs | {"training": False} if overruled and len(args) < 2 else kwargs
        self.steps.append(
            LayerCall(operation, (args, kwargs), [TensorName() for _ in range(outputs)])
        )
        return self.steps[-1].outputs

    def run(self, live: dict[TensorName, Any], start: int, stop: int, values: Values) -> None:
        """Moves the `live` tensors on from before step `start` to before step `stop`."""
        owned = {key for keys in self._owned[start:stop] for key in keys if key in values}
        with _inference([(self._variables[key], values[key]) for key in owned]):
            for index, step in enumerate(self.steps[start:stop], start):
                args, kwargs = keras.tree.map_structure(
                    lambda x: live[x] if isinstance(x, TensorName) else x, step.arguments
                )
                result = step.operation(*args, **kwargs)
                results = [result] if len(step.outputs) == 1 else keras.tree.flatten(result)
                if len(step.outputs) == 1 and len(leaves := keras.tree.flatten(result)) == 1:
                    results = leaves
                live.update(zip(step.outputs, results, strict=False))
                for slot in [x for x in live if self._last_use.get(x, -1) <= index]:
                    del live[slot]

    def start(self, batch: Sequence[np.ndarray]) -> dict[TensorName, Any]:
        return dict(zip(self.inputs, probing.as_tensors(list(batch)), strict=True))

    def __call__(self, batch: Sequence[np.ndarray], values: Values) -> list[Any]:
        """The model's outputs, flattened."""
        self.run(live := self.start(batch), 0, len(self.steps), values)
        return keras.tree.flatten([live[slot] for slot in self.outputs])

    def sole_reader(self, layer: Any) -> Any:
        """The layer that is called once, and alone reads the one result of `layer`; or None."""
        calls = Counter(id(step.operation) for step in self.steps)
        made = [slot for step in self.steps if step.operation is layer for slot in step.outputs]
        if len(made) != 1 or made[0] in self.outputs:
            return None
        readers = [step.operation for step in self.steps if made[0] in step.inputs()]
        return readers[0] if len(readers) == 1 == calls[id(readers[0])] else None


@contextmanager
def _inference(stand_ins: list[tuple[Any, Any]]) -> Iterator[None]:
    with keras.StatelessScope(stand_ins), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Walk:
    """Where one version of a network stands on every batch. It only moves forward."""

    def __init__(self, program: LayerCalls, batches: Sequence[Sequence[Stored]], spool: Spool):
        self._program, self._spool = program, spool
        self._places = [0] * len(batches)
        self._stored: list[dict[TensorName, Any]] = [
            {slot: (array, None) for slot, array in zip(program.inputs, batch, strict=True)}
            for batch in batches
        ]

    def at(self, batch: int, place: int, values: Values) -> dict[TensorName, Any]:
        """The live tensors of a batch before step `place`."""
        stored = self._stored[batch]
        live = {slot: self._restored(*pair) for slot, pair in stored.items()}
        self._program.run(live, self._places[batch], place, values)
        self._places[batch] = place
        self._stored[batch] = {x: stored.get(x) or self._kept(live[x]) for x in live}
        return live

    def _kept(self, tensor: Any) -> tuple[Any, Any]:
        if not keras.ops.is_tensor(tensor) or not hasattr(tensor, "__array__"):
            return None, tensor  # Such as a sparse tensor.
        return self._spool.put(on_host(tensor)), internals.keras_mask(tensor)

    @staticmethod
    def _restored(stored: Stored | None, beside: Any) -> Any:
        if stored is None:
            return beside
        tensor = probing.as_tensors(stored())
        if beside is not None:
            internals.set_keras_mask(tensor, beside)
        return tensor
