"""The spreads whose prices decide whether a set of quotes is free of arbitrage.

With c the undiscounted call price and K the strike, both over the forward, a martingale matches
the quotes when every quote lies on the lower convex hull of the quotes that expire with it or
later. So every condition reads

    w c[left] + (1 - w) c[right] - c[body] >= 0,    w K[left] + (1 - w) K[right] = K[body],

with wings that expire no earlier than the body. Two more points give the bounds and the fall in
strike: the forward itself, c = 1 at K = 0, and c = 0 at an infinite strike.

A spread is a row (left, body, right) of indices. With m quotes, m and m + 1 are those two points.
"""

from collections.abc import Iterator

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets

_FAR = 1e30  # stands for an infinite strike, and its reciprocal for a zero one


class Spreads:
    """Finds and values spreads. Prices are out of the money, as in `black`: one per quote."""

    def __init__(self, targets: Targets) -> None:
        self._targets = targets
        self._smiles = targets.smiles()
        self._ends = np.array([len(targets), len(targets) + 1])
        self._strike = np.r_[np.exp(targets.k), 1 / _FAR, _FAR]
        self._intrinsic = np.maximum(1 - self._strike, 0.0)

    def weights(self, legs: Ints) -> Floats:
        """Return the calls held on each leg: (n, 3), with -1 on the body."""
        left, body, right = self._strike[legs].T
        share = (body - left) / np.maximum(right - left, 1 / _FAR)
        return np.column_stack([1 - share, -np.ones(len(legs)), share])

    def value(self, legs: Ints, wings: Floats, body: Floats) -> Floats:
        """Return what each spread costs, with wings bought and the body sold at these prices."""
        prices = np.r_[wings, 0.0, 0.0][legs]
        prices[:, 1] = body[legs[:, 1]]
        return self._total(legs, prices)

    def lognormal_value(self, legs: Ints, density: float, forward_variance: float) -> Floats:
        """Return a share of each spread's value under Black's model at its body's vol.

        A later wing gains the share `forward_variance` of the at-the-money variance on the way.
        """
        targets, body = self._targets, legs[:, 1:2]
        at_the_money = np.empty(len(targets))
        for rows in self._smiles:
            at_the_money[rows] = np.interp(0.0, targets.k[rows], targets.vol[rows])
        wait = np.maximum(np.r_[targets.maturity, 0.0, 0.0][legs] - targets.maturity[body], 0.0)
        k, deviation = np.log(self._strike[legs]), targets.deviation[body]
        later = np.sqrt(deviation**2 + forward_variance * at_the_money[body] ** 2 * wait)
        with np.errstate(under="ignore"):
            now = black.otm_price(k, 1.0, deviation)
            gain = np.sum(self.weights(legs) * (black.otm_price(k, 1.0, later) - now), axis=1)
        value: Floats = density * self._total(legs, now) + gain
        return np.maximum(value, 0.0)

    def cheapest(self, price: Floats) -> Ints:
        """Return, for each quote off the hull, the spread with the cheapest wings around it."""
        found, on_hull = [], np.zeros(len(self._strike), bool)
        for rows, _, hull in self._hulls(price):
            on_hull[hull] = True  # a smile's rows are in no later hull
            found.append(self._straddle(hull, rows[~on_hull[rows]]))
        return np.concatenate(found)

    def butterflies(self) -> Ints:
        """Return the spreads of neighbouring strikes within each maturity."""
        chains = [self._with_ends(rows) for rows in self._smiles]
        return np.concatenate([np.column_stack([c[:-2], c[1:-1], c[2:]]) for c in chains])

    def calendars(self, price: Floats) -> Ints:
        """Return the spreads across maturities that, with the butterflies, imply all others."""
        found = [np.empty((0, 3), np.int64)]
        for rows, later, _ in self._hulls(price):
            if len(later) == 2:
                continue
            # The later hull lies above each quote, and above each chord extended past its ends.
            chain, corners = self._with_ends(rows), later[1:-1]
            i = np.searchsorted(self._strike[chain], self._strike[corners], side="right") - 1
            up, down = i >= 1, i + 2 < len(chain)
            found += [
                self._straddle(later, rows),
                np.column_stack([chain[i[up] - 1], chain[i[up]], corners[up]]),
                np.column_stack([corners[down], chain[i[down] + 1], chain[i[down] + 2]]),
            ]
        return np.concatenate(found)

    def _total(self, legs: Ints, prices: Floats) -> Floats:
        weights = self.weights(legs)
        # Intrinsic values cancel among puts, where their rounding would swamp small prices.
        kink = np.sum(weights * self._intrinsic[legs], axis=1) * (self._strike[legs[:, 2]] > 1)
        total: Floats = np.sum(weights * prices, axis=1) + kink
        return total

    def _with_ends(self, rows: Ints) -> Ints:
        return np.concatenate([self._ends[:1], rows, self._ends[1:]])

    def _straddle(self, hull: Ints, rows: Ints) -> Ints:
        i = np.searchsorted(self._strike[hull], self._strike[rows])
        return np.column_stack([hull[i - 1], rows, hull[i]])

    def _hulls(self, price: Floats) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yield, latest first, each smile, the hull of the later ones, and the hull of both."""
        call = np.r_[price, 0.0, 0.0] + self._intrinsic
        later: Ints = self._ends
        for rows in reversed(self._smiles):
            points = np.concatenate([rows, later])
            points = points[np.lexsort((call[points], self._strike[points]))]
            points = points[np.diff(self._strike[points], prepend=0.0) > 0]
            hull = points[_lower_hull(self._strike[points].tolist(), call[points].tolist())]
            yield rows, later, hull
            later = hull


def _lower_hull(x: list[float], y: list[float]) -> list[int]:
    """Return the corners of the lower convex hull of points in order of x."""
    corners: list[int] = []
    for c in range(len(x)):
        while len(corners) > 1:
            a, b = corners[-2:]
            if (y[b] - y[a]) * (x[c] - x[b]) < (y[c] - y[b]) * (x[b] - x[a]):
                break
            corners.pop()
        corners.append(c)
    return corners
