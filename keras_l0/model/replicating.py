"""Copies the Python objects that make up a model, attribute by attribute.

`copy.deepcopy` would do, but Keras routes it through a saved file, and so through configs.
"""

import functools
import types
import weakref
from collections.abc import Callable, Container, Iterable
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals

_ATOMS = (type(None), bool, int, float, complex, str, bytes, type, types.ModuleType)
_SEARCH_DEPTH = 6


class Replicator:
    """Copies values, each once, so that what was shared or tied among them still is.

    Containers and arrays are always copied. Any other object, a function too, is copied only if
    it leads back to one of the `owned` objects: a logger, a lookup table or a regularizer is
    shared with the original.

    Args:
        owned: The model's layers and variables.
        special: Gives the copy of a value that needs more than this, or `NotImplemented`.
    """

    def __init__(self, owned: Iterable[Any], special: Callable[[Any], Any]) -> None:
        self._owned = {id(thing) for thing in owned}
        self._special = special
        # Each original is kept beside its copy, or its `id` could pass to another object.
        self._made: dict[int, tuple[Any, Any]] = {}

    def __contains__(self, value: Any) -> bool:
        return id(value) in self._made

    def record(self, old: Any, new: Any) -> Any:
        """Makes `new` the copy of `old`, and returns it."""
        self._made[id(old)] = (old, new)
        return new

    def __call__(self, value: Any) -> Any:
        if issubclass(type(value), _ATOMS):
            return value
        if value in self:
            return self._made[id(value)][1]
        new = self._special(value)
        return self.record(value, self._ordinary(value) if new is NotImplemented else new)

    def by_attributes(self, old: Any) -> Any:
        """A new object of the same class, with a copy of each attribute."""
        new = self.record(old, object.__new__(type(old)))
        self.fill(old, new)
        return new

    def fill(self, old: Any, new: Any, without: Container[str] = ()) -> None:
        for name, value in internals.lasting_state(old).items():
            if name not in without:
                vars(new)[name] = self(value)
        internals.track_alike(old, new, self)

    def _ordinary(self, value: Any) -> Any:
        if (plain := internals.unwrapped(value)) is not value:
            return internals.wrapped(self(plain))
        if isinstance(value, list | dict | set):
            return self._container(value)
        if isinstance(value, tuple):
            items = [self(item) for item in value]
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            return tuple.__new__(type(value), items)
        if isinstance(value, np.ndarray):
            return value.copy()
        if not self._leads_back(value, set(), _SEARCH_DEPTH):
            return value
        if isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, functools.partial):
            return type(value)(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, weakref.ref):
            return weakref.ref(self(value()))
        if _is_tf_function(value):
            import tensorflow as tf

            return tf.function(self(value.python_function), value.input_signature)
        return self.by_attributes(value)

    def _container(self, old: Any) -> Any:
        # The methods of the base class are used, as those of Keras's containers track each item.
        base: Any = next(cls for cls in type(old).__mro__ if cls.__module__ in _STANDARD)
        new = self.record(old, base.__new__(type(old)))
        if isinstance(old, dict):
            for key, item in old.items():
                base.__setitem__(new, self(key), self(item))
            if hasattr(old, "default_factory"):
                new.default_factory = old.default_factory
        else:
            base.__init__(new, [self(item) for item in old])
        for name, value in getattr(old, "__dict__", {}).items():
            vars(new)[name] = self(value)
        return new

    def _function(self, old: types.FunctionType) -> types.FunctionType:
        cells = tuple(
            types.CellType() if self._leads_back(cell, set(), _SEARCH_DEPTH) else cell
            for cell in old.__closure__ or ()
        )
        named = self._owned_globals(old)
        scope = dict(old.__globals__) if named else old.__globals__
        new = self.record(old, types.FunctionType(old.__code__, scope, old.__name__, None, cells))
        scope.update({name: self(value) for name, value in named.items()})
        for was, now in zip(old.__closure__ or (), cells, strict=True):
            if now is not was:
                now.cell_contents = self(was.cell_contents)
        new.__defaults__, new.__kwdefaults__ = self(old.__defaults__), self(old.__kwdefaults__)
        new.__module__, new.__qualname__ = old.__module__, old.__qualname__
        vars(new).update(self(vars(old)))
        return new

    def _owned_globals(self, function: types.FunctionType) -> dict[str, Any]:
        scope = function.__globals__
        return {n: scope[n] for n in function.__code__.co_names if id(scope.get(n)) in self._owned}

    def _leads_back(self, value: Any, seen: set[int], depth: int) -> bool:
        if id(value) in self._owned:
            return True
        if issubclass(type(value), _ATOMS) or id(value) in seen or not depth:
            return False
        seen.add(id(value))
        return any(self._leads_back(part, seen, depth - 1) for part in self._parts(value))

    def _parts(self, value: Any) -> Iterable[Any]:
        if type(value) in weakref.ProxyTypes or isinstance(value, keras.Operation):
            return ()
        if isinstance(value, types.CellType):
            return () if value == types.CellType() else [value.cell_contents]
        if isinstance(value, types.FunctionType):
            defaults = [value.__defaults__, value.__kwdefaults__]
            return [*(value.__closure__ or ()), *defaults, *self._owned_globals(value).values()]
        if isinstance(value, types.MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, weakref.ref):
            return [value()]
        if _is_tf_function(value):
            return [value.python_function]
        if isinstance(value, list | tuple | set):
            return value
        return (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()


_STANDARD = ("builtins", "collections")


def _is_tf_function(value: Any) -> bool:
    return hasattr(type(value), "python_function") and hasattr(type(value), "input_signature")
