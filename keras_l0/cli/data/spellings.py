"""Keeps another spelling of a class, such as `IDLE` among `idle`, from becoming a new class."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from keras_l0.cli.data.labels import listed


def _key(name: str) -> str:
    """A name without its case, accents, quotes, full stop, and what stands between its words."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    kept = (
        x for x in letters if not ("\u0300" <= x <= "\u036f" or unicodedata.category(x) == "Cf")
    )
    text = " ".join("".join(kept).split()).rstrip(".").strip("'\"\u2018\u2019\u201c\u201d ")
    text = re.sub(r"(?<=\w)[ _\u2010-\u2015-]+(?=\w)", " ", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", text) or name


def _alike(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in sorted(set(names)):
        found.setdefault(_key(name), []).append(name)
    return found


def classes_of(places: Mapping[str, str], given: list[str] | None) -> dict[str, str]:
    """The class that each name stands for. `places` says where each was first found.

    Only `--classes` can settle a doubt, since `a` and `A` are two classes in a set of letters.
    """
    if given:
        known = _alike(given)
        meant = {x: x if x in given else _only(known.get(_key(x), []), x) for x in places}
        for name in sorted(x for x in meant if meant[x] != x):
            print(f"The class {listed([name])} is taken for {listed([meant[name]])}.")
        return meant
    if doubts := [names for names in _alike(places).values() if len(names) > 1]:
        shown = (" and ".join(f"{listed([x])} ({places[x]})" for x in xs[:4]) for xs in doubts[:4])
        raise ValueError(
            f"it has classes that differ only in their spelling: {'; '.join(shown)}. List the "
            "model's classes with --classes. A spelling that is not listed then joins the one "
            "that is."
        )
    return {name: name for name in places}


def _only(names: list[str], otherwise: str) -> str:
    return names[0] if len(names) == 1 else otherwise
