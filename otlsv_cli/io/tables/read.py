"""From a file to its tables: finding its format, and reading it if it is text with separators."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.arrow import is_parquet, read_parquet
from otlsv_cli.io.tables.cells import is_comment, is_number
from otlsv_cli.io.tables.json_file import is_json, read_json
from otlsv_cli.io.tables.table import (
    MAX_CELLS,
    MAX_ROWS,
    MAX_TABLE_BYTES,
    Table,
    TableSource,
    make_rows,
    no_data,
    too_long,
)
from otlsv_cli.io.tables.workbook import is_workbook, read_workbook
from otlsv_cli.io.text import decode, is_legacy, read_bytes

HeaderTest = Callable[[Sequence[str]], bool]

# For each binary format, a test of a file's bytes and a reader. Any other file is text.
FORMATS: list[tuple[Callable[[bytes], bool], Callable[[Path, bytes], list[Table]]]] = [
    (is_workbook, read_workbook),
    (is_parquet, read_parquet),
]

_DELIMITERS = "\t;|,"  # a tie goes to the first: commas may be decimal marks
_SAMPLE_LINES = 100
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_ROW_NUMBER = re.compile(r"#\d*")  # such as #12, or the # that heads a column of them


def read_tables(
    source: TableSource,
    encoding: str | None = None,
    *,
    has_comments: bool = False,
    is_header: HeaderTest | None = None,
) -> tuple[Table, ...]:
    """Return the one table of most files, or one for each sheet that is not empty.

    With `has_comments`, each comment line of a text file is a row of one cell, like a title.
    `is_header` decides the separator where cells hold lists, with a separator of their own.
    """
    if isinstance(source, Table):
        return (source,)
    data = read_bytes(source, MAX_TABLE_BYTES)
    if read := next((read for recognise, read in FORMATS if recognise(data)), None):
        tables = read(source, data)
    elif is_json(text := decode(data, str(source), encoding).replace("\0", "")):
        tables = read_json(source, text)
    else:
        table = _read_csv(source, text, has_comments, is_header)
        tables = [replace(table, legacy=encoding is None and is_legacy(data))]
    if not any(table.rows for table in tables):
        raise no_data(source)
    return tuple(table for table in tables if table.rows)


def _read_csv(path: Path, text: str, has_comments: bool, is_header: HeaderTest | None) -> Table:
    if _CONTROL.search(text[:2000]):
        raise InputError(f"{path}: neither text nor a workbook. Save it as CSV or .xlsx.")
    if stated := _STATED_DELIMITER.match(text):  # the line that Excel looks for
        delimiter, text = stated[1], text[stated.end() :]
    else:
        delimiter = _find_delimiter(text, is_header)
    if text.count("\n") > MAX_ROWS or text.count(delimiter) > MAX_CELLS:
        raise too_long(path)
    text = _quote_comments(text, delimiter) if has_comments else text
    text = _without_padding(text, delimiter)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = make_rows(path, ((reader.line_num, cells) for cells in reader))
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
    """Return the separator that gives the most clean cells. csv.Sniffer fails on titles."""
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


def _quote_comments(text: str, delimiter: str) -> str:
    """Make each comment line one quoted cell. It is kept, since it may give a date or expiry."""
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
        if is_comment(cells[0]) and not (is_numbered or _is_commented_header(cells, before, after)):
            lines[i] = '"' + line.strip().rstrip(delimiter).replace('"', '""') + '"'
    return "\n".join(lines)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return [cell.strip() for cell in re.sub(r'"[^"]*"', "0", line).split(delimiter)]


def _is_commented_header(cells: list[str], above: list[str], below: list[str]) -> bool:
    """NumPy writes its header as a comment: it is the first row as wide as the numbers below."""
    has_numbers = any(map(is_number, below)) and not is_comment(below[0])
    return has_numbers and len(above) != len(cells) == len(below) > 1
