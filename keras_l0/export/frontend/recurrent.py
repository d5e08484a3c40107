"""Takes Keras's recurrent layers through the converter whole, each as one `RECURRENT` operator.

While the model is traced, a marker stands in for each layer's loop. A layer with a cell of the
user's or another activation keeps its own loop, and so does one with a mask and a first state.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_l0.export.frontend import tracing
from keras_l0.ir import Graph, Options, cells
from keras_l0.ir.cells import Cell, CellKind, Gives
from keras_l0.model import internals, weights

_MARKER = "PyFuncStateless"
"""An operation that TensorFlow cannot fold and TFLite lacks, so the converter passes it on."""
_PROBE = np.array([-1e4, *np.linspace(-20, 20, 161), 1e4], np.float32)[:, None]
_ACTIVATIONS = {"tanh": np.tanh(_PROBE), "relu": np.maximum(_PROBE, 0), "linear": _PROBE}
# A hard sigmoid has one slope in Keras 3, and another in the models of Keras 2.
_GATES = {None: (1 + np.tanh(_PROBE / 2)) / 2} | {
    slope: np.clip(slope * _PROBE + 0.5, 0, 1) for slope in (1 / 6, 0.2)
}
_KINDS = {
    keras.layers.SimpleRNNCell: CellKind.SIMPLE,
    keras.layers.LSTMCell: CellKind.LSTM,
    keras.layers.GRUCell: CellKind.GRU,
}


class Markers:
    """The markers of one trace."""

    def __init__(self, model: keras.Model) -> None:
        self._model, self._marked = model, list[Cell]()
        self._own_states: set[int] = set()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        layers = {
            x: found
            for x in internals.walk(self._model)
            if isinstance(x, keras.layers.RNN) and (found := _cells(x))
        }
        try:
            for layer, found in layers.items():
                vars(layer)["inner_loop"] = partial(self._loop, layer, found, layer.inner_loop)
            yield
        finally:
            for layer in layers:
                vars(layer).pop("inner_loop", None)

    def _loop(
        self,
        layer: Any,
        stack: list[Cell],
        own_loop: Callable[..., Any],
        sequences: Any,
        initial_state: Any,
        mask: Any,
        training: Any = False,
    ) -> Any:
        """What `inner_loop` gives: the last output, all of them, and the states."""
        own, remaining = (
            set(map(id, internals.recurrent_states(layer))),
            keras.tree.flatten(initial_state),
        )
        if own & self._own_states:
            raise ValueError("C cannot share one state between two calls of a stateful layer")
        if training or not _is_plain(sequences, remaining, mask, layer.stateful):
            return own_loop(sequences, initial_state, mask, training)
        self._own_states |= own
        (batch, steps, _), states = sequences.shape, []
        masks = [] if mask is None else [tf.cast(mask, tf.bool)]
        for cell in stack:
            count = 1 + (cell.kind is CellKind.LSTM)
            first, remaining = remaining[:count], remaining[count:]
            number = tf.constant([len(self._marked)])
            given = [sequences, number, *first * (not cell.is_stateful), *masks]
            self._marked.append(cell)
            types = [sequences.dtype] * (1 + count)
            sequences, *last = tf.raw_ops.PyFuncStateless(input=given, token="cell", Tout=types)
            sequences = tf.reshape(sequences, (batch, steps, cell.units))
            last = [tf.reshape(x, (batch, cell.units)) for x in last]
            states += last
            masks = [tf.reverse(x, [1]) if cell.is_backwards else x for x in masks]
        output = last[0]
        if masks and layer.zero_output_for_mask:
            sequences = tf.where(masks[0][:, :, None], sequences, 0.0)
            output = sequences[:, -1]
        return output, sequences, keras.tree.pack_sequence_as(initial_state, states)

    def resolve(self, graph: Graph) -> int:
        """Makes operators of the markers. Returns how many states are still among the ends."""
        states = internals.recurrent_states(self._model)
        for ends in (graph.inputs, graph.outputs) if states else ():
            pairs = zip(ends[-len(states) :], states, strict=True)
            ends[-len(states) :] = [end for end, x in pairs if id(x) not in self._own_states]
        markers = [op for op in graph.ops if op.kind == _MARKER]
        if markers:
            graph.drop_unread()
        for op in markers:
            cell = self._marked[op.inputs.pop(1).values.item()]
            source, first, mask = cells.inputs_of(op)
            batch, steps, _ = source.shape
            outputs = dict(zip(Gives, op.outputs, strict=False))
            outputs = {x: y for x, y in outputs.items() if graph.readers(y) or y in graph.outputs}
            if cell.activation != "tanh":
                outputs[Gives.PEAK] = op.output.like()
            for gives, tensor in outputs.items():
                tensor.shape = (batch, *[steps] * (gives is Gives.SEQUENCE), cell.units)
            is_zero = all(x.data is not None and not x.data.any() for x in first)
            op.kind, op.custom_options = cells.RECURRENT, b""
            op.inputs = [source, *first * (not is_zero), *filter(None, [mask])]
            op.outputs = list(outputs.values())
            op.options = Options(cell=cell, gives=tuple(outputs))
        return sum(id(x) not in self._own_states for x in states)


def _is_plain(sequences: Any, first: list[Any], mask: Any, is_stateful: bool) -> bool:
    """Whether the operator can stand for this call."""
    if not tf.is_tensor(sequences) or sequences.shape.rank != 3 or None in sequences.shape:
        return False
    if is_stateful:
        return mask is None and all(map(tracing.is_state, first))
    if mask is None:
        return True
    # Until its first step, a masked layer's output is zero and not its state.
    is_zero = all(x is not None and not x.any() for x in map(tf.get_static_value, first))
    return is_zero and mask.shape == sequences.shape[:2]


def _cells(layer: Any) -> list[Cell]:
    """One for each that the layer stacks, or none unless all are as Keras has them."""
    if not type(layer).inner_loop.__module__.startswith("keras.") or not layer.built:
        return []
    is_stack = type(layer.cell) is keras.layers.StackedRNNCells
    found = [
        _cell(x, bool(layer.go_backwards) and index == 0, bool(layer.stateful))
        for index, x in enumerate(layer.cell.cells if is_stack else [layer.cell])
    ]
    return [x for x in found if x is not None] if all(found) else []


def _cell(cell: Any, is_backwards: bool, is_stateful: bool) -> Cell | None:
    if (kind := _KINDS.get(type(cell))) is None:
        return None
    activations = _matching(cell.activation, cell.units, _ACTIVATIONS)
    slopes = (
        [None]
        if kind is CellKind.SIMPLE
        else _matching(cell.recurrent_activation, cell.units, _GATES)
    )
    if not activations or not slopes:
        return None
    kernel, recurrent = (
        np.ascontiguousarray(weights.read(x).T, np.float32)
        for x in (cell.kernel, cell.recurrent_kernel)
    )
    biases = np.zeros((2, len(kernel)), np.float32)
    if cell.use_bias:
        given = weights.read(cell.bias).reshape(-1, len(kernel))
        biases[: len(given)] = given
    kind = CellKind.EARLY_GRU if kind is CellKind.GRU and not cell.reset_after else kind
    settings = activations[0], slopes[0], is_backwards, is_stateful
    return Cell(kind, kernel, biases[0], recurrent, biases[1], *settings)


def _matching(function: Any, units: int, curves: dict[Any, np.ndarray]) -> list[Any]:
    """By its values, since a loaded model may have a function of its own for a usual curve."""
    if getattr(function, "weights", None):
        return []
    values = np.asarray(function(tf.constant(np.repeat(_PROBE, units, axis=1))), np.float32)
    return [name for name, curve in curves.items() if np.allclose(values, curve, atol=1e-6)]
