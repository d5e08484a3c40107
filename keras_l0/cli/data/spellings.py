"""Keeps another spelling of a class, such as `IDLE` among `idle`, from becoming a new class."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from keras_l0.cli.data.labels import listed


def _is_invisible(character: str) -> bool:
    return unicodedata.category(character) in ("Cc", "Cf") and not character.isspace()


def _key(name: str) -> str:
    """A name without its case, accents, quotes, full stop, and what stands between its words."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    kept = (x for x in letters if not ("\u0300" <= x <= "\u036f" or _is_invisible(x)))
    text = " ".join("".join(kept).split()).rstrip(".").strip("'\"\u2018\u2019\u201c\u201d ")
    text = re.sub(r"(?<=\w)[ _\u2010-\u2015-]+(?=\w)", " ", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", text) or name


def _alike(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in sorted(set(names)):
        found.setdefault(_key(name), []).append(name)
    return found


def joined(names: Iterable[str], classes: list[str]) -> dict[str, str]:
    """For each name, the one class that it is a spelling of, or else the name itself."""
    known, meant = _alike(classes), {}
    for name in sorted(names):
        found = known.get(_key(name), [])
        meant[name] = found[0] if len(found) == 1 else name
        if meant[name] != name:
            print(f"The class {listed([name])} is taken for {listed(found)}.")
    return meant


def require_western(names: Iterable[str]) -> None:
    """For names read as Windows-1252. Those of another script come out as accents and signs,
    which would sort in another order than the model's classes."""
    garbled = [x for x in sorted(names) if 1 < len(x) <= 2 * sum(not y.isascii() for y in x)]
    # Short Western words such as "été" and "Öl" have neither a run of accents nor a sign like "ƒ".
    if len(garbled) > 1 and re.search(r"[^\x00-\x7f]{2}|[^\x00-\xff]", " ".join(garbled)):
        raise ValueError(
            f"its encoding is in doubt: as Windows-1252, it has the classes {listed(garbled, 3)}. "
            "Save it as UTF-8."
        )


def require_distinct(lines: Mapping[str, int]) -> None:
    """`lines` has each name's first line. Only `--classes` can settle a doubt, since `a` and `A`
    are two classes in a set of letters."""
    if doubts := [names[:3] for names in _alike(lines).values() if len(names) > 1]:
        shown = (" and ".join(f"{listed([x])} on line {lines[x]}" for x in xs) for xs in doubts[:3])
        raise ValueError(
            f"it has classes that differ only in their spelling: {'; '.join(shown)}. List the "
            "model's classes with --classes. A spelling that is not listed then joins the one "
            "that is."
        )
