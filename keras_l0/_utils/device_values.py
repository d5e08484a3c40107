"""A value that a compiled training step and the host both read and change, with no retracing."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras
import numpy as np


def require_supported_backend() -> None:
    backend = keras.backend.backend()
    if backend not in ("tensorflow", "jax", "torch"):
        raise NotImplementedError(
            f"keras_l0 trains on the TensorFlow, JAX and PyTorch back ends, and this is "
            f"{backend!r}. Set KERAS_BACKEND to one of them before importing Keras."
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


def scope_of(variable: Any) -> AbstractContextManager[Any]:
    """Within it, new variables are mirrored as this weight is."""
    strategy = strategy_of(variable)
    is_entered = strategy is None or sys.modules["tensorflow"].distribute.has_strategy()
    return nullcontext() if is_entered else strategy.scope()


def pinned(state: Any) -> Any:
    """A JAX step's state, each array committed to its device as the step's own results are.

    Without this, the step would be compiled again whenever the host has written a weight.
    """
    jax = sys.modules["jax"]
    if keras.distribution.distribution() is not None:
        return state
    return jax.tree.map(lambda x: x if x.committed else jax.device_put(x, x.sharding), state)


class DeviceValue:
    """Holds an array on the devices of the weight `beside`. It is not saved with the model.

    A step uses `get` and `assign`, and the host `numpy` and `set`.
    """

    def __init__(self, value: Any, beside: Any) -> None:
        require_supported_backend()
        value = np.asarray(value)
        self._dtype, self._backend = value.dtype, keras.backend.backend()
        if self._backend == "jax":
            import jax

            self._placement = beside.value.sharding
            if value.shape != beside.shape and hasattr(self._placement, "mesh"):
                whole = jax.sharding.PartitionSpec()  # A copy on each device.
                self._placement = jax.sharding.NamedSharding(self._placement.mesh, whole)
            # A Keras variable outside the model would be frozen into the compiled step.
            self._stored = jax.new_ref(jax.device_put(value, self._placement))
        elif self._backend == "torch":
            self._placement = beside.value.device
            self.set(value)
        else:
            import tensorflow as tf

            with scope_of(beside):
                self._stored = tf.Variable(value, trainable=False)

    def get(self) -> Any:
        if self._backend == "jax":
            return self._stored[...]
        return keras.ops.convert_to_tensor(self._stored)

    def assign(self, tensor: Any) -> None:
        if self._backend == "jax":
            self._stored[...] = tensor
        elif self._backend == "torch":
            self._stored = tensor.detach()
        else:
            self._stored.assign(tensor)

    def numpy(self) -> np.ndarray:
        if self._backend == "tensorflow":
            return np.array(self._stored.numpy())
        return np.array(keras.ops.convert_to_numpy(self.get()))

    def set(self, value: Any) -> None:
        value = np.array(value, self._dtype)
        if self._backend == "jax":
            value = sys.modules["jax"].device_put(value, self._placement)
        elif self._backend == "torch":
            value = keras.ops.convert_to_tensor(value, self._dtype.name).to(self._placement)
        self.assign(value)
