"""Barriers and touches, monitored continuously in a window or on dates, with their rebates.

Each trade has three sums over paths. They are the payoff where no barrier was touched, the payoff
where one was, and a count for the rebate. That count is of the paths that survive or, if the rebate
is paid at the hit, of the discount factors then. A foreign rebate counts each path times its spot.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.engines.monte_carlo.scheme import Paths
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.products.paths import BarrierOption

_ABSENT = 1e6  # the log of a barrier that is absent
_MAX_EXPONENT = 12.0  # a probability under exp(-2 * this), 4e-11, counts as 0
_MAX_ERFC_ARGUMENT = 20.0  # erfc underflows a little beyond this
# For Greeks, the jump on each monitoring date is smoothed over this many deviations between dates.
# The bias is of its fourth power, 1e-4 of the jump.
_SMOOTHING_WIDTH = 0.6


class _Table(NamedTuple):
    log_forward: Floats  # (steps + 1,)
    discount: Floats  # (steps + 1,)
    terms: Floats  # (trades, 4) the log barriers, and (a, b) of the payoff max(a S + b, 0)
    spans: Ints  # (trades, 2) the window's first and last node, or else a slice of the dates
    expiries: Ints  # (trades,) nodes
    at_hit: Bools  # (trades,)
    foreign: Bools  # (trades,)
    new_pass: Bools  # (trades,) whether it needs a new pass, or continues the previous trade's


class BarrierPayoffs:
    """Trades with the same barriers, monitored at the same times, share one pass over the paths."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[BarrierOption]) -> None:
        spot = surface.spot
        keys = [_pass_key(rule, spot) for rule in rules]
        order = sorted(range(len(rules)), key=lambda i: (keys[i], rules[i].watch.end))
        self._rows = np.argsort(order)
        self._knocks_in = np.array([rule.knocks_in for rule in rules], bool)
        self._breached = np.array([rule.is_breached(spot) for rule in rules], bool)
        self._at_hit = np.array([rule.at_hit for rule in rules], bool)
        self._rebate = np.array([rule.rebate for rule in rules], float)
        self._foreign = np.array([rule.foreign for rule in rules], bool)
        self._discount = surface.discount_at([rule.maturity for rule in rules])
        self._forward = surface.forward_at([rule.maturity for rule in rules])

        continuous = [rules[i] for i in order if not rules[i].watch.dates]
        windows = nodes_at(times, [(rule.watch.start, rule.watch.end) for rule in continuous])
        table, between = _table(surface, times, continuous, windows), surface.forward_between(times)
        between[np.append(table.spans, table.expiries)] = 0.0  # these need the spot itself
        self._continuous = table._replace(log_forward=table.log_forward + between)
        dated = [rules[i] for i in order[len(continuous) :]]
        ends = np.cumsum([0, *(len(rule.watch.dates) for rule in dated)])
        self._dated = _table(surface, times, dated, list(pairwise(ends)))
        self._checks = nodes_at(times, [time for rule in dated for time in rule.watch.dates])
        self._widths = np.concatenate([np.empty(0), *map(_widths, dated)])

        self.size = 3 * len(rules)
        lengths = np.concatenate([np.diff(self._continuous.spans), np.diff(self._dated.spans)]).flat
        passes = {keys[i]: length for i, length in zip(order, lengths, strict=True)}
        self.cost = 0.1 * float(sum(passes.values())) + 0.05 * len(rules)

    def add(self, paths: Paths, sums: Floats) -> None:
        cut = 3 * len(self._continuous.terms)
        if cut:
            _monitor_continuously(paths, self._continuous, sums[:cut])
        if cut < len(sums):
            _monitor_on_dates(paths, self._dated, self._checks, self._widths, sums[cut:])

    def shares(self, means: Floats) -> Floats:
        """Return the share (replicates, trades) that each is worth of its barrier-free payoff."""
        pairs = means.reshape(len(means), -1, 3)[:, self._rows, :2]
        whole = pairs.sum(axis=2, keepdims=True)
        unpaid = np.zeros_like(pairs) + np.column_stack([~self._breached, self._breached])
        shares = np.divide(pairs, whole, out=unpaid, where=whole > 0)
        return np.asarray(np.where(self._knocks_in, shares[..., 1], shares[..., 0]))

    def rebates(self, means: Floats, x0: float) -> Floats:
        """Return what each one's rebate is worth today: (replicates, trades)."""
        count = means[:, 2::3][:, self._rows]
        whole = np.where(self._foreign, self._forward * math.exp(x0), 1.0)
        at_maturity = self._discount * np.where(self._knocks_in, count, whole - count)
        return np.asarray(self._rebate * np.where(self._at_hit, count, at_maturity))


