"""The one builder of trades, for flags, trade files and the exotics of a config.

A row may state a term outside its own column: in its product's name, or in words under another
heading. Those only fill cells that are empty. Every cell is then checked against the finished
trade, so a row is refused if two of its cells contradict each other.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from otlsv_cli.dates.maturities import ValuationTime, parse_tenor
from otlsv_cli.dates.timestamps import Timestamp
from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import (
    has_percent,
    is_blank,
    is_number,
    is_type,
    parse_is_call,
    plain,
)
from otlsv_cli.io.tables.headings import TIME_UNITS, parse_heading
from otlsv_cli.io.trades.begun import dated, with_real_dates
from otlsv_cli.io.trades.cells import CellReader, Cells, last_payment_in, left_over_error, read_cell
from otlsv_cli.io.trades.names import Description, describe, letters, parse_product
from otlsv_cli.io.trades.variations import (
    AMERICAN,
    BERMUDAN,
    BOOKKEEPING,
    LAST_PAYMENT,
    NO_SUCH_TERM,
    UNKNOWN_COLUMN,
    UNTOUCHED,
    VARIATION_OF_TERM,
    YES,
    Cell,
    Extra,
    describes,
    says_touched,
)
from otlsv_cli.io.trades.vocabulary import OWN_HEADINGS, is_understood
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.past import History, with_past
from otlsv_cli.products.returns import past_years
from otlsv_cli.products.schedules import AT_EXPIRY, CONTINUOUS, COUNTS, KNOCKED, per_year, spelt_out
from otlsv_cli.products.structured import FIRST_CALL, coupon_period, fixing_number
from otlsv_cli.products.table import PRODUCTS, TERMS
from otlsv_cli.products.terms import ACCRUED, DATES, FIXINGS, MATURITY, TYPE
from otlsv_cli.products.trade import TIMES, Trade, check_term, given_terms, is_in_years

# The headings under which a row may state a term. The wider patterns of `variations` can only
# refuse a row.
_KIND = re.compile("(barrier|knock|k[io])(type|kind|style|direction)|direction|updown|inout")
_STYLE = re.compile("(barrier|knock|k[io])(type|style|exercise)")
_LEVEL = re.compile("(barrier|knock(in|out)|k[io]|touch)(barrier)?(level|price|rate)?")
_FREQUENCY = "(monitoring|observation|obs)(frequency|freq|type|style)?|frequency|freq"
_MONITORING = re.compile(f"(barrier|k[io]|protection)?({_FREQUENCY})")
_FIXING_FREQUENCY = re.compile(
    f"{_FREQUENCY}|(fixing|averaging|sampling|reset|exercise|(auto)?call)freq(uency)?"
)
_AT_HIT = re.compile("(rebate)?(pa(y|id))?(at|on)(hit|touch)")
_AT_END = re.compile("(rebate)?pa(y|id)(at|on)(maturity|expiry)")
_WHEN = re.compile(
    "(pay(ment|out|off)?|rebate(pa(y|id))?)(at|on|when|timing)|rebate(pa(y|id)|type)"
)
_STATE = re.compile("(is|has|barrier|k[io])?(knocked(in|out)?|touched|breached|hit|status|state)")
_NON_CALL = re.compile("(non?call|lockout)(period|until)?|first(auto)?calldate")
_NON_CALL_COUNT = re.compile("(non?call|lockout)(periods|fixings|observations|count)")

_TERM_OF_HEADING = {
    letters(heading): name for name, term in TERMS.items() for heading in (name, *term.headings)
}
_OFF_AT_ZERO = (
    *("knock_in", "knock_out", "target_count", "pivot", "upper_strike", "guaranteed"),
    *("step_down", "first_call", "cap", "annualisation"),
)
_ANY_TIME = replace(MATURITY, name="", sign="any")


class TradeReader(CellReader):
    """Reads a whole row, and checks each of its cells against the trade that results."""

    def trade(self, cells: Cells, position: int | None) -> Trade:
        return self.read(cells, position)[0]

    def read(
        self, cells: Cells, position: int | None, extras: Sequence[Extra] = ()
    ) -> tuple[Trade, tuple[str, ...]]:
        """Return the trade, and the headings of the cells that it does not account for.

        An error starts with the names of the terms at fault.
        """
        spelling = read_cell(cells, "product", str)
        if spelling is None and "product" in cells:
            raise InputError(f"product: missing. Write one of {', '.join(PRODUCTS)}.")
        product, named = product_in(spelling, extras)
        extras = list(filter(_is_filled, (_as_meant(extra, product) for extra in extras)))
        unread = [
            heading.text
            for role, heading in self.headings.items()
            if role != "id" and not _is_empty(cells[role]) and not self.check_heading(role, product)
        ]
        cells, extras = _with_own_headings(cells, product, extras)
        cells, extras, first_call = self._without_call_time(cells, product, extras)
        for extra in extras:
            _check_second_column(extra)
        # A cell for a term that this product lacks is allowed, if it agrees with the trade.
        foreign = [
            role for role in cells if role in VARIATION_OF_TERM and role not in product.terms
        ]
        extras += filter(
            _is_filled, (Extra(role, VARIATION_OF_TERM[role], cells[role]) for role in foreign)
        )
        own = {role: text for role, text in cells.items() if role not in foreign}
        own = _with_stated(own, product, named, extras)
        tenor = parse_tenor(plain(cells.get(MATURITY.name, "")))
        name = cells.get("id") or (str(position) if position else None)
        trade = self._per_period(self._build(own, product, tenor, name), own)
        if first_call:
            trade = self._with_first_call(trade, first_call)
        if own.get(FIXINGS.name) != cells.get(FIXINGS.name):
            _check_bare_frequency(own.get(FIXINGS.name, ""), trade, tenor)
        _check_name(spelling or "", named, trade)
        if TYPE.name not in product.terms and (text := read_cell(cells, TYPE.name, str)):
            self._check_unused_type(text, trade)
        if text := read_cell(own, KNOCKED.name, str):  # it may say which way: `knocked out`
            extras.append(Extra(KNOCKED.name, VARIATION_OF_TERM[KNOCKED.name], text))
        begun = with_past(trade, self.history) if trade.past and self.history else None
        if begun and begun.past:  # a result's own status says nothing new
            status = ("status", letters(begun.past.status))
            extras = [e for e in extras if (letters(e.heading), letters(e.text)) != status]
        unread += [extra.heading for extra in extras if not self._confirms(extra, trade, tenor)]
        trade = begun or trade
        trade = replace(trade, payment=None) if self._pays_on_delivery(trade) else trade
        return trade, tuple(unread)

    def _without_call_time(
        self, cells: Cells, product: Product, extras: list[Extra]
    ) -> tuple[Cells, list[Extra], Extra | None]:
        """Set apart a cell that gives an autocall's first call as a time, or a non-call period."""
        role = FIRST_CALL.name
        if role not in product.terms:
            return cells, extras, None
        text, has_unit = cells.get(role, ""), any(self.says(role, unit) for unit in TIME_UNITS)
        if re.search("[1-9]", text) and (has_unit or not is_number(text)):
            heading = self.headings[role].text if role in self.headings else role
            return {**cells, role: ""}, extras, Extra(heading, NO_SUCH_TERM, text)
        for extra in extras:
            name = parse_heading(extra.heading).name
            is_non_call = _NON_CALL.fullmatch(name) or _NON_CALL_COUNT.fullmatch(name)
            if is_non_call and re.search("[1-9]", extra.text):
                return cells, [other for other in extras if other is not extra], extra
        return cells, extras, None

    def _with_first_call(self, trade: Trade, extra: Extra) -> Trade:
        """A non-call period ends on the first fixing on which the note can be called."""
        heading, role = parse_heading(extra.heading), FIRST_CALL.name
        if words := heading.left_over(*TIME_UNITS, "date_format"):
            raise left_over_error(heading, words, role)
        reader = replace(self, headings={_ANY_TIME.name: heading})

        def number_in(text: str) -> int:
            if not is_number(text) or heading.unit:
                is_date = isinstance(reader.expiry(_ANY_TIME.name, text), Timestamp)
                is_tenor = bool(parse_tenor(plain(text))) or not is_date
                return fixing_number(trade, reader.years(_ANY_TIME, text), is_tenor=is_tenor)
            if _NON_CALL_COUNT.fullmatch(heading.name):
                return self._count(text) + 1
            raise ValueError(f"{text[:40]} has no unit. Write a tenor such as 6m, or give `{role}`")

        number = read_cell({extra.heading: extra.text}, extra.heading, number_in)
        if getattr(trade, role) not in (None, number):
            raise InputError(f"{role}, {extra.heading}: the second means {number}. Correct one.")
        terms: dict[str, Any] = {role: number}
        return replace(trade, **terms)

    def _confirms(self, extra: Extra, trade: Trade, tenor: float | None) -> bool:
        """Whether the trade accounts for a cell. Refuse one that it contradicts."""
        heading, variation, text = extra
        cell = self._cell(heading, text, trade, tenor)
        agrees = variation.is_usual(text) or variation.agrees(cell)
        if agrees is None:
            return False
        if not agrees:
            if variation.name == "barrier" and not cell.has("upper"):
                variation = NO_SUCH_TERM
            raise InputError(
                f"{heading}: {text[:40]!r} cannot be priced for this {trade.product}: "
                f"{variation.priced}. {variation.cure}."
            )
        return variation is BOOKKEEPING or is_understood(heading)

    def _per_period(self, trade: Trade, cells: Cells) -> Trade:
        """Convert the terms whose headings say that they are rates per year."""
        terms: dict[str, Any] = {}
        for name, years in (("coupon", coupon_period), (ACCRUED.name, past_years)):
            if not (self.says(name, "per_annum") and (rate := getattr(trade, name))):
                continue
            in_percent = self._is_percentage(name, cells[name])
            if name == ACCRUED.name and in_percent:
                raise InputError(f"{name}: a percentage may be a vol. Give a variance, as 0.04.")
            if rate >= 1 and not in_percent:
                raise InputError(f"{name}: {rate:g} a year is {rate:.0%}. Write 8% or 0.08 for 8%.")
            terms[name] = rate * years(trade)
        return replace(trade, **terms) if terms else trade

    def _build(
        self, cells: Cells, product: Product, tenor: float | None, name: str | None
    ) -> Trade:
        given: dict[str, Any] = {}
        for key, shared in TERMS.items():
            given[key] = value = self.term(cells, product, product.terms.get(key, shared), given)
            if key in (TYPE.name, MATURITY.name) or key not in product.terms:
                # Trade would take a missing type for a call.
                check_term(product, key, value, has_begun=self.history is not None)
        is_listed = given[DATES.name] is not None
        given |= with_real_dates(given, self.as_of)
        for key in COUNTS:
            if isinstance(word := given[key], str):
                check_term(product, DATES.name, given[DATES.name], has_begun=True)
                given |= spelt_out(key, word, given, tenor)
                if TERMS[key] in product.needed and not (given[key] or given[DATES.name]):
                    raise InputError(
                        f"{key}: this {product.name} is priced only on discrete fixings, so not as "
                        f"{word[:40]!r}. Give a count, a frequency such as daily, or `dates`."
                    )
        if read_cell(cells, KNOCKED.name, str) and KNOCKED.name in product.terms:
            given[KNOCKED.name] = given[KNOCKED.name] or "no"
        given |= dated(
            given, product, self.as_of, self.history, is_tenor=bool(tenor), is_listed=is_listed
        )
        return Trade(id=name, product=product.name, **_without_defaults(given))

    def _pays_on_delivery(self, trade: Trade) -> bool:
        """Whether `payment` is an FX trade's delivery date, on which it pays by default.

        It is then left out, since that day may be beyond the surface's last expiry.
        """
        as_of = self.as_of
        if not (as_of and as_of.pair and trade.payment) or trade.maturity <= 0:
            return False
        try:
            return as_of.expiry_day(trade.payment) == as_of.delivery(trade.maturity)
        except ValueError as error:
            raise InputError(f"maturity: {error}.") from None

    def _cell(self, heading: str, text: str, trade: Trade, tenor: float | None = None) -> Cell:
        number = _or_nan(self.numbers.parse, text)
        years = _or_nan(partial(self.years, _ANY_TIME), text)
        return Cell(heading, letters(text), number, years, trade, tenor, self.pair)

    def _check_unused_type(self, text: str, trade: Trade) -> None:
        """Books call a touch above the spot a call, and one below it a put."""
        if is_type(text):
            fits = (trade.upper if parse_is_call(text) else trade.lower) is not None
        else:
            fits = describes(self._cell(TYPE.name, text, trade))
        if not fits:
            raise InputError(
                f"type: {trade.product} has none, and {text[:40]!r} suggests another payoff. "
                "Clear the cell, or check the product and its barriers."
            )


