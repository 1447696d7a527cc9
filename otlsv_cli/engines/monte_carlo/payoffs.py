"""All of a book's payoffs, as sums over paths that take the same memory however many there are."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import assert_never

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.barriers import BarrierPayoffs
from otlsv_cli.engines.monte_carlo.cashflows import CashflowPayoffs
from otlsv_cli.engines.monte_carlo.scheme import Paths
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.products.paths import Cashflows, MeanVariance, PathRule, Struck, Watched

# MERGED pricing.monte_carlo.payoffs.spot_paths
# With cash dividends, turn paths of X into paths of the spot, which are all that payoffs see.


class SpotPaths:
    """ln S moves by s = (S - D) / S times X's move, and drops over an ex date's instant step.

    That step has no variance to speak of, so a barrier sees the drop and a variance swap does not.
    """

    def __init__(self, surface: Surface, times: Floats) -> None:
        forward = surface.forward_at(times)
        self._pure = (surface.pure.forward_at(times) / forward)[:, None]
        self._escrow = (surface.escrow_at(times) / forward)[:, None]
        self.cost = len(times) - 1.0  # of a path, in steps

    def __call__(self, paths: Paths) -> Paths:
        """Return the same paths with ln(S / F) for x, and the variance and slope of that."""
        pure = self._pure * np.exp(paths.x)
        spot = pure + self._escrow
        share = pure / spot
        square = share**2
        middle = (share[1:] + share[:-1]) / 2
        # A product of two means over the step has half of the covariance of its factors.
        together = paths.slope * np.diff(paths.x, axis=0) * np.diff(square, axis=0) / 4
        variance = paths.variance * (square[1:] + square[:-1]) / 2
        slope = middle * (paths.slope + 2 * (1 - middle) * paths.variance)
        return Paths(np.log(spot), np.maximum(variance + together, variance / 2), slope)


# MERGED pricing.monte_carlo.payoffs.strikes
# Europeans, digitals, Asians and forward starts: payoffs in A - strike * B.
#
# A is a mean of spots, and B is 1 or the spot at the start. Trades with the same A and B form a
# group. A path adds its A and B to the one bin between strikes where A / B falls, so that a group
# costs little more for thousands of strikes than for one.

_NO_START = -1


class StrikePayoffs:
    """A barrier option counts here as its vanilla."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Struck]) -> None:
        self._forward, self._escrow = surface.forward_at(times), surface.escrow_at(times)
        members: dict[tuple[tuple[float, ...], float | None], list[int]] = defaultdict(list)
        for row, rule in enumerate(rules):
            members[rule.dates, rule.start].append(row)
        self._strike = np.array([rule.strike for rule in rules], float)
        self._call = np.array([rule.sign > 0 for rule in rules], bool)
        self._digital = np.array([rule.digital for rule in rules], bool)
        self._rows = [np.array(rows) for rows in members.values()]
        fixings, edges, groups = [np.empty(0, np.int64)], [np.empty(0)], [(0, 0, _NO_START)]
        for rows in self._rows:
            rule = rules[rows[0]]
            fixings.append(nodes_at(times, rule.dates))
            edges.append(np.append(np.unique(self._strike[rows]), np.inf))
            start = _NO_START if rule.start is None else int(nodes_at(times, rule.start))
            groups.append((groups[-1][0] + len(fixings[-1]), groups[-1][1] + len(edges[-1]), start))
        self._fixings, self._edges = np.concatenate(fixings), np.concatenate(edges)
        self._groups = np.array(groups, np.int64)
        self.size = 2 * len(self._edges)
        self.cost = 0.2 * len(self._fixings) + 0.5 * len(members)

    def add(self, spots: Floats, sums: Floats) -> None:
        """Add the spots (times, paths), in equal shares, to the start of each row of `sums`."""
        _bin(spots, self._groups, self._fixings, self._edges, sums)

    def values(self, means: Floats, x0: float) -> Floats:
        """Return each payoff's mean (replicates, trades) from the means of the sums.

        The means of A and B are known, so the side that is in the money follows from the other
        by parity. The side is that of the unbumped spot, for Greeks to difference one estimator.
        """
        out = np.empty((len(means), len(self._strike)))
        bins = means.reshape(len(means), -1, 2)
        for g, rows in enumerate(self._rows):
            (first_fixing, first, _), (last_fixing, last, start) = self._groups[g : g + 2]
            strike, call, own = self._strike[rows], self._call[rows], bins[:, first:last]
            place = np.searchsorted(self._edges[first:last], strike)
            below = np.cumsum(own, axis=1)[:, place]
            above = np.cumsum(own[:, ::-1], axis=1)[:, ::-1][:, place + 1]
            fixings = self._fixings[first_fixing:last_fixing]
            a = self._forward[fixings].mean()
            b, b_growth = (1.0, 1.0) if start == _NO_START else (self._forward[start], math.exp(x0))
            cheap_call = strike * b > a
            tail = np.where(cheap_call[:, None], above, -below)
            # The cash dividends to come do not grow with a bump.
            held = (
                self._escrow[fixings].mean() - strike * (start != _NO_START) * self._escrow[start]
            )
            gain = a * math.exp(x0) - strike * b * b_growth - held * math.expm1(x0)
            parity = np.where(call, 1, -1) * gain
            option = tail[..., 0] - strike * tail[..., 1] + np.where(call == cheap_call, 0, parity)
            digital = np.where(call, above[..., 1], below[..., 1])
            out[:, rows] = np.where(self._digital[rows], digital, option)
        return out