def _levels(rule: BarrierOption, spot: float) -> tuple[float, float]:
    if rule.is_breached(spot):  # a bump of the spot, or rounding, does not undo it
        return _ABSENT, _ABSENT
    lower = -_ABSENT if rule.lower is None else math.log(rule.lower)
    return lower, _ABSENT if rule.upper is None else math.log(rule.upper)


def _pass_key(rule: BarrierOption, spot: float) -> tuple[object, ...]:
    """Return what trades that share a pass have in common. Those with no dates sort first."""
    watch = rule.watch
    smoothed_until = rule.maturity if rule.smooths_dates and watch.dates else 0.0
    return watch.dates, smoothed_until, *_levels(rule, spot), watch.start, rule.at_hit, rule.foreign


def _table(
    surface: Surface, times: Floats, rules: Sequence[BarrierOption], spans: object
) -> _Table:
    def payoff(rule: BarrierOption) -> tuple[float, float]:
        return (0.0, 1.0) if rule.strike is None else (rule.sign, -rule.sign * rule.strike)

    terms = [(*_levels(rule, surface.spot), *payoff(rule)) for rule in rules]
    passes = [None, *(_pass_key(rule, surface.spot) for rule in rules)]
    return _Table(
        np.log(surface.forward_at(times)),
        surface.discount_at(times),
        np.array(terms, float).reshape(-1, 4),
        np.array(spans, np.int64).reshape(-1, 2),
        nodes_at(times, [rule.maturity for rule in rules]),
        np.array([rule.at_hit for rule in rules], bool),
        np.array([rule.foreign for rule in rules], bool),
        np.array([one != other for one, other in pairwise(passes)], bool),
    )


def _widths(rule: BarrierOption) -> Floats:
    """Return each date's smoothing width, which is less if the next gap is the shorter."""
    gaps = np.diff([0.0, *rule.watch.dates, rule.maturity])
    gaps[-1] = gaps[-1] or math.inf
    ratio = np.divide(gaps[1:], gaps[:-1], out=np.zeros(len(gaps) - 1), where=gaps[:-1] > 0)
    return np.asarray(rule.smooths_dates * _SMOOTHING_WIDTH * np.sqrt(np.minimum(ratio, 1.0)))


