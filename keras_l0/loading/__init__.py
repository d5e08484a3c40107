"""Reads a Keras 3 model from a file of Keras 2 or 3."""

import functools
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import keras

from keras_l0._utils.files import PathLike
from keras_l0.loading import allowance, errors, lambdas, pairs, releases, screening, storage
from keras_l0.loading.errors import Refusal
from keras_l0.loading.keras2 import files, saved_model, training
from keras_l0.loading.scope import Scope
from keras_l0.model import internals, limits


class Loaded(NamedTuple):
    model: keras.Model
    uncompiled_because: str | None = None
    """Set if the file has compile settings that could not be restored."""


def read(
    path: PathLike,
    custom_objects: Mapping[str, Any],
    safe_mode: bool,
    compiled: bool,
    weights: PathLike | None = None,
) -> Loaded:
    """The model in a file, for a caller that decides how much the compile settings matter."""
    if not isinstance(custom_objects, Mapping):
        raise TypeError(
            "`custom_objects` must map names to classes or functions. "
            f"Received: custom_objects={custom_objects!r}."
        )
    location = _located(path)
    beside = None if weights is None else _located(weights)
    try:
        reader = _reader(location)
        if beside and reader is not _read_json:
            raise Refusal("it is no JSON file of layers, so it has no use for `weights`.")
        reader = functools.partial(_read_json, weights=beside) if beside else reader
        with keras.saving.custom_object_scope({**internals.scoped_objects(), **custom_objects}):
            return reader(location, Scope(safe_mode), compiled)
    except PermissionError as error:
        raise PermissionError(f"Cannot open '{path}': {error.strerror}.") from None
    except Exception as error:
        raise ValueError(f"Cannot open '{path}': {_cause(error)}") from error


def _located(path: PathLike) -> Path:
    location = Path(os.path.expanduser(path)).absolute()
    if not location.exists():
        raise FileNotFoundError(f"Cannot open '{path}': there is no such file.")
    return location


def _cause(error: Exception) -> str:
    if isinstance(error, Refusal):
        return str(error)
    pattern = r"(?:not locate|not interpret|Unknown|not deserialize) [a-z ]+:? '([^']+)'"
    if names := re.findall(pattern, str(error)):
        return str(errors.unknown(names[-1]))
    if "could not be loaded" in str(error):
        return f"its weights do not match its layers. {errors.gist(error)}"
    return f"it does not describe a model that Keras can build: {errors.gist(error)}"


def _reader(path: Path) -> Callable[[Path, Scope, bool], Loaded]:
    if path.is_dir():
        if (path / "saved_model.pb").exists():
            return _read_saved_model
        if (path / "config.json").exists() and (path / "metadata.json").exists():
            return _read_archive
        raise Refusal("it is a folder, with no saved_model.pb in it.")
    if not path.is_file():
        raise Refusal("it is not a regular file.")
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"PK"):
        return _read_archive
    if h5py.is_hdf5(path):
        return _read_h5
    if not start:
        raise Refusal("it is empty.")
    if start[4:8] == b"TFL3":
        raise Refusal("it is a TFLite file. Name the Keras model that it was converted from.")
    if start.startswith(b"version https://git-lfs"):
        raise Refusal("it is a Git LFS pointer. Fetch the model itself with `git lfs pull`.")
    if start.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise Refusal("it is a web page. Download the model itself.")
    if pairs.is_json(path):
        return _read_json
    if path.name == "saved_model.pb":
        raise Refusal("it is one part of a SavedModel. Name the folder that holds it.")
    raise Refusal("it is damaged, or not a .keras or .h5 file.")


def _is_keras_2(version: str) -> bool:
    return not version[:1].isdigit() or version.startswith("2.")


def _screen(config: Any, version: str, scope: Scope) -> bool:
    """Refuses what may not be built, and edits a Keras 3 config. Returns whether it did that."""
    screening.refuse_keras_1(config, version)
    edits = []
    if not _is_keras_2(version):
        edits = [lambdas.replace(part, scope) for part in screening.dictionaries(config)]
        edits.append(releases.adapt(config, version))
    if scope.safe_mode:
        screening.refuse_code(config, scope)
    return any(edits)


