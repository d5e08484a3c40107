"""A model's inference, as `predict` runs it: eagerly, or as a TensorFlow graph in float32."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_l0.export.frontend.inputs import Inputs
from keras_l0.model import internals, signature, weights

_HALF = (tf.float16.as_datatype_enum, tf.bfloat16.as_datatype_enum)
_FLOAT = tf.float32.as_datatype_enum
_LARGE = 2**16


def infer(model: keras.Model, x: Any, values: Iterable[tuple[Any, Any]] = ()) -> Any:
    """What `predict` gives for one batch. What it writes to weights or seeds is thrown away."""
    data = (x,) if isinstance(x, list | tuple) else x
    if internals.is_keras_2(model):
        return model.predict_step(data)
    with keras.StatelessScope(list(values)):
        return model.predict_step(data)


def step(
    model: keras.Model, x: Any, states: list[Any], values: Iterable[tuple[Any, Any]] = ()
) -> tuple[Any, list[Any]]:
    """`infer` from these states of the stateful layers. Returns their next states too."""
    if not states:
        return infer(model, x, values), []
    variables = internals.recurrent_states(model)
    with keras.StatelessScope([*values, *zip(variables, states, strict=True)]) as scope:
        outputs = model.predict_step((x,) if isinstance(x, list | tuple) else x)
    return outputs, list(map(scope.get_current_value, variables))


def first_states(model: keras.Model) -> list[Any]:
    """The states after a reset, from which a file starts."""
    return [tf.zeros(x.shape, x.dtype) for x in internals.recurrent_states(model)]


def is_state(value: Any) -> bool:
    """Whether a value in a trace is what a stateful layer was left with by the call before."""
    tensor = tf.convert_to_tensor(value)
    while tensor.op.type in ("Cast", "Identity"):
        tensor = tensor.op.inputs[0]
    return tensor.op.type == "Placeholder" and bool(tensor.op.name.startswith("state_"))


def half_types(model: keras.Model) -> set[str]:
    """The 16-bit types that the model's layers compute in."""
    return {layer.compute_dtype for layer in internals.walk(model)} & {"float16", "bfloat16"}


class Trace(NamedTuple):
    """A model as a concrete function from flat inputs to flat outputs.

    The states of stateful layers follow both its inputs and its outputs.

    Attributes:
        large: The weights that are its last inputs. TensorFlow would copy them many times over
            while it freezes the function, if they were constants.
    """

    function: Any
    output_names: list[str]
    large: list[Any]


def trace(model: keras.Model, inputs: Inputs) -> Trace:
    names: list[str] = []
    # Keras 3 weights enter as constants: the converter trips on them.
    variables = [] if internals.is_keras_2(model) else model.variables
    large = [x for x in variables if x.dtype == "float32" and weights.size(x) >= _LARGE]

    # AutoGraph is for the user's code, and would take a second to read ours.
    @tf.autograph.experimental.do_not_convert
    def arguments(flat: list[Any]) -> tuple[Any, list[Any], list[Any]]:
        count, end = len(inputs.shapes), len(flat) - len(large)
        given = dict(zip(map(id, large), flat[end:], strict=True))
        values = [(x, given[id(x)] if id(x) in given else _as_constant(x)) for x in variables]
        return inputs.signature.nest(flat[:count]), flat[count:end], values

    @tf.autograph.experimental.do_not_convert
    def flattened(outputs: Any, states: list[Any]) -> list[Any]:
        leaves = keras.tree.flatten(outputs)
        names[:] = signature.leaf_names(outputs, [f"output_{i}" for i in range(len(leaves))])
        return leaves + states

    def forward(*flat: Any) -> list[Any]:
        return flattened(*step(model, *arguments(list(flat))))

    specs = [
        tf.TensorSpec(shape, array.dtype, f"input_{index}")
        for index, (shape, array) in enumerate(zip(inputs.shapes, inputs.examples, strict=True))
    ]
    specs += [
        tf.TensorSpec(x.shape, x.dtype, f"state_{i}") for i, x in enumerate(first_states(model))
    ]
    specs += [tf.TensorSpec(x.shape, x.dtype, f"weight_{i}") for i, x in enumerate(large)]
    function = tf.function(forward, input_signature=specs).get_concrete_function()
    if not internals.is_keras_2(model):
        function = _without_side_branches(function, specs)
    return Trace(_widened(function, specs) if half_types(model) else function, names, large)


def _as_constant(variable: Any) -> Any:
    with tf.init_scope():
        values = tf.convert_to_tensor(variable).numpy()
    return tf.constant(values)


def _without_side_branches(function: Any, specs: list[Any]) -> Any:
    """Drops what no output needs, such as a layer's loss. TensorFlow keeps it if it has a loop."""
    operations, needed = function.graph.get_operations(), set[str]()
    needed.update(tensor.op.name for tensor in (*function.inputs, *function.outputs))
    for op in reversed(operations):
        needed.update(x.op.name for x in op.inputs if op.name in needed)
    kept = [op.type for op in operations if op.name not in needed and op.op_def.is_stateful]
    if not set(kept) - {"Assert"} or any(kind.startswith(("Assign", "Resource")) for kind in kept):
        return function
    definition = function.graph.as_graph_def()
    for index in reversed(range(len(definition.node))):
        node = definition.node[index]
        node.input[:] = [x for x in node.input if x[0] != "^" or x[1:] in needed]
        if node.name not in needed:
            del definition.node[index]
    return _imported(definition, function, specs)


def _widened(function: Any, specs: list[Any]) -> Any:
    """The function with float32 for every 16-bit float, which TFLite does not compute in."""
    definition = function.graph.as_graph_def()
    bodies = definition.library.function
    for body in bodies:
        for argument in (*body.signature.input_arg, *body.signature.output_arg):
            argument.type = _wide(argument.type)
    for node in (*definition.node, *(node for body in bodies for node in body.node_def)):
        node.ClearField("experimental_type")
        for attribute in node.attr.values():
            _widen_attribute(attribute)
    return _imported(definition, function, specs, widens=True)


def _imported(definition: Any, function: Any, specs: list[Any], widens: bool = False) -> Any:
    """The function again, from an edited definition of its graph."""

    def captured() -> Iterator[Any]:
        for tensor in function.captured_inputs:
            yield tf.cast(tensor, tf.float32) if widens and tensor.dtype in _HALF else tensor

    def forward(*flat: Any) -> list[Any]:
        names = [tensor.name for tensor in function.inputs]
        feeds = dict(zip(names, [*flat, *captured()], strict=True))
        ends = [tensor.name for tensor in function.outputs]
        return list(tf.graph_util.import_graph_def(definition, feeds, ends, name=""))

    return tf.function(forward, input_signature=specs, autograph=False).get_concrete_function()


def _wide(dtype: int) -> int:
    return _FLOAT if dtype in _HALF else dtype


def _widen_attribute(attribute: Any) -> None:
    kind = attribute.WhichOneof("value")
    if kind == "type":
        attribute.type = _wide(attribute.type)
    elif kind == "list":
        attribute.list.type[:] = list(map(_wide, attribute.list.type))
    elif kind == "tensor" and attribute.tensor.dtype in _HALF:
        values = tf.make_ndarray(attribute.tensor).astype(np.float32)
        attribute.tensor.CopyFrom(tf.make_tensor_proto(values))
