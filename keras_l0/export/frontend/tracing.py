"""A model's inference, as `predict` runs it: eagerly, or as a TensorFlow graph in float32."""

from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_l0.export.frontend.inputs import Inputs
from keras_l0.model import internals, signature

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


def half_types(model: keras.Model) -> set[str]:
    """The 16-bit types that the model's layers compute in."""
    return {layer.compute_dtype for layer in internals.walk(model)} & {"float16", "bfloat16"}


def trace(model: keras.Model, inputs: Inputs) -> tuple[Any, list[str]]:
    """A concrete function from flat inputs to flat outputs, and the names of those outputs."""
    names: list[str] = []
    # Keras 3 weights enter as constants: the converter trips on them.
    variables = [] if internals.is_keras_2(model) else model.variables

    # AutoGraph is for the user's code, and would take a second to read ours.
    @tf.autograph.experimental.do_not_convert
    def arguments(flat: list[Any]) -> tuple[Any, list[Any]]:
        return inputs.signature.nest(flat), [(x, _as_constant(x)) for x in variables]

    @tf.autograph.experimental.do_not_convert
    def flattened(outputs: Any) -> list[Any]:
        leaves = keras.tree.flatten(outputs)
        names[:] = signature.leaf_names(outputs, [f"output_{i}" for i in range(len(leaves))])
        return leaves

    def forward(*flat: Any) -> list[Any]:
        return flattened(infer(model, *arguments(list(flat))))

    specs = [
        tf.TensorSpec(shape, array.dtype, f"input_{index}")
        for index, (shape, array) in enumerate(zip(inputs.shapes, inputs.examples, strict=True))
    ]
    function = tf.function(forward, input_signature=specs).get_concrete_function()
    return (_widened(function, specs) if half_types(model) else function), names


def _as_constant(variable: Any) -> Any:
    """A large one stays outside the graph until it is frozen, which spares several copies of it."""
    with tf.init_scope():
        values = tf.convert_to_tensor(variable)
    is_large = values.dtype == tf.float32 and values.shape.num_elements() >= _LARGE
    return values if is_large else tf.constant(values.numpy())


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

    def captured() -> Iterator[Any]:
        for tensor in function.captured_inputs:
            yield tf.cast(tensor, tf.float32) if tensor.dtype in _HALF else tensor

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
