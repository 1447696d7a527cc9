"""Barriers and touches, watched all through a window or on dates, with their rebates."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.monte_carlo.payoffs.watching import FAR, Table, watch_always, watch_on_dates
from otlsv_cli.pricing.monte_carlo.scheme import Paths
from otlsv_cli.pricing.monte_carlo.timeline import nodes_at
from otlsv_cli.products.parts.paths import Watched

_BLUR = 0.6  # in deviations between dates. The bias is of its fourth power, 1e-4 of a jump.


class BarrierPayoffs:
    """Trades with the same barriers, watched at the same times, share one pass over the paths."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Watched]) -> None:
        spot = surface.spot
        order = sorted(range(len(rules)), key=lambda i: (_pass(rules[i], spot), rules[i].watch.end))
        self._rows = np.argsort(order)
        self._knocks_in = np.array([rule.knocks_in for rule in rules], bool)
        self._breached = np.array([rule.is_breached(spot) for rule in rules], bool)
        self._at_hit = np.array([rule.at_hit for rule in rules], bool)
        self._rebate = np.array([rule.rebate for rule in rules], float)
        self._discount = surface.discount_at([rule.maturity for rule in rules])

        always = [rules[i] for i in order if not rules[i].watch.dates]
        windows = nodes_at(times, [(rule.watch.start, rule.watch.end) for rule in always])
        self._always = _table(surface, times, always, windows)
        dated = [rules[i] for i in order[len(always) :]]
        ends = np.cumsum([0, *(len(rule.watch.dates) for rule in dated)])
        self._dated = _table(surface, times, dated, list(pairwise(ends)))
        self._checks = nodes_at(times, [time for rule in dated for time in rule.watch.dates])
        self._blurs = np.concatenate([np.empty(0), *map(_blurs, dated)])

        self.size = 3 * len(rules)
        lengths = np.concatenate([np.diff(self._always.spans), np.diff(self._dated.spans)]).flat
        passes = {_pass(rules[i], spot): length for i, length in zip(order, lengths, strict=True)}
        self.cost = 0.1 * float(sum(passes.values())) + 0.05 * len(rules)

    def add(self, paths: Paths, sums: Floats) -> None:
        cut = 3 * len(self._always.terms)
        if cut:
            watch_always(paths, self._always, sums[:cut])
        if cut < len(sums):
            watch_on_dates(paths, self._dated, self._checks, self._blurs, sums[cut:])

    def shares(self, means: Floats) -> Floats:
        """Return the share (replicates, trades) that each is worth of its barrier-free payoff."""
        pairs = means.reshape(len(means), -1, 3)[:, self._rows, :2]
        whole = pairs.sum(axis=2, keepdims=True)
        unpaid = np.zeros_like(pairs) + np.column_stack([~self._breached, self._breached])
        shares = np.divide(pairs, whole, out=unpaid, where=whole > 0)
        return np.asarray(np.where(self._knocks_in, shares[..., 1], shares[..., 0]))

    def rebates(self, means: Floats) -> Floats:
        """Return what each one's rebate is worth today: (replicates, trades)."""
        count = means[:, 2::3][:, self._rows]
        at_maturity = self._discount * np.where(self._knocks_in, count, 1 - count)
        return np.asarray(self._rebate * np.where(self._at_hit, count, at_maturity))


def _levels(rule: Watched, spot: float) -> tuple[float, float]:
    if rule.is_breached(spot):  # a bump of the spot, or rounding, does not undo it
        return FAR, FAR
    lower = -FAR if rule.lower is None else math.log(rule.lower)
    return lower, FAR if rule.upper is None else math.log(rule.upper)


def _pass(rule: Watched, spot: float) -> tuple[object, ...]:
    """Return what trades that share a pass have in common. Those with no dates sort first."""
    watch, blurred_until = rule.watch, rule.maturity if rule.blurred and rule.watch.dates else 0.0
    return watch.dates, blurred_until, *_levels(rule, spot), watch.start, rule.at_hit


def _table(surface: Surface, times: Floats, rules: Sequence[Watched], spans: object) -> Table:
    def payoff(rule: Watched) -> tuple[float, float]:
        return (0.0, 1.0) if rule.strike is None else (rule.sign, -rule.sign * rule.strike)

    terms = [(*_levels(rule, surface.spot), *payoff(rule)) for rule in rules]
    passes = [None, *(_pass(rule, surface.spot) for rule in rules)]
    return Table(
        np.log(surface.forward_at(times)),
        surface.discount_at(times),
        np.array(terms, float).reshape(-1, 4),
        np.array(spans, np.int64).reshape(-1, 2),
        nodes_at(times, [rule.maturity for rule in rules]),
        np.array([rule.at_hit for rule in rules], bool),
        np.array([one != other for one, other in pairwise(passes)], bool),
    )


def _blurs(rule: Watched) -> Floats:
    """What a check decides is smooth over the gap before it or the one after, if that is less."""
    gaps = np.diff([0.0, *rule.watch.dates, rule.maturity])
    gaps[-1] = gaps[-1] or math.inf
    ratio = np.divide(gaps[1:], gaps[:-1], out=np.zeros(len(gaps) - 1), where=gaps[:-1] > 0)
    return np.asarray(rule.blurred * _BLUR * np.sqrt(np.minimum(ratio, 1.0)))
