"""Lets XLA make one pass over a large kernel, in a step that is not compiled as a whole."""

import functools
from collections.abc import Callable
from typing import Any

import keras

_WORTHWHILE = 2**14
"""Below this many entries, the call into XLA costs more than the passes that it saves."""


def fused(function: Callable[..., Any], kernel: Any, *scalars: Any) -> Any:
    """`function(kernel, *scalars)`, for a result that needs no gradient."""
    if keras.backend.backend() != "tensorflow":  # JAX compiles the whole step.
        return function(kernel, *scalars)
    import tensorflow as tf

    if tf.executing_eagerly() or (kernel.shape.num_elements() or 0) < _WORTHWHILE or not _has_xla():
        return function(kernel, *scalars)
    # A tape that watched the call would have it return every intermediate.
    tensors = (tf.stop_gradient(tf.convert_to_tensor(x, kernel.dtype)) for x in (kernel, *scalars))
    return _compiled(function)(*tensors)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    import tensorflow as tf

    return tf.function(function, jit_compile=True, autograph=False, reduce_retracing=True)


@functools.cache
def _has_xla() -> bool:
    """Some builds and plug-in devices lack it, and some CUDA installs lack its math library."""
    import tensorflow as tf

    try:
        with tf.init_scope():
            tf.function(tf.exp, jit_compile=True, autograph=False)(tf.zeros(2))
    except tf.errors.OpError:
        return False
    return True
