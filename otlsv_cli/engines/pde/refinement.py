"""Solve claims on finer and finer grids, extrapolate, and estimate the error that is left."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.engines.pde import sweeps
from otlsv_cli.engines.pde.dated_plan import DatedPlan
from otlsv_cli.engines.pde.dated_sweeps import dated_measures
from otlsv_cli.engines.pde.plan import Finer, Grid, GridPlan
from otlsv_cli.engines.pde.stretches import plan_for
from otlsv_cli.engines.pde.sweeps import DELTA, GAMMA, MEASURES, PRICE
from otlsv_cli.engines.pde.window import deviation
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.richardson import NODE_STEP_BUDGET, RefinementLevels
from otlsv_cli.products.declaration import Claim

# MERGED pricing.sharing
# Which claims share grids and sweeps. No claim's grids depend on the rest of its book.


def is_on_final_spot(claim: Claim) -> bool:
    """Whether the law of the spot that lives to maturity is enough to price it."""
    return claim.payoff in ("option", "digital", "cash") and not (claim.is_dated or claim.american)


def stand_in(surface: Surface, claim: Claim) -> Claim:
    """Return the claim whose grids this one is solved on.

    A barrier option's nodes gather within a deviation of its strike, so the nearest whole number of
    deviations from the spot serves as well.
    """
    if claim.payoff != "option" or not (claim.has_barrier and is_on_final_spot(claim)):
        return claim
    width = min(deviation(surface, claim.maturity), 1.0)
    escrow, spot = float(surface.escrow_at(claim.maturity)), surface.pure.spot
    if claim.strike <= escrow:
        return claim
    away = round((math.log(claim.strike - escrow) - math.log(spot)) / width) * width
    return replace(claim, strike=escrow + math.exp(min(math.log(spot) + away, 700.0)), sign=1.0)


def families(surface: Surface, claims: Iterable[Claim], sweeps: int) -> list[list[Claim]]:
    """Group the claims that have one stand-in, where they are no fewer than the sweeps to share."""
    alike: dict[Claim, list[Claim]] = {}
    for claim in claims:
        alike.setdefault(stand_in(surface, claim), []).append(claim)
    shared = [family for family in alike.values() if len(family) >= sweeps]
    return shared + [[c] for family in alike.values() if len(family) < sweeps for c in family]


# MERGED pricing.refinement

_DEFAULT_ACCURACY = 1e-3
_MOST_PATIENCE = 4.0  # how many times the usual budget a tighter accuracy may spend
_MARGIN = 0.5  # the share of the allowed error that one solve may use
_DOUBT = 0.05  # the share of its own correction that an extrapolation is never trusted beyond
_OF_THE_GAP = 1 / 6  # between levels 1 and 2: half of the error that level 2 would have alone
_HALVED = Finer(spot=2), Finer(factor=2)
_SLACK = {PRICE: 1.0, DELTA: 2.0, GAMMA: 10.0}  # multiples of the accuracy
_SMALL = {
    PRICE: 1e-3,
    DELTA: 2e-2,
    GAMMA: 2e-2,
}  # of the natural size: below it errors are absolute


@dataclass(frozen=True, eq=False)
class Estimate:
    """A price and its Greeks, in the order of `pde.probes`, and the error of each."""

    value: Floats  # (..., MEASURES)
    error: Floats

    @classmethod
    def exact(cls, value: Floats) -> "Estimate":
        return cls(value, np.zeros_like(value))

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.error + other.error)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.error + other.error)


@dataclass(frozen=True)
class Goal:
    accuracy: float
    greeks: bool

    @property
    def sweeps(self) -> int:
        """How many forward sweeps a level takes: one a measure."""
        return MEASURES if self.greeks else 1

    @property
    def budget(self) -> float:
        patience = np.clip(np.sqrt(_DEFAULT_ACCURACY / self.accuracy), 1.0, _MOST_PATIENCE)
        return float(NODE_STEP_BUDGET * patience)

    def allowance(self, sizes: Floats, value: Floats) -> Floats:
        """Return the error allowed in each measure; infinite where it does not steer the grid."""
        allowed = np.full(value.shape, np.inf)
        for n in _SLACK if self.greeks else (PRICE,):
            size = np.maximum(np.abs(value[..., n]), _SMALL[n] * sizes[..., n])
            allowed[..., n] = _SLACK[n] * self.accuracy * size
        return allowed


class Refinement:
    """One claim of any kind, or any number that share forward sweeps: plain ones, or a family."""

    def __init__(self, surface: Surface, claims: Sequence[Claim], goal: Goal) -> None:
        self._claims, self._goal, is_plain = claims, goal, claims[0].is_plain
        self.plan = plan_for(surface, claims if is_plain else [stand_in(surface, claims[0])])
        enough = is_on_final_spot(claims[0]) and len(claims) >= goal.sweeps
        self._goes_forward = is_plain or enough
        self._sizes = natural_sizes(surface, claims)
        budget = goal.budget / (goal.sweeps if is_plain else 1)
        self._ladder, self._rung = RefinementLevels(self.solve, self.plan.size, budget), 2

    def tolerance(self, value: Floats) -> Floats:
        """Return the errors at which measures of this size count as settled."""
        return _MARGIN * self._goal.allowance(self._sizes, value)

    def settle(self, judged_as: Callable[[Floats], Floats]) -> Estimate:
        """Return each claim's first estimate that is good enough, whatever the others need.

        `judged_as` turns their values into those that the errors are measured against.
        """
        value, error = np.zeros((2, len(self._claims), MEASURES))
        left = np.ones(len(self._claims), bool)

        def is_settled(found: Estimate) -> Bools:
            return np.asarray(np.all(found.error <= self.tolerance(judged_as(found.value)), axis=1))

        for found in self._estimates(is_settled):
            value[left], error[left] = found.value[left], found.error[left]
            left &= ~is_settled(found)
            if not left.any():
                break
        return Estimate(value, error)

    def _estimates(self, is_settled: Callable[[Estimate], Bools]) -> Iterator[Estimate]:
        """Yield ever better ones. For the price of a barrier on one grid, two levels may be enough.

        Their gap is small by chance where the errors of the axes cancel. So level 1 is solved again
        with each axis of space halved in turn, and the parts of the gap count without their signs.
        """
        plan = self.plan
        is_barrier = plan.claims[0].has_barrier and not plan.doomed
        if isinstance(plan, GridPlan) and is_barrier and not self._goal.greeks:
            coarse, value = self._ladder.solved(0), self._ladder.extrapolate(1)
            rest, parts = self._ladder.solved(1) - coarse, np.zeros_like(value)
            for finer in _HALVED:
                if not is_settled(Estimate(value, _OF_THE_GAP * (parts + np.abs(rest)))).any():
                    break  # splitting can only add to the estimate
                part = self._on(plan.grids(1, finer)) - coarse
                rest, parts = rest - part, parts + np.abs(part)
            else:
                yield Estimate(value, _OF_THE_GAP * (parts + np.abs(rest)))
        yield self.estimate()
        while self.refine():
            yield self.estimate()

    def solve(self, level: int) -> Floats:
        """Return the measures on one level: (m, MEASURES)."""
        if isinstance(self.plan, DatedPlan):
            with np.errstate(over="ignore", invalid="ignore"):
                return _finite(dated_measures(self.plan, level)[None])
        if self.plan.doomed:
            return np.zeros((len(self._claims), MEASURES))
        return self._on(self.plan.grids(level))

    def _on(self, grids: Sequence[Grid]) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._goes_forward:
                return _finite(sweeps.forward_measures(grids, self._claims, self._goal.sweeps))
            return _finite(sweeps.backward_measures(grids, self._claims[0])[None])

    def estimate(self) -> Estimate:
        """Extrapolate the last two levels; the error is the distance from the pair before."""
        value, error = self._ladder.estimate(self._rung)
        # Two extrapolations can agree by chance, so the size of the correction counts too.
        correction = _DOUBT * np.abs(value - self._ladder.solved(self._rung))
        return Estimate(value, np.maximum(error, correction))

    def refine(self) -> bool:
        """Move to the next level, unless it is too dear."""
        affordable = self._ladder.affords(self._rung + 1)
        self._rung += affordable
        return affordable


def _finite(measures: Floats) -> Floats:
    if not np.all(np.isfinite(measures)):
        raise SolverError(
            "The pricing equation of this surface is unstable, so it gives no prices. "
            "Check that sigma2 stays above eta_bar^2 v times any coupling, or calibrate again."
        )
    return measures


def natural_sizes(surface: Surface, claims: Sequence[Claim]) -> Floats:
    """Return the order of size of each measure at the money: (m, MEASURES)."""
    spreads = {t: deviation(surface, t) for t in {claim.maturity for claim in claims}}
    sizes = np.zeros((len(claims), MEASURES))
    for row, claim in zip(sizes, claims, strict=True):
        spread = spreads[claim.maturity]
        move = surface.pure.spot * min(spread, 1.0)
        size = {"option": move, "variance": spread**2 / claim.maturity}.get(claim.payoff, 1.0)
        row[[PRICE, DELTA, GAMMA]] = size, size / move, size / move**2
    return sizes
