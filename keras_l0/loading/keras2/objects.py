"""Turns the small objects of a Keras 2 config into Keras 3's: values, activations, initializers.

A name is looked up among the user's objects and in Keras's public modules. Nothing is imported.
"""

import inspect
from collections.abc import Collection
from typing import Any

import keras
import numpy as np

from keras_l0.loading.errors import unknown
from keras_l0.loading.scope import Scope

_ACTIVATIONS = {
    name: name
    for name in """elu exponential gelu hard_sigmoid leaky_relu linear log_softmax mish relu relu6
    selu sigmoid silu softmax softplus softsign tanh""".split()
} | {"swish": "silu", "softmax_v2": "softmax", "log_softmax_v2": "log_softmax"}

# Keras 2 had none of these, so in its files such a name is the user's own object.
_SINCE_KERAS_3 = """circle ctc dice tversky categoricalgeneralizedcrossentropy
    sparsecategoricalfocalcrossentropy concordancecorrelation pearsoncorrelation lamb muon
    multioptimizer schedulefreeadamw""".split()


def decode(value: Any) -> Any:
    """Restores the tuples, arrays and other values that JSON has no form for."""
    if isinstance(value, list | tuple):
        return type(value)(map(decode, value))
    if not isinstance(value, dict):
        return value
    kind, inner = value.get("class_name"), value.get("config", {})
    if kind == "__tuple__":
        return tuple(decode(value["items"] if "items" in value else inner["value"]))
    if kind == "TensorShape":
        return value["items"]
    if kind == "__ellipsis__":
        return ...
    if kind in ("__numpy__", "__tensor__"):
        return np.array(inner["value"], inner["dtype"]).tolist()
    if kind == "__bytes__":
        return (inner or value)["value"]
    if kind == "function" and isinstance(inner, str):
        return inner
    return {key: decode(item) for key, item in value.items()}


def is_foreign(entry: dict[str, Any]) -> bool:
    """Whether the file says that a class is not Keras's own, whatever its name."""
    package = str(entry.get("module", "keras")).split(".")[0]
    return package not in ("keras", "tf_keras", "tensorflow")


def parameters(cls: type) -> set[str]:
    names = {"name"} if issubclass(cls, keras.Layer) else set()
    for base in cls.__mro__[:-1]:
        if "__init__" in vars(base):
            found = inspect.signature(vars(base)["__init__"]).parameters
            names |= set(found)
            if not any(item.kind is item.VAR_KEYWORD for item in found.values()):
                break
    return names


def arguments_for(cls: type, config: dict[str, Any], inert: Collection[str]) -> dict[str, Any]:
    """`config` without the settings that Keras 3 has lost, if they are unset or `inert`."""
    taken = parameters(cls)
    for key, value in config.items():
        if key not in taken and key not in inert and value not in (None, False):
            raise ValueError(f"Keras 3's {cls.__name__} has nothing like {key}={value!r}.")
    return {key: value for key, value in config.items() if key in taken}


def instance(entry: Any, module: Any, scope: Scope, inert: Collection[str] = ()) -> Any:
    """An initializer, regularizer, constraint, loss, metric or schedule of a Keras `module`."""
    if entry is None:
        return None
    name = entry if isinstance(entry, str) else entry["class_name"]
    is_new = name.lower().replace("_", "") in _SINCE_KERAS_3
    if is_new and scope.is_keras_2 and name not in scope:
        raise unknown(name)
    if isinstance(entry, str):
        try:
            return scope.custom(entry) or module.get(entry)
        except ValueError:
            raise unknown(entry) from None
    config = {key: x for key, x in entry["config"].items() if key != "name" or x is not None}
    if custom := scope.custom(entry.get("registered_name"), name):
        return custom.from_config(config) if hasattr(custom, "from_config") else custom(**config)
    cls = None if is_foreign(entry) else getattr(module, name, None)
    if not inspect.isclass(cls):
        raise unknown(name)
    return cls(**arguments_for(cls, config, inert))


def initializer(entry: Any, scope: Scope) -> Any:
    """None for one that is not known: the saved weights replace what it would give."""
    try:
        if isinstance(entry, dict) and entry["config"].get("distribution") == "normal":
            entry = entry | {"config": entry["config"] | {"distribution": "truncated_normal"}}
        if isinstance(entry, dict) and np.ndim(entry["config"].get("value")):
            return None  # A whole table of pretrained embeddings, which would be stored twice.
        return instance(entry, keras.initializers, scope, inert=["dtype"])
    except ValueError:
        return None


def activation(name: str, scope: Scope) -> Any:
    if custom := scope.custom(name):
        return custom
    if name not in _ACTIVATIONS:
        raise unknown(name)
    return _ACTIVATIONS[name]


def policy(dtype: Any) -> str:
    """A layer's dtype policy. Never Keras's global one, which the file knows nothing of."""
    name = dtype["config"]["name"] if isinstance(dtype, dict) else dtype
    return name if "float" in str(name) else "float32"
