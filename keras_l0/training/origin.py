"""Tells the run that wrote a backup from another: by its weights, its data and its code."""

import hashlib
import inspect
import math
import sysconfig
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.model import internals, weights
from keras_l0.training import data

_PLAIN = (bool, int, float, str, type(None))
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_COLUMNS = 12
_APART = 6.0
"""Two draws from one stream never differ by this many standard errors."""
_UNRELATED = 0.15
"""Pruning leaves the weights that it keeps more correlated with their first values than this."""


class Origin:
    """What a run of `compress` starts from.

    Attributes:
        marks: Plain data, for a backup to hold.
    """

    def __init__(
        self, model: keras.Model, teacher: keras.Model | None, fit_args: dict[str, Any]
    ) -> None:
        # A new model is as good with other random weights, which an unseeded script gives it.
        self._has_learned = weights.has_learned(model)
        learned = [model] * self._has_learned + [teacher] * (teacher is not None)
        self.marks: dict[str, Any] = {
            "weights": _digest(x.numpy() for source in learned for x in source.weights),
            "layers or code": _digest(_code(model)),
            "settings": list(map(_settings, _parts(model))),
        }
        if all(hasattr(part, "shape") for part in keras.tree.flatten(fit_args["x"])):
            names = ("x", "y", "sample_weight", "validation_split")
            self.marks["data"] = _digest(keras.tree.flatten([fit_args.get(x) for x in names]))
        else:
            self.marks["stream"] = _sketch(data.labelled(fit_args, data.EXAMPLES))

    def difference(self, marks: dict[str, Any]) -> str | None:
        """What was not the same in the run that wrote these marks, if anything."""
        for name in ("weights", "layers or code", "data"):
            if marks.get(name) != self.marks.get(name):
                return name
        # Another release of Keras may have more settings, or fewer.
        for then, now in zip(marks["settings"], self.marks["settings"], strict=True):
            if any(then[name] != now[name] for name in then.keys() & now.keys()):
                return "layers or code"
        return (
            "data" if "stream" in marks and _differ(marks["stream"], self.marks["stream"]) else None
        )

    def is_unrelated(self, start: keras.Model, saved: list[np.ndarray]) -> bool:
        """For a backup of release 0.3.0, which has no marks: only its weights can tell."""
        if not self._has_learned:
            return False
        kernels = {id(kernel.variable) for kernel in weights.all_kernels(start)}
        products = np.zeros(3)
        for variable, now in zip(start.weights, saved, strict=False):
            if id(variable) in kernels:
                was, now = weights.read(variable)[now != 0], now[now != 0]
                products += was @ now, was @ was, now @ now
        return bool(products[0] < _UNRELATED * math.sqrt(products[1] * products[2]))


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        array = np.asarray(keras.ops.convert_to_numpy(part) if keras.ops.is_tensor(part) else part)
        if hasattr(part, "tocoo"):  # One of SciPy's sparse matrices.
            array = part.tocoo().data
        is_text = array.dtype.kind == "O"
        digest.update(repr((array.shape, array.tolist() if is_text else None)).encode())
        digest.update(
            b"" if is_text else np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        )
    return digest.hexdigest()


def _parts(model: keras.Model) -> list[Any]:
    """Its layers, losses and optimizers."""
    losses = keras.tree.flatten(getattr(model, "loss", None))
    return [*internals.walk(model), *losses, *internals.leaf_optimizers(model.optimizer)]


def _is_builtin(thing: Any) -> bool:
    return type(thing).__module__.startswith("keras.")


def _settings(thing: Any) -> dict[str, str]:
    if not _is_builtin(thing) or isinstance(thing, keras.Model | keras.Loss | keras.layers.Lambda):
        return {}
    try:
        config = thing.get_config()
    except NotImplementedError:  # A schedule of the user's may have none.
        return {}
    return {k: repr(x) for k, x in config.items() if isinstance(x, _PLAIN) and k != "name"}


def _code(model: keras.Model) -> Iterator[str]:
    """The kinds of its parts, and the user's own code in them."""
    seen = set[int]()
    for thing in _parts(model):
        yield thing if isinstance(thing, str) else type(thing).__name__
        classes = () if _is_builtin(thing) else type(thing).__mro__
        parts = [x for cls in classes for x in vars(cls).values()]
        for part in (thing, *parts, *getattr(thing, "__dict__", {}).values()):
            yield from _instructions(part, seen)


def _is_users(path: str | None) -> bool:
    return path is not None and not path.startswith(_LIBRARIES)


def _instructions(function: Any, seen: set[int]) -> Iterator[str]:
    """What a function of the user's does, and those that it calls by name. Comments may change."""
    if not inspect.isfunction(function) or id(function) in seen:
        return
    seen.add(id(function))
    code, scope = function.__code__, function.__globals__
    if _is_users(code.co_filename) and not str(function.__module__).startswith("keras"):
        yield repr((code.co_code, code.co_names, list(filter(_is_number, code.co_consts))))
        modules = filter(inspect.ismodule, map(scope.get, code.co_names))
        scopes = [scope, *(vars(x) for x in modules if _is_users(vars(x).get("__file__")))]
        for used in (x.get(name) for x in scopes for name in code.co_names):
            yield from [repr(used)] if _is_number(used) else _instructions(used, seen)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _sketch(batches: list[data.Labelled]) -> dict[str, Any]:
    """Statistics of a stream that shuffling and augmentation leave alone, labels included."""
    if not batches:
        return {"count": 0}
    rows = np.concatenate([np.hstack(list(map(_features, keras.tree.flatten(x)))) for x in batches])
    spread = rows.std(0) + 1e-6 * np.abs(rows).max() + 1e-30
    scaled = (rows - rows.mean(0)) / spread
    correlations = scaled.T @ scaled / len(rows)
    return {"count": len(rows), "means": rows.mean(0), "spread": spread, "pairs": correlations}


def _features(part: np.ndarray) -> np.ndarray:
    """A few fixed random views of each example."""
    if part.dtype.kind in "OSU":
        part = np.vectorize(lambda text: zlib.crc32(repr(text).encode()) % 101)(part)
    flat = np.nan_to_num(part.reshape(len(part), -1)[:, : 2**18].astype(np.float64))
    views = flat @ np.random.default_rng(0).normal(size=(flat.shape[1], _COLUMNS))
    is_label = flat.shape[1] == 1 and part.dtype.kind != "f"
    return np.asarray(np.sin(3 * views + 1) if is_label else np.arcsinh(views))


def _differ(one: dict[str, Any], other: dict[str, Any]) -> bool:
    if not (one["count"] and other["count"]):
        return False
    if one["means"].shape != other["means"].shape:
        return True
    most = _APART * math.sqrt(1 / one["count"] + 1 / other["count"])
    shifts = np.abs(one["means"] - other["means"]) / np.maximum(one["spread"], other["spread"])
    return bool(max(shifts.max(), np.abs(one["pairs"] - other["pairs"]).max()) > most)
