"""The touch and barrier quotes of a config, from its own list or from a file of trades."""

from typing import TYPE_CHECKING

from otlsv_cli.dates.maturities import Expiry, ValuationTime
from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.config.load import Config
from otlsv_cli.market.data import Exotic
from otlsv_cli.products.currencies import Asset, pays_foreign
from otlsv_cli.products.schedules import is_knocked
from otlsv_cli.products.table import QUOTED, TERMS
from otlsv_cli.products.trade import Trade, product_of

if TYPE_CHECKING:
    from otlsv_cli.io.trades.trade_file import TradeRow

_DEAREST_TOUCH = 1.1  # negative rates lift a discounted 1 a little


def read_exotics(config: Config, as_of: ValuationTime | None) -> tuple[Exotic, ...]:
    """Refuse every bad one at once: leaving it out would move the fitted mixing."""
    if not config.exotics:  # as usual, and the readers are slow to import
        return ()
    from otlsv_cli.io.trades.builder import TradeReader
    from otlsv_cli.io.trades.trade_file import TradeRow, read_rows

    if not isinstance(config.exotics, tuple):
        rows = read_rows(config.exotics, as_of, quoted=True)
    else:
        reader = TradeReader.without_table(config.name, as_of)
        rows = [TradeRow(place, cells, reader) for place, cells in config.exotics]
    exotics, problems = [], []
    for position, row in enumerate(rows, 1):
        try:
            exotics.append(_exotic(row, position, config.settings.asset))
        except InputError as error:
            problems.append(f"{row.place}: {error}")
    if problems:
        raise all_problems(problems)
    return tuple(exotics)


def _exotic(row: "TradeRow", position: int, asset: Asset) -> Exotic:
    from otlsv_cli.io.trades.trade_file import unread_note

    trade, unread = row.read(position, asset)
    product = product_of(trade)
    if not product.quoted_against:
        raise InputError(
            f"product: {trade.product} is not a touch or a barrier. List only {', '.join(QUOTED)}."
        )
    if pays_foreign(trade):
        raise InputError(
            "payout_currency: only a domestic payout can be calibrated to. Remove the quote."
        )
    if is_knocked(trade):
        raise InputError("knocked: its price no longer depends on the model. Remove the quote.")
    is_touch, least = product.quoted_against == "payout", product.min_price
    price, bid, ask = (
        row.reader.amount(row.cells, role, is_share=is_touch) for role in ("price", "bid", "ask")
    )
    if (bid is None) != (ask is None):
        raise InputError("bid, ask: only one is given. Give both, or neither.")
    if bid is not None and ask is not None:
        if not least <= bid <= ask:
            raise InputError(
                f"bid: {bid:g} is not between {least:g} and the ask, {ask:g}. Correct one."
            )
        price = (bid + ask) / 2 if price is None else price
        if not bid <= price <= ask:
            raise InputError(f"price: {price:g} is outside the bid and ask. Correct or remove it.")
    if price is None:
        raise InputError("price: missing. Give a price, or a bid and an ask.")
    if price < least:
        cause = f"below {least:g}" if least else "negative"
        raise InputError(f"price: {price:g} is {cause}. Give the price of one unit, bought.")
    if is_touch and price > _DEAREST_TOUCH:
        raise InputError(
            f"price: {price:g} is more than a touch pays, which is 1. "
            f"Write {price / 100:g} for {price:g}%."
        )
    weight = row.reader.amount(row.cells, "weight", is_share=True)
    if weight is not None and weight <= 0:
        raise InputError(f"weight: {weight:g} is not above 0. Raise it, or remove the quote.")
    expiry = _rollable_expiry(row, trade)
    warnings = (*row.warnings, *([f"{row.place}: {unread_note(unread)}"] if unread else ()))
    return Exotic(trade, price, bid, ask, weight or 1.0, row.place, warnings, expiry, unread)


def _rollable_expiry(row: "TradeRow", trade: Trade) -> Expiry | None:
    """Return the maturity as it was written, unless another term depends on the date too."""
    for name, term in TERMS.items():
        is_frequency = term.kind == "count" and not row.cells.get(name, "").isdigit()
        is_dated = is_frequency or term.kind in ("time", "schedule")
        if is_dated and name != "maturity" and getattr(trade, name) is not None:
            return None
    return row.reader.expiry("maturity", row.cells["maturity"])
