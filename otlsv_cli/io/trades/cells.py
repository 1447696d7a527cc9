"""From one cell to the value of a term."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

from otlsv_cli.dates.maturities import Expiry, ValuationTime, years_to
from otlsv_cli.dates.timestamps import Timestamp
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
from otlsv_cli.io.tables.headings import TIME_UNITS, Heading
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.io.trades.names import letters
from otlsv_cli.io.trades.variations import (
    AT_HIT,
    AT_MATURITY,
    NO,
    TODAY,
    UNTOUCHED,
    VARIATION_OF_TERM,
    YES,
    currency_of,
    says_touched,
)
from otlsv_cli.io.trades.vocabulary import LAST_PAYMENTS
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.forward_strips import LAST_PAYMENT
from otlsv_cli.products.past import History
from otlsv_cli.products.schedules import (
    COUNTS,
    KNOCKED,
    PAY,
    WINDOW_END,
    WINDOW_START,
    parse_calendar,
    per_year,
    split_times,
)
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.terms import (
    CALENDAR,
    DATES,
    NOTIONAL,
    PAYMENT,
    SIDE,
    TRADE_DATE,
    TYPE,
    Term,
)

T = TypeVar("T")
Cells = Mapping[str, str]  # by role: a term's name, or another use of a column

# Roles that are not terms, with their headings: together they stand for the notional.
SIZES = {
    "quantity": ("quantity", "qty", "units", "contracts", "lots", "numberofcontracts", "position"),
    "multiplier": ("multiplier", "contractmultiplier", "contractsize", "lotsize"),
}
_SIDES = dict.fromkeys(("buy", "b", "bought", "long", "l"), "buy")
_SIDES |= dict.fromkeys(("sell", "s", "sold", "short"), "sell")

# The qualifiers of a heading that are honoured: by the kind of its term, and for some roles more.
_PIPS_IN = {"pips": 1, "big_figures": 100}
_MONEY = (*_PIPS_IN, "per_unit")
_QUALIFIERS = {
    "amount": ("percent", "currency", "level"),
    "share": ("percent", "decimal", "basis_points"),
    "time": (*TIME_UNITS, "date_format"),
    "schedule": (*TIME_UNITS, "date_format"),
    "count": ("count",),
    "word": (),
    "name": (),
}
_SUMS = ("rebate", "target")
_OWN_QUALIFIERS = {
    **dict.fromkeys(_SUMS, _MONEY),
    "first_call": (*TIME_UNITS, "date_format"),
    **dict.fromkeys(("price", "bid", "ask"), (*_MONEY, "decimal")),
    **dict.fromkeys(SIZES, ("count",)),
    "coupon": ("per_annum", "per_period"),
    "monitoring": TIME_UNITS,
    "payment_lag": ("trading_days", "days"),
}
_ACCRUED_QUALIFIERS = {"tarf": _MONEY, "variance_swap": ("per_annum",)}
_SCALES = {*TIME_UNITS, "percent", "decimal", "basis_points", *_PIPS_IN, "level", "count"}
# Brackets may list the words of a column, as in `Side (B/S)`.
_LEGEND = re.compile(r"((c|p|call|put|b|s|l|buy|sell|long|short|y|n|yes|no|hit|maturity|or) ){2,}")
_CURRENCY_SIGNS = {"$": "usd", "€": "eur", "£": "gbp", "¥": "jpy"}
# By the pair's second currency. Dealers differ on the others.
_PIP_CURRENCIES = "usd eur gbp chf aud nzd cad sgd hkd nok sek dkk pln zar mxn"
_PIPS = dict.fromkeys(_PIP_CURRENCIES.split(), 1e-4) | {"jpy": 0.01}
_YEN_LIKE = 50.0  # with no pair, a spot above this is taken to have the yen's pip
_IN_PIPS = re.compile(r"(.*\d) ?(?:(pips?)|(?:big )?fig(?:ure)?s?)", re.IGNORECASE)


@dataclass(frozen=True)
class CellReader:
    """Reads cells by their table's decimal mark, order of day and month, and units."""

    numbers: Numbers
    as_of: ValuationTime | None
    date_order: str | None = None
    headings: Mapping[str, Heading] = field(default_factory=dict)  # by role
    history: History | None = None  # None where a trade cannot have begun

    @classmethod
    def without_table(
        cls, name: str, as_of: ValuationTime | None, history: History | None = None
    ) -> Self:
        """For flags and a config, whose numbers have a decimal point."""
        return cls(Numbers(Table(name, ()), "point"), as_of, history=history)

    @property
    def pair(self) -> str:
        return self.as_of.pair.name.lower() if self.as_of and self.as_of.pair else ""

    def says(self, role: str, qualifier: str) -> str | None:
        return self.headings[role].says(qualifier) if role in self.headings else None

    def check_heading(self, role: str, product: Product) -> bool:
        """Refuse a heading that says more than is honoured. Return False if that is unknown."""
        heading, term = self.headings[role], product.terms.get(role) or TERMS.get(role)
        kind = term.kind if term else "word" if role == "product" else "amount"
        honoured = {*_QUALIFIERS[kind], *_OWN_QUALIFIERS.get(role, ())}
        if role == "accrued":
            honoured.update(_ACCRUED_QUALIFIERS.get(product.name, ()))
        if term and term.share_of and heading.says("percent"):
            honoured.add("of_strike")
        said = dict(heading.qualifiers).keys()
        if len(said & _SCALES) > 1 or said >= {"per_annum", "per_period"}:
            honoured.clear()
        words = heading.left_over(*honoured)
        if words and not (kind == "word" and _LEGEND.fullmatch(f"{words} ")):
            raise left_over_error(heading, words, role)
        if not (currency := heading.says("currency")):
            return True
        if not self.pair:  # a level is in the spot's currency, but a sum of money need not be
            return role not in (*_OWN_QUALIFIERS, "notional", "accrued")
        own = currency_of("notional" if role in SIZES else role, product, self.pair)
        if _CURRENCY_SIGNS.get(currency, currency) != own:
            raise InputError(
                f"{heading.text[:40]}: for this {product.name} it is read only in {own.upper()}. "
                f"Give it in that currency under `{role}`, or remove the trade."
            )
        return True

    def term(self, cells: Cells, product: Product, term: Term, given: Mapping[str, Any]) -> object:
        """Return a term's value, or None if it is left out. `given` holds the earlier terms."""
        if term == NOTIONAL:
            return _notional(*(self.amount(cells, role) for role in (term.name, *SIZES)))
        text = cells.get(term.name)
        if term == LAST_PAYMENT and (word := last_payment_in(text or "")):
            return word
        if not text or self._is_default(term, text):
            return None
        if (
            term.per_fixing
            and not is_number(text)
            and (parts := read_cell(cells, term.name, _parts))
        ):
            one = replace(term, per_fixing=False)
            levels = tuple(self.term({term.name: part}, product, one, given) for part in parts)
            return levels if levels[1:] else levels[0]
        match term.kind:
            case "amount" if term.share_of and self._is_percentage(term.name, text):
                share, whole = self.amount(cells, term.name, is_share=True), given[term.share_of]
                return share and whole and share * whole
            case "amount" | "share":
                return self.amount(cells, term.name, is_share=term.kind == "share")
            case "time" if term == WINDOW_START:
                return read_cell(cells, term.name, partial(self.years, replace(term, sign="any")))
            case "time" if term == TRADE_DATE:
                return self._trade_date(cells, product)
            case "time":
                return read_cell(cells, term.name, partial(self.years, term))
            case "schedule":
                return read_cell(cells, term.name, self._schedule)
            case "count" if term.name == "payment_lag":
                return read_cell(cells, term.name, self._lag) or None
            case "count" if is_number(text) and any(self.says(term.name, u) for u in TIME_UNITS):
                return read_cell(cells, term.name, partial(self._frequency, term.name))
            case "count" if term.name in COUNTS and not is_number(text):
                return read_cell(cells, term.name, str)  # spelt out once the dates are known
            case "count":
                return read_cell(cells, term.name, self._count)
            case "name" if term == CALENDAR:
                is_pair = letters(text) == self.pair
                return None if is_pair else read_cell(cells, term.name, parse_calendar)
            case "name":
                return read_cell(cells, term.name, plain)
            case "word" if term == TYPE:
                return read_cell(cells, term.name, _type) if term.name in product.terms else None
            case "word" if term == SIDE:
                return read_cell(cells, term.name, _side)
            case "word":
                return read_cell(cells, term.name, partial(_word, term))

    def _is_default(self, term: Term, text: str) -> bool:
        """Whether a word in a term's own column says that the term is left out."""
        if term.name == PAYMENT.name:
            return VARIATION_OF_TERM[term.name].is_usual(text)
        words = {WINDOW_START.name: TODAY, WINDOW_END.name: AT_MATURITY}.get(term.name, NO)
        is_optional = term.name in VARIATION_OF_TERM and term.name not in (
            *COUNTS,
            SIDE.name,
            PAY.name,
        )
        return is_optional and bool(re.fullmatch(words, letters(text)))

    def _is_percentage(self, role: str, text: str) -> bool:
        return bool(self.says(role, "percent")) or has_percent(text)

    def _schedule(self, text: str) -> tuple[float, ...]:
        term = replace(DATES, sign="any")
        return tuple(self.years(term, part) for part in split_times(plain(text)))

    def _trade_date(self, cells: Cells, product: Product) -> float | None:
        """It is mere bookkeeping if nothing can count from it, and then need not be legible."""
        if self.history is None:
            return None
        try:
            return read_cell(cells, TRADE_DATE.name, partial(self.years, TRADE_DATE))
        except InputError:
            if DATES.name in product.terms:
                raise
            return None

    def amount(self, cells: Cells, role: str, *, is_share: bool = False) -> float | None:
        """Read a number. Only a share of something known may be a percentage."""

        def parse(text: str) -> float:
            if self._is_percentage(role, text) and not is_share:
                raise ValueError(f"{text[:40]} is a percentage. Give it in the spot's currency")
            digits, pips = self._in_pips(role, text)
            number = self.numbers.parse(digits)
            if pips and number:
                if is_share or not (pip := self._pip(cells)):
                    raise ValueError(
                        "the size of a pip is known only for amounts in the major currencies, on "
                        f"a surface with market.pair. Give it as a decimal, under `{role}`"
                    )
                return number * pips * pip
            if has_percent(text):
                return number
            if self.says(role, "percent"):
                return number / 100
            return number / 10_000 if self.says(role, "basis_points") else number

        return read_cell(cells, role, parse)

    def _in_pips(self, role: str, text: str) -> tuple[str, int]:
        """Return a cell's number, and the pips in its unit: 0 if that is no multiple of a pip."""
        if role in _SUMS and (found := _IN_PIPS.fullmatch(plain(text))):
            return found[1], _PIPS_IN["pips" if found[2] else "big_figures"]
        return text, next((n for unit, n in _PIPS_IN.items() if self.says(role, unit)), 0)

    def _pip(self, cells: Cells) -> float | None:
        """Return the pair's pip or, with no pair, the usual one for the row's levels."""
        if self.pair or not self.headings:  # only a table's rows can warn of an assumption
            return _PIPS.get(self.pair[3:])
        for role in ("strike", "lower", "upper"):
            with suppress(ValueError, AmbiguousInputError):
                if level := self.numbers.parse(cells.get(role, "")):
                    return _PIPS["jpy" if level > _YEN_LIKE else "usd"]
        return None

    def pip_notes(self, cells: Cells) -> list[str]:
        """Say what is assumed of amounts in pips, where the surface names no pair."""
        filled = (role for role, text in cells.items() if re.search("[1-9]", text))
        roles = [] if self.pair else [r for r in filled if self._in_pips(r, cells[r])[1]]
        return [
            f"{role}: the surface has no market.pair, so a pip is taken to be {pip:g}, as is usual "
            "for a spot of this size. If it is not, give the amount as a decimal."
            for role in roles
            if (pip := self._pip(cells))
        ]

    def _count(self, text: str) -> int:
        if not (number := self.numbers.parse(text)).is_integer():
            raise ValueError(f"{text[:40]} is not a count. Give a whole number")
        return int(number)

    def _lag(self, text: str) -> int:
        if "calendar" in (self.says("payment_lag", "days") or ""):
            raise ValueError("it is read only in business days. Give those")
        return self._count(re.sub(r"(?i)^t ?\+|b?d$", "", text).strip())

    def _frequency(self, role: str, text: str) -> str:
        """Return the time between dates as a frequency. An unusual one may be a count instead."""
        count, unit = self._count(text), str(self.headings[role].unit)
        week = {"days": 7, "trading_days": 5}.get(unit)
        word = f"{count // week}w" if week and not count % week else f"{count}{unit[0]}"
        if not per_year(word := word.replace("t", "bd")):
            raise ValueError(
                f"{count} may be the number of dates or the time between them. Give a count or a "
                f"frequency such as weekly under `{role}`, or list the `dates`"
            )
        return word

    def expiry(self, name: str, text: str) -> Expiry:
        heading = self.headings.get(name, Heading(name))
        times = cell_times(self.numbers, heading.date_order or self.date_order, heading.unit)
        return times.expiry(text, self.as_of)

    def years(self, term: Term, text: str) -> float:
        """Read a time. Those of every trade, from a flag or a cell, pass through here."""
        expiry = self.expiry(term.name, text)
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
        is_past = years < 0 or (years == 0 and term.sign == "positive")
        if is_past and term.sign != "any" and self.history is None and term != WINDOW_END:
            raise ValueError(
                f"{expiry} is not after the valuation date, {self.as_of}. "
                "Correct it, or remove the trade"
            )
        return years


