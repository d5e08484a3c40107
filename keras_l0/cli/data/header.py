"""Tells a table's names from its titles, its units and its first row of data."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from keras_l0.cli.data import cells
from keras_l0.cli.data.cells import Row, is_missing, number

_DAMAGED_NUMBER = re.compile(r"(?!Unnamed: ).*(?<![\w.])\d")
"""Such as `about 0.5` or `3 kg`, but not `x1`, or the name that pandas gives to row numbers."""


class Header(NamedTuple):
    """The columns' names, and the row that has them. Without one, they count from 1."""

    names: list[str]
    row: Row | None = None
    units: Row | None = None

    def covers(self, row: Row) -> bool:
        """Whether this row is no data. Files that were joined repeat their header."""
        own = [x for x in (self.row, self.units) if x]
        return any(row.line <= x.line or row.cells == x.cells for x in own)


def loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", cells.plain(name).casefold())


def find(rows: list[Row], wanted: Sequence[str]) -> Header:
    """The header of a table that starts with these rows. The user has named `wanted` columns."""
    if not rows:
        raise ValueError("it is empty.")
    width = cells.usual_width(rows)
    full = [row for row in rows if len(row.cells) >= width]
    positions = [str(index + 1) for index in range(width)]
    names = {loose(name) for name in wanted if name not in positions}
    by_position = bool(wanted) and not names

    def is_data(index: int) -> bool:
        row, below = full[index], [x for x in full[index + 1 :] if x.cells != full[index].cells]
        return not _has_names(row, below, names) and _is_data(row, below, by_position)

    start = next(filter(is_data, range(len(full))), len(full))
    if not start:
        return _without_row_names(rows, full) or Header(positions)
    # Titles stand above the names, and units or a damaged row below them.
    named = [x for x in full[:start] if names and names <= set(map(loose, x.cells))]
    best = max(named or full[:start], key=lambda row: len(set(row.cells) - {""}) >= width - 1)
    after = rows[rows.index(best) + 1 :]
    is_units = len(after) > 1 and _has_units(after[0], after[1:])
    return Header(best.cells, best, after[0] if is_units else None)


def _under_numbers(row: Row, below: list[Row]) -> list[str]:
    """The row's cells in the columns that mostly hold numbers. With none below, all of them."""

    def is_numeric(index: int) -> bool:
        column = [x.cells[index] for x in below[-9:] if index < len(x.cells)]
        known = [number(cell) is not None for cell in column if not is_missing(cell)]
        return not below or (any(known) and 2 * sum(known) >= len(known))

    return [cell for index, cell in enumerate(row.cells) if is_numeric(index)]


def _has_names(row: Row, below: list[Row], names: set[str]) -> bool:
    """Whether it has the user's names, each above other cells. They may be wavelengths."""
    places = [index for index, cell in enumerate(row.cells) if loose(cell) in names]
    again = (x.cells[i : i + 1] == row.cells[i : i + 1] for x in below for i in places)
    return bool(names) and names <= set(map(loose, row.cells)) and not any(again)


def _is_data(row: Row, below: list[Row], by_position: bool) -> bool:
    found = _under_numbers(row, below)
    values = [x for x in map(number, found) if x is not None]
    if _counts_columns(row, below):
        return False
    if all(number(cell) is not None or is_missing(cell) for cell in found):
        return bool(found)
    texts = [cell for cell in found if number(cell) is None]
    if values and below and len(texts) == 1 and _DAMAGED_NUMBER.match(texts[0]):
        return True
    # Other text among numbers is damage too, unless it flanks a run of years or wavelengths.
    places = [index for index, cell in enumerate(found) if number(cell) is not None]
    is_run = bool(places) and places[-1] - places[0] < len(places)
    is_sorted = values in (sorted(set(values)), sorted(set(values), reverse=True))
    return bool(values) and bool(below) and (by_position or not (is_run and is_sorted))


def _counts_columns(row: Row, below: list[Row]) -> bool:
    """Whether it names the columns 0, 1, 2 as pandas does, or 400, 410, 420 as no other row."""
    has_index = not row.cells[0] and [x.cells[0] for x in below[:2]] == ["0", "1"]
    if not below or any(map(is_missing, row.cells[has_index:])):
        return False
    numbers = [cell for cell in row.cells if number(cell) is not None]
    if len(numbers) > 2 - 2 * has_index and numbers == list(map(str, range(len(numbers)))):
        return True
    return len(numbers) > 5 and _is_even(row) and not any(map(_is_even, below))


def _is_even(row: Row) -> bool:
    values = [x for x in map(number, row.cells) if x is not None]
    steps = {round(b - a, 6) for a, b in itertools.pairwise(values)}
    return len(steps) == 1 and steps != {0}


def _has_units(row: Row, below: list[Row]) -> bool:
    found = _under_numbers(row, below)
    if set("".join(row.cells)) == {"-"}:  # No column has a unit.
        return True
    return all(number(cell) is None for cell in found) and not all(map(is_missing, found))


def _without_row_names(rows: list[Row], full: list[Row]) -> Header | None:
    """R's `write.table` names every row, and writes one cell fewer in the header."""
    first, labels = rows.index(full[0]), [row.cells[0] for row in full]
    if not first or (above := rows[first - 1]).written != len(full[0].cells) - 1:
        return None
    if len(set(labels)) < len(labels) or any(re.fullmatch(r"\d*[.,]\d+", x) for x in labels):
        return None
    if any(number(cell) is not None for cell in above.cells):
        return None
    return Header(["", *above.cells], above)
