"""The times in a cell that lists several."""

import re

from otlsv_cli.dates.spellings import find_dates
from otlsv_cli.files.tables.cells import plain

_UNIT = re.compile(r"(?<=\d) (?=(?:d|w|m|y|day|week|wk|month|mth|year|yr)s?\b)", re.IGNORECASE)
_EITHER = re.compile(r"[1-9]\d*,\d+[a-z]*", re.IGNORECASE)  # 1,5 may be one time or two


def split_times(text: str) -> list[str]:
    """Split at `;`, `|` or line ends, or else at spaces and commas that are not within a time."""
    text = re.sub(r"""^[(\[{]|[)\]}]$|(?<!\w)["']|["'](?!\w)""", "", plain(text)).strip()
    if re.search(r"[;|\n]", text):
        return [part.strip() for part in re.split(r"[;|\n]", text) if part.strip()]
    if _EITHER.fullmatch(text) and not find_dates(text):
        raise ValueError(f"{text[:40]} may be one time or two. Put `;` after each")
    # Between digits a comma is a decimal mark, unless nothing else could separate the times.
    has_decimal_commas = "." not in text and (" " in text or text.count(",") == 1)
    separator = r"\s+|,(?!\d)|(?<!\d)," if has_decimal_commas else r"[\s,]+"
    times, start = [], 0
    for date in (*find_dates(text), ""):
        end = text.index(date, start) if date else len(text)
        times += [*re.split(separator, _UNIT.sub("", text[start:end])), date]
        start = end + len(date)
    return list(filter(None, times))