@kernel
def _bin(spots: Floats, groups: Ints, fixings: Ints, edges: Floats, sums: Floats) -> None:
    """Row g + 1 of `groups` holds where group g's fixings and edges end, and its start node."""
    n = spots.shape[1]
    total, each = np.empty(n), n // len(sums)
    for g in range(len(groups) - 1):
        for p in range(n):
            total[p] = 0.0
        for f in range(groups[g, 0], groups[g + 1, 0]):
            node = fixings[f]
            for p in range(n):
                total[p] += spots[node, p]
        count, start = groups[g + 1, 0] - groups[g, 0], groups[g + 1, 2]
        for part in range(len(sums)):
            for p in range(part * each, (part + 1) * each):
                a, b = total[p] / count, 1.0 if start == _NO_START else spots[start, p]
                place, size = groups[g, 1], groups[g + 1, 1] - groups[g, 1]
                while size > 1:
                    half = size // 2
                    place += half * (a > edges[place + half - 1] * b)
                    size -= half
                sums[part, 2 * place] += a
                sums[part, 2 * place + 1] += b


# MERGED pricing.monte_carlo.payoffs.book


class Book:
    def __init__(self, surface: Surface, times: Floats, rules: Sequence[PathRule]) -> None:
        struck: dict[int, Struck] = {}  # by row
        watched: dict[int, Watched] = {}
        general: dict[int, Cashflows] = {}
        self._swaps: list[int] = []
        maturity = np.array([rule.maturity for rule in rules])
        self._factor = np.array(surface.discount_at(maturity))
        for row, rule in enumerate(rules):
            match rule:
                case Struck():
                    struck[row] = rule
                case Watched():
                    watched[row] = rule
                    if rule.strike is not None:
                        expiry = (rule.maturity,)
                        struck[row] = Struck(dates=expiry, strike=rule.strike, sign=rule.sign)
                    else:
                        self._factor[row] *= rule.payout
                case Cashflows():
                    general[row] = rule
                    self._factor[row] = 1.0  # each payment has its own discount
                case MeanVariance():
                    self._swaps.append(row)
                    self._factor[row] = 1 / rule.maturity
                case _:
                    assert_never(rule)
        self._struck, self._watched, self._general = list(struck), list(watched), list(general)
        fixed = [*struck.values(), *general.values()]
        dates = {rule.dates for rule in fixed} | {(rule.start or 0.0,) for rule in fixed}
        self._fixings = np.unique(nodes_at(times, np.concatenate([[0.0], *dates])))
        fixings = times[self._fixings]
        self._pure = surface.pure.forward_at(fixings)[:, None]
        self._escrow = surface.escrow_at(fixings)[:, None]
        self._strikes = StrikePayoffs(surface, fixings, list(struck.values()))
        self._barriers = BarrierPayoffs(surface, times, list(watched.values()))
        self._cashflows = CashflowPayoffs(surface, fixings, list(general.values()))
        self._nodes = nodes_at(times, maturity)
        self._cuts = np.cumsum([self._strikes.size, self._barriers.size, self._cashflows.size])
        lapses = nodes_at(times, [rule.watch.end for rule in watched.values()])
        self.expiries = np.union1d(self._nodes, lapses[lapses > 0])
        self.size = int(self._cuts[-1]) + (len(times) - 1) * bool(self._swaps)
        # Of a path, in steps.
        self.cost = self._strikes.cost + self._barriers.cost + self._cashflows.cost
        self.reads_variance = bool(watched or self._swaps)
        self._to_spot = SpotPaths(surface, times) if surface.cash and self.reads_variance else None
        if self._to_spot:
            self.cost += self._to_spot.cost

    def add(self, paths: Paths, sums: Floats) -> None:
        """Add a block of paths to `sums` (parts, size).

        The payoffs that may take controls give each part an equal share. The rest use the first.
        """
        barriers, cashflows, variance = self._cuts
        spots = self._pure * np.exp(paths.x[self._fixings]) + self._escrow
        if self._struck:
            self._strikes.add(spots, sums)
        if self._general:
            self._cashflows.add(spots, sums[:, cashflows:variance])
        if self._to_spot:
            paths = self._to_spot(paths)
        if self._watched:
            self._barriers.add(paths, sums[0, barriers:cashflows])
        if self._swaps:
            sums[0, variance:] += paths.variance.sum(axis=1)

    def prices(self, means: Floats, x0: float) -> Floats:
        """Return prices (replicates, trades) from mean sums (replicates, size) of paths from x0."""
        strikes, barriers, cashflows, variance = np.split(means, self._cuts, axis=1)
        values = np.ones((len(means), len(self._nodes)))  # what a touch pays
        if strikes.size:
            values[:, self._struck] = self._strikes.values(strikes, x0)
        if barriers.size:
            # A barrier option takes its share of the vanilla, so that in plus out is the vanilla.
            values[:, self._watched] *= self._barriers.shares(barriers)
        if cashflows.size:
            values[:, self._general] = cashflows
        if variance.size:
            values[:, self._swaps] = np.cumsum(variance, axis=1)[:, self._nodes[self._swaps] - 1]
        values *= self._factor
        if barriers.size:
            values[:, self._watched] += self._barriers.rebates(barriers)
        return values