def in_years(trade: Trade, as_of: ValuationTime | None, history: History | None = None) -> Trade:
    """Return the trade with its tenors, dates and frequencies read as the same flags would be."""
    if trade.past:  # it comes from a result, or from flags
        if history is None or history.as_of.day != trade.past.history.as_of.day:
            raise InputError(
                "trade_date: this trade's times and past are those of another valuation date. "
                "Give the trade with its dates, and not the `trade` of an earlier result."
            )
        return with_past(trade, history if history.name else trade.past.history)
    if is_in_years(trade) and trade.trade_date is None and trade.calendar is None:
        return trade
    cells = {name: str(value) for name, value in given_terms(trade).items()}
    for name, value in given_terms(trade).items():
        if isinstance(value, tuple):
            cells[name] = "".join(f"{each};" for each in value)
    reader = TradeReader.without_table("trade", as_of, history)
    read = reader.trade({"product": trade.product} | cells, None)
    if read.past:
        return replace(read, id=trade.id)
    return replace(trade, **{name: getattr(read, name) for name in (*TIMES, *COUNTS, "calendar")})


def product_in(spelling: str | None, extras: Sequence[Extra]) -> tuple[Product, Description]:
    """Return the product. Books write many as a vanilla with an exercise or a barrier."""
    named = describe(spelling or "") or Description()
    word = re.sub("call|put|option", "", letters(spelling or ""))
    if named.product and word != "vanilla":
        return named.product, named
    if word in ("", "vanilla", "barrier") or named.side or named.reverse:
        named = Description(type=named.type, side=named.side, reverse=named.reverse)
        if product := next((k.product for k in _kinds(extras) if k.product), None):
            return product, named
    if word in ("", "vanilla") and (spelling is None or named.type or word):
        styles = [letters(extra.text) for extra in extras if extra.variation.name == "exercise"]
        for name, pattern in (("american", AMERICAN), ("bermudan", BERMUDAN)):
            if any(re.fullmatch(pattern, style) for style in styles):
                return parse_product(name), named
        return PRODUCTS["european"], named
    if word == "barrier":
        raise InputError("product: a barrier of which kind? Write knock_out or knock_in.")
    return parse_product(spelling or ""), named


