"""A payment after maturity. Rates are not random, so waiting for it only scales the price.

What is paid at the hit does not wait. An engine prices `before_delay`, and `paid_late` scales that.
"""

from dataclasses import replace
from typing import Any

from otlsv_cli.model.surface import Surface
from otlsv_cli.products.schedules import REBATE, pays_at_hit
from otlsv_cli.products.trade import GREEKS, Trade, Valuation

_SCALED = ("price", "error_estimate", "stderr", *GREEKS, *GREEKS.values())


def last_payment(trade: Trade) -> float:
    """Return the latest time at which the trade may pay."""
    if pays_at_hit(trade) and trade.strike is None:  # a touch, which then has nothing to delay
        return trade.maturity
    return max(trade.maturity, trade.payment or 0.0)


def delay_factor(surface: Surface, trade: Trade) -> float:
    """Return the discount from the payment back to maturity."""
    paid, due = (min(time, float(surface.t[-1])) for time in (last_payment(trade), trade.maturity))
    return float(surface.discount_at(paid) / surface.discount_at(due)) if paid > due else 1.0


def before_delay(surface: Surface, trade: Trade) -> Trade:
    """Return the trade with any rebate at the hit grossed up, so that the scaling restores it."""
    rebate = REBATE.of(trade, default=0.0)
    if not (rebate and pays_at_hit(trade)):
        return trade
    grossed_up: dict[str, Any] = {REBATE.name: rebate / delay_factor(surface, trade)}
    return replace(trade, **grossed_up)


def paid_late(surface: Surface, value: Valuation) -> Valuation:
    """Return the valuation of the trade itself, from an engine's of one paid at maturity."""
    factor = delay_factor(surface, value.trade)
    numbers = {name: getattr(value, name) for name in _SCALED}
    return replace(value, **{name: factor * n for name, n in numbers.items() if n is not None})
