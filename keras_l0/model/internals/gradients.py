"""TensorFlow's register of gradient functions."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_OF_INPUTS = {
    "Conv2D": "Conv2DBackpropInput",
    "Conv3D": "Conv3DBackpropInputV2",
    "DepthwiseConv2dNative": "DepthwiseConv2dNativeBackpropInput",
    "Conv2DBackpropInput": "Conv2D",
    "Conv3DBackpropInputV2": "Conv3D",
}
"""For a convolution, the operation that gives the gradient of its input. Its kernel is second."""
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def only_needed_gradients() -> Iterator[None]:
    """Spares a tape the gradients of convolution kernels that it does not watch.

    Eager TensorFlow computes them regardless, which doubles the work. With AVX-512, oneDNN also
    crashes in that of a narrow 1x1 convolution with strides.
    """
    from tensorflow.python.framework import ops

    entries = {name: ops._gradient_registry._registry[name] for name in _OF_INPUTS}
    with _ONE_AT_A_TIME:
        originals = {name: entry["type"] for name, entry in entries.items()}
        try:
            for name, entry in entries.items():
                entry["type"] = partial(_gradients, originals[name])
            yield
        finally:
            for name, entry in entries.items():
                entry["type"] = originals[name]


def _gradients(original: Callable[..., Any], op: Any, gradient: Any) -> Any:
    import tensorflow as tf

    if 1 not in (getattr(op, "skip_input_indices", None) or ()):
        return original(op, gradient)
    function = getattr(tf.raw_ops, _OF_INPUTS[op.type])
    if "Backprop" in op.type:
        given = {"input": gradient, "filter": op.inputs[1]}
    else:
        sizes = tf.shape(op.inputs[0])
        given = {"input_sizes": sizes, "filter": op.inputs[1], "out_backprop": gradient}
    names = set(inspect.signature(function).parameters) - {*given, "name"}
    result = function(**given, **{name: op.get_attr(name) for name in names})
    return [None, None, result] if "Backprop" in op.type else [result, None]
