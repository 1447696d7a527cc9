"""All of a book's payoffs, as sums over paths that take the same memory however many there are."""

from collections.abc import Sequence
from typing import assert_never

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.monte_carlo.payoffs.barriers import BarrierPayoffs
from otlsv_cli.pricing.monte_carlo.payoffs.cashflows import CashflowPayoffs
from otlsv_cli.pricing.monte_carlo.payoffs.spot_paths import SpotPaths
from otlsv_cli.pricing.monte_carlo.payoffs.strikes import StrikePayoffs
from otlsv_cli.pricing.monte_carlo.scheme import Paths
from otlsv_cli.pricing.monte_carlo.timeline import nodes_at
from otlsv_cli.products.parts.paths import Cashflows, MeanVariance, PathRule, Struck, Watched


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
