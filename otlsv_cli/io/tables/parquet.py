"""A Parquet file as cells of text. It needs the extra `parquet`."""

import io
from pathlib import Path
from typing import Any

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.fields import (
    RECORD_NUMBERS,
    UNREAD_LISTS,
    Field,
    head_fields,
    is_schedule,
    list_text,
    number_text,
    record_rows,
)
from otlsv_cli.io.tables.table import MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES, Table, too_long
from otlsv_cli.io.text import MEGABYTE

_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def read_parquet(path: Path, data: bytes) -> list[Table]:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            f"{path}: a Parquet file, which needs the extra `parquet`. "
            "Run `pip install '.[parquet]'`, or save the table as CSV."
        ) from None
    try:
        metadata = pq.read_metadata(io.BytesIO(data))
        _check_size(path, metadata)
        # As a dictionary, a long text that many rows share is held once.
        leaves = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
        file = pq.ParquetFile(io.BytesIO(data), metadata=metadata, read_dictionary=leaves)
        table = file.read(use_threads=False)
        columns = [
            leaf
            for name, column in zip(table.column_names, table.columns, strict=True)
            for leaf in _leaves((name,), column)
        ]
        columns = [
            (field, _joined(column) if is_schedule(field[-1]) else column)
            for field, column in columns
        ]
        lists = [".".join(field) for field, column in columns if pa.types.is_nested(column.type)]
        columns = [pair for pair in columns if not pa.types.is_nested(pair[1].type)]
        cells = [[text for part in column.chunks for text in _texts(part)] for _, column in columns]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{path}: not a Parquet file that can be read ({str(error).strip()[:200]}). "
            "Write it again, or save the table as CSV."
        ) from None
    notes: tuple[str, ...] = (f"{UNREAD_LISTS}: {', '.join(lists)}",) if lists else ()
    header = head_fields([field for field, _ in columns])
    rows = record_rows(path, header, enumerate(zip(*cells, strict=True), 1))
    notes = (*notes, RECORD_NUMBERS)
    return [Table(str(path), rows, row_word="record", column_word="field", notes=notes)]


def _check_size(path: Path, metadata: Any) -> None:
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    if metadata.num_rows > MAX_ROWS or sum(chunk.num_values for chunk in chunks) > MAX_CELLS:
        raise too_long(path)
    schema = [metadata.schema.column(i) for i in range(metadata.num_columns)]
    # Values of a fixed length are written out in full, however well they packed.
    fixed = metadata.num_rows * sum(max(column.length or 0, 0) for column in schema)
    if fixed + sum(chunk.total_uncompressed_size for chunk in chunks) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: unpacks to over the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB. "
            "Save only the rows and columns that are needed."
        )


def _leaves(field: Field, column: Any) -> list[tuple[Field, Any]]:
    import pyarrow as pa

    if not pa.types.is_struct(column.type):
        return [(field, column)]
    children = zip(column.type, column.flatten(), strict=True)
    return [leaf for child, values in children for leaf in _leaves((*field, child.name), values)]


def _joined(column: Any) -> Any:
    """Return a column of lists as one of text."""
    import pyarrow as pa

    if not pa.types.is_nested(column.type):
        return column
    return pa.chunked_array([[list_text(items or ()) for items in column.to_pylist()]], pa.string())


def _texts(array: Any) -> list[str]:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_dictionary(kind):
        words = _texts(array.dictionary)
        return ["" if i is None else words[i] for i in array.indices.to_pylist()]
    if pa.types.is_duration(kind):  # whose bare count would pass for Unix time
        counts = array.cast(pa.int64()).to_pylist()
        return ["" if n is None else f"{n / _PER_DAY[kind.unit]:.8f}d" for n in counts]
    if "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType):
        values = ("" if value is None else value for value in array.to_pylist())
        return [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values]
    texts = [text or "" for text in array.cast(pa.string()).to_pylist()]
    is_typed = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return list(map(number_text, texts)) if is_typed else texts
