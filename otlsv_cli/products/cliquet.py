"""A clipped sum of the spot's clipped returns between fixings."""

import math
from dataclasses import replace

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import (
    LAST_FIXING,
    Cashflows,
    from_last_fixing,
    warn_of_running_period,
)
from otlsv_cli.products.terms import ACCRUED, DATES, FIXINGS, PAYMENT, Term, Terms, fixing_dates

_LOCAL = (
    Term("local_floor", "share", "The least that one return counts for.", "R", sign="any"),
    Term("local_cap", "share", "The most that one return counts for.", "R", sign="any"),
)
_GLOBAL = (
    Term("global_floor", "share", "The least that a cliquet pays.", "R", sign="any"),
    Term("global_cap", "share", "The most that a cliquet pays.", "R", sign="any"),
)
_ACCRUED = replace(ACCRUED, kind="share", sign="any")


def _limits(trade: Terms, pair: tuple[Term, Term]) -> tuple[float, float]:
    return pair[0].of(trade, default=-math.inf), pair[1].of(trade, default=math.inf)


def _check(trade: Terms) -> None:
    for pair in (_LOCAL, _GLOBAL):
        floor, cap = _limits(trade, pair)
        if cap < floor:
            raise InputError(
                f"{pair[0].name}, {pair[1].name}: the cap, {cap:g}, is under the floor, {floor:g}. "
                "Swap them, or check their signs."
            )


def _warning(trade: Terms) -> str | None:
    for term in (*_LOCAL, *_GLOBAL, _ACCRUED):
        value = term.of(trade, default=0.0)
        # A floor of -100% is a usual way to write that there is none.
        if value >= 1 or value < -1:
            return f"{term.name} is {value:g}, a return of {value:.0%}. 1% is 0.01."
    count, accrued = len(fixing_dates(trade)), _ACCRUED.of(trade, default=0.0)
    least, most = (accrued + count * limit for limit in _limits(trade, _LOCAL))
    floor, cap = _limits(trade, _GLOBAL)
    if most <= floor or least >= cap or least == most or floor == cap:
        return "its floors and caps leave it the same payoff on every path. Check them."
    return warn_of_running_period(trade)


def _paths(trade: Terms) -> Cashflows:
    (low, high), (floor, cap) = _limits(trade, _LOCAL), _limits(trade, _GLOBAL)
    accrued, dates = _ACCRUED.of(trade, default=0.0), fixing_dates(trade)

    def total(returns: Floats) -> Floats:
        return np.asarray(accrued + np.clip(returns, low, high).sum(axis=0))

    def pay(spots: Floats) -> Floats:
        return np.clip(total(spots[1:] / spots[:-1] - 1), floor, cap)

    def slopes(spots: Floats, discounts: Floats) -> Floats:
        returns = spots[1:] / spots[:-1] - 1
        summed = total(returns)
        free = (low < returns) & (returns < high) & (floor < summed) & (summed < cap)
        by_log = discounts[0] * free * (1 + returns)
        return np.asarray(-np.diff(by_log, axis=0, prepend=0.0, append=0.0) / spots)

    widest = min(math.sqrt(len(dates)) * (high - low), cap - floor)
    last = LAST_FIXING.of(trade, default=0.0)
    kinks = [last * (1 + limit) for limit in (low, high) if last and math.isfinite(limit)]
    rule = Cashflows(
        dates=(0.0, *dates),
        payments=(trade.maturity,),
        pay=pay,
        slopes=slopes,
        size=lambda forward, deviation: min(deviation, widest),
        period_share=1.0,
        levels=tuple((dates[0], kink) for kink in kinks),
    )
    return from_last_fixing(trade, rule)


PRODUCT = Product(
    name="cliquet",
    spellings=("ratchet",),
    pays="The clipped sum of the clipped returns between fixings, the first from today",
    required=(FIXINGS,),
    optional=(*_LOCAL, *_GLOBAL, DATES, _ACCRUED, LAST_FIXING, PAYMENT),
    check=_check,
    warning=_warning,
    paths=_paths,
    size="payout",
)
