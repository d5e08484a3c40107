"""NumPy's `.npz` and `.npy` files. Only the arrays that are needed are read."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from keras_l0._utils import memory
from keras_l0.cli.data.labels import listed
from keras_l0.cli.data.splits import Contents, LoadedSplit, split_named

KeysBySplit = dict[str, list[str]]
"""For each set, the key of its inputs and perhaps that of its targets."""


def read(path: Path, labelled: bool) -> Contents:
    if path.suffix.lower() == ".npy":
        if labelled:
            raise ValueError("an .npy file holds no targets. Save x and y with np.savez.")
        return _read({"train": ["x"]}, lambda _: path.open("rb"))
    with _reading():
        archive = zipfile.ZipFile(path)
    with archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        keys = _choose(names, labelled)
        unused = sorted(set(names).difference(*keys.values()))
        if labelled and unused:
            print(f"Not using the keys {listed(unused)}.")
        return _read(keys, lambda key: archive.open(f"{key}.npy"))


def _role(key: str) -> tuple[str | None, str] | None:
    """The set and "x" or "y", for a key such as x, X_train, valY or test-x."""
    word = re.sub(r"[_ -]", "", key.lower())
    for letter, rest in ((word[:1], word[1:]), (word[-1:], word[:-1])):
        if letter in ("x", "y") and (split := split_named(rest or "train")):
            return split, letter
    return None


def _choose(names: list[str], labelled: bool) -> KeysBySplit:
    found: dict[tuple[str | None, str], str] = {}
    for name in names:
        if (role := _role(name)) and found.setdefault(role, name) != name:
            raise ValueError(f"its keys {found[role]!r} and {name!r} mean the same. Keep one.")
    sets = ("train", "validation", "test")
    if labelled:
        whole = [x for x in sets if (x, "x") in found and (x, "y") in found]
        if "train" in whole:
            return {x: [found[x, "x"], found[x, "y"]] for x in whole}
    elif inputs := [found[x, "x"] for x in sets if (x, "x") in found] or names * (len(names) == 1):
        return {"train": inputs[:1]}
    raise ValueError(
        f"it has the keys [{listed(sorted(names))}]. Expected x and y, or x_train and y_train; "
        "x_val, y_val, x_test and y_test are optional."
    )


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror or error}.") from error
    except Exception as error:
        raise ValueError("it is not an .npz file, or is truncated or damaged.") from error


def _declared(file: IO[bytes]) -> tuple[int, np.dtype]:
    is_short = np.lib.format.read_magic(file) == (1, 0)
    header = (
        np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    return math.prod(shape), dtype


def _read(keys: KeysBySplit, opened: Callable[[str], IO[bytes]]) -> Contents:
    size = 0
    for key in (key for group in keys.values() for key in group):
        with _reading(), opened(key) as file:
            count, dtype = _declared(file)
        if dtype.hasobject:
            raise ValueError(f"its {key!r} holds pickled objects. Save plain numeric arrays.")
        size += count * max(dtype.itemsize, 4)
    advice = "Save fewer examples, or name a folder of images, which is streamed."
    memory.require_room(size, "arrays", copies=3, advice=advice)

    def array(key: str) -> np.ndarray:
        with _reading(), opened(key) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Contents({name: LoadedSplit(*map(array, group)) for name, group in keys.items()})
