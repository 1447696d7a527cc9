"""A CSV file as cells of text, with their line numbers and no meaning yet."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.files.text import all_problems, read_text


@dataclass(frozen=True)
class Row:
    line: int  # from 1
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    path: Path
    header: Row
    rows: tuple[Row, ...]  # each as wide as the header


def read_table(path: Path) -> Table:
    """Read comma-separated cells under a header, skipping empty lines."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), strict=True)
    try:
        rows = [Row(reader.line_num, tuple(cell.strip() for cell in cells)) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: not valid CSV ({error}). Check its quotation marks."
        ) from None
    rows = [row for row in rows if any(row.cells)]
    if len(rows) < 2:
        raise InputError(f"{path}: the file has no data. Give it a header and at least one row.")
    header, width = rows[0], len(rows[0].cells)
    # A row of another width may have its cells under the wrong names.
    ragged = [
        f"{path}, line {row.line}: {len(row.cells)} cells under a header of {width}. "
        "Separate cells with commas, and write decimals with a point."
        for row in rows
        if len(row.cells) != width
    ]
    if ragged:
        raise all_problems(ragged)
    return Table(path, header, tuple(rows[1:]))
