"""FX trades that expire between the quotes, or that name their day of payment.

A surface's curves are smooth between the quoted expiries, but a delivery jumps over weekends and
holidays. So each such trade is priced with the curves scaled to those of its own dates.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime
from otlsv_cli.engines.book import Failure, Request, last_payment, price_book
from otlsv_cli.market.curves import accruals
from otlsv_cli.model.surface import Model, Surface
from otlsv_cli.numerics.threads import in_parallel, thread_count
from otlsv_cli.products.schedules import MONITORING
from otlsv_cli.products.terms import FIXINGS, fixing_dates
from otlsv_cli.products.trade import Trade, Valuation
from otlsv_cli.progress import Tally, stage

_GROUPS_PER_THREAD = 2

Times = tuple[float, float]  # a maturity and a payment


def price_on_dates(
    surface: Model, trades: Sequence[Trade], request: Request
) -> list[Valuation | Failure]:
    """Do as `price_book` does, on the calendar of the valuation's pair if it has one."""
    as_of = surface.as_of
    if not (as_of and as_of.pair):
        return price_book(surface, trades, request)
    groups: dict[Times | None, list[int]] = {}
    for i, trade in enumerate(trades):
        groups.setdefault(_broken_times(surface, trade), []).append(i)
    results: dict[int, Valuation | Failure] = {}

    def price_group(tally: Tally, times: Times | None) -> None:
        own, rows = _with_own_curves(surface, as_of, *times) if times else surface, groups[times]
        with tally.part(len(rows)):
            values = price_book(own, [trades[i] for i in rows], request)
        for i, value in zip(rows, values, strict=True):
            if isinstance(value, Valuation) and trades[i].id is None:
                value = replace(value, id=str(i + 1))  # its place in the book, not in the group
            results[i] = value

    # A group that would keep one thread busy after the rest have ended has them all to itself.
    share = len(trades) / (_GROUPS_PER_THREAD * thread_count())
    small = [times for times, rows in groups.items() if len(rows) <= share]
    large = [times for times, rows in groups.items() if len(rows) > share]
    with stage("Trades", len(trades)) as tally:
        for times in large:
            price_group(tally, times)
        list(in_parallel(partial(price_group, tally), small))
    return [results[i] for i in range(len(trades))]


def missed_carry(surface: Model, trade: Trade, accuracy: float) -> float:
    """Return how far the forwards of a trade's dates are, on average, from their deliveries'.

    That is a share of the spot, or 0 where it is within the accuracy of the spot's usual move.
    """
    as_of = surface.as_of
    counted = next((term for term in (FIXINGS, MONITORING) if term.of(trade, default=0)), None)
    if not (as_of and as_of.pair and (counted or trade.dates)):
        return 0.0
    dates = np.array(fixing_dates(trade, counted or FIXINGS))
    times = _broken_times(surface, trade)
    used = (_with_own_curves(surface, as_of, *times) if times else surface).forward_at(dates)
    own = surface.forward_at(_as_accrued(surface, as_of, accruals(as_of, dates)))
    shift = abs(float(np.log(own / used).mean()))
    return shift if shift > accuracy * np.sqrt(surface.heston.v0 * dates.mean()) else 0.0


def _as_accrued(surface: Surface, as_of: ValuationTime, years: Floats) -> Floats:
    """Return the times at which the surface's curves have earned this much interest."""
    quoted = np.union1d(0.0, np.append(surface.maturities, surface.t[-1]))
    return np.asarray(np.interp(years, accruals(as_of, quoted), quoted))


def _broken_times(surface: Surface, trade: Trade) -> Times | None:
    """Return None where the surface's own curves are right, or the trade will be refused."""
    paid = last_payment(trade)
    is_quoted = np.any(np.abs(surface.maturities - trade.maturity) <= SAME_TIME)
    if paid > surface.t[-1] + SAME_TIME or (is_quoted and paid == trade.maturity):
        return None
    return trade.maturity, paid


def _with_own_curves(
    surface: Surface, as_of: ValuationTime, maturity: float, paid: float
) -> Surface:
    assert as_of.pair is not None
    to_delivery = to_payment = as_of.accrual(maturity)
    if paid > maturity:  # a day on which money moves, so it has no lag of its own
        to_payment = (as_of.expiry_day(paid) - as_of.pair.spot_date(as_of.day)).days / 365
    for_forward, for_discount = _as_accrued(surface, as_of, np.array([to_delivery, to_payment]))
    growth = surface.forward_at(for_forward) / surface.forward_at(maturity)
    decay = surface.discount_at(for_discount) / surface.discount_at(paid)
    return replace(
        surface,
        forward=surface.forward * growth ** (surface.t / maturity),
        discount=surface.discount * decay ** (surface.t / paid),
    )
