"""The rows of a delimited text file, and the numbers in its cells, as spreadsheets write them."""

import codecs
import csv
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

LOOKED_AT = 200
"""The rows that the delimiter and the header are told from."""

_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip(" \t\r\n\ufeff\u200b\x1a"))


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2)
        if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return "utf-16"
        if start.count(0) == 1:
            return "utf-16-le" if start[0] else "utf-16-be"
        if start == b"PK" and file.read(2) == b"\3\4":
            raise ValueError("it is a workbook or a zip archive. Save the table as CSV.")
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"


def _parsed(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows that are not blank, without their empty cells at the end."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for found in reader:
            cells = list(map(plain, found))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not part of a table: {error}.") from None


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width] * min(width, 2), width), default=0)


class Sheet:
    """A file's rows, which can be read several times."""

    def __init__(self, path: Path) -> None:
        self._path, self._encoding = path, _encoding(path)
        lines = list(itertools.islice(self._lines(), LOOKED_AT))

        def evidence(delimiter: str) -> tuple[bool, int]:
            rows = list(_parsed(lines, delimiter))
            width = usual_width(rows)
            return width > 1, sum(len(row.cells) == width for row in rows)

        # A comma may be a decimal mark and a space may be padding, so they lose a tie.
        self.delimiter = max("\t;|,", key=evidence)
        if not evidence(self.delimiter)[0]:
            self.delimiter = " " if evidence(" ")[0] else ","

    def _lines(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors="replace", newline="") as file:
            yield from file

    def __iter__(self) -> Iterator[Row]:
        return _parsed(self._lines(), self.delimiter)


def number(cell: str) -> float | None:
    """A cell's finite value, with either decimal mark. True and false are 1 and 0."""
    cell = cell.replace("\u2212", "-")
    if not _NUMBER.fullmatch(cell):
        return _TRUTHS.get(cell.lower())
    return value if math.isfinite(value := float(cell.replace(",", "."))) else None


class Marks:
    """Watches a table's numbers for a point or a comma that may stand between thousands."""

    def __init__(self, delimiter: str) -> None:
        self._doubted = ",." if delimiter == ";" else ","
        self._first: dict[str, str] = {}
        self._decimal: set[str] = set()

    def see(self, cell: str, line: int) -> None:
        for mark in ",.":
            if mark not in self._decimal and mark in cell:
                self._first.setdefault(mark, f"{cell!r} on line {line}")
                if not _OR_THOUSANDS.fullmatch(cell):
                    self._decimal.add(mark)

    def require_clear(self) -> None:
        advice = "Save it with commas between columns, decimal points and no thousands separators."
        if len(self._first) == 2:
            raise ValueError(f"it has both {' and '.join(self._first.values())}. {advice}")
        for mark, place in self._first.items():
            if mark in self._doubted and mark not in self._decimal:
                raise ValueError(f"{place} may be a fraction or over a thousand. {advice}")
