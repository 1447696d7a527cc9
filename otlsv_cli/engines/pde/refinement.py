"""Solve claims on finer and finer grids, extrapolate, and estimate the error that is left."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.engines.pde import sweeps
from otlsv_cli.engines.pde.domain import deviation
from otlsv_cli.engines.pde.plan import Plan
from otlsv_cli.engines.pde.sweeps import DELTA, GAMMA, MEASURES, PRICE
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.richardson import NODE_STEP_BUDGET, RefinementLevels
from otlsv_cli.products.declaration import Claim

_USUAL_ACCURACY = 1e-3  # a tighter accuracy has a larger budget of work
_MAX_BUDGET_FACTOR = 4.0
_SOLVE_SHARE = 0.5  # of the allowed error, that one solve may use
_MIN_ERROR_SHARE = 0.05  # of an extrapolation's own correction
_TWO_LEVEL_SHARE = 1 / 6  # of the gap between the two coarsest levels: half the finer one's error
_BENDS_ERROR = 1e-4  # relative, from bends of the forward inside a step, which no level shows
_ACCURACY_FACTORS = {PRICE: 1.0, DELTA: 2.0, GAMMA: 10.0}
# Of the natural size. Below it, the allowed error is absolute and not relative.
_SMALL = {PRICE: 1e-3, DELTA: 2e-2, GAMMA: 2e-2}


@dataclass(frozen=True, eq=False)
class Estimate:
    """A price and its Greeks, and the error estimate of each."""

    value: Floats  # (..., MEASURES)
    error: Floats

    @classmethod
    def exact(cls, value: Floats) -> "Estimate":
        return cls(value, np.zeros_like(value))

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.error + other.error)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.error + other.error)

    def within(self, low: float | None, high: float | None = None) -> "Estimate":
        """Keep one price inside its no-arbitrage bounds, and make its error cover the move."""
        value, error = self.value.copy(), self.error.copy()
        value[PRICE] = np.clip(value[PRICE], low, high)
        error[PRICE] = max(error[PRICE], abs(value[PRICE] - self.value[PRICE]))
        return Estimate(value, error)


@dataclass(frozen=True)
class Goal:
    accuracy: float
    greeks: bool

    @property
    def measures(self) -> int:
        """How many are wanted. In a forward sweep, each costs as much as a backward sweep."""
        return MEASURES if self.greeks else 1

    @property
    def budget(self) -> float:
        factor = np.clip(np.sqrt(_USUAL_ACCURACY / self.accuracy), 1.0, _MAX_BUDGET_FACTOR)
        return float(NODE_STEP_BUDGET * factor)

    def allowed_error(self, sizes: Floats, value: Floats) -> Floats:
        """Return the error allowed in each measure; infinite where it does not steer the grid."""
        allowed = np.full(value.shape, np.inf)
        for n in _ACCURACY_FACTORS if self.greeks else (PRICE,):
            size = np.maximum(np.abs(value[..., n]), _SMALL[n] * sizes[..., n])
            allowed[..., n] = _ACCURACY_FACTORS[n] * self.accuracy * size
        return allowed


class Refinement:
    """Solves one claim of any kind, any number of plain ones, or a group from `group_by_grid`."""

    def __init__(self, surface: Surface, claims: Sequence[Claim], goal: Goal) -> None:
        self._claims, self._goal, is_plain = claims, goal, claims[0].is_plain
        planned = claims if is_plain else [_grid_claim(surface, claims[0])]
        self.plan = Plan(surface, planned, exact=goal.accuracy < _USUAL_ACCURACY)
        is_cheaper = _is_on_final_spot(claims[0]) and len(claims) >= goal.measures
        self._goes_forward = is_plain or is_cheaper
        self._sizes = natural_sizes(surface, claims)
        budget = goal.budget / (goal.measures if is_plain else 1)
        self._levels = RefinementLevels(self.solve, self.plan.size, budget)

    def solve(self, parts: int, spot_parts: int = 0, factor_parts: int = 0) -> Floats:
        """Return the measures on the grids that `Plan.grids` gives for these: (m, MEASURES)."""
        if self.plan.is_worthless:
            return np.zeros((len(self._claims), MEASURES))
        grids = self.plan.grids(parts, spot_parts, factor_parts)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._goes_forward:
                measures = sweeps.forward_measures(grids, self._claims, self._goal.measures)
            else:
                measures = sweeps.backward_measures(grids, self._claims[0])[None]
        if not np.all(np.isfinite(measures)):
            raise SolverError(
                "The pricing equation of this surface is unstable, so it gives no prices. Check "
                "that sigma2 stays above eta_bar^2 v times any coupling, or calibrate again."
            )
        return measures

    def tolerance(self, value: Floats) -> Floats:
        """Return the errors at which measures of this size have converged."""
        return _SOLVE_SHARE * self._goal.allowed_error(self._sizes, value)

    def converge(self, relative_to: Callable[[Floats], Floats]) -> Estimate:
        """Return each claim's first estimate that is good enough, whatever the others need.

        `relative_to` turns their values into those that the errors are measured against.
        """
        value, error = np.zeros((2, len(self._claims), MEASURES))
        left = np.ones(len(self._claims), bool)

        def has_converged(found: Estimate) -> Bools:
            return np.asarray(np.all(found.error <= self.tolerance(relative_to(found.value)), 1))

        for found in chain(self._two_level_estimate(has_converged), self.estimates()):
            value[left], error[left] = found.value[left], found.error[left]
            left &= ~has_converged(found)
            if not left.any():
                break
        if self.plan.passes_bends:
            error += _BENDS_ERROR * np.abs(relative_to(value))
        return Estimate(value, error)

    def estimates(self) -> Iterator[Estimate]:
        """Yield the extrapolations from three levels and more, as far as the budget allows."""
        level = 2
        while level == 2 or self._levels.affords(level):
            value, error = self._levels.estimate(level)
            # Two extrapolations can agree by chance, so the size of the correction counts too.
            correction = np.abs(value - self._levels.solved(level))
            yield Estimate(value, np.maximum(error, _MIN_ERROR_SHARE * correction))
            level += 1

    def _two_level_estimate(self, has_converged: Callable[[Estimate], Bools]) -> Iterator[Estimate]:
        """Yield one from the two coarsest levels, if that may do for a simple barrier's price.

        Their gap is small by chance where the errors of the axes cancel. So the coarsest is solved
        again with each axis of space halved in turn, and the gap's parts count without their signs.
        """
        if self._goal.greeks or not self.plan.rests_on_barriers:
            return
        if self.plan.bends_late:  # the coarsest steps cannot follow a day of strong drift
            return
        coarse, value = self._levels.solved(0), self._levels.extrapolate(1)
        rest, parts = self._levels.solved(1) - coarse, np.zeros_like(value)
        for halved in ((2, 1), (1, 2)):
            if not has_converged(Estimate(value, _TWO_LEVEL_SHARE * (parts + np.abs(rest)))).any():
                return  # splitting the gap can only add to the estimate
            part = self.solve(1, *halved) - coarse
            rest, parts = rest - part, parts + np.abs(part)
        yield Estimate(value, _TWO_LEVEL_SHARE * (parts + np.abs(rest)))


def natural_sizes(surface: Surface, claims: Sequence[Claim]) -> Floats:
    """Return the order of size of each measure at the money: (m, MEASURES)."""
    spreads = {t: deviation(surface, t) for t in {claim.maturity for claim in claims}}
    sizes = np.zeros((len(claims), MEASURES))
    for row, claim in zip(sizes, claims, strict=True):
        spread = spreads[claim.maturity]
        move = surface.pure.spot * min(spread, 1.0)
        size = {"option": move, "variance": spread**2 / claim.maturity}.get(claim.payoff, 1.0)
        size *= surface.spot if claim.foreign else 1.0
        row[[PRICE, DELTA, GAMMA]] = size, size / move, size / move**2
    return sizes


def group_by_grid(surface: Surface, claims: Iterable[Claim], goal: Goal) -> list[list[Claim]]:
    """Group the claims that have the same grids, where one forward sweep is cheaper for them.

    No claim's grids depend on the rest of its book.
    """
    alike: dict[Claim, list[Claim]] = {}
    for claim in claims:
        alike.setdefault(_grid_claim(surface, claim), []).append(claim)
    shared = [group for group in alike.values() if len(group) >= goal.measures]
    return shared + [[c] for group in alike.values() if len(group) < goal.measures for c in group]


def _grid_claim(surface: Surface, claim: Claim) -> Claim:
    """Return the claim whose grids this one is solved on.

    A barrier option's nodes gather within a deviation of its strike, so the nearest whole number of
    deviations from the spot serves as well.
    """
    if claim.payoff != "option" or not (claim.has_barrier and _is_on_final_spot(claim)):
        return claim
    width = min(deviation(surface, claim.maturity), 1.0)
    escrow, spot = float(surface.escrow_at(claim.maturity)), surface.pure.spot
    if claim.strike <= escrow:
        return claim
    away = round((math.log(claim.strike - escrow) - math.log(spot)) / width) * width
    return replace(claim, strike=escrow + math.exp(min(math.log(spot) + away, 700.0)), sign=1.0)


def _is_on_final_spot(claim: Claim) -> bool:
    """Whether the law of the spot that lives to maturity is enough to price it."""
    return claim.payoff in ("option", "digital", "cash") and not (claim.is_dated or claim.american)
