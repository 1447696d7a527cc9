"""What a format of named fields gives in place of lines of cells, and how fields are headed."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.headings import NAMES, parse_heading
from otlsv_cli.io.text import MOST_CELLS, MOST_ROWS

Field = tuple[str, ...]  # the keys that lead to a value within its record

UNREAD_LISTS = "columns of lists are not read"

_SCHEDULE = re.compile(
    r"(fixing|observation|monitoring|exercise|averaging|reset|barrier|autocall)?[\W_]?(dates|schedule)"
    r"|fixings|monitoring|observations",
    re.IGNORECASE,
)
_LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")
_OF_THE_UNDERLYING = re.compile(r"underl|stock|^index", re.IGNORECASE)
_NOT_CURRENT = re.compile(r"trade|prev|prior|da(y|ily)|bar$|stats|change", re.IGNORECASE)


@dataclass(frozen=True)
class Listing:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int] | None = None  # where each record starts, if on a line of its own
    paths: Sequence[str] = ()  # of each record, such as result[2]
    name: str | None = None  # among several in one file
    notes: tuple[str, ...] = ()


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


def too_long(path: Path) -> InputError:
    return InputError(
        f"{path}: over the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. "
        "Cut it to one underlying on one date."
    )
