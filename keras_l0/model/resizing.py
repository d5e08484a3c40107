"""Makes a layer anew for other shapes. Only such layers go through their configs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals

_FUNCTIONS = ("activation", "initializer", "regularizer", "constraint")


def unbuilt(old: Any, changes: Mapping[str, Any], copy: Callable[[Any], Any]) -> Any:
    """A layer or operation like `old`, but for these entries of its config.

    Args:
        old: The original.
        changes: New config entries.
        copy: Gives the counterpart of one of the original's attributes.
    """
    if type(old) is keras.layers.Lambda:
        arguments = copy(internals.lambda_arguments(old))
        return keras.layers.Lambda(**arguments, name=old.name, dtype=old.dtype_policy)
    live = {k: v for k, v in vars(old).items() if k.endswith(_FUNCTIONS) and callable(v)}
    # The user's functions need not be serializable: they are left out, and put back below.
    blanked = object.__new__(type(old))
    linear = keras.activations.linear
    vars(blanked).update(vars(old), **{k: linear if "activation" in k else None for k in live})
    try:
        same, new = (_constructed(type(old), blanked, edit) for edit in ({}, changes))
    except Exception:
        # A subclass that only fixes the arguments of a Keras layer is made as that layer is.
        base: Any = next(cls for cls in type(old).__mro__ if cls.__module__.startswith("keras."))
        if base is keras.Layer or type(old).build is not base.build:
            raise
        same, new = (_constructed(base, blanked, edit) for edit in ({}, changes))
    for name, value in vars(old).items():
        if _is_setting(name, value) and repr(vars(same).get(name)) == repr(vars(new).get(name)):
            setattr(new, name, value)
    for name, value in live.items():
        setattr(new, name, keras.initializers.Zeros() if _holds_array(value) else copy(value))
    return new


def _constructed(cls: Any, like: Any, changes: Mapping[str, Any]) -> Any:
    config = _without_shapes(cls.get_config(like))
    for path, value in changes.items():
        *outer, key = path.split("/")
        place = functools.reduce(lambda x, y: x[int(y) if y.isdigit() else y], outer, config)
        place[key] = value
    if cls is type(like):
        new = cls.from_config(config)
    else:
        new = cls.__new__(type(like))
        cls.__init__(new, **config)
    new.name = like.name
    if isinstance(like, keras.Layer):
        internals.set_policy(new, like.dtype_policy)
    return new


def _without_shapes(config: Any) -> Any:
    """A wrapped layer's config records its old input shape, for which it would be built."""
    if isinstance(config, list):
        return list(map(_without_shapes, config))
    if not isinstance(config, dict):
        return config
    return {key: _without_shapes(x) for key, x in config.items() if key != "build_config"}


def _is_setting(name: str, value: Any) -> bool:
    """A plain public attribute, which may have been set after construction."""
    return isinstance(value, bool | int | float | str) and name[0] != "_" and name != "built"


def _holds_array(initializer: Any) -> bool:
    """An array has the old shape. The weights are assigned afterwards anyway."""
    return isinstance(initializer, keras.initializers.Constant) and np.ndim(initializer.value) > 0
