"""Finding static arbitrage among quotes, and removing it by the least change.

Let c be the undiscounted call price and K the strike, both over the forward. A martingale matches
the quotes when each lies on the lower convex hull of the quotes that expire with it or later. So
every condition says that a spread has no negative price:

    w c[left] + (1 - w) c[right] - c[body] >= 0,    w K[left] + (1 - w) K[right] = K[body],

with wings that expire no earlier than the body. Two more points give the bounds on prices: the
forward itself, c = 1 at K = 0, and c = 0 at an infinite strike.

The repair is a linear programme: the least sum of |price change| / vega outside the bids and asks
that satisfies every condition. That norm moves few quotes. The likeliest faults are made the
cheapest to move, so that their neighbours stay.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.progress import loading

SpreadKind = Literal["butterfly", "call spread", "put ratio spread", "calendar spread"]

# A diffusion cannot reach the edge of arbitrage, so spreads on a moved quote keep these margins.
DENSITY_MARGIN = 0.01  # of the lognormal density at the quote's own vol
VARIANCE_MARGIN = 0.05  # forward variance, as a share of the at-the-money variance

_NEGLIGIBLE = 1e-7  # in vol
_VOL_UNIT = 1e-2  # of the programme's variables, so that HiGHS's tolerances are negligible
# Costs of a move, against 1 for a move beyond the bid or the ask:
_COST_INSIDE_SPREAD = 1e-4
_COST_OF_SUSPECT = 1e-2  # a quote that the rest of its smile contradicts
_MAX_VIOLATIONS_COUNTED = 9  # a quote in this many costs a third as much to move
_SMALL_MOVE = 1e-3  # in vol
_BOUND_MARGIN = 1e-3  # a price keeps this share of its distance from each bound, so it has a vol
_MARGIN_ROUNDS = 6  # after these, a newly moved quote gets no margin, so that the repair ends
_MAX_ROUNDS = 60
_INFINITE_STRIKE = 1e30  # its reciprocal stands for a strike of 0


@dataclass(frozen=True)
class Violation:
    """A spread that never pays less than 0, yet has a negative price at the bids and asks."""

    kind: SpreadKind
    rows: tuple[int, ...]  # of the targets, in order of strike
    body: int  # the row that is sold
    size: float  # undiscounted, over the forward; for one option sold, or two in a butterfly


@dataclass(frozen=True, eq=False)
class Repair:
    """Targets that are free of arbitrage, and what it took to make them so."""

    targets: Targets  # in the order given; `vol` is free of arbitrage, and inside each interval
    moved: Bools  # (m,) where the interval had to change
    violations: tuple[Violation, ...]  # of the quotes as given, worst first


def find_violations(targets: Targets) -> tuple[Violation, ...]:
    """Return the spreads with negative prices at the bids and asks, worst first."""
    problem = _RepairProblem(targets)
    return problem.violations(problem.high, problem.low)


def repair(targets: Targets, suspect: Bools | None = None) -> Repair:
    """Return the nearest targets free of arbitrage: the same ones, if they have none.

    The rows marked `suspect` move first, as far as that helps.
    """
    problem = _RepairProblem(targets)
    violations = problem.violations(problem.high, problem.low)
    has_spreads = np.any(targets.low < targets.high)
    if not (violations or (has_spreads and problem.violations(problem.price, problem.price))):
        return Repair(targets, np.zeros(len(targets), bool), ())
    suspect = np.zeros(len(targets), bool) if suspect is None else suspect
    price = problem.solve(violations, suspect)
    price = problem.split_moves(price, [v for v in violations if not suspect[list(v.rows)].any()])
    moved = problem.outside(price)
    vol = np.where(
        price == problem.price, targets.vol, black.implied_vol(price, targets.k, targets.maturity)
    )
    vol = np.where(moved, vol, np.clip(vol, targets.low, targets.high))
    exact = targets.low == targets.high
    low = np.where(exact, vol, np.minimum(targets.low, vol))
    high = np.where(exact, vol, np.maximum(targets.high, vol))
    return Repair(Targets(targets.maturity, targets.k, vol, low, high), moved, violations)


class _RepairProblem:
    """The linear programme, in undiscounted out-of-the-money prices over the forward."""

    def __init__(self, targets: Targets) -> None:
        self.targets, self.spreads = targets, _Spreads(targets)
        self.price, self.low, self.high = (
            black.otm_price(targets.k, targets.maturity, vol)
            for vol in (targets.vol, targets.low, targets.high)
        )
        self.vega = np.maximum(black.vega(targets.k, targets.maturity, targets.vol), 1e-14)

    def outside(self, price: Floats) -> Bools:
        """Mark the prices that lie outside their bid and ask."""
        return np.maximum(self.low - price, price - self.high) > _NEGLIGIBLE * self.vega

    def violations(self, ask: Floats, bid: Floats) -> tuple[Violation, ...]:
        legs = self.spreads.cheapest(ask)
        value = self.spreads.value(legs, ask, bid)
        depth = value / self._total_vega(legs)
        worst = np.argsort(depth, kind="stable")[: np.count_nonzero(depth < -_NEGLIGIBLE)]
        weights = self.spreads.weights(legs)
        return tuple(self._describe(legs[i], weights[i], float(value[i])) for i in worst)

    def solve(self, violations: tuple[Violation, ...], suspect: Bools) -> Floats:
        """Return the repaired prices. A calendar spread is added once it comes close to binding."""
        price, was_moved = self.price, np.zeros(len(self.price) + 2, bool)
        constraints = self.spreads.butterflies()
        # Raising one cheap quote costs about as much as lowering its neighbours. The quote that
        # their violations share is the likelier fault, so it is made the cheaper to move.
        counts = np.bincount([row for v in violations for row in v.rows], minlength=len(price))
        counts = np.clip(counts, 1, _MAX_VIOLATIONS_COUNTED)
        cost = np.where(suspect, _COST_OF_SUSPECT, 1 / np.sqrt(counts))
        for round_ in range(_MAX_ROUNDS):
            if round_ <= _MARGIN_ROUNDS:
                was_moved[:-2] |= self.outside(price)
            if round_ == 1:
                # Reweight once, so that a quote which has moved far takes the rest of the move.
                move = np.maximum(self.low - price, price - self.high) / self.vega
                cost = cost / np.sqrt(np.clip(move / _SMALL_MOVE, 1, 100))
            legs = np.concatenate([constraints, self.spreads.calendars(price)])
            margin, is_held = np.zeros(len(legs)), np.abs(self.spreads.weights(legs)) > 1e-9
            has_margin = np.any(was_moved[legs] & is_held, axis=1)
            margin[has_margin] = self.spreads.lognormal_value(
                legs[has_margin], DENSITY_MARGIN, VARIANCE_MARGIN
            )
            slack = self.spreads.value(legs, price, price) - margin
            if round_ and np.all(slack >= -_NEGLIGIBLE * self._total_vega(legs)):
                return price
            # A spread that the moves so far could have closed is likely to bind next.
            moves = np.abs(price - self.price) + (self.high - self.low) / 4
            may_bind = slack < self._max_change(legs, moves)
            wanted = np.flatnonzero(may_bind | (np.arange(len(legs)) < len(constraints)))
            constraints, first = np.unique(legs[wanted], axis=0, return_index=True)
            price = self._least_change(constraints, margin[wanted[first]], cost, bool(violations))
        raise _repair_failure(f"no answer after {_MAX_ROUNDS} rounds")

    def split_moves(self, price: Floats, violations: list[Violation]) -> Floats:
        """Split a move between the two legs of a spread in strike if nothing tells them apart."""
        for violation in violations:
            rows = list(violation.rows)
            is_pair = violation.kind != "calendar spread" and len(rows) == 2
            if is_pair and self.outside(price)[rows].sum() == 1:
                move, even = (price - self.price)[rows], price.copy()
                even[rows] = self.price[rows] + (move - move[::-1]) / 2
                if even.min() > 0 and not self.violations(even, even):
                    price = even
        return price

    def _least_change(
        self, legs: Ints, margin: Floats, cost: Floats, may_leave_spread: bool
    ) -> Floats:
        """Return the nearest prices at which these spreads are worth at least their margins."""
        with loading():  # late, since quotes with no arbitrage need neither
            from scipy.optimize import linprog
            from scipy.sparse import coo_array

        price, unit, m = self.price, _VOL_UNIT * self.vega, len(self.price)
        scale = _VOL_UNIT * self._total_vega(legs)
        entries = self.spreads.weights(legs) * np.r_[unit, 0.0, 0.0][legs] / scale[:, None]
        # Each price moves by four amounts: up and down inside its interval, then beyond it.
        rise = (1 - _BOUND_MARGIN) * (np.exp(np.minimum(self.targets.k, 0.0)) - price)
        fall = (1 - _BOUND_MARGIN) * price
        up, down = np.minimum(self.high - price, rise), np.minimum(price - self.low, fall)
        beyond = may_leave_spread * np.array([rise - up, fall - down])
        limit = np.array([up, down, *beyond]) / unit
        free = np.flatnonzero(limit.ravel() > 0)
        column = np.full((4, m + 2), -1)  # of each amount that is free to change
        column[:, :m].flat[free] = np.arange(len(free))
        direction, row, leg = np.nonzero(column[:, legs] >= 0)
        signed = np.where(direction % 2, 1.0, -1.0) * entries[row, leg]
        places = row, column[direction, legs[row, leg]]
        solution = linprog(  # type: ignore[call-overload]  # its stubs omit sparse matrices
            np.r_[np.full(2 * m, _COST_INSIDE_SPREAD), cost, cost][free],
            A_ub=coo_array((signed, places), (len(legs), len(free))),
            b_ub=(self.spreads.value(legs, price, price) - margin) / scale,
            bounds=np.column_stack([np.zeros(len(free)), limit.ravel()[free]]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not solution.success:
            if not may_leave_spread:  # a violation too small to report
                return self._least_change(legs, margin, cost, may_leave_spread=True)
            raise _repair_failure(solution.message)
        amounts = np.zeros(4 * m)
        amounts[free] = solution.x
        repaired: Floats = price + unit * (np.array([1, -1, 1, -1]) @ amounts.reshape(4, m))
        return repaired

    def _max_change(self, legs: Ints, change: Floats) -> Floats:
        """Return how far these changes of the quotes' prices can move each spread's."""
        by_leg = np.abs(self.spreads.weights(legs) * np.r_[change, 0, 0][legs])
        return np.asarray(by_leg.sum(axis=1))

    def _total_vega(self, legs: Ints) -> Floats:
        return self._max_change(legs, self.vega)

    def _describe(self, legs: Ints, weights: Floats, value: float) -> Violation:
        held = legs[(legs < len(self.price)) & (np.abs(weights) > 1e-9)]
        rows, body = tuple(held.tolist()), int(legs[1])
        if np.ptp(self.targets.maturity[held]) > 0:
            return Violation("calendar spread", rows, body, value)
        if len(rows) == 3:
            return Violation("butterfly", rows, body, 2 * value)
        # The missing wing is the forward at strike 0, or the worthless call at infinity.
        kind: SpreadKind = "put ratio spread" if legs[0] == len(self.price) else "call spread"
        return Violation(kind, rows, body, value)


def _repair_failure(why: str) -> SolverError:
    return SolverError(
        f"the arbitrage in the quotes could not be repaired ({why}). "
        "Check the spot, rates and units in the config, and remove the stalest quotes."
    )


class _Spreads:
    """Finds and values spreads. Prices are out of the money, as in `black`, with one per quote.

    A spread is a row (left, body, right) of indices. With m quotes, the indices m and m + 1 are the
    points at the strikes 0 and infinity.
    """

    def __init__(self, targets: Targets) -> None:
        self._targets = targets
        self._smiles = targets.smiles()
        self._ends = np.array([len(targets), len(targets) + 1])
        self._strike = np.r_[np.exp(targets.k), 1 / _INFINITE_STRIKE, _INFINITE_STRIKE]
        self._intrinsic = np.maximum(1 - self._strike, 0.0)

    def weights(self, legs: Ints) -> Floats:
        """Return the calls held on each leg: (n, 3), with -1 on the body."""
        left, body, right = self._strike[legs].T
        share = (body - left) / np.maximum(right - left, 1 / _INFINITE_STRIKE)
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
        extra_time = np.maximum(
            np.r_[targets.maturity, 0.0, 0.0][legs] - targets.maturity[body], 0.0
        )
        k, deviation = np.log(self._strike[legs]), targets.deviation[body]
        later = np.sqrt(deviation**2 + forward_variance * at_the_money[body] ** 2 * extra_time)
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
            found.append(self._wings_around(hull, rows[~on_hull[rows]]))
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
                self._wings_around(later, rows),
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

    def _wings_around(self, hull: Ints, rows: Ints) -> Ints:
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
