"""Tables of named fields, as JSON, Parquet and Python give them: their headings and cells."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from otlsv_cli.io.tables.headings import NAMES, parse_heading
from otlsv_cli.io.tables.table import Row, make_rows

Field = tuple[str, ...]  # the keys that lead to a value within its record

RECORD_NUMBERS = "a quote's `line` is the number of its record, from 1 in the order of the file"
UNREAD_LISTS = "columns of lists are not read"

_SCHEDULE = re.compile(
    r"(fixing|observation|monitoring|exercise|averaging|reset|barrier|autocall)?[\W_]?(dates|schedule)"
    r"|fixings|monitoring|observations",
    re.IGNORECASE,
)
_LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")
_OF_THE_UNDERLYING = re.compile(r"underl|stock|^index", re.IGNORECASE)
_NOT_CURRENT = re.compile(r"trade|prev|prior|da(y|ily)|bar$|stats|change", re.IGNORECASE)


def record_rows(
    name: object, header: Sequence[str], records: Iterable[tuple[int, Sequence[str]]]
) -> tuple[Row, ...]:
    """Return the header and the numbered records as rows, or nothing if there are no records."""
    rows = make_rows(name, records)
    return (Row(0, tuple(map(str.strip, header))), *rows) if rows else ()


def number_text(text: str) -> str:
    """A fourth decimal keeps a typed 1.234 from ever being taken for a grouped 1234."""
    return text + "0" if _LOOKS_GROUPED.fullmatch(text) else text


def is_schedule(name: str) -> bool:
    """Whether a list under this name is one cell, as a trade's dates are."""
    return bool(_SCHEDULE.fullmatch(name))


def list_text(items: Iterable[object]) -> str:
    """Each item is followed by its separator, so a list of one is not taken for a count."""
    return "".join(f"{number_text(str(item))};" for item in items)


def has_role(heading: str, *roles: str) -> bool:
    name = parse_heading(heading).name
    return any(name in NAMES[role] for role in roles)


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
