"""Tables of named fields, as JSON, Parquet and Python give them: their headings and cells."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count

from otlsv_cli.io.tables.headings import NAMES, has_role
from otlsv_cli.io.tables.table import Row, make_rows

Field = tuple[str, ...]  # the keys that lead to a value within its record

RECORD_NUMBERS = "a quote's `line` is the number of its record, from 1 in the order of the file"
UNREAD_LISTS = "columns of lists are not read"

_SCHEDULE = re.compile(
    r"(fixing|observation|monitoring|exercise|averaging|reset|barrier|autocall)?[\W_]?(dates|schedule)"
    r"|fixings|monitoring|observations",
    re.IGNORECASE,
)
_OF_THE_UNDERLYING = re.compile(r"underl|stock|^index", re.IGNORECASE)
_NOT_CURRENT = re.compile(r"trade|prev|prior|da(y|ily)|bar$|stats|change", re.IGNORECASE)


def record_rows(
    name: object,
    header: Sequence[str],
    columns: Iterable[Sequence[str]],
    lines: Iterable[int] | None = None,
) -> tuple[Row, ...]:
    """Return the header and the records, numbered by `lines` or from 1. No records give no rows."""
    rows = make_rows(name, zip(lines or count(1), zip(*columns, strict=True), strict=False))
    header = tuple(map(str.strip, header))
    return (Row(0, header), *rows) if rows and any(header) else rows


def is_schedule(name: str) -> bool:
    """Whether a list under this name is one cell, as a trade's dates are."""
    return bool(_SCHEDULE.fullmatch(name))


def list_text(items: Iterable[str]) -> str:
    """Return a list as a cell. The last item has a separator too, or one would be a count."""
    return "".join(f"{item};" for item in items)


def days_text(days: float) -> str:
    """Return a duration as a tenor."""
    return f"{days:.10f}".rstrip("0").rstrip(".") + "d"


def head_fields(fields: Sequence[Field]) -> list[str]:
    """Head a nested field by its last key, unless that would clash or change its meaning."""
    short = [_short_heading(field) for field in fields]
    uses = Counter(short)
    return [
        name if uses[name] == 1 else ".".join(field)
        for field, name in zip(fields, short, strict=True)
    ]


def _short_heading(field: Field) -> str:
    if len(field) == 1:
        return field[0]
    *_, parent, key = field
    if key in ("raw", "value"):  # beside the same number formatted for display
        return _short_heading(field[:-1])
    if _OF_THE_UNDERLYING.match(parent):
        return f"underlying.{key}"
    joined = f"{parent}.{key}"
    is_qualified = has_role(joined, *NAMES) or has_role(parent, "bid", "ask")
    return joined if is_qualified or _NOT_CURRENT.search(parent) else key