def _with_own_headings(
    cells: Cells, product: Product, extras: Sequence[Extra]
) -> tuple[Cells, list[Extra]]:
    """Move each cell whose heading names a term only for this product to that term's place."""
    filled, others = dict(cells), []
    if "protection" in product.terms and not _is_empty(filled.get("knock_in", "")):
        extras = [*extras, Extra("knock_in", VARIATION_OF_TERM["knock_in"], filled.pop("knock_in"))]
    for extra in extras:
        role = _own_role(extra, product)
        if role == LAST_PAYMENT.name:  # one word for each meaning, of which `none` is not empty
            word = last_payment_in(extra.text) or ""
            if filled.setdefault(role, word) != word:
                raise InputError(f"{extra.heading}: another column says {filled[role]}. Clear one.")
        elif role and _is_empty(filled.get(role, "")):
            filled[role] = extra.text
        elif not role or letters(filled[role]) != letters(extra.text):
            others.append(extra)
    return filled, others


def _own_role(extra: Extra, product: Product) -> str | None:
    if extra.variation is LAST_PAYMENT:
        return LAST_PAYMENT.name if last_payment_in(extra.text) else None
    heading = parse_heading(extra.heading)
    if heading.left_over("percent", "level", "count"):
        return None
    name, own = (
        heading.name + "count" * bool(heading.says("count")),
        OWN_HEADINGS.get(product.name, {}),
    )
    return next((role for role, pattern in own.items() if re.fullmatch(pattern, name)), None)


