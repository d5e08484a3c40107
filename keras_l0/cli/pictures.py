"""Saves a plot, with a mark by which a later run knows that it may replace it."""

from pathlib import Path
from typing import Any

from keras_l0._utils import files

SUFFIXES = (".png", ".svg", ".pdf")
_MARK = "keras-l0 curve --plot"
_LARGEST = 2**24


def _is_saved(path: Path) -> bool:
    if path.stat().st_size > _LARGEST:
        return False
    content = path.read_bytes()
    forms = ("Software\0{}", "<dc:title>{}</dc:title>", "/Creator ({})")
    return any(form.format(_MARK).encode() in content for form in forms)


SAVED = files.FileKind("it lacks the mark of a plot that keras-l0 drew", _is_saved)


def save(figure: Any, path: str) -> None:
    field = "Software" if Path(path).suffix.lower() == ".png" else "Creator"
    with files.replacing(path) as scratch:
        figure.savefig(scratch, dpi=150, metadata={field: _MARK}, format=Path(path).suffix[1:])
