"""The graph of a functional model, and the symbolic tensors in it."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_l0.model.internals.layers import is_keras_2, set_policy
from keras_l0.model.internals.state import unwrapped, wrapped


def is_graph(layer: object) -> bool:
    """Whether `layer` is a Keras 3 model that does nothing but run its graph of layers."""
    if isinstance(layer, keras.Sequential):
        return type(layer).call is keras.Sequential.call and layer._functional is not None
    return isinstance(layer, keras.Function) and type(layer).call.__module__.startswith("keras.")


def has_graph(layer: object) -> bool:
    """Whether `layer` holds a graph of layers, whatever else its `call` does."""
    if isinstance(layer, keras.Sequential):
        return layer._functional is not None
    return isinstance(layer, keras.Function)


def run_graph(model: Any, inputs: list[Any], call: Callable[[Any, Any, Any, Any], Any]) -> Any:
    """Feeds `inputs` through a graph model with `call(operation, args, kwargs, node)`.

    `node` has the original `input_tensors` and `outputs`. The result is nested like the model's.
    """
    graph = model._functional if isinstance(model, keras.Sequential) else model
    values = {id(tensor): value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for depth in sorted(graph._nodes_by_depth, reverse=True):
        for node in graph._nodes_by_depth[depth]:
            if node.operation and not node.is_input:
                args, kwargs = node.arguments.fill_in(values)
                results = keras.tree.flatten(call(node.operation, args, kwargs, node))
                values.update(zip(map(id, node.outputs), results, strict=False))
    outputs = [values[id(tensor)] for tensor in graph.outputs]
    return keras.tree.pack_sequence_as(graph._outputs_struct, outputs)


def input_structure(model: Any) -> Any:
    """The model's symbolic inputs, nested as it is called; None if it never recorded any."""
    if is_keras_2(model):
        return model._nested_inputs if model._is_graph_network else model._saved_model_inputs_spec
    graph = (model._functional if isinstance(model, keras.Sequential) else None) or model
    if isinstance(graph, keras.Function):
        return graph._inputs_struct
    if not model._build_shapes_dict:
        return None
    shapes = next(iter(model._build_shapes_dict.values()))
    return keras.tree.map_shape_structure(lambda s: keras.KerasTensor((None, *s[1:])), shapes)


def maker(tensor: Any) -> Any:
    """The layer or operation that made a symbolic tensor."""
    return tensor._keras_history.operation


def input_layer(tensor: Any) -> Any:
    """The `InputLayer` behind a model's symbolic input."""
    return maker(tensor)


def inputs_of_call(tensor: Any) -> list[Any]:
    """The symbolic tensors that went into the call that made this one."""
    operation, index, _ = tensor._keras_history
    return list(operation._inbound_nodes[index].input_tensors)


def count_calls(operation: Any) -> int:
    """How often an operation has been called on symbolic tensors."""
    return len(operation._inbound_nodes)


def calls_behind(tensors: list[Any]) -> list[tuple[Any, Any, Any, list[Any]]]:
    """The operation, arguments and outputs of each call that leads to these, the earliest first."""
    order, seen = [], set()
    waiting: list[tuple[Any, bool]] = [(tensor, False) for tensor in reversed(tensors)]
    while waiting:
        tensor, is_ready = waiting.pop()
        operation, index, _ = vars(tensor).get("_keras_history", (None, 0, 0))
        if operation is None or (node := operation._inbound_nodes[index]).is_input:
            continue
        if is_ready:
            order.append((operation, node.arguments.args, node.arguments.kwargs, node.outputs))
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += [(tensor, True), *((x, False) for x in reversed(node.input_tensors))]
    return order


@functools.cache
def graphs_override_training() -> bool:
    """Whether a graph's `training` wins over the one that a layer in it was called with."""

    class Mode(keras.Layer):
        def call(self, x: Any, training: bool = False) -> Any:
            return x * float(training)

    x = keras.Input((), name="x")
    model = keras.Model(x, Mode(name="mode")(x, training=True), name="graph")
    return not keras.ops.convert_to_numpy(model(np.ones(1), training=False)).any()


def connect(operation: Any, args: Any, kwargs: Any, outputs: Any) -> None:
    """Records a symbolic call whose outputs are known, without running the operation."""
    from keras.src.ops.node import Node

    Node(operation, args, kwargs, outputs)


def set_graph(old: Any, new: Any, inputs: Any, outputs: Any, copy: Any) -> None:
    """Fills the blank model `new` with a graph, and with copies of the rest of `old`'s state."""
    if isinstance(old, keras.Sequential):
        copy.record(old._functional, keras.Model(inputs, outputs, name=old._functional.name))
        set_policy(copy(old._functional), copy(old._functional.dtype_policy))
        copy.fill(old, new)
        new._build_shapes_dict = {"input_shape": keras.tree.flatten(inputs)[0].shape}
        return
    graph = vars(keras.Function(inputs, outputs, name=old.name))
    own = graph.keys() - vars(keras.Operation(name=old.name)).keys()
    for name in own:
        plain = unwrapped(vars(old)[name]) is vars(old)[name]
        vars(new)[name] = graph[name] if plain else wrapped(graph[name])
    copy.fill(old, new, without=own)
