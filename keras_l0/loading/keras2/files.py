"""Finds each layer's weights in the two kinds of file that Keras 2 wrote."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np

from keras_l0.loading import storage
from keras_l0.loading.errors import DAMAGED, Refusal
from keras_l0.loading.keras2 import graphs, weights
from keras_l0.loading.keras2.layers import LOOKUPS, Config
from keras_l0.loading.keras2.parts import MODELS, Part
from keras_l0.loading.scope import Scope
from keras_l0.loading.storage import Saved
from keras_l0.model import internals


def from_h5(config: Any, file: storage.H5, scope: Scope) -> keras.Model:
    saved = file.layer_weights()
    if file.backend == "theano" and any(x.ndim > 2 for group in saved.values() for _, x in group):
        raise Refusal("it is from Theano, whose kernels are mirrored. Save it on TensorFlow.")
    return from_lists(graphs.decoded(config), saved, scope, by_order=config is not file.config)


def from_lists(
    config: Config, saved: dict[str, Saved], scope: Scope, by_order: bool = False
) -> keras.Model:
    """The model, given a flat list of weights for each of its outermost layers.

    With `by_order`, lists under other names go to the layers in turn, as in `load_weights`: Keras
    numbers its layers anew each time that a script builds the model.
    """
    model = graphs.build(config, scope)
    parts = model.children or [Part(x.name, "", {}, x) for x in model.layer.layers]
    names = [part.name for part in parts if getattr(part.layer, "weights", None)]
    lists = {name: found for name, found in saved.items() if found}
    if by_order and set(names) != set(lists):
        if len(names) != len(lists):
            raise Refusal(f"it has {len(names)} layers with weights, and {len(lists)} are saved.")
        saved = dict(zip(names, lists.values(), strict=True))
    if strays := {name for name in saved if saved[name]} - {part.name for part in parts}:
        raise Refusal(f"{DAMAGED}: it has weights for a layer {min(strays)!r} that it lacks.")
    for part in parts:
        weights.fill(part, saved.get(part.name, []))
    if internals.own_weights(model.layer):
        raise Refusal("its model has weights outside its layers, which are not carried over.")
    weights.finish(model)
    return model.layer


def from_archive(archive: storage.Archive, scope: Scope) -> keras.Model:
    config = graphs.decoded(archive.config)
    paths = _renumbered(archive.folders)
    stored = {f"{new}/": f"{old}/" for old, new in paths.items()}
    _restore_vocabularies(archive, stored, config, "")
    model = graphs.build(config, scope)
    arrays = {}
    for path, array in archive.arrays.items():
        folder, _, name = path.rpartition("/")
        arrays[f"{paths.get(folder, folder)}/{name}"] = array
    _Tree(arrays).fill(model)
    weights.finish(model)
    return model.layer


def _folder_names(kinds: Iterable[str]) -> Iterator[str]:
    """Keras 2 files a list's layers under their classes: dense, dense_1, batch_normalization."""
    seen: Counter[str] = Counter()
    for kind in kinds:
        words = re.sub("(.)([A-Z][a-z]+)", r"\1_\2", kind.rpartition(">")[2])
        name = re.sub("([a-z])([A-Z])", r"\1_\2", words).lower()
        yield f"{name}_{seen[name]}" if seen[name] else name
        seen[name] += 1


def _renumbered(folders: Iterable[str]) -> dict[str, str]:
    """Each folder's path as Keras 2.14 and later would write it.

    Keras 2.12 and 2.13 name a model's list of layers otherwise, and count a layer twice if it has
    weights or is shared: dense, dense_2, dense_4. The order is the same.
    """
    every = {"/".join(x.split("/")[: n + 1]) for x in folders for n in range(x.count("/") + 1)}
    entries = []
    for path in every:
        parent, _, name = path.rpartition("/")
        kind, number = re.findall(r"^(.*?)(?:_(\d+))?$", name, re.DOTALL)[0]
        entries.append((path.count("/"), int(number or 0), parent, kind, name, path))
    paths = {"": ""}
    seen: Counter[tuple[str, str]] = Counter()
    for _, _, parent, kind, name, path in sorted(entries):
        if paths[parent].rpartition("/")[2] == "layers":
            name = f"{kind}_{seen[parent, kind]}" if seen[parent, kind] else kind
            seen[parent, kind] += 1
        name = "layers" if name == "_layer_checkpoint_dependencies" else name
        paths[path] = f"{paths[parent]}/{name}".lstrip("/")
    return paths


