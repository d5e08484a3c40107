"""A folder of images, with one subfolder for each class. Only their paths stay in memory."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_l0._utils.arrays import PartialShape
from keras_l0.cli.data import labels, spellings
from keras_l0.cli.data.decoding import Decoder
from keras_l0.cli.data.splits import Contents, InputsAndTargets, StreamedSplit, split_named

_SUFFIXES = tuple(
    ".avif .bmp .gif .jfif .jpe .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()
)
_OTHER_IMAGES = (".cr2", ".dcm", ".dng", ".heic", ".heif", ".jp2", ".jxl", ".nef", ".tga")
_CHANNELS = (1, 3, 4)


@dataclass(frozen=True)
class ImageInput:
    """How a model wants its images."""

    size: tuple[int, int]
    channels: int
    channels_first: bool = False

    @classmethod
    def of(cls, shape: PartialShape | None, first: tuple[int, ...]) -> "ImageInput":
        """What the model's input leaves open is taken from the shape of the first image."""
        height, width, channels = first
        sizes: Any = shape or first
        if len(sizes) == 1 and sizes[0] and sizes[0] / (height * width) in _CHANNELS:
            sizes = (height, width, sizes[0] // (height * width))
        sizes = (*sizes, 1) if len(sizes) == 2 else sizes
        channels_first = sizes[-1] not in _CHANNELS and sizes[0] in _CHANNELS
        sizes = (*sizes[1:], sizes[0]) if channels_first else sizes
        if len(sizes) != 3 or (sizes[2] or channels) not in _CHANNELS:
            raise ValueError(f"its images have shape {first}, and the model takes {shape}.")
        return cls((sizes[0] or height, sizes[1] or width), sizes[2] or channels, channels_first)

    def arranged(self, image: Any) -> Any:
        """Resized as `keras.utils.image_dataset_from_directory` does."""
        resized = tf.image.resize(image, self.size)
        return tf.transpose(resized, [2, 0, 1]) if self.channels_first else resized


@dataclass(frozen=True)
class _Files:
    paths: list[str]
    labels: np.ndarray
    wanted: ImageInput
    decode: Decoder

    def __len__(self) -> int:
        return len(self.paths)

    def part(self, start: int, stop: int) -> "_Files":
        return replace(self, paths=self.paths[start:stop], labels=self.labels[start:stop])

    def batches(self, size: int, shuffled: bool) -> Iterator[InputsAndTargets]:
        order = np.random.permutation(len(self)) if shuffled else np.arange(len(self))
        for start in range(0, len(self), size):
            rows = order[start : start + size]
            images = (self.decode(self.paths[row], self.wanted.channels) for row in rows)
            yield np.stack([self.wanted.arranged(image) for image in images]), self.labels[rows]


def _is_shown(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and _is_shown(path.name))


def _images(folder: Path) -> list[str]:
    def fail(error: OSError) -> None:
        raise error

    found = []
    for root, inner, names in os.walk(folder, onerror=fail):
        inner[:] = filter(_is_shown, inner)
        for path in (os.path.join(root, name) for name in names if _is_shown(name)):
            if path.lower().endswith(_OTHER_IMAGES):
                raise ValueError(f"the format of its image {path!r} is not read. Save it as PNG.")
            if path.lower().endswith(_SUFFIXES):
                found.append(path)
    return sorted(found)


def _sets(folder: Path) -> dict[str, Path]:
    inner = [(split_named(path.name), path) for path in _subfolders(folder)]
    sets = {name: path for name, path in inner if name}
    # Beside other folders, one named "train" is a class: a vehicle.
    if "train" not in sets or not (len(sets) == len(inner) or _subfolders(sets["train"])):
        return {"train": folder}
    return sets


def _by_class(folder: Path) -> dict[str, list[str]]:
    return {path.name: _images(path) for path in _subfolders(folder)}


def read(
    folder: Path, classes: list[str] | None, shape: PartialShape | None, labelled: bool
) -> Contents:
    sets = _sets(folder)
    if labelled:
        listings = {name: _by_class(path) for name, path in sets.items()}
    else:
        listings = {"train": {"": _images(sets["train"])}}
    for name in [name for name, listing in listings.items() if not any(listing.values())]:
        if name == "train":
            where = "in a subfolder for each class" if labelled else "in it"
            raise ValueError(f"it is a folder with no images {where}.")
        print(f"Not using {sets[name].name!r}, which has no images by class.")
        del listings[name]
    names = {name for listing in listings.values() for name in listing}
    # The training set's folders are the classes, and another set may spell them otherwise.
    meant = spellings.joined(names, classes or list(listings["train"]))
    order = labels.ordered(set(meant.values()), classes) if labelled else [""]
    first = next(paths[0] for paths in listings["train"].values() if paths)
    decode = Decoder()
    wanted = ImageInput.of(shape, tuple(decode(first, 0).shape))

    def stream(listing: dict[str, list[str]]) -> StreamedSplit:
        folders = sorted((order.index(meant[name]), name) for name in listing)
        paths = [path for _, name in folders for path in listing[name]]
        numbers = np.array([number for number, name in folders for _ in listing[name]])
        mixed = np.random.default_rng(0).permutation(len(paths))
        return StreamedSplit(_Files([paths[row] for row in mixed], numbers[mixed], wanted, decode))

    return Contents({name: stream(x) for name, x in listings.items()}, order if labelled else None)
