"""Finding static arbitrage among quotes, and removing it by the least change.

The repair is a linear programme: the least sum of |price change| / vega outside the bids and asks
that leaves no spread of `spreads.py` with a negative price. That norm moves few quotes, and
its weights lean towards the likeliest faults, so that their neighbours stay.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets
from otlsv_cli.maths.programme import NoOptimumError, Programme
from otlsv_cli.preparing.spreads import Spreads

# A diffusion cannot reach the edge of arbitrage, so spreads on a moved quote keep these margins.
DENSITY_MARGIN = 0.01  # of the lognormal density at the quote's own vol
VARIANCE_MARGIN = 0.05  # forward variance, as a share of the at-the-money variance

_NEGLIGIBLE = 1e-7  # in vol
_UNIT = 1e-2  # of vol, in the programme: HiGHS's tolerances then lie well under _NEGLIGIBLE
_COST_INSIDE = 1e-4  # of a move between bid and ask, against 1 beyond them
_COST_SUSPECT = 1e-2  # of moving a quote that the rest of its smile contradicts
_MOST_BLAME = 9  # violations; a quote in this many costs a third as much to move
_SMALL_MOVE = 1e-3  # in vol
_PRICE_RANGE = 1e-3  # a price keeps this share of its distance from each bound, so it has a vol
_ROUNDS_SPREADING = 6  # after these the margins stop following the quotes that they push
_MOST_ROUNDS = 60

Kind = Literal["butterfly", "call spread", "put ratio spread", "calendar spread"]


@dataclass(frozen=True)
class Violation:
    """A spread that never pays less than 0, yet has a negative price at the bids and asks."""

    kind: Kind
    rows: tuple[int, ...]  # of the targets, in order of strike
    body: int  # the row that is sold
    size: float  # undiscounted, over the forward; for one option sold, or two in a butterfly


@dataclass(frozen=True, eq=False)
class Repair:
    targets: Targets  # in the order given; `vol` is free of arbitrage, and inside each interval
    moved: Bools  # (m,) where the interval had to change
    violations: tuple[Violation, ...]  # of the quotes as given, worst first


def find_violations(targets: Targets) -> tuple[Violation, ...]:
    """Return the spreads with negative prices at the bids and asks, worst first."""
    problem = _Problem(targets)
    return problem.violations(problem.high, problem.low)


def repair(targets: Targets, suspect: Bools | None = None) -> Repair:
    """Return the nearest targets free of arbitrage: the same ones, if they have none.

    The rows marked `suspect` move first, as far as that helps.
    """
    problem = _Problem(targets)
    violations = problem.violations(problem.high, problem.low)
    has_spreads = np.any(targets.low < targets.high)
    if not (violations or (has_spreads and problem.violations(problem.price, problem.price))):
        return Repair(targets, np.zeros(len(targets), bool), ())
    suspect = np.zeros(len(targets), bool) if suspect is None else suspect
    price = problem.solve(violations, suspect)
    price = problem.share(price, [v for v in violations if not suspect[list(v.rows)].any()])
    moved = problem.outside(price)
    vol = np.where(
        price == problem.price, targets.vol, black.implied_vol(price, targets.k, targets.maturity)
    )
    vol = np.where(moved, vol, np.clip(vol, targets.low, targets.high))
    exact = targets.low == targets.high
    low = np.where(exact, vol, np.minimum(targets.low, vol))
    high = np.where(exact, vol, np.maximum(targets.high, vol))
    return Repair(Targets(targets.maturity, targets.k, vol, low, high), moved, violations)


class _Problem:
    def __init__(self, targets: Targets) -> None:
        self.targets, self.spreads = targets, Spreads(targets)
        self.price, self.low, self.high = (
            black.otm_price(targets.k, targets.maturity, vol)
            for vol in (targets.vol, targets.low, targets.high)
        )
        self.vega = np.maximum(black.vega(targets.k, targets.maturity, targets.vol), 1e-14)

    def outside(self, price: Floats) -> Bools:
        return np.maximum(self.low - price, price - self.high) > _NEGLIGIBLE * self.vega

    def violations(self, ask: Floats, bid: Floats) -> tuple[Violation, ...]:
        legs = self.spreads.cheapest(ask)
        value = self.spreads.value(legs, ask, bid)
        depth = value / self._sensitivity(legs)
        worst = np.argsort(depth, kind="stable")[: np.count_nonzero(depth < -_NEGLIGIBLE)]
        weights = self.spreads.weights(legs)
        return tuple(self._describe(legs[i], weights[i], float(value[i])) for i in worst)

    def solve(self, violations: tuple[Violation, ...], suspect: Bools) -> Floats:
        """Return the repaired prices. Calendar spreads join the programme once they come near."""
        price, near = self.price, np.zeros(len(self.price) + 2, bool)
        pool = self.spreads.butterflies()
        # Raising one cheap quote costs about as much as lowering its neighbours. The quote that
        # their violations share is the likelier fault, so it is made the cheaper to move.
        blame = np.bincount([row for v in violations for row in v.rows], minlength=len(price))
        cost = np.where(suspect, _COST_SUSPECT, 1 / np.sqrt(np.clip(blame, 1, _MOST_BLAME)))
        for round_ in range(_MOST_ROUNDS):
            if round_ <= _ROUNDS_SPREADING:
                near[:-2] |= self.outside(price)
            if round_ == 1:
                # Reweighting once lets a quote that moved far finish the job alone.
                move = np.maximum(self.low - price, price - self.high) / self.vega
                cost = cost / np.sqrt(np.clip(move / _SMALL_MOVE, 1, 100))
            legs = np.concatenate([pool, self.spreads.calendars(price)])
            margin = np.zeros(len(legs))
            guarded = np.any(near[legs] & (np.abs(self.spreads.weights(legs)) > 1e-9), axis=1)
            margin[guarded] = self.spreads.lognormal_value(
                legs[guarded], DENSITY_MARGIN, VARIANCE_MARGIN
            )
            room = self.spreads.value(legs, price, price) - margin
            if round_ and np.all(room >= -_NEGLIGIBLE * self._sensitivity(legs)):
                return price
            # A spread that the moves so far could have closed is likely to bind next.
            reach = self._reach(legs, np.abs(price - self.price) + (self.high - self.low) / 4)
            wanted = np.flatnonzero((room < reach) | (np.arange(len(legs)) < len(pool)))
            pool, first = np.unique(legs[wanted], axis=0, return_index=True)
            price = self._least_change(pool, margin[wanted[first]], cost, bool(violations))
        raise _unrepaired(f"no answer after {_MOST_ROUNDS} rounds")

    def share(self, price: Floats, violations: list[Violation]) -> Floats:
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

    def _least_change(self, legs: Ints, margin: Floats, cost: Floats, may_leave: bool) -> Floats:
        price, unit, m = self.price, _UNIT * self.vega, len(self.price)
        scale = _UNIT * self._sensitivity(legs)
        entries = self.spreads.weights(legs) * np.r_[unit, 0.0, 0.0][legs] / scale[:, None]
        # Each price moves by four amounts: up and down inside its interval, then beyond it.
        rise = (1 - _PRICE_RANGE) * (np.exp(np.minimum(self.targets.k, 0.0)) - price)
        fall = (1 - _PRICE_RANGE) * price
        up, down = np.minimum(self.high - price, rise), np.minimum(price - self.low, fall)
        limit = np.array([up, down, may_leave * (rise - up), may_leave * (fall - down)]) / unit
        free = np.flatnonzero(limit.ravel() > 0)
        column = np.full((4, m + 2), -1)  # of each amount that is free to change
        column[:, :m].flat[free] = np.arange(len(free))
        way, row, leg = np.nonzero(column[:, legs] >= 0)
        programme = Programme(
            cost=np.r_[np.full(2 * m, _COST_INSIDE), cost, cost][free],
            most=limit.ravel()[free],
            limits=(self.spreads.value(legs, price, price) - margin) / scale,
            rows=row,
            columns=column[way, legs[row, leg]],
            entries=np.where(way % 2, 1.0, -1.0) * entries[row, leg],
        )
        amounts = np.zeros(4 * m)
        try:
            amounts[free] = programme.solve()
        except NoOptimumError as error:
            if not may_leave:  # a violation too small to report
                return self._least_change(legs, margin, cost, may_leave=True)
            raise _unrepaired(str(error)) from None
        repaired: Floats = price + unit * (np.array([1, -1, 1, -1]) @ amounts.reshape(4, m))
        return repaired

    def _reach(self, legs: Ints, change: Floats) -> Floats:
        """Return how far these changes of the quotes' prices can move each spread's."""
        reach: Floats = np.abs(self.spreads.weights(legs) * np.r_[change, 0, 0][legs]).sum(axis=1)
        return reach

    def _sensitivity(self, legs: Ints) -> Floats:
        return self._reach(legs, self.vega)

    def _describe(self, legs: Ints, weights: Floats, value: float) -> Violation:
        held = legs[(legs < len(self.price)) & (np.abs(weights) > 1e-9)]
        rows, body = tuple(held.tolist()), int(legs[1])
        if np.ptp(self.targets.maturity[held]) > 0:
            return Violation("calendar spread", rows, body, value)
        if len(rows) == 3:
            return Violation("butterfly", rows, body, 2 * value)
        # The missing wing is the forward at strike 0, or the worthless call at infinity.
        kind: Kind = "put ratio spread" if legs[0] == len(self.price) else "call spread"
        return Violation(kind, rows, body, value)


def _unrepaired(why: str) -> SolverError:
    return SolverError(
        f"the arbitrage in the quotes could not be repaired ({why}). "
        "Check the spot, rates and units in the config, and remove the stalest quotes."
    )
