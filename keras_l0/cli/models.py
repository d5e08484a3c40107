"""Opens and writes the commands' model files."""

import importlib
import runpy
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import keras

from keras_l0._utils import files
from keras_l0.model import loading

SUFFIXES = (".keras", ".h5", ".hdf5")


def import_custom(modules: Sequence[str]) -> dict[str, Any]:
    """The classes and functions that the user's modules define, by name."""
    found: dict[str, Any] = {}
    for name in modules:
        is_file = name.endswith(".py")
        sys.path.append(str(Path(name).parent) if is_file else "")
        try:
            members = runpy.run_path(name) if is_file else vars(importlib.import_module(name))
        except Exception as error:
            raise ValueError(f"Cannot import '{name}': {error}") from error
        finally:
            sys.path.pop()
        found |= {
            key: value
            for key, value in members.items()
            if callable(value) and not str(getattr(value, "__module__", "")).startswith("keras.")
        }
    return found


def load(path: str, unsafe: bool, compiled: Literal["never", "if able", "always"]) -> keras.Model:
    """The model in a file. `compiled` says how much its loss, metrics and optimizer matter."""
    model, reason = loading.read(path, {}, not unsafe, compiled != "never")
    if reason and compiled == "always":
        raise ValueError(f"Cannot compile '{path}': {reason} Or name a loss with --loss.")
    if reason:
        warnings.warn(f"The model in '{path}' is left uncompiled: {reason}", stacklevel=1)
    return model


def require_savable(path: str) -> None:
    if Path(path).suffix not in SUFFIXES or path.endswith(".weights.h5"):
        raise ValueError(f"Cannot write '{path}': a model is saved as .keras or .h5.")


def save(model: keras.Model, path: str) -> None:
    with files.replacing(path) as scratch:
        model.save(scratch)