def _with_stated(
    cells: Cells, product: Product, named: Description, extras: Sequence[Extra]
) -> dict[str, str]:
    """Return the cells, with those that are empty filled from the rest of the row."""
    filled = dict(cells)

    def fill(role: str, text: str) -> None:
        known = filled.get(role, "")
        if role == KNOCKED.name and known == "no" and not cells.get(role):
            known = ""  # one column may say no of one barrier, and the next yes of the other
        is_open = _is_empty(known) or (role == "monitoring" and letters(known) == "discrete")
        if role in product.terms and is_open:
            filled[role] = text

    kinds = [named, *_kinds(extras)]
    for kind in kinds:
        if kind.type:
            fill("type", kind.type)
        if kind.at_expiry:
            fill("monitoring", "european")
    for extra in extras:
        for role, text in _statements(extra):
            if not _is_ambiguous(role, extra, product):
                fill(role, text)
    levels = [e.text for e in extras if _LEVEL.fullmatch(letters(e.heading)) and is_number(e.text)]
    levels = [text for text in levels if re.search("[1-9]", text)]  # 0 says that there is none
    if levels and (side := _side_of_barrier(kinds, filled.get("type", ""), product)):
        fill(side, levels[0])
    return filled


def _is_ambiguous(role: str, extra: Extra, product: Product) -> bool:
    """Whether a cell could be of either of a product's two levels, which act in opposite ways."""
    words = f"{letters(extra.heading)} {letters(extra.text)}"
    if role == KNOCKED.name and "upper" not in product.terms:
        return not re.search("^ki|knockedin", words)
    is_protection = role == "monitoring" and "protection" in product.terms
    return is_protection and not re.search("^(barrier|ki|knockin|protection)", words)


