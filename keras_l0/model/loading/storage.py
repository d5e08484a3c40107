"""Reads HDF5 files and `.keras` archives, and checks what they declare before believing it."""

import io
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_l0._utils import memory
from keras_l0.model.loading.errors import DAMAGED, Refusal

Saved = list[tuple[str, np.ndarray]]
"""Weights with the names that they were saved under."""

WEIGHTS_ONLY = (
    "it holds weights only. Build the model in Python, call `load_weights`, and save the whole "
    "model with `model.save`."
)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (Refusal, PermissionError):
        raise
    except Exception as error:
        raise Refusal(f"{DAMAGED}.") from error


def _require_room(size: int) -> None:
    try:
        memory.require_room(size, "weights", copies=3)
    except ValueError as error:
        raise Refusal(str(error)) from None


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Every array by its path, unread. Refuses links to other files, and more than fits."""
    found, groups, seen = {}, [("", file["/"])], set()
    with _reading():
        while groups:
            prefix, group = groups.pop()
            if group.id in seen:
                raise Refusal(f"{DAMAGED}: its groups form a loop.")
            seen.add(group.id)
            for name in group:
                path = prefix + name.replace("\\", "/")  # As Keras 2 wrote paths on Windows.
                linked = not isinstance(group.get(name, getlink=True), h5py.HardLink)
                item = None if linked else group[name]
                if isinstance(item, h5py.Group):
                    groups.append((f"{path}/", item))
                elif item is None or item.external or item.is_virtual:
                    raise Refusal(f"its entry {path!r} points elsewhere, as no model's does.")
                else:
                    found[path] = item
        _require_room(sum(math.prod(x.shape or ()) * x.dtype.itemsize for x in found.values()))
        for path, item in found.items():
            if item.size and not item.id.get_storage_size():  # HDF5 would read it as zeros.
                raise Refusal(f"{DAMAGED}: {path!r} was never written.")
    return found


def read(dataset: h5py.Dataset) -> np.ndarray:
    with _reading():
        array = np.asarray(dataset[()])
    if array.dtype.kind == "V" and array.dtype.itemsize == 2:  # HDF5 has no bfloat16.
        return (array.view("uint16").astype("uint32") << 16).view("float32")
    return array


def _names(group: h5py.Group, key: str) -> list[str]:
    """A list of names, which Keras splits over numbered attributes when it is long."""
    keys = [key] if key in group.attrs else [f"{key}{i}" for i in range(len(group.attrs))]
    return [text(name) for part in keys for name in group.attrs.get(part, ())]


@dataclass(frozen=True)
class H5:
    """A whole model in one HDF5 file."""

    file: h5py.File
    version: str
    backend: str
    config: Any
    training: Any

    def weights(self, path: str) -> Saved:
        with _reading():
            group = self.file[path]
            return [(name, read(group[name])) for name in _names(group, "weight_names")]

    def layer_weights(self) -> dict[str, Saved]:
        with _reading():
            names = _names(self.file["model_weights"], "layer_names")
        return {name: self.weights(f"model_weights/{name}") for name in names}


@contextmanager
def open_h5(path: Path) -> Iterator[H5]:
    with ExitStack() as stack:
        with _reading():
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
            arrays = datasets(file)
            if "model_config" not in file.attrs:
                is_weights = "layer_names" in file.attrs or any("vars/" in x for x in arrays)
                raise Refusal(WEIGHTS_ONLY if is_weights else "it is HDF5, but holds no model.")
            version, backend, config, training = (
                text(file.attrs.get(key, "null"))
                for key in ("keras_version", "backend", "model_config", "training_config")
            )
            opened = H5(file, version, backend, json.loads(config), json.loads(training))
        yield opened


@dataclass(frozen=True)
class Archive:
    """A `.keras` file, zipped or as a folder."""

    root: Path | zipfile.Path
    version: str
    config: Any
    arrays: dict[str, h5py.Dataset]

    def asset(self, path: str) -> str | None:
        member = self.root / f"assets/{path}"
        return member.read_bytes().decode() if member.exists() else None


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    with ExitStack() as stack:
        with _reading():
            root: Path | zipfile.Path = path
            deflated = False
            if path.is_file():
                archive = stack.enter_context(zipfile.ZipFile(path))
                _require_room(sum(member.file_size for member in archive.infolist()))
                if "config.json" not in archive.namelist():
                    raise Refusal(
                        "it is a zip archive, but no .keras or .h5 model. If it holds one, "
                        "unpack it."
                    )
                if archive.testzip():  # Keras reads the weights without their checksum.
                    raise Refusal(f"{DAMAGED}: a checksum is wrong.")
                deflated = any(member.compress_type for member in archive.infolist())
                root = zipfile.Path(archive)
            version = json.loads((root / "metadata.json").read_bytes())["keras_version"]
            config = json.loads((root / "config.json").read_bytes())
            members = [x for x in root.iterdir() if x.name.endswith(".weights.h5")]
            if not members:
                raise Refusal(f"{DAMAGED}: it has no model.weights.h5.")
            arrays: dict[str, h5py.Dataset] = {}
            for member in members:
                # Each step back in a deflated stream would inflate it again from its start.
                stream = io.BytesIO(member.read_bytes()) if deflated else member.open("rb")
                file = stack.enter_context(h5py.File(stack.enter_context(stream), "r"))
                arrays |= datasets(file)
        yield Archive(root, str(version), config, arrays)
