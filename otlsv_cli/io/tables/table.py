"""A table from any source, as rows of text cells that have no meaning yet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.text import MEGABYTE

# The largest tables accepted: far above real use, and checked before memory is taken.
MAX_TABLE_BYTES = 100 * MEGABYTE
MAX_UNPACKED_BYTES = 300 * MEGABYTE
MAX_ROWS = 500_000
MAX_CELLS = 20_000_000


class Row(NamedTuple):
    line: int  # from 1; 0 for a header of field names, which is on no line
    cells: tuple[str, ...]  # trimmed; at least one is not empty


@dataclass(frozen=True)
class Table:
    name: str  # what messages call it: the file, and the sheet if there is one
    rows: tuple[Row, ...]  # titles and headers too; their widths may differ
    delimiter: str | None = None  # only text with separators has one
    sheet: str | None = None  # its name among the tables of one file
    hidden: bool = False
    legacy: bool = False  # its code page is unknown, so names may be garbled
    row_word: Literal["line", "record", "row"] = "line"  # what `Row.line` counts
    column_word: Literal["column", "field"] = "column"
    row_labels: Sequence[str] = ()  # how a program finds each row, such as result[2]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.name

    def place(self, line: int, column: str | None = None) -> str:
        """Return the start of a message about a row, or about one of its cells."""
        row = f", {self.row_word} {line}" if line else ""
        if line and self.row_labels:
            row += f" ({self.row_labels[line - 1][:100].replace(': ', ':')})"
        return self.name + row + (f", {self.column_word} {column}" if column else "")


TableSource = Path | Table  # a file, or a table that a Python caller gave


def make_rows(name: object, lines: Iterable[tuple[int, Sequence[str]]]) -> tuple[Row, ...]:
    """Return the numbered lines as rows, trimmed and without the empty ones."""
    rows, size = [], 0
    for line, cells in lines:
        check_unpacked(name, size := size + sum(map(len, cells)))  # many cells may share one text
        if any(trimmed := tuple(map(str.strip, cells))):
            rows.append(Row(line, trimmed))
        if len(rows) > MAX_ROWS:
            raise too_long(name)
    return tuple(rows)


def check_unpacked(name: object, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name}: unpacks to over the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB. "
            "Keep only the sheets, rows and columns that are needed, without long repeated texts."
        )


def check_widths(table: Table, header: Row, rows: Sequence[Row]) -> None:
    """Refuse rows whose cells may stand under the wrong names. Empty cells may trail."""
    width = len(header.cells)
    named = max(i for i, cell in enumerate(header.cells) if cell) + 1
    ragged = [
        f"{table.place(row.line)}: {len(row.cells)} cells under a header of {width}. "
        "Give every column a cell, and put quotation marks round any that holds the separator."
        for row in rows
        if len(row.cells) < named or any(row.cells[width:])
    ]
    if ragged:
        raise all_problems(ragged)


def no_data(name: object) -> InputError:
    return InputError(f"{name}: it has no data. Give it a header and at least one row.")


def too_long(name: object) -> InputError:
    return InputError(
        f"{name}: over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
        "Cut it to one underlying on one date."
    )