def _is_empty(text: str) -> bool:
    return is_blank(plain(text)) and not text.startswith("#")


def _kinds(extras: Sequence[Extra]) -> list[Description]:
    found = (describe(extra.text) for extra in extras if _KIND.fullmatch(letters(extra.heading)))
    return [k for k in found if k and (k.product is None or "upper" in k.product.terms)]


def _statements(extra: Extra) -> Iterator[tuple[str, str]]:
    """Yield each role that the cell would fill, with its text. A product takes those it has."""
    heading, word = letters(extra.heading), letters(extra.text)
    is_periodic = per_year(word) is not None
    if _MONITORING.fullmatch(heading) and (is_periodic or "freq" not in heading):
        yield "monitoring", extra.text
    if _STYLE.fullmatch(heading) and (is_periodic or re.fullmatch(AT_EXPIRY, word)):
        yield "monitoring", extra.text
    is_count = "freq" in heading and (word.isdigit() or re.fullmatch(CONTINUOUS, word))
    if _FIXING_FREQUENCY.fullmatch(heading) and (is_periodic or is_count):
        yield "fixings", extra.text
    if _WHEN.fullmatch(heading):
        yield "pay", extra.text
    if _AT_HIT.fullmatch(heading) and re.fullmatch(f"{YES}|1", word):
        yield "pay", "hit"
    if _AT_END.fullmatch(heading) and re.fullmatch("no?|f|false|0", word):
        yield "pay", "hit"
    if _STATE.fullmatch(heading) and says_touched(word):
        yield "knocked", "yes"
    is_state = extra.variation.name == KNOCKED.name and _STATE.fullmatch(heading)
    if is_state and re.fullmatch(UNTOUCHED, word):
        yield "knocked", "no"