def _restore_vocabularies(
    archive: storage.Archive, stored: dict[str, str], entry: Config, path: str
) -> None:
    """Moves adapted vocabularies into the config, since they decide the shapes that follow."""
    config, place = entry["config"], stored.get(path, path)
    if entry["class_name"] in LOOKUPS and (text := archive.asset(f"{place}vocabulary.txt")):
        words = text.replace("\r\n", "\n").split("\n")
        is_numeric = entry["class_name"] == "IntegerLookup"
        config["vocabulary"] = list(map(int, words)) if is_numeric else words
        for name in (f"{place}vars/idf_weights", f"{place}_lookup_layer/vars/idf_weights"):
            if name in archive.arrays:
                config["idf_weights"] = storage.read(archive.arrays[name])
    inner = config.get("layers", []) if entry["class_name"] in MODELS else []
    for name, held in zip(_folder_names(x["class_name"] for x in inner), inner, strict=True):
        _restore_vocabularies(archive, stored, held, f"{path}layers/{name}/")


class _Tree:
    """The weights of a `.keras` file: a folder for each layer, at the first place it was met."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self.arrays = {
            path: array
            for path, array in arrays.items()
            if not re.search(r"(^|/)_?(optimizer|metrics|compiled_\w+)/|idf_weights", path)
        }
        self.folders = {path[: x.end()] for path in self.arrays for x in re.finditer("/", path)}
        self.seen: set[int] = set()

    def fill(self, model: Part) -> None:
        self._part(model, "")
        for layer in internals.walk(model.layer):
            if id(layer) not in self.seen and internals.own_weights(layer):
                raise weights.mismatch(layer.name, "none are saved")
        if self.arrays:
            raise Refusal(f"it has weights at {min(self.arrays)!r} that no layer takes.")

    def _take(self, path: str) -> list[np.ndarray]:
        values: list[np.ndarray] = []
        while (key := f"{path}vars/{len(values)}") in self.arrays:
            values.append(storage.read(self.arrays.pop(key)))
        return values

    def _part(self, part: Part, path: str) -> None:
        self.seen.add(id(part))
        if part.layer is None:
            self.arrays = {key: x for key, x in self.arrays.items() if not key.startswith(path)}
        elif part.kind in MODELS:
            fresh = [child for child in part.children if id(child) not in self.seen]
            for name, child in zip(_folder_names(x.kind for x in fresh), fresh, strict=True):
                self._part(child, f"{path}layers/{name}/")
        elif weights.is_container(part):
            self._part(part.children[0], f"{path}layer/")
        elif part.kind == "Discretization":
            weights.set_bins(part.layer, self._take(path))
        else:
            self._layer(part.layer, path, spare=bool(part.config.get("renorm")))

    def _layer(self, layer: Any, path: str, spare: bool = False) -> None:
        self.seen.add(id(layer))
        own, values = internals.own_weights(layer), self._take(path)
        weights.assign(layer.name, own, values[: len(own)] if spare else values)
        held = {key: x for key, x in vars(layer).items() if f"{path}{key}/" in self.folders}
        for key, value in held.items():
            if isinstance(value, keras.Layer) and id(value) not in self.seen:
                self._layer(value, f"{path}{key}/")
        if isinstance(layer, keras.Model):
            held["layers"] = layer.layers
        for key, value in held.items():
            if isinstance(value, dict | list | tuple):
                items = value.values() if isinstance(value, dict) else value
                fresh = [x for x in items if isinstance(x, keras.Layer) and id(x) not in self.seen]
                names = _folder_names(type(x).__name__ for x in fresh)
                for name, item in zip(names, fresh, strict=True):
                    self._layer(item, f"{path}{key}/{name}/")
