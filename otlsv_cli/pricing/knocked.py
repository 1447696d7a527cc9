"""A barrier that was touched before today."""

from dataclasses import replace
from typing import Any

from otlsv_cli.products.parts.watch import PAY, REBATE, WATCH_TERMS, is_knocked, pays_at_hit
from otlsv_cli.products.trade import Trade


def as_touched_today(trade: Trade, spot: float) -> Trade:
    """Return a trade with the same payments to come, whose barrier today's spot is far beyond."""
    if not is_knocked(trade):
        return trade
    terms: dict[str, Any] = {term.name: None for term in WATCH_TERMS}
    if pays_at_hit(trade):  # that has been paid, so nothing is left
        terms |= {PAY.name: None, REBATE.name: None}
        terms["product"] = "no_touch" if trade.strike is None else trade.product
    return replace(trade, lower=None, upper=spot / 2, **terms)
