"""Kernels that watch barriers. Each adds three sums a trade, and takes the trades sorted.

The sums are the payoff where it survives, the payoff where it was touched, and the rebate's
count: the paths that survive, or if it is paid at the hit, the discounts then.
"""

import math
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.payoffs.bridge import NEGLIGIBLE, hit_time, survival
from otlsv_cli.pricing.monte_carlo.scheme import Paths

FAR = 1e6  # the log of a barrier that is absent


class Table(NamedTuple):
    log_forward: Floats  # (steps + 1,)
    discount: Floats  # (steps + 1,)
    terms: Floats  # (trades, 4) the log barriers, and (a, b) of the payoff max(a S + b, 0)
    spans: Ints  # (trades, 2) the window's first and last node, or else a slice of the checks
    expiries: Ints  # (trades,) nodes
    at_hit: Bools  # (trades,)
    fresh: Bools  # (trades,) whether it cannot carry on from the pass of the trade before it


@kernel
def watch_always(paths: Paths, table: Table, sums: Floats) -> None:
    """A path carries its chance of survival given its nodes, and not a coin toss."""
    x, variance, slope = paths
    log_forward, discount, terms, spans, expiries, at_hit, fresh = table
    n = x.shape[1]
    alive, spot = np.empty(n), np.empty(n)
    reached, spot_node, paid = 0, -1, 0.0
    for row in range(len(terms)):
        lower, upper, node, timed = terms[row, 0], terms[row, 1], expiries[row], at_hit[row]
        if fresh[row]:
            reached, paid = spans[row, 0], 0.0
            for p in range(n):
                alive[p] = 1.0 if lower < x[reached, p] + log_forward[reached] < upper else 0.0
                paid += (1 - alive[p]) * discount[reached]
        # With one barrier, distances are taken from it, so that the absent one costs no digits.
        origin, sign = (upper, -1.0) if lower == -FAR else (lower, 1.0)
        width = upper - lower
        for k in range(reached, spans[row, 1]):
            for p in range(n):
                before = sign * (x[k, p] + log_forward[k] - origin)
                after = sign * (x[k + 1, p] + log_forward[k + 1] - origin)
                nearest = min(before * after, (width - before) * (width - after))
                if nearest <= NEGLIGIBLE * variance[k, p] and alive[p] > 0:
                    stays = 0.0
                    if 0 < after < width:
                        stays = survival(before, after, width, variance[k, p], sign * slope[k, p])
                    if timed:
                        late = min(hit_time(before, after, width, variance[k, p]), 1 - stays)
                        decay = discount[k + 1] - discount[k]
                        paid += alive[p] * ((1 - stays) * discount[k] + late * decay)
                    alive[p] *= stays
        reached = spans[row, 1]
        if spot_node != node:
            spot_node = node
            for p in range(n):
                spot[p] = math.exp(x[node, p] + log_forward[node])
        surviving, touched, survivors = 0.0, 0.0, 0.0
        for p in range(n):
            payoff = max(terms[row, 2] * spot[p] + terms[row, 3], 0.0)
            surviving += payoff * alive[p]
            touched += payoff * (1 - alive[p])
            survivors += alive[p]
        sums[3 * row] += surviving
        sums[3 * row + 1] += touched
        sums[3 * row + 2] += paid if timed else survivors


@kernel
def _softening(distance: float, reach: float) -> float:
    """Return a smooth step less the sharp one. Its kernel has no second moment, to add no bias."""
    if abs(distance) >= reach:
        return 0.0
    u = distance / reach
    return u * (45 - u * u * (50 - 21 * u * u)) / 32 + (-0.5 if distance > 0 else 0.5)


@kernel
def watch_on_dates(paths: Paths, table: Table, checks: Ints, blurs: Floats, sums: Floats) -> None:
    """Each check's step is spread over its blur times the path's deviation since the last one."""
    x, variance, _ = paths
    log_forward, discount, terms, spans, expiries, at_hit, fresh = table
    n = x.shape[1]
    alive, spot, spread = np.empty(n), np.empty(n), np.empty(n)
    spot_node, paid, soft_lower, soft_upper = -1, 0.0, 0.0, 0.0
    soft = np.zeros(n)  # the part of `alive` that is due to the last check's blur
    for row in range(len(terms)):
        lower, upper, node = terms[row, 0], terms[row, 1], expiries[row]
        if fresh[row]:
            reached, paid = 0, 0.0
            for p in range(n):
                alive[p] = 1.0
            for c in range(spans[row, 0], spans[row, 1]):
                check, soft_lower, soft_upper = checks[c], 0.0, 0.0
                for p in range(n):
                    spread[p] = 0.0
                for k in range(reached, check if blurs[c] else 0):
                    for p in range(n):
                        spread[p] += variance[k, p]
                for p in range(n):
                    level, reach = x[check, p] + log_forward[check], blurs[c] * math.sqrt(spread[p])
                    sharp = alive[p] if lower < level < upper else 0.0
                    below = alive[p] * _softening(level - lower, reach)
                    above = alive[p] * _softening(upper - level, reach)
                    soft_lower, soft_upper, soft[p] = (
                        soft_lower + below,
                        soft_upper + above,
                        below + above,
                    )
                    paid += (alive[p] - sharp - soft[p]) * discount[check]
                    alive[p] = sharp + soft[p]
                reached = check
        if spot_node != node:
            spot_node = node
            for p in range(n):
                spot[p] = math.exp(x[node, p] + log_forward[node])
        a, b = terms[row, 2], terms[row, 3]
        at_expiry = checks[spans[row, 1] - 1] == node
        surviving, whole, survivors = 0.0, 0.0, 0.0
        for p in range(n):
            payoff = max(a * spot[p] + b, 0.0)
            surviving += payoff * (alive[p] - at_expiry * soft[p])
            whole += payoff
            survivors += alive[p]
        if at_expiry:  # only the jump is blurred: a strike within the blur would leave a bias
            surviving += soft_lower * max(a * math.exp(lower) + b, 0.0)
            surviving += soft_upper * max(a * math.exp(upper) + b, 0.0) if upper < FAR else 0.0
        sums[3 * row] += surviving
        sums[3 * row + 1] += whole - surviving
        sums[3 * row + 2] += paid if at_hit[row] else survivors
