"""All of a book's payoffs, as sums over paths that take the same memory however many there are."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.barriers import BarrierPayoffs
from otlsv_cli.engines.monte_carlo.rules import discounts_of, with_dividends
from otlsv_cli.engines.monte_carlo.scheme import Paths
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel
from otlsv_cli.products.paths import AverageOption, BarrierOption, Cashflows, MeanVariance, PathRule

_NO_START = -1


class Book:
    """Each kind of rule has its own sums. `size` is their number, and `cost` a path's work."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[PathRule]) -> None:
        less = {n: r.less for n, r in enumerate(rules) if isinstance(r, BarrierOption) and r.less}
        self._count, self._less_rows, rules = len(rules), list(less), [*rules, *less.values()]
        maturity = np.array([rule.maturity for rule in rules])
        self._nodes = nodes_at(times, maturity)
        self._scale = np.array(surface.discount_at(maturity))  # turns a mean payoff into a price
        options, barriers, cashflows, self._swap_rows = self._sort(rules)
        self._option_rows, self._barrier_rows = list(options), list(barriers)
        self._cashflow_rows = list(cashflows)

        fixed = [*options.values(), *cashflows.values()]
        dates = {rule.dates for rule in fixed} | {(rule.start or 0.0,) for rule in fixed}
        self._fixings = np.unique(nodes_at(times, np.concatenate([[0.0], *dates])))
        fixings = times[self._fixings]
        self._pure = surface.pure.forward_at(fixings)[:, None]
        self._escrow = surface.escrow_at(fixings)[:, None]
        self._options = _OptionPayoffs(surface, fixings, list(options.values()))
        self._barriers = BarrierPayoffs(surface, times, list(barriers.values()))
        self._cashflows = _CashflowPayoffs(surface, fixings, list(cashflows.values()))

        window_ends = nodes_at(times, [rule.watch.end for rule in barriers.values()])
        self.expiries = np.union1d(self._nodes, window_ends[window_ends > 0])
        self.reads_variance = bool(barriers or self._swap_rows)
        self._to_spot = _SpotPaths(surface, times) if surface.cash and self.reads_variance else None
        parts, steps = (self._options, self._barriers, self._cashflows), len(times) - 1
        self._cuts = np.cumsum([part.size for part in parts])
        self.size = int(self._cuts[-1]) + (steps if self._swap_rows else 0)
        self.cost = sum(part.cost for part in parts) + (steps if self._to_spot else 0)

    def _sort(
        self, rules: Sequence[PathRule]
    ) -> tuple[dict[int, AverageOption], dict[int, BarrierOption], dict[int, Cashflows], list[int]]:
        """Return the rules of each kind by row, and the variance swaps' rows. Set their scales."""
        options, barriers, cashflows, swaps = {}, {}, {}, []
        for row, rule in enumerate(rules):
            match rule:
                case AverageOption():
                    options[row] = rule
                case BarrierOption(strike=None):
                    barriers[row] = rule
                    self._scale[row] *= rule.payout
                case BarrierOption(strike=strike) if strike is not None:  # a share of its vanilla
                    barriers[row] = rule
                    options[row] = AverageOption(
                        dates=(rule.maturity,), strike=strike, sign=rule.sign
                    )
                case Cashflows():
                    cashflows[row] = rule
                    self._scale[row] = 1.0  # each payment has its own discount
                case MeanVariance():
                    swaps.append(row)
                    self._scale[row] = 1 / rule.maturity
                case _:
                    raise TypeError(f"Monte Carlo has no payoff for {type(rule).__name__}.")
        return options, barriers, cashflows, swaps

    def add(self, paths: Paths, sums: Floats) -> None:
        """Add a block of paths to `sums` (parts, size).

        The payoffs that may take controls give each part an equal share. The rest use the first.
        """
        barriers, cashflows, variance = self._cuts
        spots = self._pure * np.exp(paths.x[self._fixings]) + self._escrow
        if self._option_rows:
            self._options.add(spots, sums)
        if self._cashflow_rows:
            self._cashflows.add(spots, sums[:, cashflows:variance])
        if self._to_spot:
            paths = self._to_spot(paths)
        if self._barrier_rows:
            self._barriers.add(paths, sums[0, barriers:cashflows])
        if self._swap_rows:
            sums[0, variance:] += paths.variance.sum(axis=1)

    def prices(self, means: Floats, x0: float) -> Floats:
        """Return prices (replicates, trades) from mean sums (replicates, size) of paths from x0."""
        options, barriers, cashflows, variance = np.split(means, self._cuts, axis=1)
        values = np.ones((len(means), len(self._nodes)))  # what a touch pays
        if options.size:
            values[:, self._option_rows] = self._options.values(options, x0)
        if barriers.size:
            # A barrier option takes its share of the vanilla, so that in plus out is the vanilla.
            values[:, self._barrier_rows] *= self._barriers.shares(barriers)
        if cashflows.size:
            values[:, self._cashflow_rows] = cashflows
        if variance.size:
            values[:, self._swap_rows] = np.cumsum(variance, axis=1)[
                :, self._nodes[self._swap_rows] - 1
            ]
        values *= self._scale
        if barriers.size:
            values[:, self._barrier_rows] += self._barriers.rebates(barriers, x0)
        values[:, self._less_rows] -= values[:, self._count :]
        return values[:, : self._count]