@kernel
def _monitor_continuously(paths: Paths, table: _Table, sums: Floats) -> None:
    """Each path carries its probability of survival between its nodes, from a Brownian bridge."""
    x, variance, slope = paths
    log_forward, discount, terms, spans, expiries, at_hit, foreign, new_pass = table
    n = x.shape[1]
    alive, spot = np.empty(n), np.empty(n)
    reached, spot_node, paid = 0, -1, 0.0
    for row in range(len(terms)):
        lower, upper, node, timed = terms[row, 0], terms[row, 1], expiries[row], at_hit[row]
        if new_pass[row]:
            reached, paid = spans[row, 0], 0.0
            for p in range(n):
                level = x[reached, p] + log_forward[reached]
                alive[p] = 1.0 if lower < level < upper else 0.0
                unit = math.exp(level) if foreign[row] else 1.0
                paid += (1 - alive[p]) * discount[reached] * unit
        # With one barrier, distances are taken from it, so that the absent one costs no digits.
        origin, sign = (upper, -1.0) if lower == -_ABSENT else (lower, 1.0)
        width = upper - lower
        for k in range(reached, spans[row, 1]):
            for p in range(n):
                before = sign * (x[k, p] + log_forward[k] - origin)
                after = sign * (x[k + 1, p] + log_forward[k + 1] - origin)
                nearest = min(before * after, (width - before) * (width - after))
                if nearest <= _MAX_EXPONENT * variance[k, p] and alive[p] > 0:
                    stays = 0.0
                    if 0 < after < width:
                        stays = survival(before, after, width, variance[k, p], sign * slope[k, p])
                    if timed:
                        late = min(hit_time(before, after, width, variance[k, p]), 1 - stays)
                        decay = discount[k + 1] - discount[k]
                        unit = math.exp(origin) if foreign[row] else 1.0
                        if foreign[row] and width < _ABSENT / 2:  # either barrier may be hit first
                            far = _far_share(before, after, width, variance[k, p])
                            unit *= 1 + far * math.expm1(width)
                        paid += alive[p] * ((1 - stays) * discount[k] + late * decay) * unit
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
            survivors += alive[p] * (spot[p] if foreign[row] else 1.0)
        sums[3 * row] += surviving
        sums[3 * row + 1] += touched
        sums[3 * row + 2] += paid if timed else survivors


@kernel
def _smoothing(distance: float, band: float) -> float:
    """Return a smooth step less the sharp one. Its kernel has no second moment, to add no bias."""
    if abs(distance) >= band:
        return 0.0
    u = distance / band
    return u * (45 - u * u * (50 - 21 * u * u)) / 32 + (-0.5 if distance > 0 else 0.5)


@kernel
def _monitor_on_dates(
    paths: Paths, table: _Table, checks: Ints, widths: Floats, sums: Floats
) -> None:
    """Each date's jump is smoothed over its width times the path's deviation since the last."""
    x, variance, _ = paths
    log_forward, discount, terms, spans, expiries, at_hit, foreign, new_pass = table
    n = x.shape[1]
    alive, spot, spread = np.empty(n), np.empty(n), np.empty(n)
    spot_node, paid, at_lower, at_upper = -1, 0.0, 0.0, 0.0
    smoothed = np.zeros(n)  # the part of `alive` that is due to the last date's smoothing
    for row in range(len(terms)):
        lower, upper, node = terms[row, 0], terms[row, 1], expiries[row]
        if new_pass[row]:
            reached, paid = 0, 0.0
            for p in range(n):
                alive[p] = 1.0
            for c in range(spans[row, 0], spans[row, 1]):
                check, at_lower, at_upper = checks[c], 0.0, 0.0
                for p in range(n):
                    spread[p] = 0.0
                for k in range(reached, check if widths[c] else 0):
                    for p in range(n):
                        spread[p] += variance[k, p]
                for p in range(n):
                    level, band = x[check, p] + log_forward[check], widths[c] * math.sqrt(spread[p])
                    sharp = alive[p] if lower < level < upper else 0.0
                    below = alive[p] * _smoothing(level - lower, band)
                    above = alive[p] * _smoothing(upper - level, band)
                    at_lower += below
                    at_upper += above
                    smoothed[p] = below + above
                    unit = math.exp(level) if foreign[row] else 1.0
                    paid += (alive[p] - sharp - smoothed[p]) * discount[check] * unit
                    alive[p] = sharp + smoothed[p]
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
            surviving += payoff * (alive[p] - at_expiry * smoothed[p])
            whole += payoff
            survivors += alive[p] * (spot[p] if foreign[row] else 1.0)
        if at_expiry:  # smooth only the jump: a strike within the width would leave a bias
            surviving += at_lower * max(a * math.exp(lower) + b, 0.0)
            surviving += at_upper * max(a * math.exp(upper) + b, 0.0) if upper < _ABSENT else 0.0
        sums[3 * row] += surviving
        sums[3 * row + 1] += whole - surviving
        sums[3 * row + 2] += paid if at_hit[row] else survivors


