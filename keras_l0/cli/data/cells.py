"""The rows of a delimited text file, and the numbers in its cells, as spreadsheets write them."""

import csv
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import chardet

LOOKED_AT = 200
"""The rows that the delimiter and the header are told from."""

_WESTERN = "Windows-1252"
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", _WESTERN)
"""A table has too few words to tell code pages apart: given more, chardet misreads short ones."""
_TO_ASCII = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<between>[,. '\u2019\u202f\u2009])\d{3}((?P=between)\d{3})*"
    r"((?!(?P=between))(?P<point>[.,])\d+)?"
)
_MISSING = re.compile(r"|-+|\?|#n/a|#[a-z/0]+[!?]|n/?a|n\.a\.|<na>|[+-]?(nan|inf)|null", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]
    written: int
    """How many cells the line has, with the empty ones at its end."""


def plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip(" \t\r\n\ufeff\u200b\x1a"))


def _encoding(path: Path) -> str:
    content = path.read_bytes().replace(b"\x1a", b" ")  # DOS ends a text file with this byte.
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if not found["encoding"]:
        raise ValueError("it is not text, and may be a workbook. Save the table as CSV in UTF-8.")
    return found["encoding"]


def _parsed(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows that are not blank, without their empty cells at the end."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for found in reader:
            cells = list(map(plain, found))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells, len(found))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not part of a table: {error}.") from None


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width] * min(width, 2), width), default=0)


class Sheet:
    """A file's rows, which can be read several times."""

    def __init__(self, path: Path) -> None:
        self._path, self._encoding = path, _encoding(path)
        self.is_unicode = self._encoding != _WESTERN
        lines = list(itertools.islice(self._lines(), LOOKED_AT))

        def evidence(delimiter: str) -> tuple[bool, int]:
            rows = list(_parsed(lines, delimiter))
            width = usual_width(rows)
            return width > 1, sum(len(row.cells) == width for row in rows)

        # A comma may be a decimal mark and a space may be padding, so they lose a tie.
        self.delimiter = max("\t;|,", key=evidence)
        is_from_r = bool(lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]))
        if is_from_r or not evidence(self.delimiter)[0]:
            self.delimiter = " " if evidence(" ")[0] else ","

    def _lines(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors="replace", newline="") as file:
            yield from file

    def __iter__(self) -> Iterator[Row]:
        rows = _parsed(self._lines(), self.delimiter)
        return (row for row in rows if row.cells != ["sep="])  # Excel's note of the delimiter.


def _in_ascii(cell: str) -> str:
    """With the minus sign, and the wide forms of East Asian keyboards, as plain characters."""
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def number(cell: str) -> float | None:
    """A cell's finite value, with either decimal mark. True and false are 1 and 0.

    Thousands may be grouped. Where a mark could be either, as in 1,250, it is the decimal one.
    """
    cell = _in_ascii(cell)
    if not _NUMBER.fullmatch(cell):
        if not (grouped := _GROUPED.fullmatch(cell)):
            return _TRUTHS.get(cell.lower())
        cell = cell.replace(grouped["between"], "")
    return value if math.isfinite(value := float(cell.replace(",", "."))) else None


class DecimalMarks:
    """Learns from a table's numbers whether a point or a comma stands between thousands."""

    def __init__(self, delimiter: str) -> None:
        self._doubted = ",." if delimiter == ";" else ","
        # For each mark, the first cell in which it has this role.
        self._decimal: dict[str, str] = {}
        self._between: dict[str, str] = {}
        self._either: dict[str, str] = {}
        self.must_reread = False
        """Whether a value was given out before its mark turned out to group thousands."""

    def value(self, cell: str, line: int) -> float | None:
        cell = _in_ascii(cell)
        if (value := number(cell)) is None or not ("," in cell or "." in cell):
            return value
        mark = "," if "," in cell else "."
        if _OR_THOUSANDS.fullmatch(cell):
            if mark in self._between:
                return float(cell.replace(mark, ""))
            roles = [(self._either, mark)]
        elif grouped := _GROUPED.fullmatch(cell):
            between = grouped["between"]
            self.must_reread |= between in self._either and between not in self._between
            roles = [(self._between, between), (self._decimal, grouped["point"])]
        else:
            roles = [(self._decimal, mark)]
        for role, found in roles:
            if found and found not in role:
                role[found] = f"{cell!r} on line {line}"
        return value

    def require_clear(self) -> None:
        advice = "Save it with commas between columns, decimal points and no thousands separators."
        doubtful = {x: place for x, place in self._either.items() if x not in self._between}
        points = doubtful | self._decimal
        clashes = [[points[x], self._between[x]] for x in points if x in self._between]
        for places in [list(points.values())] * (len(points) == 2) + clashes:
            raise ValueError(f"it has both {' and '.join(places)}. {advice}")
        for mark, place in doubtful.items():
            if mark in self._doubted and mark not in self._decimal:
                raise ValueError(f"{place} may be a fraction or over a thousand. {advice}")