class _CashflowPayoffs:
    """Any payoff of the spots on some dates, from its product's payoff function."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Cashflows]) -> None:
        rules = [with_dividends(surface, rule) for rule in rules]
        self._payoffs = [
            (rule.pay, nodes_at(times, rule.dates), discounts_of(surface, rule)) for rule in rules
        ]
        self.size = len(rules)
        self.cost = sum(0.5 + 0.3 * len(rule.dates) for rule in rules)

    def add(self, spots: Floats, sums: Floats) -> None:
        """Add the spots (times, paths), in equal shares, to `sums` (parts, size)."""
        for row, (pay, nodes, discounts) in enumerate(self._payoffs):
            amounts = pay(spots[nodes])
            sums[:, row] += discounts @ amounts.reshape(len(amounts), len(sums), -1).sum(axis=2)


class _OptionPayoffs:
    """Europeans, digitals, Asians and forward starts: payoffs in A - strike * B.

    A is a mean of spots, and B is 1 or the spot at the start. Trades with the same A and B form a
    group. A path adds its A and B to the one bin between strikes where A / B falls, so that a group
    costs little more for thousands of strikes than for one.
    """

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[AverageOption]) -> None:
        self._forward, self._escrow = surface.forward_at(times), surface.escrow_at(times)
        members: dict[tuple[tuple[float, ...], float | None], list[int]] = defaultdict(list)
        for row, rule in enumerate(rules):
            members[rule.dates, rule.start].append(row)
        self._strike = np.array([rule.strike for rule in rules], float)
        self._call = np.array([rule.sign > 0 for rule in rules], bool)
        self._digital = np.array([rule.digital for rule in rules], bool)
        self._foreign = np.array([rule.foreign for rule in rules], bool)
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

        The means of A and B are known, so the option in the money follows from the other by parity.
        The unbumped spot decides which that is, so that all of a Greek's bumps use one estimator.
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
            call_is_out = strike * b > a
            tail = np.where(call_is_out[:, None], above, -below)
            # The cash dividends to come do not grow with a bump.
            escrow = (
                self._escrow[fixings].mean() - strike * (start != _NO_START) * self._escrow[start]
            )
            gain = a * math.exp(x0) - strike * b * b_growth - escrow * math.expm1(x0)
            parity = np.where(call, 1, -1) * gain
            option = tail[..., 0] - strike * tail[..., 1] + np.where(call == call_is_out, 0, parity)
            paid = np.where(call[:, None], above, below)
            digital = np.where(self._foreign[rows], paid[..., 0], paid[..., 1])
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


class _SpotPaths:
    """Turns paths of X into paths of the spot, where there are cash dividends.

    ln S moves by s = (S - D) / S times X's move, and drops over an ex date's instant step.

    That step has no variance to speak of, so a barrier sees the drop and a variance swap does not.
    """

    def __init__(self, surface: Surface, times: Floats) -> None:
        forward = surface.forward_at(times)
        self._pure = (surface.pure.forward_at(times) / forward)[:, None]
        self._escrow = (surface.escrow_at(times) / forward)[:, None]

    def __call__(self, paths: Paths) -> Paths:
        """Return the same paths with ln(S / F) for x, and the variance and slope of that."""
        pure = self._pure * np.exp(paths.x)
        spot = pure + self._escrow
        share = pure / spot
        square = share**2
        middle = (share[1:] + share[:-1]) / 2
        # A product of two means over the step has half of the covariance of its factors.
        covariance = paths.slope * np.diff(paths.x, axis=0) * np.diff(square, axis=0) / 4
        variance = paths.variance * (square[1:] + square[:-1]) / 2
        slope = middle * (paths.slope + 2 * (1 - middle) * paths.variance)
        return Paths(np.log(spot), np.maximum(variance + covariance, variance / 2), slope)
