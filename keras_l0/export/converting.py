"""Runs TensorFlow's converter, with builtin operators only and never its sparsity flag."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_l0._utils import quiet
from keras_l0.export.errors import ExportError
from keras_l0.export.flatbuffer import File
from keras_l0.export.inputs import Inputs, leaf_names
from keras_l0.model import copying, internals
from keras_l0.pruning import stripping

_HALF = ("float16", "bfloat16", "mixed_float16", "mixed_bfloat16")


def convertible(model: keras.Model, unroll: bool) -> keras.Model:
    """The model, or a copy of it that computes in float32 and, if asked, has no loops."""
    if internals.is_keras_2(model):
        wrapped = any(hasattr(layer, "pruning_vars") for layer in internals.walk(model))
        return stripping.strip(model) if wrapped else model
    layers = internals.walk(model)
    for layer in layers:
        if getattr(layer, "stateful", False):
            raise ExportError(
                f"Layer {layer.name!r} is stateful, and the file would forget its state between "
                "calls. Pass the state in and out, with `initial_state` and `return_state`."
            )
        if getattr(layer, "quantization_mode", None):
            raise ExportError(
                f"Layer {layer.name!r} is already quantized. "
                "Export the float model, with `quantize`."
            )
    loops = unroll and any(getattr(layer, "unroll", True) is False for layer in layers)
    if not loops and not any(layer.compute_dtype in _HALF for layer in layers):
        return model
    return copying.float32_copy(model, unroll)


def convert(
    model: keras.Model,
    inputs: Inputs,
    int8: bool = False,
    per_channel: bool = True,
    int8_io: bool = False,
) -> File:
    """The converter's file, with a signature that names the model's inputs and outputs."""
    names: list[str] = []

    def forward(*flat: Any) -> list[Any]:
        outputs = _with_constant_weights(model)(inputs.nest(list(flat)))
        leaves = keras.tree.flatten(outputs)
        names[:] = leaf_names(outputs, [f"output_{index}" for index in range(len(leaves))])
        return leaves

    specs = [
        tf.TensorSpec(shape, array.dtype, f"input_{index}")
        for index, (shape, array) in enumerate(zip(inputs.shapes, inputs.examples, strict=True))
    ]
    function = None
    try:
        function = tf.function(forward, input_signature=specs).get_concrete_function()
        converter = tf.lite.TFLiteConverter.from_concrete_functions([function])
        if int8:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = inputs.batches
            converter._experimental_disable_per_channel = not per_channel
            if int8_io:
                converter.inference_input_type = converter.inference_output_type = tf.int8
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Statistics for quantized inputs")
            file = File(converter.convert())
    except Exception as error:
        raise ExportError(_explain(model, function, str(error))) from error
    file.set_signature(inputs.names, names)
    return file


def _with_constant_weights(model: keras.Model) -> Callable[[Any], Any]:
    """The model's inference. Keras 3 weights enter as constants: the converter trips on them."""
    if internals.is_keras_2(model):
        return lambda x: model(x, training=False)

    def call(x: Any) -> Any:
        with tf.init_scope():
            values = [np.asarray(variable.numpy()) for variable in model.variables]
        constants = zip(model.variables, map(tf.constant, values), strict=True)
        with keras.StatelessScope(list(constants)):
            return model(x)

    return call


def _explain(model: keras.Model, function: Any, log: str) -> str:
    log = quiet.without_colour(log)
    operations = sorted(set(re.findall(r"'tf\.(\w+)' op", log)))
    if not operations or function is None:
        lines = [line.strip() for line in log.splitlines() if line.strip()]
        return f"Model {model.name!r} does not convert to TFLite: {' '.join(lines[-6:])[:800]}"
    culprits = (op.name for op in function.graph.get_operations() if op.type in operations)
    scopes = {scope for name in culprits for scope in name.split("/")[:-1]}
    layers = [x.name for x in internals.walk(model)[1:] if x.name in scopes]
    place = f" (in layer {', '.join(map(repr, layers))})" if layers else ""
    return (
        f"TFLite has no builtin operator for {', '.join(operations)}{place} as the model uses it. "
        "Replace it, or export the part of the model without it. If an input has a size of None, "
        "fixing that size may also help."
    )
