"""A little dropout for a classifier that has no noise of its own."""

from collections.abc import Iterable
from typing import Any

import keras
from keras import ops

from keras_l0.model import internals

RATE = 0.05

_NOISY = tuple(
    getattr(keras.layers, name)
    for name in (
        "Dropout",
        "GaussianDropout",
        "GaussianNoise",
        "AlphaDropout",
        "BatchNormalization",
    )
)


def suited(model: keras.Model, selected: Iterable[Any]) -> list[Any]:
    """The `Dense` layers with a ReLU among `selected`, if the model is such a classifier."""
    kinds = [internals.builtin_loss_name(loss) for loss in keras.tree.flatten(model.loss)]
    if not all("crossentropy" in (kind or "") for kind in kinds):
        return []
    if any(isinstance(layer, _NOISY) for layer in internals.walk(model)):
        return []
    dense = (layer for layer in selected if type(layer) is keras.layers.Dense)
    return [layer for layer in dense if layer.activation is keras.activations.relu]


def dropping_relu(x: Any) -> Any:
    """A ReLU and then dropout.

    The seed is the last digits of the batch's own mean and peak. A generator's state would have
    to become a variable of the user's model.
    """
    x = ops.relu(x)
    values = ops.stop_gradient(ops.cast(x, "float32"))
    digits = ops.log(ops.stack([ops.mean(values), ops.max(values)]) + 1e-30) % 1 * 2**30
    kept = _uniform(x, ops.cast(digits, "int32")) >= RATE
    return x * ops.cast(kept, x.dtype) / (1 - RATE)


def _uniform(like: Any, seed: Any) -> Any:
    """`keras.random` takes no tensor as a seed."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.random.uniform(jax.random.fold_in(jax.random.key(seed[0]), seed[1]), like.shape)
    if keras.backend.backend() == "torch":  # Its own generator needs no variable.
        return like.float().detach().clone().uniform_()
    import tensorflow as tf

    return tf.random.stateless_uniform(tf.shape(like), seed)
