"""Renders rows as text, HTML and CSV. Cells may hold users' names, and always stay text."""

import csv
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass, field

import rich.box
import rich.console
import rich.table
import rich.text

Value = str | int | float | None


def printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _show(value: Value) -> str:
    if isinstance(value, str):
        return printable(value)
    if value is None:
        return "?"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def _inert(value: Value) -> Value:
    """Keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Value]]
    notes: Sequence[str] = field(default=())

    def text(self) -> str:
        table = rich.table.Table(box=rich.box.MARKDOWN, show_edge=False, pad_edge=False)
        for index, title in enumerate(self.header):
            words = all(isinstance(row[index], str) for row in self.rows)
            table.add_column(rich.text.Text(printable(title)), justify="left" if words else "right")
        for row in self.rows:
            table.add_row(*(rich.text.Text(_show(value)) for value in row))
        out = io.StringIO()
        rich.console.Console(file=out, width=1000, color_system=None, force_jupyter=False).print(
            table
        )
        lines = [line.rstrip() for line in out.getvalue().splitlines()]
        return "\n".join([*lines, *([""] if self.notes else []), *map(printable, self.notes)])

    def html(self) -> str:
        def line(tag: str, values: Sequence[Value]) -> str:
            cells = "".join(f"<{tag}>{html.escape(_show(value))}</{tag}>" for value in values)
            return f"<tr>{cells}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(printable(note))}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{notes}"
        )

    def csv(self) -> str:
        out = io.StringIO()
        csv.writer(out).writerows(map(_inert, row) for row in [self.header, *self.rows])
        return out.getvalue()


class Tabular:
    """A result that prints as a table, in a terminal and in a notebook."""

    def table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()
