"""What calls alone, or puts alone, say about the forward.

Deep in the money a call is worth the forward less the strike, plus a small put. The slope in
strike gives the chance that this put pays, and so brackets its value, and the forward. Deep
quotes are the first to go stale, so they count only while they follow on from those at the money.
"""

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.cleaning import parity as robust
from otlsv_cli.cleaning.inconsistent_chains import widest_carry

_ROWS = 5  # fewer could be one stale quote
_LARGEST_CHANCE = 0.3
_DEEP_CHANCE = 0.1
# What the small option pays when it does, in at-the-money standard deviations: from a thin
# tail, through a usual one, to a fat one.
_PAYOUT = np.array([0.1, 0.7, 4.0])
# In at-the-money standard deviations:
_WIDEST_GAP = 1.0  # between two strikes; across more, a stale price cannot be told from a live one
_CHORD = 0.25  # the least span over which a slope is more than noise
_SLACK = 0.01  # in price, besides the spreads


def forward_from_depth(
    strike: Floats, price: Floats, half_spread: Floats, sign: float, assumed: float, years: float
) -> float | None:
    """Return `assumed` if the quotes allow it, a better forward if not, None if they say nothing.

    The rows are one maturity's calls (`sign` 1) or puts (-1), with undiscounted prices.
    """
    order = np.unique(sign * strike, return_index=True)[1]
    order = order[np.abs(np.log(strike[order] / assumed)) < 3 * widest_carry(years)]
    if len(order) < _ROWS:
        return None
    order = order[_live(sign * strike[order], price[order], half_spread[order])]
    x, price, half_spread = sign * strike[order], price[order], half_spread[order]
    in_the_money = np.count_nonzero(x < sign * assumed)
    if in_the_money < _ROWS:
        return None
    deep = slice(min(max(_ROWS, in_the_money // 4), 40))
    chance = 1 + robust.median_slope(x[deep], price[deep])
    if abs(chance) > _LARGEST_CHANCE:
        return None
    ceiling = np.median(x[deep] + price[deep])
    deviation = np.sqrt(2 * np.pi) * np.interp(ceiling, x, price)
    highest, likely, lowest = ceiling - max(chance, 0.0) * deviation * _PAYOUT
    allowance = np.median(half_spread[deep]) + 1e-4 * assumed
    if lowest - allowance <= sign * assumed <= highest + allowance:
        return assumed
    is_possible = sign * likely > 0 and abs(np.log(sign * likely / assumed)) < widest_carry(years)
    return float(sign * likely) if is_possible else None


def _live(x: Floats, price: Floats, half_spread: Floats) -> Ints:
    """Return the rows out of the money, and those in it that follow on from them. `x` rises.

    Going deeper, strike plus price falls towards the forward, ever more slowly.
    """
    money = int(np.argmin(price + x / 2))  # where the chance of exercise is a half
    deviation, ceiling = np.sqrt(2 * np.pi) * price[money], x + price
    if money == len(x) - 1 and ceiling[-1] - ceiling[-2] < _DEEP_CHANCE * (x[-1] - x[-2]):
        return np.empty(0, np.int64)  # all are deep
    live, misses = list(range(len(x) - 1, money - 1, -1)), 0
    for i in range(money - 1, -1, -1):
        last = live[-1]
        if misses == 2 or x[last] - x[i] > _WIDEST_GAP * deviation:
            break
        back = next((j for j in reversed(live) if x[j] - x[last] >= _CHORD * deviation), None)
        slack = half_spread[i] + half_spread[last] + _SLACK * deviation
        slope = 1.0
        if back is not None:
            slope = (ceiling[back] - ceiling[last] + slack) / (x[back] - x[last])
        if -slack <= ceiling[last] - ceiling[i] <= slope * (x[last] - x[i]) + slack:
            live.append(i)
            misses = 0
        else:
            misses += 1
    return np.array(live[::-1])
