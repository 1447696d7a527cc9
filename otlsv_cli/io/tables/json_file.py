"""The records of a JSON file as tables: a row for each record, and a column for each field.

Records are searched for at any depth. The objects around a record, and keys such as an expiry or
`calls` on the way to it, give it further columns.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.dates.timestamps import find_dates
from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_type, typed_number
from otlsv_cli.io.tables.fields import (
    RECORD_NUMBERS,
    UNREAD_LISTS,
    Field,
    head_fields,
    is_schedule,
    list_text,
    record_rows,
)
from otlsv_cli.io.tables.headings import NAMES, VALUE_ROLES, has_role
from otlsv_cli.io.tables.table import MAX_CELLS, MAX_ROWS, Table, too_long

Fields = dict[Field, str]
Columns = dict[str, list[str]]

_MAX_DEPTH = 20
_MAX_CONTAINERS = 3_000_000  # objects and arrays

# Not any bracket: some vendors' CSV headings stand in them, as in [QUOTE_DATE].
_START = re.compile(r'\s*(\{\s*["}\']|\[\s*([{\[]|\]\s*$))')
# An assignment or a JSONP call, after any comments, up to the value that it holds.
_SCRIPT = re.compile(
    r"(?:\s++|//[^\n]*+|/\*(?s:.*?)\*/)*+"
    r"(?:export\s+default|(?:(?:export|var|let|const)\s+)*[\w$.]+\s*[=(])\s*(?=[{\[])"
)
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')
_MARK = re.compile(r"[{}\[\]]|\n+")
_SPACE = re.compile(r"\s*")
_SIDE = re.compile(
    r"(?:(?i:(calls?|ce|c)|(puts?|pe|p))|(?:([Cc]alls?)|([Pp]uts?))[_ ]?"
    r"(?i:options?|data|chain|quotes?|contracts?|list|expdatemap))"
)
_NUMBER = re.compile(r"\d+(\.\d+)?")
_UNIX_TIME_DIGITS = 9
_SPOT_FIELD = re.compile(r"(current|regular_?market)_?price", re.IGNORECASE)  # Cboe, Yahoo


class _Object(dict[str, Any]):
    __slots__ = ("line",)
    line: int  # where it opens


class _Context(NamedTuple):
    """What the way from the top of the document to a record says of that record."""

    path: str  # as a program would write it
    group: tuple[str, ...]  # the keys on the way that are names, and not data
    envelopes: tuple[Fields, ...]  # the fields of the objects around it, outermost first
    keys: Mapping[str, str]  # those that are data, by what they may be

    @property
    def name(self) -> str:
        return self.path.removeprefix(".")

    def with_step(self, step: str) -> "_Context":
        return _Context(self.path + step, self.group, self.envelopes, self.keys)

    def inside(self, fields: Fields) -> "_Context":
        return self._replace(envelopes=(*self.envelopes, fields))

    def under(self, key: str, *, is_index: bool = False) -> "_Context":
        inner = self.with_step(f".{key}" if key.isidentifier() else f"[{key[:40]!r}]")
        if is_index:
            return inner
        if (meaning := _key_as_data(key)) is None:
            return inner._replace(group=(*self.group, key))
        kind, text = meaning
        # Of two dates on the way, the outer is that of the quotes.
        outer = {"date": self.keys[kind]} if kind == "expiry" and kind in self.keys else {}
        return inner._replace(keys={**self.keys, **outer, kind: text})


class _Record(NamedTuple):
    fields: Fields
    context: _Context
    line: int  # 0 if it is not an object of its own
    lists: tuple[str, ...] = ()  # the keys of those of its members that no field holds

    @property
    def is_quote(self) -> bool:
        return any(map(_is_value, self.fields))


def is_json(text: str) -> bool:
    """Whether the text is JSON, JSON lines, or JavaScript that wraps a JSON value."""
    return bool(_START.match(text) or _SCRIPT.match(text))


def read_json(path: Path, text: str) -> list[Table]:
    if _START.match(text) or not (script := _SCRIPT.match(text)):
        return _tables(path, text)
    # Blanks stand for the code, so that the value keeps its lines and columns.
    value = re.sub(r".", " ", script[0]) + text[script.end() :].rstrip("); \t\r\n")
    try:
        return _tables(path, value)
    except InputError as error:
        raise InputError(
            f"{error} The file is JavaScript, which is read only if it holds one JSON value: "
            "remove any other code, and put keys and text in double quotation marks."
        ) from None


def _tables(path: Path, text: str) -> list[Table]:
    """Lists of quotes under different names stay apart, like the sheets of a workbook."""
    try:
        records = _find_records(_parse(path, text), _Context("", (), (), {}))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    if len(records) > MAX_ROWS:
        raise too_long(path)
    groups: dict[str, list[_Record]] = {}
    for record in records:
        groups.setdefault(".".join(record.context.group), []).append(record)
    quoted = {name: group for name, group in groups.items() if any(r.is_quote for r in group)}
    others = [name or "the top" for name in groups if quoted and name not in quoted]
    notes = (f"no quotes were found under {', '.join(others)[:200]}",) if others else ()
    groups, tables, cells_left = quoted or groups, [], MAX_CELLS
    for name, group in groups.items():
        columns = _columns(path, group, cells_left)
        cells_left -= len(columns) * len(group)
        sheet = (name or "top") if len(groups) > 1 else None
        tables.append(_table(path, sheet, group, columns, notes))
    return tables


def _table(
    path: Path, sheet: str | None, records: list[_Record], columns: Columns, notes: tuple[str, ...]
) -> Table:
    """Number the rows by their lines if each record starts on its own, and otherwise from 1."""
    name = str(path) if sheet is None else f"{path}, under {sheet[:100]!r}"
    lines = [record.line for record in records]
    has_lines = all(lines) and len(set(lines)) == len(lines)
    rows = record_rows(path, list(columns), columns.values(), lines if has_lines else None)
    if lists := dict.fromkeys(key for record in records for key in record.lists):
        notes += (f"{UNREAD_LISTS}: {', '.join(lists)}",)
    table = Table(name, rows, sheet=sheet, column_word="field", notes=notes)
    if has_lines:
        return table
    paths = [record.context.name for record in records]
    labels = paths if all(paths) else ()
    return replace(table, row_word="record", row_labels=labels, notes=(*notes, RECORD_NUMBERS))


def _parse(path: Path, text: str) -> Any:
    """Return the document, or a list if several follow one another. Every scalar stays text."""
    lines = iter(_object_lines(path, text))

    def build(pairs: list[tuple[str, Any]]) -> _Object:
        built = _Object(pairs)
        built.line = next(lines, 0)
        if len(built) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(
                f"{path}, line {built.line}: the key {key[:40]!r} appears twice in one object. "
                "Remove or rename one."
            )
        return built

    decoder = json.JSONDecoder(
        object_pairs_hook=build, parse_float=typed_number, parse_int=str, parse_constant=str
    )
    documents, at, text = [], 0, text.rstrip()
    try:
        while at < len(text):
            space = _SPACE.match(text, at)
            document, at = decoder.raw_decode(text, space.end() if space else at)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, character {error.colno}: not valid JSON ({error.msg}). "
            "Correct it, or fetch it again if it was cut short."
        ) from None
    return documents[0] if len(documents) == 1 else documents


def _object_lines(path: Path, text: str) -> list[int]:
    """Check the limits, and return each object's first line, in the order in which they close."""
    bare = _STRING.sub("", text)
    if bare.count(",") > MAX_CELLS or bare.count("{") + bare.count("[") > _MAX_CONTAINERS:
        raise too_long(path)
    line, opened, closed = 1, list[int](), []
    for found in _MARK.finditer(bare):
        if (mark := found[0])[0] == "\n":
            line += len(mark)
        elif mark in "{[":
            opened.append(line)
            if len(opened) > _MAX_DEPTH:
                raise InputError(
                    f"{path}, line {line}: nested over the limit of {_MAX_DEPTH} levels. "
                    "Save only the list of quotes."
                )
        elif opened:
            start = opened.pop()
            if mark == "}":
                closed.append(start)
    return closed


