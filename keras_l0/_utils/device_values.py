"""A value that a compiled training step reads and the host changes, with no retracing."""

import sys
from contextlib import nullcontext
from typing import Any

import keras
import numpy as np


def require_supported_backend() -> None:
    backend = keras.backend.backend()
    if backend not in ("tensorflow", "jax", "torch"):
        raise NotImplementedError(
            f"keras_l0 trains on TensorFlow, JAX and PyTorch, and this is {backend!r}. "
            "Set KERAS_BACKEND=tensorflow before importing Keras."
        )
    if backend == "jax" and not hasattr(sys.modules["jax"], "new_ref"):
        raise NotImplementedError(
            "On the JAX back end, keras_l0 needs JAX 0.8 or later. Upgrade it, or set "
            "KERAS_BACKEND=tensorflow before importing Keras."
        )


def strategy_of(variable: Any) -> Any:
    """The `tf.distribute` strategy that a weight was made under, or None."""
    stored = variable.value if isinstance(variable, keras.Variable) else variable
    return getattr(stored, "distribute_strategy", None)


class DeviceValue:
    """Holds an array on the devices of the weight `beside`. It is not saved with the model."""

    def __init__(self, value: Any, beside: Any) -> None:
        require_supported_backend()
        value = np.asarray(value)
        self._dtype = value.dtype
        self._on_jax = keras.backend.backend() == "jax"
        if self._on_jax:
            import jax

            self._placement = beside.value.sharding
            if isinstance(self._placement, jax.sharding.NamedSharding):  # A copy on each device.
                whole = jax.sharding.PartitionSpec()
                self._placement = jax.sharding.NamedSharding(self._placement.mesh, whole)
            # A Keras variable outside the model would be frozen into the compiled step.
            self._stored = jax.new_ref(jax.device_put(value, self._placement))
        elif keras.backend.backend() == "torch":
            self._stored = keras.Variable(value.copy(), dtype=value.dtype.name, trainable=False)
        else:
            import tensorflow as tf

            strategy = strategy_of(beside)
            entered = strategy is None or tf.distribute.has_strategy()
            with nullcontext() if entered else strategy.scope():
                self._stored = tf.Variable(value, trainable=False)

    def get(self) -> Any:
        return self._stored[...] if self._on_jax else keras.ops.convert_to_tensor(self._stored)

    def set(self, value: Any) -> None:
        value = np.asarray(value, self._dtype)
        if self._on_jax:
            import jax

            self._stored[...] = jax.device_put(value, self._placement)
        else:
            self._stored.assign(value)
