"""From one cell to the value of a term."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any, Self, TypeVar

from otlsv_cli.dates.maturities import ValuationTime, years_to
from otlsv_cli.dates.timestamps import Timestamp, find_dates
from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import (
    RECALCULATE,
    UNCALCULATED,
    Numbers,
    cell_times,
    has_percent,
    is_blank,
    is_number,
    keyword,
    parse_is_call,
    plain,
)
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.io.trades.agreement import AT_HIT, AT_MATURITY, NO, TODAY, UNTOUCHED, names_a_touch
from otlsv_cli.io.trades.names import SIZES, letters, notional_of, parse_side
from otlsv_cli.io.trades.variations import BY_NAME, Cells
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import COUNTS, KNOCKED, PAY, WINDOW_END, WINDOW_START
from otlsv_cli.products.terms import DATES, NOTIONAL, PAST_FIXINGS, PAYMENT, SIDE, TYPE, Term

# MERGED files.trades.schedule_cell
# The times in a cell that lists several.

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


# MERGED files.trades.cells

T = TypeVar("T")
# What sums up the past dates. A cliquet has nothing that could: its first return runs from today.
_STATES = {"lookback": "past_extreme", "tarf": "accrued"}


def read_cell(cells: Cells, role: str, parse: Callable[[str], T]) -> T | None:
    """Return None for an empty cell. An error starts with the role, as those of Trade do."""
    text = cells.get(role, "")
    if text == UNCALCULATED:
        raise InputError(f"{role}: a formula with no stored value. {RECALCULATE}.")
    if text.startswith("#"):  # a formula that failed is not a term left out
        raise InputError(f"{role}: {text[:40]} is a spreadsheet's error. Mend its formula.")
    try:
        return None if is_blank(plain(text)) else parse(text)
    except (
        AmbiguousInputError
    ) as doubt:  # its own cure is a key of the config, which a book does not have
        raise InputError(
            f"{role}: {doubt.cause}. Add a fourth decimal, or drop the mark."
        ) from None
    except ValueError as error:
        raise InputError(f"{role}: {error}.") from None


def _type(text: str) -> str:
    return "call" if parse_is_call(text) else "put"


def _word(term: Term, text: str) -> str | None:
    """Return None for the default, as for an empty cell."""
    word = letters(text)
    if term.name == PAY.name:
        if re.fullmatch(f"{AT_HIT}|{AT_MATURITY}|{NO}|0", word):
            return "hit" if re.fullmatch(AT_HIT, word) else None
    elif term == KNOCKED and (names_a_touch(word) or re.fullmatch(UNTOUCHED, word)):
        return "yes" if names_a_touch(word) else None
    return keyword(text)


@dataclass(frozen=True)
class CellReader:
    """Holds what the rest of the table says of how to read a row."""

    numbers: Numbers
    as_of: ValuationTime | None
    date_order: str | None = None
    units: Mapping[str, str | None] = field(default_factory=dict)  # from the headings, by role

    @classmethod
    def without_table(cls, name: str, as_of: ValuationTime | None) -> Self:
        """For flags and a config, whose numbers have a decimal point."""
        return cls(Numbers(Table(name, ()), "point"), as_of)

    def term(self, cells: Cells, product: Product, term: Term, given: Mapping[str, Any]) -> object:
        if term == NOTIONAL:
            return notional_of(*(self.amount(cells, role) for role in (term.name, *SIZES)))
        text = cells.get(term.name)
        if not text or self._is_default(term, text):
            return None
        match term.kind:
            case "amount" if term.share_of and self._is_percentage(term.name, text):
                share, whole = self.amount(cells, term.name, is_share=True), given[term.share_of]
                return share and whole and share * whole
            case "amount" | "share":
                return self.amount(cells, term.name, is_share=term.kind == "share")
            case "time" if term == WINDOW_START:  # if it is open, `knocked` says what has happened
                start = read_cell(cells, term.name, partial(self.years, replace(term, sign="any")))
                return start and max(start, 0.0)
            case "time":
                return read_cell(cells, term.name, partial(self.years, term))
            case "schedule":
                return read_cell(cells, term.name, partial(self._schedule, cells, product))
            case "count" if term.name in COUNTS and not is_number(text):
                return read_cell(cells, term.name, str)  # spelt out once the dates are known
            case "count":
                return read_cell(cells, term.name, self._count)
            case "word" if term == TYPE:
                return read_cell(cells, term.name, _type) if term.name in product.terms else None
            case "word" if term == SIDE:
                return read_cell(cells, term.name, parse_side)
            case "word":
                return read_cell(cells, term.name, partial(_word, term))

    def _is_default(self, term: Term, text: str) -> bool:
        """Whether a word in a term's own column says that the term is left out."""
        if term.name == PAYMENT.name:
            return BY_NAME[term.name].is_usual(text)
        words = {WINDOW_START.name: TODAY, WINDOW_END.name: AT_MATURITY}.get(term.name, NO)
        is_optional = term.name in BY_NAME and term.name not in (*COUNTS, SIDE.name, PAY.name)
        return is_optional and bool(re.fullmatch(words, letters(text)))

    def _is_percentage(self, role: str, text: str) -> bool:
        return self.units.get(role) == "percent" or has_percent(text)

    def _schedule(self, cells: Cells, product: Product, text: str) -> tuple[float, ...]:
        """Return the times to come. Those that are past need a term which accounts for them."""
        term = replace(DATES, sign="any")
        times = [self.years(term, part) for part in split_times(text)]
        past = len(list(takewhile(lambda time: time <= 0, times)))
        if not past:
            return tuple(times)
        if past == len(times):
            raise ValueError("none is after today. Give those to come, or remove the trade")
        cure = "List only those to come"
        if PAST_FIXINGS.name in product.terms:
            if self.amount(cells, PAST_FIXINGS.name) == past:
                return tuple(times[past:])
            cure += f", or give {past} under `past_fixings`"
        elif (state := _STATES.get(product.name, KNOCKED.name)) in product.terms:
            if read_cell(cells, state, str):
                return tuple(times[past:])
            cure += f", or fill in `{state}`"
        raise ValueError(f"{past} of them {'is' if past == 1 else 'are'} today or earlier. {cure}")

    def amount(self, cells: Cells, role: str, *, is_share: bool = False) -> float | None:
        """Read a number. Only a share of something known may be a percentage."""

        def parse(text: str) -> float:
            in_percent = self.units.get(role) == "percent"
            if (in_percent or has_percent(text)) and not is_share:
                raise ValueError(f"{text[:40]} is a percentage. Give it in the spot's currency")
            return self.numbers.parse(text) / (100 if in_percent and not has_percent(text) else 1)

        return read_cell(cells, role, parse)

    def _count(self, text: str) -> int:
        if not (number := self.numbers.parse(text)).is_integer():
            raise ValueError(f"{text[:40]} is not a count. Give a whole number")
        return int(number)

    def years(self, term: Term, text: str) -> float:
        """Read a time. Those of every trade, from a flag or a cell, pass through here."""
        times = cell_times(self.numbers, self.date_order, self.units.get(term.name))
        expiry = times.expiry(text, self.as_of)
        if not isinstance(expiry, Timestamp):
            return expiry
        if self.as_of is None:
            raise ValueError(
                f"{text} is a date, and the calibration has no valuation date. "
                "Give years or a tenor, or calibrate with market.valuation_date"
            )
        # Today's plain date is now for what starts, and the quotes' hour of expiry for what ends.
        starts_now = (
            term.sign != "positive" and expiry.is_date_only and expiry.day == self.as_of.day
        )
        years = 0.0 if starts_now else years_to(expiry, self.as_of)
        if term == WINDOW_END and years <= 0:
            raise ValueError(
                f"the window closed on {expiry}. Give what is left of the trade, such as a "
                "european, or remove it"
            )
        if term.sign != "any" and (years < 0 or (years == 0 and term.sign == "positive")):
            raise ValueError(
                f"{expiry} is not after the valuation date, {self.as_of}. "
                "Correct it, or remove the trade"
            )
        return years
