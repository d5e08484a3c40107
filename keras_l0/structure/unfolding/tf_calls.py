"""Turns the `tf.*` calls of a block written for Keras 2 into Keras operations, while it is traced.

TensorFlow asks its registered dispatchers before it refuses an argument. Ours answers only within
`translated()`, and only in the thread that entered it.
"""

import contextvars
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

from keras_l0.model import internals

_ACTIVE = contextvars.ContextVar("keras_l0_translates", default=False)


@contextmanager
def translated() -> Iterator[None]:
    """A context in which TensorFlow's common functions take symbolic Keras tensors."""
    if "tensorflow" in sys.modules:
        _register()
    token = _ACTIVE.set(True)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


@functools.cache
def _register() -> None:
    internals.add_tf_dispatcher(_answer)


def _answer(symbol: str, args: Any, kwargs: Any) -> Any:
    symbolic = (isinstance(x, keras.KerasTensor) for x in keras.tree.flatten((args, kwargs)))
    if not _ACTIVE.get() or not any(symbolic):
        return NotImplemented
    from keras_l0.loading.keras2 import operations, shapes

    args, kwargs = keras.tree.map_structure(_plain, (args, kwargs))
    result = operations.apply(symbol, *args, **kwargs)
    return result.sizes if isinstance(result, shapes.SymbolicShape) else result


def _plain(value: Any) -> Any:
    import tensorflow as tf

    if isinstance(value, tf.DType):
        return value.name
    return value.numpy() if isinstance(value, tf.Tensor) else value