def _compiled(model: keras.Model, settings: Callable[[], Any] | None, scope: Scope) -> Loaded:
    try:
        if settings and (found := settings()):
            if scope.safe_mode:
                screening.refuse_code(found, scope)
            training.compile_from(model, found, scope)
    except Exception as error:
        return Loaded(model, str(error) if isinstance(error, Refusal) else errors.gist(error))
    return Loaded(model)


def _read_h5(path: Path, scope: Scope, compiled: bool) -> Loaded:
    with storage.open_h5(path) as file:
        is_edited, is_old = _screen(file.config, file.version, scope), _is_keras_2(file.version)
        if is_old:
            with allowance.at_most(storage.count(file.arrays)):
                model = files.from_h5(file.config, file, scope)
        else:
            with _readable(path, ".h5", file.config if is_edited else None) as name:
                model = _keras_3(name, storage.count(file.arrays), scope, compiled=False)
        loaded = _compiled(model, (lambda: file.training) if compiled else None, scope)
        if not is_old and model.compiled and "optimizer_weights" in file.file:
            model.optimizer.build(model.trainable_variables)
            state = [value for _, value in file.weights("optimizer_weights")]
            if [x.shape for x in state] == [tuple(x.shape) for x in model.optimizer.variables]:
                model.optimizer.set_weights(state)
    return loaded


def _read_archive(path: Path, scope: Scope, compiled: bool) -> Loaded:
    with storage.open_archive(path) as archive:
        is_edited = _screen(archive.config, archive.version, scope)
        settings = archive.config.get("compile_config") if compiled else None
        held = storage.count(archive.arrays)
        if _is_keras_2(archive.version):
            with allowance.at_most(held):
                model = files.from_archive(archive, scope)
            return _compiled(model, lambda: settings, scope)
        carried = json.loads(archive.asset(limits.ASSET) or "null")
    model, reason = None, None
    with _readable(path, ".keras", archive.config if is_edited else None) as name:
        try:
            model = _keras_3(name, held, scope, compiled=True) if settings else None
        except Exception as error:
            reason = _cause(error)
        model = _keras_3(name, held, scope, compiled=False) if model is None else model
    limits.attach(model, carried)
    return Loaded(model, reason)


def _keras_3(path: Path, held: int, scope: Scope, compiled: bool) -> keras.Model:
    with allowance.at_most(held), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping variable loading for optimizer")
        return keras.saving.load_model(path, compile=compiled, safe_mode=scope.safe_mode)


def _read_json(path: Path, scope: Scope, compiled: bool, weights: Path | None = None) -> Loaded:
    config, version = pairs.read_config(path)
    _screen(config, version, scope)
    settings = config.pop("compile_config", None)
    pairs.require_weights(weights := weights or pairs.weights_beside(path))
    with storage.open_h5(weights, whole=False) as file:
        with allowance.at_most(storage.count(file.arrays)):
            if not _is_keras_2(version):
                model = keras.saving.deserialize_keras_object(config, safe_mode=scope.safe_mode)
                with _readable(weights, ".h5" if file.has_lists else ".weights.h5") as name:
                    model.load_weights(name)
            elif file.has_lists:
                model = files.from_h5(config, file, scope)
            else:
                archive = storage.Archive(None, version, config, file.arrays, file.folders)
                model = files.from_archive(archive, scope)
        return _compiled(model, (lambda: settings) if compiled else None, scope)


def _read_saved_model(path: Path, scope: Scope, compiled: bool) -> Loaded:
    if scope.safe_mode:
        raise Refusal(f"it is a SavedModel, and opening one can run any code. {errors.TRUST}")
    model = saved_model.convert(path, scope)
    return _compiled(model, (lambda: saved_model.settings(path)) if compiled else None, scope)


@contextmanager
def _readable(path: Path, suffix: str, config: Any = None) -> Iterator[Path]:
    """A Keras 3 file as this Keras reads it: with the right suffix, and any edited `config`."""
    if config is None and (path.is_dir() or "".join(path.suffixes) == suffix):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder, f"model{suffix}")
        if config is not None:
            releases.write_copy(path, alias, config)
        else:
            with suppress(OSError):  # Windows allows links to few users.
                alias.symlink_to(path)
        yield alias if alias.exists() else Path(shutil.copyfile(path, alias))
