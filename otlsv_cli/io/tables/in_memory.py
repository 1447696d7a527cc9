"""Tables that Python callers hold, as the rows of text that a file of them would give.

pandas, Polars and PyArrow are never imported to test for their types: an object can belong to one
of them only if the caller has imported it already.
"""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any, Protocol

import numpy as np

from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.tables.arrow import arrow_cells, split_structs, text_size
from otlsv_cli.io.tables.cells import is_axis_label, typed_number
from otlsv_cli.io.tables.fields import Field, days_text, head_fields, list_text, record_rows
from otlsv_cli.io.tables.headings import has_role
from otlsv_cli.io.tables.table import (
    MAX_CELLS,
    MAX_ROWS,
    Row,
    Table,
    check_unpacked,
    no_data,
    too_long,
)


class _DataFrame(Protocol):
    """What the tables of pandas, Polars and Arrow have in common, for type checkers."""

    @property
    def columns(self) -> Any: ...


TableLike = _DataFrame | Mapping[Any, Any] | Iterable[Mapping[Any, Any]]

_ROW_NUMBERS = "a quote's `line` is the number of its row in the table, from 1"
_POLARS_TEXTS = ("String", "Categorical", "Enum")
_MIDNIGHT = re.compile(r"T00:00(:00(\.0+)?)?$")
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d+")  # pandas' label for a gap in a header of two rows


@dataclass(frozen=True)
class _Columns:
    named: Sequence[tuple[str, Any]]  # each column's heading and its array; headings may repeat
    index: Sequence[object] = ()  # the rows' labels, if they are not 0, 1, 2...
    title: str = ""


def is_table(value: object) -> bool:
    """Whether a value is a data frame, an Arrow table, a mapping of arrays or a list of dicts."""
    if isinstance(value, Mapping):
        return any(map(is_array, value.values()))
    if isinstance(value, list | tuple):
        return all(isinstance(row, Mapping) for row in value)
    return (
        _is_instance(value, "pandas", "DataFrame")
        or _is_instance(value, "polars", "DataFrame", "LazyFrame")
        or _is_instance(value, "pyarrow", "Table", "RecordBatch")
        or (isinstance(value, np.ndarray) and value.dtype.names is not None)
    )