def left_over_error(heading: Heading, words: str, role: str) -> InputError:
    return InputError(
        f"{heading.text[:40]}: {words[:40]!r} in this heading cannot be read. Convert the cells to "
        f"a plain `{role}` and head them so, or remove the trade if it has no such equivalent."
    )


def read_cell(cells: Cells, role: str, parse: Callable[[str], T]) -> T | None:
    """Return None for an empty cell. An error starts with the role, as those of Trade do."""
    text = cells.get(role, "")
    if text == UNCALCULATED:
        raise InputError(f"{role}: a formula with no stored value. {RECALCULATE}.")
    if text.startswith("#"):  # a formula that failed is not a term left out
        raise InputError(f"{role}: {text[:40]} is a spreadsheet's error. Correct its formula.")
    try:
        return None if is_blank(plain(text)) else parse(text)
    except AmbiguousInputError as error:
        # Its own cure is a key of the config, which a book does not have.
        raise InputError(
            f"{role}: {error.cause}. Add a fourth decimal, or drop the mark."
        ) from None
    except ValueError as error:
        raise InputError(f"{role}: {error}.") from None


def _parts(text: str) -> list[str]:
    return split_times(re.sub(r"\s+%", "%", plain(text)).replace("/", ";"))


def last_payment_in(text: str) -> str | None:
    word = letters(text)
    return next((name for name, words in LAST_PAYMENTS.items() if re.fullmatch(words, word)), None)


