"""Numbers and keywords in cells, as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, TypeVar

from otlsv_cli.dates.maturities import PER_YEAR, TimeParser, is_date_or_tenor
from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError

T = TypeVar("T")
DecimalMark = Literal["point", "comma"]

# Stands for a formula that a workbook holds no result of. Like Excel's errors, it starts with #.
UNCALCULATED = "#UNCALCULATED"
RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it"

_DASHES = {"-", "--", "---", "\u2013", "\u2014"}
_BLANKS = {"", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<empty>", *_DASHES}
_SPREADSHEET_ERRORS = ("#n/a", "#value", "#div", "#num", "#ref", "#name", "#null")
_SIGNS_AND_SPACES = re.compile(r"^[$€£¥]\s*|\s*[$€£¥%]$|(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234
_WRITTEN_WITH = {
    "point": re.compile(r"[-+]?([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?([eE][-+]?\d+)?"),
    "comma": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?"),
}
_CALLS = {"call", "calls", "c", "ce", "认购", "看涨"}  # CE and PE in India
_PUTS = {"put", "puts", "p", "pe", "认沽", "看跌"}


def plain(text: str) -> str:
    """Return the text with full-width forms, odd spaces and minus signs made ordinary."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "").strip()


def keyword(text: str) -> str:
    return plain(text).casefold().rstrip(".")


def is_blank(text: str) -> bool:
    """Whether a cell is empty or says that it has no value."""
    text = text.lower()
    return text in _BLANKS or text.startswith(_SPREADSHEET_ERRORS)


def is_error_cell(text: str) -> bool:
    """Whether a cell is a spreadsheet's error, or a formula with no stored value."""
    return text == UNCALCULATED or text.lower().startswith(_SPREADSHEET_ERRORS)


def is_comment(text: str) -> bool:
    return text.startswith("#") and not is_blank(text)


def has_percent(text: str) -> bool:
    return plain(text).endswith("%")


def is_number(text: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_marks(_bare(text)))


def is_axis_label(text: str) -> bool:
    """Whether a cell may label a row or a column of a matrix, as a strike or a maturity does."""
    return is_number(text) or is_date_or_tenor(plain(text))


def typed_number(text: str) -> str:
    """Return the cell for a value that its source stores as a number. NaN gives an empty one.

    A fourth decimal keeps 1.234 from being taken for 1234 with a thousands separator.
    """
    if text.lower() == "nan":
        return ""
    return text + "0" if _AMBIGUOUS.fullmatch(text) else text


def is_type(text: str) -> bool:
    return keyword(text) in _CALLS | _PUTS


def parse_is_call(text: str) -> bool:
    if not is_type(text):
        raise ValueError(f"{text[:40]!r} is not an option type. Write call or put")
    return keyword(text) in _CALLS


class Numbers:
    """Reads one table's numbers. Its other cells tell whether 1,234 is near one or a thousand."""

    def __init__(
        self, table: Table, mark: DecimalMark | None = None, key: str = "quotes.decimal_mark"
    ) -> None:
        self._table, self._stated, self._key = table, mark, key

    def parse(self, text: str) -> float:
        """Return a finite number, with 12.5% as 0.125. Raise ValueError with a cause and cure."""
        bare = _bare(text)
        marks = _marks(bare)
        mark = self._mark_for(text) if _AMBIGUOUS.fullmatch(bare) else next(iter(marks), None)
        if mark == "comma":
            bare = bare.replace(".", "").replace(",", ".")
        try:
            value = float(bare.replace(",", "")) if mark else math.nan
        except ValueError:
            value = math.nan
        if text == UNCALCULATED:
            raise ValueError(f"a formula with no stored value. {RECALCULATE}")
        if not math.isfinite(value):
            raise ValueError(f"{text[:40]!r} is not a number. Write one like 1234.5")
        return value / 100 if has_percent(text) else value

    def parse_or_nan(self, text: str) -> float:
        return math.nan if is_blank(text) else self.parse(text)

    def _mark_for(self, text: str) -> str:
        if mark := self._stated or self._inferred_mark:
            return mark
        line = next((row.line for row in self._table.rows if text in row.cells), None)
        raise AmbiguousInputError(
            self._table.place(line) if line else self._table.name,
            f"the mark in {text} may be a decimal one or may group thousands",
            self._key,
            ["point", "comma"],
        )

    @cached_property
    def _inferred_mark(self) -> str | None:
        """The one decimal mark that the table's separator and its other numbers allow."""
        table = self._table
        if table.delimiter in (",", " ") and not any("," in "".join(r.cells) for r in table.rows):
            return "point"
        cells = {cell for row in table.rows for cell in row.cells if "." in cell or "," in cell}
        seen = {marks[0] for cell in cells if len(marks := _marks(_bare(cell))) == 1}
        if not seen and table.delimiter == ",":
            return None if any("," in cell and is_number(cell) for cell in cells) else "point"
        return seen.pop() if len(seen) == 1 else None


def parse_column(
    cells: Sequence[str],
    parse: Callable[[str], T],
    place: Callable[[int], str],
    problems: list[str] | None,
) -> list[T | None]:
    """Parse each distinct text once. A cell that fails gives None, and a line in `problems`."""
    values: dict[str, T | None] = {}
    failures = {}
    for text in dict.fromkeys(cells):
        try:
            values[text] = parse(text)
        except InputError:
            raise
        except ValueError as error:
            values[text], failures[text] = None, error
    if failures and problems is not None:
        problems += [f"{place(i)}: {failures[c]}." for i, c in enumerate(cells) if c in failures]
    return [values[text] for text in cells]


def _bare(text: str) -> str:
    """Return the text without a currency or percent sign, or spaces between its thousands."""
    if text.replace(".", "").isdecimal() and text.isascii():  # as nearly all are
        return text
    return _SIGNS_AND_SPACES.sub("", plain(text))


def _marks(bare: str) -> list[str]:
    """Return the decimal marks with which the text is a number."""
    if not bare.strip("+-.,") or bare[0] in "eE":
        return []
    return [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(bare)]


def cell_times(numbers: Numbers, order: str | None = None, unit: str | None = None) -> TimeParser:
    """Bare counts are in `unit`, or in years if that is not a unit of time."""

    def read_number(text: str) -> float | None:
        return numbers.parse(text) if is_number(text) and not has_percent(text) else None

    per_year = 365 / 7 if unit == "weeks" else PER_YEAR.get(unit or "", 1)
    return TimeParser(per_year, order, tidy=plain, read_number=read_number, numbered_dates=True)