def _find_records(node: Any, context: _Context) -> list[_Record]:
    if isinstance(node, list):
        if _is_grid(node) and all(isinstance(name, str) for name in node[0]):
            return _grid_records(node[0], node[1:], context, first=1)
        nested = ((i, item) for i, item in enumerate(node) if isinstance(item, dict | list))
        return [
            record
            for i, item in nested
            for record in _find_records(item, context.with_step(f"[{i}]"))
        ]
    if (columns := _indexed_columns(node)) is not None:
        return _column_records(columns, context)
    own = _Record(dict(_flatten(node)), context, node.line, tuple(_list_keys(node)))
    has_sides = any(isinstance(v, dict | list) and _SIDE.fullmatch(k) for k, v in node.items())
    has_strike = any(_is_strike(name) and text[:1].isdigit() for name, text in own.fields.items())
    if own.is_quote and has_strike and not has_sides:
        return [own]
    inner = _records_within(node, context.inside(own.fields))
    if any(record.is_quote for record in inner):
        return inner
    return [own] if own.is_quote else inner or [own]


def _records_within(node: dict[str, Any], context: _Context) -> list[_Record]:
    """Return the records that an object holds. Its plain members are fields, and not records."""
    names = next((node[key] for key in ("columns", "column_names", "fields") if key in node), None)
    if isinstance(names, list) and _is_grid(node.get("data")):
        names = [name.get("name") if isinstance(name, dict) else name for name in names]
        if all(len(row) == len(names) for row in node["data"]):
            return _grid_records(names, node["data"], context.with_step(".data"), first=0)
    records, is_index = [], "0" in node and all(map(str.isdecimal, node))
    for key, child in node.items():
        if isinstance(child, list) or (isinstance(child, dict) and _key_as_data(key)):
            records += _find_records(child, context.under(key, is_index=is_index))
        elif isinstance(child, dict):
            if (columns := _indexed_columns(child)) is not None:
                records += _column_records(columns, context.under(key))
            else:
                records += _records_within(child, context.under(key).inside(dict(_flatten(child))))
    if any(record.is_quote for record in records):
        return records
    arrays = {key: child for key, child in node.items() if _is_column(child)}
    return records + _column_records(arrays, context) if len(arrays) > 1 else records


