"""The one builder of trades, for flags, trade files and the exotics of a config."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from otlsv_cli.dates.maturities import parse_tenor
from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_type, parse_is_call, plain
from otlsv_cli.io.trades.agreement import Cell, describes
from otlsv_cli.io.trades.cells import CellReader, read_cell
from otlsv_cli.io.trades.names import Description, letters
from otlsv_cli.io.trades.variations import BY_NAME, Cells, Extra, product_in, with_stated
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import COUNTS, KNOCKED, spelt_out
from otlsv_cli.products.table import PRODUCTS, TERMS
from otlsv_cli.products.terms import DATES, MATURITY, TYPE
from otlsv_cli.products.trade import Trade, check_term

_ANY_TIME = replace(MATURITY, name="", sign="any")


def _is_filled(extra: Extra) -> bool:
    return read_cell({extra.heading: extra.text}, extra.heading, str) is not None


def _check_name(spelling: str, named: Description, trade: Trade) -> None:
    if named.is_true_of(trade):
        return
    if named.side == "double" and None in (trade.lower, trade.upper):
        raise InputError(f"lower, upper: {spelling} has two barriers. Give both.")
    raise InputError(
        f"product: {spelling[:40]!r} does not fit the trade's type, barriers or monitoring. "
        f"Correct those, or write {trade.product}."
    )


def _without_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """A term that says what its absence does is left out, so that equal trades compare equal."""
    defaults = {"rebate": 0, "window_start": 0, "window_end": given.get("maturity")}
    if not given.get("past_fixings"):
        defaults |= dict.fromkeys(("past_fixings", "past_average", "past_extreme"), 0)
    if not given.get("rebate") and given["strike"]:
        defaults["pay"] = "hit"  # there is nothing to pay then
    return {k: v for k, v in given.items() if v is not None and v != defaults.get(k)}


def _or_nan(read: Callable[[str], float], text: str) -> float:
    try:
        return read(text)
    except ValueError:
        return math.nan


class TradeReader(CellReader):
    """Reads a whole row, and holds each of its cells to the trade that results."""

    def trade(self, cells: Cells, position: int | None, extras: Sequence[Extra] = ()) -> Trade:
        """An error starts with the names of the terms at fault."""
        spelling = read_cell(cells, "product", str)
        if spelling is None and "product" in cells:
            raise InputError(f"product: missing. Write one of {', '.join(PRODUCTS)}.")
        extras = list(filter(_is_filled, extras))
        product, named = product_in(spelling, extras)
        # A column that some products read may still say, of another, what is so anyway.
        foreign = [role for role in cells if role in BY_NAME and role not in product.terms]
        extras += filter(_is_filled, (Extra(role, BY_NAME[role], cells[role]) for role in foreign))
        own = {role: text for role, text in cells.items() if role not in foreign}
        own = with_stated(own, product, named, extras)
        tenor = parse_tenor(plain(cells.get(MATURITY.name, "")))
        name = cells.get("id") or (str(position) if position else None)
        trade = self._build(own, product, tenor, name)
        _check_name(spelling or "", named, trade)
        if TYPE.name not in product.terms and (text := read_cell(cells, TYPE.name, str)):
            self._check_idle_type(text, trade)
        if text := read_cell(own, KNOCKED.name, str):  # it may say which way: `knocked out`
            extras.append(Extra(KNOCKED.name, BY_NAME[KNOCKED.name], text))
        for heading, variation, text in extras:
            cell = self._cell(heading, text, trade, tenor)
            if not (variation.is_usual(text) or variation.agrees(cell)):
                raise InputError(
                    f"{heading}: {text[:40]!r} cannot be priced for this {trade.product}: "
                    f"{variation.priced}. {variation.cure}."
                )
        return replace(trade, payment=None) if self._pays_on_delivery(trade) else trade

    def _build(
        self, cells: Cells, product: Product, tenor: float | None, name: str | None
    ) -> Trade:
        given: dict[str, Any] = {}
        for key, shared in TERMS.items():
            given[key] = value = self.term(cells, product, product.terms.get(key, shared), given)
            if key in (TYPE.name, MATURITY.name) or key not in product.terms:
                check_term(product, key, value)  # Trade cannot tell a type that was left out
        for key in COUNTS:
            if isinstance(word := given[key], str):
                check_term(product, DATES.name, given[DATES.name])
                given |= spelt_out(key, word, given, tenor)
        return Trade(id=name, product=product.name, **_without_defaults(given))

    def _pays_on_delivery(self, trade: Trade) -> bool:
        """An FX trade does so anyway, even where that day is beyond the surface's last expiry."""
        origin = self.as_of
        if not (origin and origin.pair and trade.payment):
            return False
        try:
            return origin.expiry_day(trade.payment) == origin.delivery(trade.maturity)
        except ValueError as error:
            raise InputError(f"maturity: {error}.") from None

    def _cell(self, heading: str, text: str, trade: Trade, tenor: float | None = None) -> Cell:
        number = _or_nan(self.numbers.parse, text)
        years = _or_nan(partial(self.years, _ANY_TIME), text)
        return Cell(heading, letters(text), number, years, trade, tenor)

    def _check_idle_type(self, text: str, trade: Trade) -> None:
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