def _type(text: str) -> str:
    return "call" if parse_is_call(text) else "put"


def _word(term: Term, text: str) -> str | None:
    """Return None for a word that says no more than an empty cell."""
    word = letters(text)
    if term.name == PAY.name:
        for pattern, meaning in ((AT_HIT, "hit"), (AT_MATURITY, "maturity"), (f"{NO}|0", None)):
            if re.fullmatch(pattern, word):
                return meaning
    elif term == KNOCKED and (says_touched(word) or re.fullmatch(UNTOUCHED, word)):
        return "yes" if says_touched(word) else None
    elif term.words == ("yes", "no") and re.fullmatch(f"{YES}|1|{NO}|0", word):
        return "yes" if re.fullmatch(f"{YES}|1", word) else None
    return keyword(text)


def is_side(text: str) -> bool:
    return letters(text) in _SIDES


def _side(text: str) -> str:
    if not is_side(text):
        raise ValueError(f"{text[:40]!r} is not a side. Write buy or sell")
    return _SIDES[letters(text)]


def _notional(
    notional: float | None, quantity: float | None, multiplier: float | None
) -> float | None:
    if multiplier is not None and multiplier <= 0:
        raise InputError(f"multiplier: {multiplier:g} is not above 0. Correct or clear it.")
    if quantity is None:
        if multiplier not in (None, 1):
            raise InputError("quantity: missing. Give one for the multiplier, or clear that.")
        return notional
    units = quantity * (multiplier or 1.0)
    if notional is not None and abs(notional - units) > 1e-9 * abs(units):
        raise InputError(
            f"notional, quantity: one says {notional:g} units and the other {units:g}. "
            "Keep the one that counts units of the underlying."
        )
    return units
