"""Trades into a model's variance time, and their results back. The engines know no other time."""

from copy import copy
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.model.surface import Surface, clock_of
from otlsv_cli.products.returns import ANNUALISATION, ELAPSED, is_sampled, swap_years
from otlsv_cli.products.schedules import MONITORING, dates_name
from otlsv_cli.products.terms import FIXINGS, PAYMENT, spaced_dates, start_of
from otlsv_cli.products.trade import GREEKS, TIMES, Trade, Valuation, product_of

PER_UNIT = ("price", "error_estimate", "stderr", *GREEKS, *GREEKS.values())


def retimed(surface: Surface, trade: Trade) -> Trade:
    """Return the trade that `surface.in_variance_time` prices, paid at its maturity."""
    if not clock_of(surface):
        return trade
    times = {name: getattr(trade, name) for name in TIMES}
    for count in (FIXINGS, MONITORING):  # equal spaces in the calendar are unequal on the clock
        listed = dates_name(count.name, vars(trade))
        if (number := getattr(trade, count.name)) and times[listed] is None:
            times[listed] = spaced_dates(trade, int(number))
    terms: dict[str, Any] = {}
    for name, time in times.items():
        if time is not None:
            is_last = np.abs(np.subtract(time, trade.maturity)) <= SAME_TIME
            tau = surface.variance_time(np.where(is_last, trade.maturity, time))
            tau = np.where(np.less(time, 0), time, tau)  # the past has no variance to share out
            terms[name] = tuple(tau.tolist()) if tau.ndim else float(tau)
    # The terms have been checked, by rules that count days of the calendar.
    result = copy(trade)
    vars(result).update(terms | {PAYMENT.name: None})
    if _is_swap(trade) and is_sampled(trade) and not ANNUALISATION.of(trade, default=0):
        # Its life must stay in calendar years, for a cap to bind where it should.
        vars(result)[ELAPSED.name] = swap_years(trade) - result.maturity + start_of(result)
    return result


def annualising_factor(surface: Surface, trade: Trade) -> float:
    """Return the trade's price over that of the `retimed` one, whose year is one of tau."""
    if not _is_swap(trade) or is_sampled(trade):
        return 1.0
    return float(surface.variance_time(trade.maturity)) / trade.maturity


def in_calendar_time(surface: Surface, value: Valuation, trade: Trade) -> Valuation:
    """Return the trade's valuation, from that of the `retimed` one."""
    if not (clock := clock_of(surface)):
        return value
    factor, rate, years = annualising_factor(surface, trade), float(clock.rate(0.0)), trade.maturity
    scales = dict.fromkeys(PER_UNIT, factor) | dict.fromkeys(
        ("theta", "theta_error"), factor * rate
    )
    scales["implied_vol"] = sqrt(value.trade.maturity / years)
    numbers: dict[str, Any] = {
        name: scale * number
        for name, scale in scales.items()
        if (number := getattr(value, name)) is not None
    }
    if "theta" in numbers and _is_swap(trade) and not is_sampled(trade):
        # It is a mean over the time that is left, which runs down at another rate than tau.
        numbers["theta"] += (factor - rate) * value.price / years
    return replace(value, trade=trade, **numbers)


def _is_swap(trade: Trade) -> bool:
    return product_of(trade).size == "variance"
