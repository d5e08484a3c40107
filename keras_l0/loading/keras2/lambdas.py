"""A Keras 2 `Lambda` layer: the user's replacement for it, or else its stored code."""

import base64
import builtins
import dis
import functools
import inspect
import marshal
import math
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_l0.loading.errors import Refusal, unknown
from keras_l0.loading.keras2 import layers, objects, operations
from keras_l0.loading.lambdas import refusal, replacement
from keras_l0.loading.scope import Scope

_DTYPES = ("float16", "float32", "float64", "int32", "int64", "uint8", "bool")


@dataclass(frozen=True)
class _Module:
    """Stands in for `tf` or `K` in stored code, and answers with plain Keras 3 operations."""

    path: str = ""

    def __getattr__(self, name: str) -> Any:
        if name in _DTYPES or name == "newaxis":
            return None if name == "newaxis" else name
        return _Module(f"{self.path}.{name}".lstrip("."))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return operations.apply(self.path, *args, **kwargs)


def make(config: dict[str, Any], scope: Scope) -> tuple[keras.Layer, Callable[..., Any] | None]:
    """The layer, and a function to try on symbolic tensors in its place."""
    name, stored = config["name"], config["function"]
    arguments = config.get("arguments") or {}
    if config.get("mask") is not None:
        raise ValueError("it has a mask function of its own, which cannot be carried over.")
    function = plain = scope.custom(replacement(name, scope), stored)
    if function is None:
        if isinstance(stored, str) and config.get("function_type") != "lambda":
            raise unknown(stored)
        if scope.safe_mode:
            raise refusal([name])
        function, plain = _functions(name, stored)
    shape = config.get("output_shape") if config.get("output_shape_type") == "raw" else None
    layer = keras.layers.Lambda(
        function,
        output_shape=tuple(shape) if shape else None,
        arguments=arguments,
        name=layers.plain_name(name),
        dtype=objects.policy(config.get("dtype")),
    )
    if {"training", "mask"} & set(inspect.signature(plain).parameters):
        return layer, None
    return layer, functools.partial(plain, **arguments)


def _functions(name: str, stored: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The stored function with TensorFlow's modules at hand, and with their stand-ins."""
    import tensorflow as tf

    text, defaults, closure = (stored, None, None) if isinstance(stored, str) else stored
    try:
        code = marshal.loads(base64.decodebytes(text.encode()))
        _require_this_python(code)
    except Exception as error:
        raise Refusal(
            f"the code of its Lambda layer {name!r} is from another version of Python. Write the "
            f"function again, and pass it in `custom_objects` under the name {name!r}."
        ) from error
    common = {"__builtins__": builtins, "np": np, "numpy": np, "math": math}
    found = {key: keras.saving.get_registered_object(key) for key in code.co_names}
    common |= {key: value for key, value in found.items() if value is not None}

    def bound(tensorflow: Any, backend: Any, library: Any) -> Callable[..., Any]:
        modules = {"tf": tensorflow, "tensorflow": tensorflow, "K": backend, "backend": backend}
        cells = tuple(map(types.CellType, closure or ()))
        names = common | modules | {"keras": library}
        return types.FunctionType(code, names, None, tuple(defaults or ()), cells)

    return (
        bound(tf, tf.keras.backend, tf.keras),
        bound(_Module(), _Module("keras.backend"), _Module("keras")),
    )


def _require_this_python(code: types.CodeType) -> None:
    """Bytecode records no version, and another version's can crash the interpreter."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "CACHE"]
    filled = [offset for offset in range(0, len(code.co_code), 2) if code.co_code[offset]]
    known = not any(step.opname.startswith(("<", "INSTRUMENTED")) for step in steps)
    starts = "RESUME" not in dis.opmap or any(step.opname == "RESUME" for step in steps)
    if not (known and starts and [step.offset for step in steps] == filled):
        raise ValueError("The bytecode is not this interpreter's.")
