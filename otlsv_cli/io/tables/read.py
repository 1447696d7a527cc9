"""From a file of any format to its tables."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from otlsv_cli.io.tables.arrow import is_parquet, read_parquet
from otlsv_cli.io.tables.csv_file import HeaderTest, read_csv
from otlsv_cli.io.tables.json_file import is_json, read_json
from otlsv_cli.io.tables.table import MAX_TABLE_BYTES, Table, TableSource, no_data
from otlsv_cli.io.tables.workbook import is_workbook, read_workbook
from otlsv_cli.io.text import decode, is_legacy, read_bytes

# For each binary format, a test of a file's bytes and a reader. Any other file is text.
FORMATS: list[tuple[Callable[[bytes], bool], Callable[[Path, bytes], list[Table]]]] = [
    (is_workbook, read_workbook),
    (is_parquet, read_parquet),
]


def read_tables(
    source: TableSource,
    encoding: str | None = None,
    *,
    has_comments: bool = False,
    is_header: HeaderTest | None = None,
) -> tuple[Table, ...]:
    """Return the one table of most files, or one for each sheet that is not empty.

    With `has_comments`, each comment line of a text file is a row of one cell, like a title.
    `is_header` settles the separator where cells hold lists, with a separator of their own.
    """
    if isinstance(source, Table):
        return (source,)
    data = read_bytes(source, MAX_TABLE_BYTES)
    if read := next((read for recognise, read in FORMATS if recognise(data)), None):
        tables = read(source, data)
    elif is_json(text := decode(data, str(source), encoding).replace("\0", "")):
        tables = read_json(source, text)
    else:
        table = read_csv(source, text, has_comments, is_header)
        tables = [replace(table, legacy=encoding is None and is_legacy(data))]
    if not any(table.rows for table in tables):
        raise no_data(source)
    return tuple(table for table in tables if table.rows)