def _flatten(node: dict[str, Any], parents: Field = ()) -> Iterator[tuple[Field, str]]:
    for key, value in node.items():
        if isinstance(value, dict):
            if _key_as_data(key) is None:
                yield from _flatten(value, (*parents, key))
        elif not isinstance(value, list):
            yield (*parents, key), _text(value)
        elif is_schedule(key):
            yield (*parents, key), list_text(map(_text, value))


def _list_keys(node: dict[str, Any]) -> Iterator[str]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _list_keys(value)
        elif isinstance(value, list) and value and not is_schedule(key):
            yield key[:100]


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.encode("utf-8", "replace").decode()  # JSON may escape half a character
    return "" if value is None else str(value).lower()[:40]


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not isinstance(node[0], dict | list)


def _is_grid(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(map(_is_column, node))


def _grid_records(
    names: list[Any], rows: list[list[Any]], context: _Context, first: int
) -> list[_Record]:
    if any(len(row) != len(names) for row in rows):
        raise ValueError(
            f"the rows of {context.name or 'the list'} differ in length. Give each a value for "
            "every column"
        )
    # A repeated name is numbered as data frames do it, so that no column is lost.
    fields, seen = [], dict[str, int]()
    for name in map(_text, names):
        fields.append((f"{name}.{seen[name]}" if name in seen else name,))
        seen[name] = seen.get(name, 0) + 1
    return [
        _Record(dict(zip(fields, map(_text, row), strict=True)), context.with_step(f"[{i}]"), 0)
        for i, row in enumerate(rows, first)
    ]


def _indexed_columns(node: dict[str, Any]) -> dict[str, list[Any]] | None:
    """Read a data frame's default form, in which each column maps the rows' labels to values."""
    columns = list(node.values())
    if len(columns) < 2 or not all(isinstance(column, dict) for column in columns):
        return None
    labels = columns[0].keys()
    if not labels or not all(map(str.isdecimal, labels)) or any(map(_key_as_data, node)):
        return None
    if any(column.keys() != labels or not _is_column([*column.values()]) for column in columns):
        return None
    return {key: [column[label] for label in labels] for key, column in node.items()}


def _column_records(columns: dict[str, list[Any]], context: _Context) -> list[_Record]:
    if len({len(column) for column in columns.values()}) > 1:
        if not any(_is_value((key,)) for key in columns):
            return []
        lengths = ", ".join(f"{key[:40]} has {len(c)}" for key, c in [*columns.items()][:20])
        raise ValueError(
            f"the arrays of {context.name or 'the file'} differ in length ({lengths}). "
            "Give each a value for every quote, or null"
        )
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return _grid_records(list(columns), rows, context.with_step(".*"), first=0)


@lru_cache(maxsize=4096)
def _key_as_data(key: str) -> tuple[str, str] | None:
    """Return what a key is, and its value, if it is data rather than a name."""
    if side := _SIDE.fullmatch(key):
        return "type", "call" if side[1] or side[3] else "put"
    if _NUMBER.fullmatch(key):
        return "expiry" if len(key) >= _UNIX_TIME_DIGITS or find_dates(key) else "strike", key
    if not key[:40].isalpha() and is_date_or_tenor(key):
        return "expiry", key
    if (dates := find_dates(key[:40])) and key.startswith(dates[0]):  # as in 2027-06-18:45
        return "expiry", dates[0]
    return ("contract_symbol", key) if sum(map(str.isdigit, key)) >= 5 else None


@lru_cache(maxsize=4096)
def _is_value(name: Field) -> bool:
    return any(has_role(key, *VALUE_ROLES) for key in name[-2:])


@lru_cache(maxsize=4096)
def _is_strike(name: Field) -> bool:
    return any(has_role(key, "strike") for key in name[-2:])


def _columns(path: Path, records: Sequence[_Record], cells_left: int) -> Columns:
    """Return the records' own fields, then their keys, then the fields of the objects around."""
    own = list(dict.fromkeys(field for record in records for field in record.fields))
    envelopes = {id(fields): fields for r in records for fields in r.context.envelopes}
    # Deeper fields of an envelope describe something else, such as the underlying's last trade.
    outer = list(dict.fromkeys(f for e in envelopes.values() for f in e if _is_inherited(f)))
    if (len(own) + len(outer)) * len(records) > cells_left:
        raise too_long(path)
    columns = {
        heading: [record.fields.get(field, "") for record in records]
        for field, heading in zip(own, head_fields(own), strict=True)
    }
    _add_keys(columns, records)
    roles = {role for role in NAMES if any(has_role(heading, role) for heading in columns)}
    for field, heading in zip(outer, head_fields(outer), strict=True):
        cells = [_inherited(record, field) for record in records]
        if has_role(heading, *VALUE_ROLES):  # a price around the options is not theirs
            heading = f"underlying.{heading}"
        elif _SPOT_FIELD.fullmatch(heading):
            heading = "underlying.price"
        if heading in columns:
            columns[heading] = [a or b for a, b in zip(columns[heading], cells, strict=True)]
        elif has_role(heading, "type"):
            if "type" not in roles and all(map(is_type, set(cells))):
                columns[heading] = cells
        elif not has_role(heading, *roles - {"symbol", "date"}):
            columns[heading] = cells
    return columns


def _is_inherited(field: Field) -> bool:
    if len(field) == 1:
        return True
    # A share's trailing yield is not the options' carry.
    is_context = field[0].lower().startswith(("underl", "meta", "quote"))
    return len(field) == 2 and is_context and not has_role(field[1], "dividend")


def _inherited(record: _Record, field: Field) -> str:
    return next((e[field] for e in reversed(record.context.envelopes) if e.get(field)), "")


def _add_keys(columns: Columns, records: Sequence[_Record]) -> None:
    """Make columns of the keys that are data, where the records do not say the same."""
    for kind in dict.fromkeys(kind for record in records for kind in record.context.keys):
        cells = [record.context.keys.get(kind, "") for record in records]
        role = {"expiry": "maturity", "contract_symbol": "symbol"}.get(kind, kind)
        given = [column for heading, column in columns.items() if has_role(heading, role)]
        if kind == "type":  # a field of that name may hold something else, such as `weekly`
            if not any(all(map(is_type, set(column))) for column in given):
                columns["type"] = cells
        elif not given or kind == "contract_symbol":
            columns.setdefault(kind, cells)
        elif kind == "expiry":
            pairs = set(zip(cells, given[0], strict=True))
            if not len(pairs) == len(set(cells)) == len(set(given[0])):  # so not their expiries
                columns.setdefault("date", cells)