@kernel
def _crossing(before: float, after: float, variance: float, slope: float) -> float:
    """Return a bridge's probability of touching a barrier, from its distances at both ends.

    The variance changes by `slope` per unit toward the barrier. Measuring the distances in the
    mean of the deviations here and there removes an error of first order in the step.
    """
    there = max(variance + 0.5 * slope * (before + after), 0.0)
    exponent = 4 * before * after / (variance + there + 2 * math.sqrt(variance * there))
    return math.exp(-2 * exponent) if exponent < _MAX_EXPONENT else 0.0


@kernel
def survival(before: float, after: float, width: float, variance: float, slope: float) -> float:
    """Return a bridge's probability of staying in (0, width), by the method of images."""
    if 8 * width * width < variance:  # under exp(-4 pi^2)
        return 0.0
    images = int(math.sqrt(_MAX_EXPONENT * variance) / width + 0.5)
    if images > 1:  # the terms nearly cancel, so that all must have the same variance
        slope = 0.0
    probability = 1 - _crossing(before, after, variance, -slope)
    probability -= _crossing(width - before, width - after, variance, slope)
    for k in range(1, 2 * images + 1):
        shift, rate = k * width, -2 / variance
        probability += math.exp(rate * shift * (shift + after - before))
        probability += math.exp(rate * shift * (shift - after + before))
        probability -= math.exp(rate * (shift + before) * (shift + after))
        probability -= math.exp(rate * (shift + width - before) * (shift + width - after))
    return min(max(probability, 0.0), 1.0)


@kernel
def _far_share(before: float, after: float, width: float, variance: float) -> float:
    """Return the probability that a bridge which leaves (0, width) does so at `width`."""
    if 8 * width * width < variance:  # it leaves so soon that its end does not matter
        return before / width
    images = 2 * int(math.sqrt(_MAX_EXPONENT * variance) / width + 0.5)
    near, far, rate, move = 0.0, 0.0, -0.5 / max(variance, 1e-30), (after - before) ** 2
    for k in range(-images, images + 1):
        down, up = 2 * k * width + before, 2 * k * width + width - before
        # No route is shorter than the move itself, except by rounding.
        by_near = max((abs(down) + abs(after)) ** 2 - move, 0.0)
        by_far = max((abs(up) + abs(width - after)) ** 2 - move, 0.0)
        near += math.copysign(math.exp(rate * by_near), down)
        far += math.copysign(math.exp(rate * by_far), up)
    return far / (near + far) if near + far > 0 else before / width


@kernel
def _first_moment(start: float, end: float, move: float) -> float:
    """Return one image's term in `hit_time`. Distances are in units of the root of 2 variances."""
    distance = abs(start) + abs(end)
    if distance < _MAX_ERFC_ARGUMENT:
        return start * math.sqrt(math.pi) * math.exp(move * move) * math.erfc(distance)
    return (
        start * math.exp(min(move * move - distance * distance, 0.0)) / (distance + 0.5 / distance)
    )


@kernel
def hit_time(before: float, after: float, width: float, variance: float) -> float:
    """Return the mean share of the step at which it leaves (0, width), with 0 for staying in.

    It starts inside, and may end anywhere.
    """
    if 8 * width * width < variance:  # it leaves so soon that its end does not matter
        return before * (width - before) / variance
    unit = 1 / math.sqrt(2 * max(variance, 1e-30))
    images = 2 * int(math.sqrt(_MAX_EXPONENT * variance) / width + 0.5)
    move, mean = unit * (after - before), 0.0
    for k in range(-images, images + 1):
        shift = 2 * k * width
        mean += _first_moment(unit * (shift + before), unit * after, move)
        mean += _first_moment(unit * (shift + width - before), unit * (width - after), move)
    return mean
