"""Where the first of a product's returns runs from: today's spot, or a fixing already made."""

from dataclasses import replace

from otlsv_cli.products.parts.late import Floats, np
from otlsv_cli.products.parts.past import ACCRUED
from otlsv_cli.products.parts.paths import Cashflows
from otlsv_cli.products.parts.terms import Term, Terms

LAST_FIXING = Term(
    "last_fixing", "amount", "The level from which the next return runs. Default: the spot.", "S"
)
_SHORT = 0.75  # of every later period: the first has then probably begun


def from_last_fixing(trade: Terms, rule: Cashflows) -> Cashflows:
    """Take a rule whose first date is today, and put any `last_fixing` in that spot's place."""
    level = getattr(trade, LAST_FIXING.name)
    if level is None:
        return rule
    slopes, with_cash = rule.slopes, rule.with_cash

    def whole(spots: Floats) -> Floats:
        return np.vstack([np.full(spots.shape[1], level), spots])

    return replace(
        rule,
        dates=rule.dates[1:],
        pay=lambda spots: rule.pay(whole(spots)),
        slopes=slopes and (lambda spots, discounts: slopes(whole(spots), discounts)[1:]),
        with_cash=with_cash and (lambda cash: from_last_fixing(trade, with_cash((0.0, *cash)))),
    )


def warn_of_running_period(trade: Terms) -> str | None:
    dates = trade.dates or ()
    if getattr(trade, ACCRUED.name) is None or getattr(trade, LAST_FIXING.name) or len(dates) < 2:
        return None
    if dates[0] < _SHORT * np.diff(dates).min():
        return (
            "it has begun and is between fixings, but its next return is taken from today's spot. "
            "Give `last_fixing`."
        )
    return None
