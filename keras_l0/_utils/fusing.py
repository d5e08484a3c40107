"""Lets XLA make one pass over a large kernel, in a step that is not compiled as a whole."""

import functools
from collections.abc import Callable
from typing import Any

import keras

_WORTHWHILE = 2**14
"""Below this many entries, the call into XLA costs more than the passes that it saves."""


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for a result that needs no gradient. The arguments may be nested."""
    if keras.backend.backend() != "tensorflow":  # The others compile the whole step, or nothing.
        return function(*args)
    import tensorflow as tf

    tensors = [x for x in tf.nest.flatten(args) if tf.is_tensor(x)]
    size = sum(x.shape.num_elements() or 0 for x in tensors)
    if tf.executing_eagerly() or size < _WORTHWHILE or not _has_xla():
        return function(*args)

    def constant(x: Any) -> Any:  # A tape that watched would have it return every intermediate.
        return tf.stop_gradient(x if tf.is_tensor(x) else tf.constant(x, tensors[0].dtype))

    return _compiled(function)(*tf.nest.map_structure(constant, args))


@functools.lru_cache(16)
def _compiled(function: Callable[..., Any]) -> Any:
    import tensorflow as tf

    return tf.function(lambda *args: function(*args), jit_compile=True, autograph=False)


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
