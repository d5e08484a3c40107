"""The `Lambda` layers whose code a file stores, and the user's functions that replace it."""

import keyword
import re
from collections.abc import Iterator
from typing import Any

from keras_l0.loading.errors import TRUST, Refusal
from keras_l0.loading.scope import Scope

_MOST_LISTED = 40


def is_code(value: Any) -> bool:
    return isinstance(value, dict) and value.get("class_name") == "__lambda__"


def stores_code(settings: dict[str, Any]) -> bool:
    """Whether these are the settings of a `Lambda` layer with bytecode, from either Keras."""
    return "function" in settings and any(
        settings.get(f"{key}_type") == "lambda" or is_code(settings.get(key))
        for key in ("function", "output_shape", "mask")
    )


def _names(layer: str) -> Iterator[str]:
    """No module can define `lambda` or `to-unit`, so `lambda_` and `to_unit` do as well."""
    yield layer
    yield re.sub(r"\W", "_", layer) + "_" * keyword.iskeyword(layer)


def replacement(layer: str, scope: Scope) -> str | None:
    """The name under which the user has supplied this layer's function."""
    return next((name for name in _names(layer) if name in scope), None)


def replace(settings: dict[str, Any], scope: Scope) -> bool:
    """Makes a Keras 3 layer's settings name the user's function. Returns whether there is one."""
    name = replacement(str(settings.get("name")), scope)
    if name is None or "function_type" in settings or not stores_code(settings):
        return False
    if is_code(settings.get("mask")):
        raise Refusal(
            f"its Lambda layer {settings['name']!r} stores the code of a mask function too, which "
            f"cannot be replaced. {TRUST}"
        )
    settings["function"] = {"module": "builtins", "class_name": "function", "config": name}
    if is_code(settings.get("output_shape")):
        del settings["output_shape"]  # Keras finds it by running the function.
    return True


def refusal(layers: list[str]) -> Refusal:
    listed = ", ".join(repr(name[:60]) for name in layers[:_MOST_LISTED])
    listed += f" and {len(layers) - _MOST_LISTED} more" * (len(layers) > _MOST_LISTED)
    spelled = [(a, b) for a, b in map(_names, layers) if a != b]
    hint = "".join(f" ({b[:60]!r} does for {a[:60]!r})" for a, b in spelled[:1])
    return Refusal(
        f"it holds the code of the Lambda layer{'s' * (len(layers) > 1)} {listed}, which opening "
        "runs. The safe way is to write each function again, and pass it in `custom_objects` "
        f"under its layer's name{hint}. {TRUST}"
    )
