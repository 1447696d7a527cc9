"""Forwards from calls alone, or from puts alone, where there are no pairs for put-call parity.

Deep in the money a call is worth the forward less the strike, plus a small put. The slope in
strike gives the probability that this put pays, which brackets its value and so the forward. Deep
quotes are the first to go stale, so they count only if they continue the curve of those at the
money.
"""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.cleaning.inconsistent_chains import max_forward_change
from otlsv_cli.cleaning.parity import median_slope
from otlsv_cli.cleaning.values import half_spread, mid_price
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.quotes import Quotes

_MIN_ROWS = 5  # with fewer, one stale quote could decide
# Probabilities that the small option pays:
_MAX_PROBABILITY = 0.3  # for a row to say anything of the forward
_DEEP_PROBABILITY = 0.1  # for a row to count as deep in the money
# In at-the-money standard deviations:
_MEAN_PAYOUTS = np.array([0.1, 0.7, 4.0])  # of the small option, for a thin, usual and fat tail
_MAX_STRIKE_GAP = 1.0  # across a wider one, a stale price looks like a live one
_MIN_SLOPE_SPAN = 0.25  # over a shorter one, a slope is noise
_PRICE_TOLERANCE = 0.01  # besides the spreads
_MAX_ITERATIONS, _TOLERANCE = 200, 1e-13  # to solve for a yield beside cash dividends


def adjust_to_deep_quotes(market: Market, quotes: Quotes, maturity: Floats) -> tuple[Market, int]:
    """Move the assumed forwards that deep in-the-money prices rule out, and count them."""
    times = np.unique(maturity[np.isfinite(maturity)])
    mid, half = mid_price(quotes), half_spread(quotes)
    usable = (mid > 0) & (half >= 0) & ~(quotes.bid <= 0) & (not quotes.in_coin)
    shifts = {}
    for time, assumed, discount in zip(
        times, market.forward(times), market.discount(times), strict=True
    ):
        for is_call, sign in ((True, 1.0), (False, -1.0)):
            rows = usable & (maturity == time) & (quotes.is_call == is_call)
            prices = mid[rows] / discount, half[rows] / discount
            if forward := _one_sided_forward(quotes.strike[rows], *prices, sign, assumed, time):
                shifts[time] = np.log(forward / assumed)
                break
    if not (moved := int(np.count_nonzero(list(shifts.values())))):
        return market, 0
    shift = np.interp(times, [0.0, *shifts], [0.0, *shifts.values()])
    wanted = market.forward(times) * np.exp(shift)
    for _ in range(_MAX_ITERATIONS):
        market = replace(market, dividend=market.dividend.plus(Curve(times, shift / times), -1.0))
        paid = market.cash.gone_by(times, market.growth)
        shift = np.log((wanted + paid) / (market.spot * market.growth(times)))
        if np.abs(shift).max() < _TOLERANCE:
            break
    return market, moved


def _one_sided_forward(
    strike: Floats, price: Floats, half: Floats, sign: float, assumed: float, years: float
) -> float | None:
    """Return `assumed` if the quotes allow it, a better forward if not, None if they say nothing.

    The rows are one maturity's calls (`sign` 1) or puts (-1), with undiscounted prices and
    half-spreads. With x = sign * strike, puts are treated like calls.
    """
    order = np.unique(sign * strike, return_index=True)[1]
    order = order[np.abs(np.log(strike[order] / assumed)) < 3 * max_forward_change(years)]
    if len(order) < _MIN_ROWS:
        return None
    order = order[_live_rows(sign * strike[order], price[order], half[order])]
    x, price, half = sign * strike[order], price[order], half[order]
    in_the_money = np.count_nonzero(x < sign * assumed)
    if in_the_money < _MIN_ROWS:
        return None
    deep = slice(min(max(_MIN_ROWS, in_the_money // 4), 40))
    probability = 1 + median_slope(x[deep], price[deep])
    if abs(probability) > _MAX_PROBABILITY:
        return None
    upper_bound = np.median(x[deep] + price[deep])
    deviation = np.sqrt(2 * np.pi) * np.interp(upper_bound, x, price)
    highest, likely, lowest = upper_bound - max(probability, 0.0) * deviation * _MEAN_PAYOUTS
    allowance = np.median(half[deep]) + 1e-4 * assumed
    if lowest - allowance <= sign * assumed <= highest + allowance:
        return assumed
    forward = float(sign * likely)
    is_possible = forward > 0 and abs(np.log(forward / assumed)) < max_forward_change(years)
    return forward if is_possible else None


def _live_rows(x: Floats, price: Floats, half: Floats) -> Ints:
    """Return the rows out of the money, and those in the money that continue their curve.

    `x` rises. Going deeper into the money, x + price falls towards the forward, ever more slowly.
    """
    atm = int(np.argmin(price + x / 2))  # where the probability of exercise is a half
    deviation, total = np.sqrt(2 * np.pi) * price[atm], x + price
    if atm == len(x) - 1 and total[-1] - total[-2] < _DEEP_PROBABILITY * (x[-1] - x[-2]):
        return np.empty(0, np.int64)  # all are deep, so nothing shows that they are live
    live, misses = list(range(len(x) - 1, atm - 1, -1)), 0
    for i in range(atm - 1, -1, -1):
        last = live[-1]
        if misses == 2 or x[last] - x[i] > _MAX_STRIKE_GAP * deviation:
            break
        far_enough = (j for j in reversed(live) if x[j] - x[last] >= _MIN_SLOPE_SPAN * deviation)
        slack, slope = half[i] + half[last] + _PRICE_TOLERANCE * deviation, 1.0
        if (back := next(far_enough, None)) is not None:
            slope = (total[back] - total[last] + slack) / (x[back] - x[last])
        if -slack <= total[last] - total[i] <= slope * (x[last] - x[i]) + slack:
            live.append(i)
            misses = 0
        else:
            misses += 1
    return np.array(live[::-1])
