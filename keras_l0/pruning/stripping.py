"""Makes a copy of a model that loads without this package."""

from typing import Any

import keras

from keras_l0.model import compiling, copying, internals, limits, weights
from keras_l0.regularizers import L0L2, PACKAGE, Attached, users_own


def strip(model: keras.Model) -> keras.Model:
    """Returns a copy that is free to train: without masks, a budget or this package's penalties.

    The zeros, and the user's own regularizers and constraints, stay. A compiled model's copy is
    compiled alike, with a fresh optimizer.

    >>> layer = keras.layers.Dense(2, kernel_regularizer=keras_l0.L0L2(l0=1e-4))
    >>> strip(keras.Sequential([keras.Input((4,)), layer])).losses
    []
    """
    weights.require_built(model)
    if internals.is_keras_2(model):
        return _strip_keras_2(model)
    copier = copying.Copier(swap=users_own)
    copy = copier.copy(model)
    limits.attach(copy, None)
    compiling.compile_like(copy, model, copier.pairs)
    return copy


def _without_penalties(config: Any) -> Any:
    if isinstance(config, L0L2 | Attached):
        return users_own(config)
    if isinstance(config, dict):
        ours = str(config.get("registered_name")).startswith(f"{PACKAGE}>")
        if ours or (config.get("class_name") in ("L0L2", "L0") and "beta" in config["config"]):
            return config["config"].get("own")
        return {key: _without_penalties(value) for key, value in config.items()}
    if type(config) in (list, tuple):
        return type(config)(map(_without_penalties, config))
    return config


def _strip_keras_2(model: Any) -> Any:
    import tf_keras

    def remake(layer: Any) -> Any:
        if isinstance(layer, tf_keras.Model):
            return tf_keras.models.clone_model(layer, clone_function=remake)
        inner = layer.layer if hasattr(layer, "pruning_vars") else layer
        copy = type(inner).from_config(_without_penalties(inner.get_config()))
        pairs.append((inner, copy))
        return copy

    pairs: list[tuple[Any, Any]] = []
    result = remake(model)
    for old, new in pairs:
        new.set_weights(old.get_weights())
    return result
