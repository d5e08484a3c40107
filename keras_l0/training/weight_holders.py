"""Whether a user's callback would break if the model's shapes changed under it."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import keras

from keras_l0.model import weights

_MOVES_WEIGHTS = {"set_weights", "load_weights", "save_weights", "set_state_tree", "assign"}
_DEPTH = 6
_MOST_ITEMS = 1000


def holds_weights(callback: Any, model: keras.Model) -> bool:
    """Whether it keeps a weight, a layer or an array as large as a weight, or writes weights.

    Keras's own callbacks are known by their settings. Others are searched: their attributes, and
    what their functions refer to.
    """
    built_in = type(callback).__module__.startswith("keras.")
    if built_in and not isinstance(callback, keras.callbacks.LambdaCallback):
        return _restores(callback)
    shapes = {tuple(weight.shape) for weight in model.weights if weight.shape}
    flat = (
        *map(weights.size, model.weights),
        model.count_params(),
        weights.count_parameters(model),
    )
    shapes |= {(size,) for size in flat}

    def is_held(part: Any) -> bool:
        if isinstance(part, keras.Layer):
            return any(weight is x for weight in model.weights for x in part.variables)
        if inspect.iscode(part):
            return bool(_MOVES_WEIGHTS & set(part.co_names))
        is_array = hasattr(part, "dtype") and isinstance(getattr(part, "ndim", None), int)
        return part is model.optimizer or (is_array and tuple(part.shape) in shapes)

    return _restores(callback) or any(map(is_held, _reachable(callback, _DEPTH, set())))


def _restores(callback: Any) -> bool:
    return bool(
        isinstance(callback, keras.callbacks.BackupAndRestore)
        or getattr(callback, "restore_best_weights", False)
        or getattr(callback, "save_weights_only", False)
    )


def _reachable(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if depth and id(value) not in seen:
        seen.add(id(value))
        yield value
        for part in _parts(value)[:_MOST_ITEMS]:
            yield from _reachable(part, depth - 1, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, keras.Layer | keras.Optimizer | keras.Variable | type):
        return []
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set) or type(value).__name__ == "deque":
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.iscode(value):
        return list(filter(inspect.iscode, value.co_consts))
    if inspect.isfunction(value):
        if (value.__module__ or "").startswith(("keras.", "keras_l0.", "numpy.", "tensorflow.")):
            return []
        cells = [cell for cell in value.__closure__ or () if cell != type(cell)()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [value.__code__, value.__defaults__, *(x.cell_contents for x in cells), *named]
    if inspect.ismodule(value) or not hasattr(value, "__dict__"):
        return []
    # Every callback has its model, which we replace, and the arguments of `fit`.
    given = vars(keras.callbacks.Callback()) if isinstance(value, keras.callbacks.Callback) else {}
    methods = (x for cls in type(value).__mro__ for x in vars(cls).values())
    own = (part for name, part in vars(value).items() if name not in given)
    return [*own, *filter(inspect.isfunction, methods)]
