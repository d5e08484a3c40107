"""Opens a file from another release of Keras 3, whose config this one would refuse or misread."""

import inspect
import json
import re
import shutil
import zipfile
from pathlib import Path
from typing import Any

import h5py
import keras

from keras_l0.loading import screening
from keras_l0.loading.keras2 import objects

_MODULES = ("layers", "initializers", "regularizers", "constraints", "optimizers", "losses")
_COMMON = ("dtype", "trainable", "name", "autocast", "activity_regularizer")
_KEEPS_LISTS = [3, 11]
"""Earlier releases write a single output as a list of one, and read it back as a tensor."""
_WITHOUT_EFFECT = {"renorm_momentum": 0.99}
"""Defaults that only matter with another setting. Every other one is None or False."""


def adapt(config: Any, version: str) -> bool:
    """Edits the config that this release of Keras wrote. Returns whether anything changed."""
    theirs, ours = (list(map(int, re.findall(r"\d+", x)[:2])) for x in (version, keras.version()))
    if theirs > ours:
        return _drop_unset(config)
    return theirs < _KEEPS_LISTS <= ours and _unwrap_outputs(config)


def _unwrap_outputs(config: Any) -> bool:
    """A `Sequential` would hand the next layer a list, where the backbone gave one tensor."""
    changed = False
    for part in screening.dictionaries(config):
        if part.get("class_name") == "Sequential" and isinstance(part.get("config"), dict):
            for inner in (layer.get("config", {}) for layer in part["config"].get("layers", [])):
                if isinstance(ends := inner.get("output_layers"), list) and len(ends) == 1:
                    inner["output_layers"], changed = ends[0], True
    return changed


def _drop_unset(config: Any) -> bool:
    """Removes the settings of Keras's own classes that are unknown here and were not in use."""
    dropped = False
    for part in screening.dictionaries(config):
        kind, settings = part.get("class_name"), part.get("config")
        if objects.is_foreign(part) or not isinstance(settings, dict):
            continue
        found = (getattr(getattr(keras, module), str(kind), None) for module in _MODULES)
        if (cls := next(filter(inspect.isclass, found), None)) is None:
            continue
        for key in set(settings) - objects.parameters(cls) - set(_COMMON):
            value = settings[key]
            if value is None or value is False or value == _WITHOUT_EFFECT.get(key):
                del settings[key]
                dropped = True
    return dropped


def write_copy(source: Path, target: Path, config: Any) -> None:
    """The file again, as the kind that `target`'s suffix names, with another config."""
    text = json.dumps(config)
    if target.suffix == ".h5":
        with h5py.File(shutil.copyfile(source, target), "r+") as file:
            file.attrs["model_config"] = text
        return
    with zipfile.ZipFile(target, "w") as copy:
        copy.writestr("config.json", text)
        if source.is_dir():
            for path in set(source.rglob("*")) - {source / "config.json"}:
                copy.write(path, path.relative_to(source))
            return
        with zipfile.ZipFile(source) as archive:
            for name in set(archive.namelist()) - {"config.json"}:
                copy.writestr(name, archive.read(name))