def is_array(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return (
        isinstance(value, list | tuple | range)
        or _is_instance(value, "pandas", "Series", "Index")
        or _is_instance(value, "pandas.api.extensions", "ExtensionArray")
        or _is_instance(value, "polars", "Series")
        or _is_instance(value, "pyarrow", "Array", "ChunkedArray")
    )


def as_table(value: Any, name: str) -> Table:
    """Return a copy, in text, of what `is_table` accepts. Messages call it `name`."""
    columns = _columns_of(value, name)
    length = max((len(array) for _, array in columns.named), default=0)
    _check_size(name, length, len(columns.named))
    check_unpacked(name, sum(_text_size(array) for _, array in columns.named))
    fields = [field for key, array in columns.named for field in _cells_by_field((key,), array)]
    header = head_fields([field for field, _ in fields])
    if not (rows := record_rows(name, header, [cells for _, cells in fields])):
        raise no_data(name)
    title = (Row(0, (columns.title,)),) if columns.title else ()
    labels = [f"index {label}" for label in columns.index or range(length)]
    return Table(name, title + rows, row_word="row", row_labels=labels, notes=(_ROW_NUMBERS,))


def _is_instance(value: object, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and any(isinstance(value, getattr(module, c)) for c in classes)


def _check_size(name: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise too_long(name)


def _text_size(array: Any) -> int:
    """Return the length of the shared texts that reading a column would copy for every row."""
    if _is_instance(array, "polars", "Series") and str(array.dtype).startswith(_POLARS_TEXTS):
        return int(array.cast(str).str.len_bytes().cast(int).sum())
    return text_size(array) if _is_instance(array, "pyarrow", "Array", "ChunkedArray") else 0


def _columns_of(table: Any, name: str) -> _Columns:
    if isinstance(table, Mapping):
        _check_arrays(table, name)
        return _Columns([(_text(key), array) for key, array in table.items()])
    if isinstance(table, list | tuple):
        keys = dict.fromkeys(key for row in table for key in row)
        _check_size(name, len(table), len(keys))
        return _Columns([(_text(key), [row.get(key) for row in table]) for key in keys])
    if isinstance(table, np.ndarray):
        return _Columns([(key, table[key].ravel()) for key in table.dtype.names or ()])
    if _is_instance(table, "pandas", "DataFrame"):
        return _pandas_columns(table)
    if _is_instance(table, "polars", "DataFrame", "LazyFrame"):
        return _Columns([(column.name, column) for column in table.lazy().collect().get_columns()])
    return _Columns(list(zip(table.schema.names, table.columns, strict=True)))


def _check_arrays(columns: Mapping[object, Any], name: str) -> None:
    """Refuse a mapping whose columns cannot be paired row by row."""
    if single := [str(key) for key, array in columns.items() if not is_array(array)]:
        raise InputError(
            f"{name}: there is no array under {listing(single)}. "
            "Give every column a value for each row, and keep settings out of the table."
        )
    if len({len(array) for array in columns.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(array)}" for key, array in columns.items())
        raise InputError(
            f"{name}: the columns differ in length ({lengths[:300]}). "
            "Give each a value for every row, or None."
        )
    series = [array for array in columns.values() if _is_instance(array, "pandas", "Series")]
    if not all(column.index.equals(series[0].index) for column in series):
        raise InputError(
            f"{name}: its Series have different indexes, so their rows may not match. "
            "Join them in a DataFrame, or pass their values."
        )


def _pandas_columns(frame: Any) -> _Columns:
    """Put the index before the columns, unless it only numbers the rows."""
    headings, title = _pandas_headings(frame.columns)
    is_matrix = all(map(is_axis_label, headings))
    index = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        heading = _text(level.name)
        if not heading and level.dtype.kind in "iu":
            # A matrix has no other place for its strikes. Elsewhere these are the rows' numbers.
            if not is_matrix or level.tolist() == list(range(len(level))):
                continue
        elif heading in headings and _cells(frame.iloc[:, headings.index(heading)]) == _cells(
            level
        ):
            continue
        if is_matrix and has_role(heading, "strike", "maturity", "term"):
            heading = "\\".join(filter(None, (heading, _text(frame.columns.names[-1]))))
        index.append((heading, level))
    columns = [(heading, frame.iloc[:, i]) for i, heading in enumerate(headings)]
    return _Columns(index + columns, _cells(frame.index.to_flat_index()), title)


def _pandas_headings(labels: Any) -> tuple[list[str], str]:
    """Return the headings and a title. Labels of several levels are joined, as in `call bid`."""
    levels = [_cells(labels.get_level_values(i)) for i in range(labels.nlevels)]
    if len(levels) == 2 and len(set(levels[0])) == 1 and all(map(is_axis_label, levels[1])):
        return levels[1], levels[0][0]  # a pivot table, whose top level says what it holds
    parts = (
        (p for p in label if p and not _UNNAMED.fullmatch(p)) for label in zip(*levels, strict=True)
    )
    return list(map(" ".join, parts)), ""


def _cells_by_field(field: Field, array: Any) -> list[tuple[Field, list[str]]]:
    """Return a column's cells. If it holds dicts, each of their keys is a column, as in JSON."""
    if _is_instance(array, "pyarrow", "Array", "ChunkedArray"):
        return [(leaf, arrow_cells(values)) for leaf, values in split_structs(field, array)]
    values = _values(array)
    if not any(issubclass(kind, Mapping) for kind in set(map(type, values))):
        return [(field, list(map(_text, values)))]
    others = ["" if isinstance(value, Mapping) else _text(value) for value in values]
    columns = [(field, others)] if any(others) else []
    dicts = [value if isinstance(value, Mapping) else {} for value in values]
    for key in dict.fromkeys(key for value in dicts for key in value):
        columns += _cells_by_field((*field, _text(key)), [value.get(key) for value in dicts])
    return columns


def _cells(array: Any) -> list[str]:
    if _is_instance(array, "pyarrow", "Array", "ChunkedArray"):
        return arrow_cells(array)
    return list(map(_text, _values(array)))


def _values(array: Any) -> list[Any]:
    """Return an array's values. A float32 stays one, since as a Python float 0.2 gains digits."""
    kind = str(getattr(array, "dtype", "")).lower()
    if kind in ("float32", "float[pyarrow]") and not isinstance(array, np.ndarray):
        return list(np.array(array.to_numpy(), np.float32))
    return list(array)


def _text(value: Any) -> str:
    """Return a value as a cell that is read back as the same value. A missing one is empty."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        return typed_number(str(value).removesuffix(".0"))
    if isinstance(value, Decimal):
        return typed_number(f"{value:f}")
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if value is None or value is np.ma.masked or _is_missing(value):
        return ""
    if isinstance(value, date | time | np.datetime64):
        return _MIDNIGHT.sub("", str(value) if isinstance(value, np.generic) else value.isoformat())
    if isinstance(value, timedelta):
        return days_text(value / timedelta(days=1))
    if isinstance(value, np.timedelta64):
        unit, count = np.datetime_data(value.dtype)
        if unit in ("Y", "M"):  # which have no length in days
            return f"{count * value.astype(int)}{unit}"
        return days_text(value / np.timedelta64(1, "D"))
    return list_text(_cells(value)) if is_array(value) else str(value)


def _is_missing(value: object) -> bool:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)
