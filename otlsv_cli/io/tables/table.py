"""A file of any format as rows of text cells, with their line numbers and no meaning yet."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_blank, is_number
from otlsv_cli.io.tables.json_file import is_json, read_json, without_script
from otlsv_cli.io.tables.listing import Listing, too_long
from otlsv_cli.io.tables.parquet import is_parquet, read_parquet
from otlsv_cli.io.tables.workbook import is_workbook, read_sheets
from otlsv_cli.io.text import (
    LARGEST_TABLE,
    MOST_CELLS,
    MOST_ROWS,
    all_problems,
    decode,
    is_legacy,
    read_bytes,
)

# MERGED files.tables.comments
# Lines of a text file that start with #, whose separators and quotation marks are only prose.

_ROW_NUMBER = re.compile(r"#\d*")  # a cell of a column of them, or its heading


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and not is_blank(cell)


def with_whole_comments(text: str, delimiter: str) -> str:
    """Make each comment one quoted cell. It stays, since it may give a date or an expiry."""
    if "#" not in text:
        return text
    lines, is_in_cell = text.split("\n"), False
    above: list[str] = []
    for i, line in enumerate(lines):
        if is_in_cell or not line.lstrip().startswith("#"):
            is_in_cell ^= line.count('"') % 2 == 1
            above = [line] if line.strip() else above
            continue
        cells = _cells(line, delimiter)
        is_numbered = delimiter != " " and len(cells) > 1 and _ROW_NUMBER.fullmatch(cells[0])
        before, after = (_cells("".join(near), delimiter) for near in (above, lines[i + 1 : i + 2]))
        if is_comment(cells[0]) and not (is_numbered or _is_header(cells, before, after)):
            lines[i] = '"' + line.strip().rstrip(delimiter).replace('"', '""') + '"'
    return "\n".join(lines)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return [cell.strip() for cell in re.sub(r'"[^"]*"', "0", line).split(delimiter)]


def _is_header(cells: list[str], above: list[str], below: list[str]) -> bool:
    """NumPy writes its header as a comment: it is the first row as wide as the numbers below."""
    has_numbers = any(map(is_number, below)) and not is_comment(below[0])
    return has_numbers and len(above) != len(cells) == len(below) > 1


# MERGED files.tables.table

_DELIMITERS = "\t;|,"  # a tie goes to the first: commas may be decimal marks
_SAMPLE_LINES = 100
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")

HeaderTest = Callable[[Sequence[str]], bool]
Grid = Sequence[Sequence[str]]
# Each one's name, if any, its cells, and optionally whether it is hidden.
Sheets = Sequence[tuple[str | None, Grid] | tuple[str, Grid, bool]]

# Each recognises a file by its bytes, and reads it. What none recognises is text with separators.
FORMATS: list[tuple[Callable[[bytes], bool], Callable[[Path, bytes], Sheets]]] = [
    (is_workbook, read_sheets),
]


class Row(NamedTuple):
    line: int  # from 1; in a workbook, the sheet's row
    cells: tuple[str, ...]  # trimmed; at least one is not empty


@dataclass(frozen=True)
class Table:
    name: str  # what messages call it: the file, and the sheet if there is one
    rows: tuple[Row, ...]  # titles and headers too; their widths may differ
    delimiter: str | None = None  # None in a workbook
    sheet: str | None = None
    legacy: bool = False  # its code page is unknown, so names may be garbled
    hidden: bool = False
    of_records: bool = False  # its first row is a header of fields, which is on no line
    counts_records: bool = False  # its rows' numbers count them, since they have no lines
    paths: Sequence[str] = ()  # to each of those records
    notes: tuple[str, ...] = ()

    def place(self, line: int, column: str | None = None) -> str:
        row = f", record {line}" if self.counts_records else f", line {line}"
        if self.paths and line:
            row += f" ({self.paths[line - 1][:100].replace(': ', ':')})"
        word = "field" if self.of_records else "column"
        return self.name + (row if line else "") + (f", {word} {column}" if column else "")


def read_tables(
    path: Path,
    encoding: str | None = None,
    *,
    has_comments: bool = False,
    is_header: HeaderTest | None = None,
) -> tuple[Table, ...]:
    """Return the one table of a text file, or one for each sheet that is not empty.

    With `has_comments`, each comment line of a text file is a row of one cell, like a title.
    `is_header` settles the separator where cells hold lists, with a separator of their own.
    """
    data = read_bytes(path, LARGEST_TABLE)
    if read := next((read for recognise, read in FORMATS if recognise(data)), None):
        tables = [_sheet_table(path, *sheet) for sheet in read(path, data)]
    elif is_parquet(data):
        tables = [_listed_table(path, listing) for listing in read_parquet(path, data)]
    elif is_json(text := decode(data, str(path), encoding).replace("\0", "")):
        tables = [_listed_table(path, listing) for listing in read_json(path, text)]
    elif script := without_script(text):
        tables = [_listed_table(path, listing) for listing in _read_script(path, script)]
    else:
        table = _read_csv(path, text, has_comments, is_header)
        tables = [replace(table, legacy=encoding is None and is_legacy(data))]
    if not any(table.rows for table in tables):
        raise no_data(str(path))
    return tuple(table for table in tables if table.rows)


def no_data(name: str) -> InputError:
    return InputError(f"{name}: the file has no data. Give it a header and at least one row.")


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


def _sheet_table(path: Path, sheet: str | None, cells: Grid, hidden: bool = False) -> Table:
    name = str(path) if sheet is None else f"{path}, sheet {sheet!r}"
    return Table(name, _rows(path, enumerate(cells, 1)), sheet=sheet, hidden=hidden)


def _listed_table(path: Path, listing: Listing) -> Table:
    lines = listing.lines or range(1, len(listing.rows) + 1)
    rows = _rows(path, zip(lines, listing.rows, strict=True))
    counting = "a quote's `line` is the number of its record, from 1 in the order of the file"
    return Table(
        str(path) if listing.name is None else f"{path}, under {listing.name[:100]!r}",
        (Row(0, tuple(map(str.strip, listing.header))), *rows) if rows else (),
        sheet=listing.name,
        of_records=True,
        counts_records=not listing.lines,
        paths=() if listing.lines or not all(listing.paths) else listing.paths,
        notes=listing.notes if listing.lines else (*listing.notes, counting),
    )


def _read_script(path: Path, text: str) -> Sequence[Listing]:
    try:
        return list(read_json(path, text))
    except InputError as error:
        raise InputError(
            f"{error} The file is JavaScript, which is read only if it holds one JSON value: "
            "remove any other code, and put keys and text in double quotation marks."
        ) from None


def _read_csv(path: Path, text: str, has_comments: bool, is_header: HeaderTest | None) -> Table:
    if _CONTROL.search(text[:2000]):
        raise InputError(f"{path}: neither text nor a workbook. Save it as CSV or .xlsx.")
    if stated := _STATED_DELIMITER.match(text):  # the line that Excel looks for
        delimiter, text = stated[1], text[stated.end() :]
    else:
        delimiter = _find_delimiter(text, is_header)
    if text.count("\n") > MOST_ROWS or text.count(delimiter) > MOST_CELLS:
        raise too_long(path)
    text = with_whole_comments(text, delimiter) if has_comments else text
    text = _without_padding(text, delimiter)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = _rows(path, ((reader.line_num, cells) for cells in reader))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: not valid CSV ({error}). Check its quotation marks."
        ) from None
    return Table(str(path), rows, delimiter)


def _without_padding(text: str, delimiter: str) -> str:
    """Remove the blanks round quoted cells, which a strict reader takes for stray text."""
    blank = "[" + " \t\xa0".replace(delimiter, "") + "]"
    if delimiter == " " or not re.search(f'"{blank}|[\t\xa0]"', text):
        return text
    edge = f"{re.escape(delimiter)}\n"
    return re.sub(f'(?<![^{edge}]){blank}*+("(?:[^"]++|"")*+"){blank}*+', r"\1", text)


def _find_delimiter(text: str, is_header: HeaderTest | None = None) -> str:
    """Choose what gives the most clean cells. Unlike csv.Sniffer, this is not upset by titles."""
    lines = list(filter(str.strip, text[:100_000].split("\n")))
    sample = ([line for line in lines if not line.startswith("#")] or lines)[:_SAMPLE_LINES]

    def clean_cells(delimiter: str) -> int:
        rows = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row)
        # Where tabs only line up the columns, the true separator is left at the cells' edges.
        whole = (cell for cell in cells if cell == cell.strip(","))
        return sum(not any(other in cell for other in "\t;|") for cell in whole)

    best = max(_DELIMITERS, key=clean_cells)
    best = best if clean_cells(best) else " "
    if is_header:
        for delimiter in (best, *_DELIMITERS, " "):
            if any(map(is_header, csv.reader(sample, delimiter=delimiter, skipinitialspace=True))):
                return delimiter
    return best


def _rows(path: Path, lines: Iterable[tuple[int, Sequence[str]]]) -> tuple[Row, ...]:
    trimmed = (Row(line, tuple(map(str.strip, cells))) for line, cells in lines)
    rows = tuple(islice((row for row in trimmed if any(row.cells)), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise too_long(path)
    return rows
