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
from keras_l0.loading.errors import DAMAGED, Refusal

Saved = list[tuple[str, np.ndarray]]
"""Weights with the names that they were saved under."""

WEIGHTS_ONLY = (
    "it holds weights only. If a JSON file describes the model, open that. Otherwise build the "
    "model in Python, call `load_weights`, and save the whole model with `model.save`."
)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (Refusal, PermissionError):
        raise
    except Exception as error:
        raise Refusal(f"{DAMAGED}.") from error


def require_room(size: int) -> None:
    try:
        memory.require_room(size, "weights", copies=3)
    except ValueError as error:
        raise Refusal(str(error)) from None


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def contents(file: h5py.File) -> tuple[dict[str, h5py.Dataset], set[str]]:
    """Every array by its path, unread, and every folder.

    Refuses links to other files, and more than fits.
    """
    found, folders, groups, seen = {}, set(), [("", file["/"])], set()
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
                    folders.add(path)
                elif item is None or item.external or item.is_virtual:
                    raise Refusal(f"its entry {path!r} points elsewhere, as no model's does.")
                else:
                    found[path] = item
        require_room(sum(math.prod(x.shape or ()) * x.dtype.itemsize for x in found.values()))
        for path, item in found.items():
            if item.size and not _is_written(item):  # HDF5 would read it as zeros.
                raise Refusal(f"{DAMAGED}: {path!r} was never written in full.")
    return found, folders


def _is_written(dataset: h5py.Dataset) -> bool:
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    return dataset.id.get_num_chunks() >= math.prod(-(-size // chunk) for size, chunk in sides)


def count(arrays: dict[str, h5py.Dataset]) -> int:
    return sum(array.size or 0 for array in arrays.values())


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
    """An HDF5 file with a whole model, or with weights alone and then no `config`."""

    file: h5py.File
    arrays: dict[str, h5py.Dataset]
    folders: set[str]
    version: str
    backend: str
    config: Any
    training: Any

    @property
    def has_lists(self) -> bool:
        """Whether it lists each layer's weights, or else has the folders of a `.keras` file."""
        return "model_weights" in self.file or bool(_names(self.file, "layer_names"))

    def weights(self, path: str) -> Saved:
        with _reading():
            group = self.file[path]
            return [(name, read(group[name])) for name in _names(group, "weight_names")]

    def layer_weights(self) -> dict[str, Saved]:
        root = "model_weights" if "model_weights" in self.file else ""
        with _reading():
            names = _names(self.file[root or "/"], "layer_names")
        return {name: self.weights(f"{root}/{name}") for name in names}


@contextmanager
def open_h5(path: Path, whole: bool = True) -> Iterator[H5]:
    with ExitStack() as stack:
        with _reading():
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
            arrays, folders = contents(file)
            if whole and "model_config" not in file.attrs:
                is_weights = "layer_names" in file.attrs or any("vars/" in x for x in arrays)
                raise Refusal(WEIGHTS_ONLY if is_weights else "it is HDF5, but holds no model.")
            version, backend, *settings = (
                text(file.attrs.get(key, "null"))
                for key in ("keras_version", "backend", "model_config", "training_config")
            )
            opened = H5(file, arrays, folders, version, backend, *map(json.loads, settings))
        yield opened


@dataclass(frozen=True)
class Archive:
    """A `.keras` file, zipped or as a folder. Without a `root` it has no assets."""

    root: Path | zipfile.Path | None
    version: str
    config: Any
    arrays: dict[str, h5py.Dataset]
    folders: set[str]

    def asset(self, path: str) -> str | None:
        member = None if self.root is None else self.root / f"assets/{path}"
        return member.read_bytes().decode() if member is not None and member.exists() else None


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    with ExitStack() as stack:
        with _reading():
            root: Path | zipfile.Path = path
            deflated = False
            if path.is_file():
                archive = stack.enter_context(zipfile.ZipFile(path))
                require_room(sum(member.file_size for member in archive.infolist()))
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
            folders: set[str] = set()
            for member in members:
                # Each step back in a deflated stream would inflate it again from its start.
                stream = io.BytesIO(member.read_bytes()) if deflated else member.open("rb")
                file = stack.enter_context(h5py.File(stack.enter_context(stream), "r"))
                found, inner = contents(file)
                arrays, folders = arrays | found, folders | inner
        yield Archive(root, str(version), config, arrays, folders)
