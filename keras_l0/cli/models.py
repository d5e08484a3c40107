"""Opens and writes the commands' model files."""

import importlib
import io
import runpy
import sys
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import h5py
import keras

from keras_l0 import loading
from keras_l0._utils import files
from keras_l0.loading import pairs
from keras_l0.model import internals

SUFFIXES = (".keras", ".h5", ".hdf5")
_MARK = "written by keras-l0"
"""A zip archive's comment, or an HDF5 attribute. Keras ignores it, and does not save it again."""


def _is_saved(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == _MARK.encode()
    with suppress(OSError), h5py.File(path, "r") as file:
        return _MARK in file.attrs
    return False


SAVED = files.FileKind("it lacks the mark of a model that keras-l0 wrote", _is_saved)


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


def load(
    path: str,
    unsafe: bool,
    compiled: Literal["never", "if able", "always"],
    weights: str | None = None,
) -> keras.Model:
    """The model in a file. `compiled` says how much its loss, metrics and optimizer matter."""
    model, reason = loading.read(path, {}, not unsafe, compiled != "never", weights)
    if reason and compiled == "always":
        raise ValueError(f"Cannot compile '{path}': {reason} Or name a loss with --loss.")
    if reason:
        warnings.warn(f"The model in '{path}' is left uncompiled: {reason}", stacklevel=1)
    return model


def weights_beside(path: str) -> list[str]:
    """The file that a JSON model takes its weights from, if `path` is one."""
    location = Path(path).expanduser()
    with suppress(OSError, ValueError):  # Opening the model will say what is wrong.
        if location.is_file() and pairs.is_json(location):
            return [str(pairs.weights_beside(location))]
    return []


def require_savable(path: str) -> None:
    if Path(path).suffix not in SUFFIXES or path.endswith(".weights.h5"):
        raise ValueError(f"Cannot write '{path}': a model is saved as .keras or .h5.")


def save(model: keras.Model, path: str) -> None:
    with files.replacing(path) as scratch:
        try:
            if scratch.suffix == ".keras":
                model.save(scratch)
                with zipfile.ZipFile(scratch, "a") as archive:
                    archive.comment = _MARK.encode()
                return
            # After a write that fails, HDF5 cannot close its file, and crashes the process.
            with h5py.File(buffer := io.BytesIO(), "w") as file:
                internals.write_h5(model, file)
                file.attrs[_MARK] = True
            scratch.write_bytes(buffer.getbuffer())
        except OSError as error:
            raise OSError(f"Cannot write '{path}': {error.strerror or error}.") from error
