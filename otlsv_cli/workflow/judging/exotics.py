"""How far a surface's prices are from the quoted touches and barriers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.spellings import Moment
from otlsv_cli.errors import SolverError
from otlsv_cli.files.results.valuations import terms
from otlsv_cli.files.trades.exotics import Exotic
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.book import DEFAULT_ACCURACY, Request
from otlsv_cli.pricing.broken_dates import price_on_dates
from otlsv_cli.products.parts.watch import REBATE
from otlsv_cli.products.trade import Trade, Valuation, product_of

_USUAL_HALF_SPREAD = 0.01  # of the most that the trade can be worth
_LEAST_WORTH = 1e-6  # of the spot; keeps a worthless option's scale above zero


def value_exotics(
    surface: Surface, exotics: Sequence[Exotic], accuracy: float = DEFAULT_ACCURACY
) -> list[Valuation]:
    as_of = exotics[0].as_of if exotics else None
    return _value(surface, [exotic.trade for exotic in exotics], as_of, accuracy)


def most_worth(surface: Surface, exotics: Sequence[Exotic]) -> Floats:
    """Return a touch's payout and a barrier option's vanilla, by which their errors compare."""
    worth = np.ones(len(exotics))
    options = {
        i: Trade(id=trade.id, type=trade.type, strike=trade.strike, maturity=trade.maturity)
        for i, exotic in enumerate(exotics)
        if product_of(trade := exotic.trade).quoted_against == "vanilla"
    }
    for i, vanilla in zip(options, _value(surface, list(options.values())), strict=True):
        rebate = REBATE.of(exotics[i].trade, default=0.0)
        worth[i] = max(vanilla.price, rebate, _LEAST_WORTH * surface.spot)
    return worth


def error_scales(surface: Surface, exotics: Sequence[Exotic]) -> Floats:
    """Return the price error that counts as 1 on each: half its spread, or a usual one."""
    scales = _USUAL_HALF_SPREAD * most_worth(surface, exotics)
    for i, exotic in enumerate(exotics):
        if exotic.bid is not None and exotic.ask is not None and exotic.ask > exotic.bid:
            scales[i] = (exotic.ask - exotic.bid) / 2
        elif product_of(exotic.trade).quoted_against == "vanilla":
            scales[i] = max(scales[i], _USUAL_HALF_SPREAD * abs(exotic.price))
    return scales


def describe_quote(exotic: Exotic) -> dict[str, Any]:
    quote = {"market_price": exotic.price, "bid": exotic.bid, "ask": exotic.ask}
    return terms(exotic.trade) | quote | {"weight": exotic.weight}


def describe_exotic(exotic: Exotic, value: Valuation | None = None) -> dict[str, Any]:
    """Return the exotic's entry in summary.json."""
    return describe_quote(exotic) | {
        "model_price": value.price if value else None,
        "price_error": value.price - exotic.price if value else None,
        "error_estimate": value.error_estimate if value else None,
    }


def _value(
    surface: Surface,
    trades: list[Trade],
    as_of: Moment | None = None,
    accuracy: float = DEFAULT_ACCURACY,
) -> list[Valuation]:
    values = []
    results = price_on_dates(surface, as_of, trades, Request(accuracy=accuracy))
    for trade, result in zip(trades, results, strict=True):
        if not isinstance(result, Valuation):
            raise SolverError(f"exotic {trade.id} could not be priced: {result}")
        values.append(result)
    return values
