"""Opens and writes model files, without running code that is stored in them."""

import importlib
import json
import re
import runpy
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import keras

from keras_l0._utils import files, quiet

SUFFIXES = (".keras", ".h5", ".hdf5")
_UNSAFE = "If you trust the file, pass --unsafe."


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


def load(path: str, unsafe: bool, compiled: bool = True) -> keras.Model:
    """The model in a file, or an error that names the file and the cause."""
    try:
        config = _read_config(Path(path))
        if not unsafe:
            _refuse_code(config)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipping variable loading for optimizer")
            return keras.saving.load_model(
                Path(path).absolute(), compile=compiled, safe_mode=not unsafe
            )
    except Exception as error:
        raise ValueError(f"Cannot open '{path}': {_cause(error)}") from error


def _read_config(path: Path) -> Any:
    if not path.is_file():
        raise ValueError("it is a folder." if path.is_dir() else "there is no such file.")
    if path.suffix not in SUFFIXES:
        raise ValueError("a model must be a .keras or .h5 file.")
    try:
        if path.suffix == ".keras":
            with zipfile.ZipFile(path) as archive:
                return json.loads(archive.read("config.json"))
        with h5py.File(path) as file:
            parts = [file.attrs.get(key) for key in ("model_config", "training_config")]
    except PermissionError:
        raise
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"it is truncated, damaged or not a {path.suffix} file.") from None
    if parts[0] is None:
        raise ValueError("it holds weights only. Save the whole model with `model.save`.")
    return [json.loads(part) for part in parts if part is not None]


def _dictionaries(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict):
        yield config
    if isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _dictionaries(item)


def _refuse_code(config: Any) -> None:
    """Keras's safe mode refuses these too, but not for every format in every release."""
    for part in _dictionaries(config):
        kind = part.get("class_name")
        if kind == "__lambda__" or "lambda" in (
            part.get("function_type"),
            part.get("output_shape_type"),
        ):
            raise ValueError(f"it holds the code of a Lambda layer, which opening runs. {_UNSAFE}")
        if kind in ("TFSMLayer", "TorchModuleWrapper"):
            raise ValueError(f"it holds a {kind}, which can run any code. {_UNSAFE}")


def _cause(error: Exception) -> str:
    text = quiet.without_colour(str(error))
    if unknown := re.findall(r"(?:not locate|not interpret|Unknown) [a-z ]+:? '([^']+)'", text):
        return (
            f"it uses the custom object {unknown[-1]!r}. Pass the module or .py file that defines "
            "it with --import."
        )
    return text.split("Exception encountered: ")[-1].strip()[:500]


def require_savable(path: str) -> None:
    if Path(path).suffix not in SUFFIXES or path.endswith(".weights.h5"):
        raise ValueError(f"Cannot write '{path}': a model is saved as .keras or .h5.")


def save(model: keras.Model, path: str) -> None:
    with files.replacing(path) as scratch:
        model.save(scratch)
