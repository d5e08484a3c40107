"""A CSV table with one example in each row."""

import array
import itertools
import math
from pathlib import Path

import numpy as np

from keras_l0._utils import memory
from keras_l0._utils.arrays import PartialShape
from keras_l0.cli.data import cells, header, labels, spellings
from keras_l0.cli.data.cells import is_missing, number
from keras_l0.cli.data.inputs import without_ones
from keras_l0.cli.data.labels import listed
from keras_l0.cli.data.splits import Contents, LoadedSplit


def read(
    path: Path,
    label: str | None,
    columns: list[str] | None,
    classes: list[str] | None,
    shape: PartialShape | None,
    labelled: bool,
) -> Contents:
    # A number of two characters takes eight bytes, and is then copied as four.
    memory.require_room(path.stat().st_size, "text", copies=6, advice="Save fewer rows.")
    sheet = cells.Sheet(path)
    wanted = [*([] if label is None else [label]), *(columns or ())]
    top = header.find(list(itertools.islice(sheet, cells.LOOKED_AT)), wanted)
    names = top.names
    if labelled and label is None:
        raise ValueError(f"name its column of targets with --label. It has {listed(names)}.")
    target = None if label is None else _index(label, names)
    chosen = _inputs(names, target, columns, shape)
    print(f"The inputs, in order: {listed([names[index] for index in chosen])}.")
    if top.units:
        print(f"Line {top.units.line} is taken for units: {listed(top.units.cells)}.")

    def parsed(marks: cells.DecimalMarks) -> tuple[np.ndarray, np.ndarray | None, list[str] | None]:
        values, targets = array.array("d"), []
        for row in itertools.filterfalse(top.covers, sheet):
            if len(row.cells) > len(names):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells, and the table "
                    f"{len(names)} columns."
                )
            found = row.cells + [""] * (len(names) - len(row.cells))
            values.extend(_value(found[index], row.line, names[index], marks) for index in chosen)
            if labelled and target is not None:
                targets.append((found[target], row.line))
        if not values:
            raise ValueError("it has a header and no rows.")
        if not sheet.is_unicode and not classes:
            spellings.require_western({cell for cell, _ in targets})
        y, order = _targets(targets, str(label), classes, marks) if labelled else (None, None)
        return np.frombuffer(values).reshape(-1, len(chosen)), y, order

    x, y, order = parsed(marks := cells.DecimalMarks(sheet.delimiter))
    marks.require_clear()
    if marks.must_reread:
        x, y, order = parsed(marks)
    # A row may be a grey image or a series, flattened. With more axes their order is in doubt.
    if shape and None not in shape and len(without_ones(shape)) <= 2:
        x = x.reshape(len(x), *(int(size or 0) for size in shape))
    return Contents({"train": LoadedSplit(x, y)}, order)


def _index(name: str, names: list[str]) -> int:
    found = [i for i, x in enumerate(names) if x == name]
    found = found or [i for i, x in enumerate(names) if header.loose(x) == header.loose(name)]
    if len(found) != 1:
        count = "several columns" if found else "no column"
        raise ValueError(f"it has {count} named {name!r}. Its columns are {listed(names)}.")
    return found[0]


def _inputs(
    names: list[str], target: int | None, columns: list[str] | None, shape: PartialShape | None
) -> list[int]:
    if columns:
        chosen = [_index(name, names) for name in columns]
    else:
        has_row_numbers = names[0] in ("", "Unnamed: 0")  # As pandas and R write them.
        chosen = [index for index in range(has_row_numbers, len(names)) if index != target]
    if target in chosen:
        raise ValueError("--columns lists the column of --label.")
    wanted = math.prod(size or 0 for size in shape) if shape else 0
    if not chosen or (wanted and wanted != len(chosen)):
        advice = "Name its targets with --label, or choose" if target is None else "Choose"
        raise ValueError(
            f"it has {len(chosen):,} columns of inputs ({listed([names[i] for i in chosen], 6)}), "
            f"and the model takes {wanted or 'some'}. {advice} the inputs with --columns."
        )
    return chosen


def _value(cell: str, line: int, column: str, marks: cells.DecimalMarks) -> float:
    if (value := marks.value(cell, line)) is None:
        found = f"{cell[:40]!r}, which is no plain number," if cell else "no value"
        raise ValueError(f"line {line} has {found} in the column {column[:40]!r}.")
    return value


def _targets(
    found: list[tuple[str, int]], column: str, classes: list[str] | None, marks: cells.DecimalMarks
) -> tuple[np.ndarray, list[str] | None]:
    """Numbers as they are, or names as the numbers of their classes."""
    if not classes and any(number(cell) is not None for cell, _ in found):
        return np.array([_value(cell, line, column, marks) for cell, line in found]), None
    for cell, line in found:
        if is_missing(cell) and cell not in (classes or ()):
            raise ValueError(f"line {line} has no value in the column {column[:40]!r}.")
    lines = dict(reversed(found))
    if not classes:
        spellings.require_distinct(lines)
    meant = spellings.joined(lines, classes or [])
    order = labels.ordered(set(meant.values()), classes)
    numbers = {name: index for index, name in enumerate(order)}
    return np.array([numbers[meant[cell]] for cell, _ in found]), order
