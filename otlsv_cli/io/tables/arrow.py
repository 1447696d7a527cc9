"""Parquet files and Arrow tables. PyArrow is optional, so it is imported only to read one."""

import io
from pathlib import Path
from typing import Any

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import typed_number
from otlsv_cli.io.tables.fields import (
    RECORD_NUMBERS,
    UNREAD_LISTS,
    Field,
    days_text,
    head_fields,
    is_schedule,
    list_text,
    record_rows,
)
from otlsv_cli.io.tables.table import MAX_CELLS, MAX_ROWS, Table, check_unpacked, too_long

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
        columns, lists, size = [], [], 0
        for name, column in zip(table.column_names, table.columns, strict=True):
            for field, values in split_structs((name,), column):
                if pa.types.is_nested(values.type) and not is_schedule(field[-1]):
                    lists.append(".".join(field))
                else:
                    check_unpacked(path, size := size + text_size(values))
                    columns.append((field, arrow_cells(values)))
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{path}: not a Parquet file that can be read ({str(error).strip()[:200]}). "
            "Write it again, or save the table as CSV."
        ) from None
    header = head_fields([field for field, _ in columns])
    rows = record_rows(path, header, [cells for _, cells in columns])
    notes = (f"{UNREAD_LISTS}: {', '.join(lists)}", RECORD_NUMBERS) if lists else (RECORD_NUMBERS,)
    return [Table(str(path), rows, row_word="record", column_word="field", notes=notes)]


def split_structs(field: Field, column: Any) -> list[tuple[Field, Any]]:
    """Return a column of structs as one column for each of their fields, and any other as it is."""
    import pyarrow as pa

    if not pa.types.is_struct(column.type):
        return [(field, column)]
    children = zip(column.type, column.flatten(), strict=True)
    return [leaf for key, values in children for leaf in split_structs((*field, key.name), values)]


def text_size(array: Any) -> int:
    """Return the length that the texts shared within an Arrow array have when written out."""
    import pyarrow as pa

    kind = array.type
    if isinstance(array, pa.ChunkedArray):
        return sum(map(text_size, array.chunks))
    if pa.types.is_dictionary(kind):
        lengths = pa.array(map(len, arrow_cells(array.dictionary)), pa.int64())
        return int(lengths.take(array.indices).sum().as_py() or 0)
    if pa.types.is_struct(kind):
        return sum(map(text_size, array.flatten()))
    if pa.types.is_nested(kind) and hasattr(array, "values"):  # a list or a map
        return text_size(array.values if pa.types.is_map(kind) else array.flatten())
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return sum(len(value.as_py() or "") for value in array)
    return 0


def arrow_cells(array: Any) -> list[str]:
    """Return the values of an Arrow array as text."""
    import pyarrow as pa

    kind = array.type
    if isinstance(array, pa.ChunkedArray):
        return [cell for chunk in array.chunks for cell in arrow_cells(chunk)]
    if pa.types.is_dictionary(kind):
        words = arrow_cells(array.dictionary)
        return ["" if i is None else words[i] for i in array.indices.to_pylist()]
    if pa.types.is_duration(kind):  # whose bare count would be taken for Unix time
        counts = array.cast(pa.int64()).to_pylist()
        return ["" if n is None else days_text(n / _PER_DAY[kind.unit]) for n in counts]
    if pa.types.is_nested(kind) and hasattr(kind, "value_type"):  # any kind of list
        return [list_text(arrow_cells(cell.values)) if cell.is_valid else "" for cell in array]
    if pa.types.is_nested(kind) or "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType):
        values = ("" if value is None else value for value in array.to_pylist())
        return [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values]
    texts = [text or "" for text in array.cast(pa.string()).to_pylist()]
    is_number = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return list(map(typed_number, texts)) if is_number else texts


def _check_size(path: Path, metadata: Any) -> None:
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    if metadata.num_rows > MAX_ROWS or sum(chunk.num_values for chunk in chunks) > MAX_CELLS:
        raise too_long(path)
    schema = [metadata.schema.column(i) for i in range(metadata.num_columns)]
    # Values of a fixed length are written out in full, however well they packed.
    fixed = metadata.num_rows * sum(max(column.length or 0, 0) for column in schema)
    check_unpacked(path, fixed + sum(chunk.total_uncompressed_size for chunk in chunks))