def _side_of_barrier(kinds: Sequence[Description], type_text: str, product: Product) -> str | None:
    """Return `lower` or `upper`. Today's spot cannot decide, as it may have passed the barrier."""
    if side := next((kind.side for kind in kinds if kind.side not in (None, "single")), None):
        return {"up": "upper", "down": "lower"}.get(side)
    if is_type(type_text) and ("type" not in product.terms or any(k.reverse for k in kinds)):
        return "upper" if parse_is_call(type_text) else "lower"
    return None


def _as_meant(extra: Extra, product: Product) -> Extra:
    """Return the cell with the meaning that its product and its whole heading give it."""
    heading, variation, text = extra
    if "target" in product.terms and re.search(LAST_PAYMENT.headings, letters(heading)):
        variation = LAST_PAYMENT
    elif letters(text) == "none" and variation is not BOOKKEEPING and not is_understood(heading):
        variation = UNKNOWN_COLUMN
    if parse_heading(heading).says("percent") and is_number(text) and not has_percent(text):
        text += "%"
    return Extra(heading, variation, text)


def _is_filled(extra: Extra) -> bool:
    if extra.variation in (UNKNOWN_COLUMN, LAST_PAYMENT) and letters(extra.text) == "none":
        return True  # it may be one of the column's choices
    if extra.variation in (UNKNOWN_COLUMN, BOOKKEEPING):  # an error there spoils no known term
        return not _is_empty(extra.text)
    return read_cell({extra.heading: extra.text}, extra.heading, str) is not None


def _check_second_column(extra: Extra) -> None:
    """Refuse a second column for a term, if its heading has more words."""
    heading = parse_heading(extra.heading)
    term = _TERM_OF_HEADING.get(heading.name)
    if term and heading.rest and extra.variation.name != "past_fixings":
        raise left_over_error(heading, heading.rest, term)


def _check_bare_frequency(text: str, trade: Trade, tenor: float | None) -> None:
    """A number under `frequency` may be in all or a year, which are the same for a year's trade."""
    if is_number(text) and not trade.dates and abs((tenor or trade.maturity) - 1) > 1 / 52:
        raise InputError(
            f"fixings: a frequency of {text} may be that many in all, or that many a year. "
            "Write a word such as monthly, or give the count under `fixings` instead."
        )


def _check_name(spelling: str, named: Description, trade: Trade) -> None:
    if named.is_true_of(trade):
        return
    if named.term and getattr(trade, named.term) is None:
        raise InputError(f"{named.term}: missing. Give one for this {spelling[:40]}.")
    if named.side == "double" and None in (trade.lower, trade.upper):
        raise InputError(f"lower, upper: {spelling} has two barriers. Give both.")
    raise InputError(
        f"product: {spelling[:40]!r} does not fit the trade's type, barriers or monitoring. "
        f"Correct those, or write {trade.product}."
    )


def _without_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """Leave out each term that is at its default, so that equal trades compare equal."""
    defaults = {"rebate": 0, "window_start": 0, "window_end": given.get("maturity")}
    defaults |= dict.fromkeys(_OFF_AT_ZERO, 0)
    if given.get("target"):
        defaults["last_payment"] = "capped"
    if given.get("protection") is not None:
        defaults["monitoring"] = 1
    if given.get("past"):
        del defaults["window_start"]  # by default it was watched from its trade date
    else:
        defaults[KNOCKED.name] = "no"
    if not given.get("past_fixings"):
        defaults |= dict.fromkeys(("past_fixings", "past_average", "past_extreme"), 0)
    # Beside a rebate `pay` is always kept, since leaving it out draws a warning.
    if not given.get("rebate") and (given["strike"] or given.get("pay") == "maturity"):
        defaults["pay"] = given.get("pay")
    return {k: v for k, v in given.items() if v is not None and v != defaults.get(k)}


def _or_nan(read: Callable[[str], float], text: str) -> float:
    try:
        return read(text)
    except ValueError:
        return math.nan
