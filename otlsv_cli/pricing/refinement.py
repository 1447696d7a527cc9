"""Solve claims on finer and finer grids, extrapolate, and estimate the error that is left."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde import sweeps
from otlsv_cli.pde.dated.plan import DatedPlan
from otlsv_cli.pde.dated.sweeps import dated_measures
from otlsv_cli.pde.ladder import NODE_STEP_BUDGET, Ladder
from otlsv_cli.pde.probes import DELTA, GAMMA, MEASURES, PRICE
from otlsv_cli.pde.stretches import plan_for
from otlsv_cli.pde.window import deviation
from otlsv_cli.products.parts.claims import Claim

_DEFAULT_ACCURACY = 1e-3
_MOST_PATIENCE = 4.0  # how many times the usual budget a tighter accuracy may spend
_MARGIN = 0.5  # the share of the allowed error that one solve may use
_DOUBT = 0.05  # the share of its own correction that an extrapolation is never trusted beyond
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
    """One claim of any kind, or any number of plain ones, which share forward sweeps."""

    def __init__(self, surface: Surface, claims: Sequence[Claim], goal: Goal) -> None:
        self.plan, self._goal = plan_for(surface, claims), goal
        self._count = MEASURES if goal.greeks else 1
        self._sizes = natural_sizes(surface, claims)
        budget = goal.budget / (self._count if claims[0].is_plain else 1)  # a sweep a measure
        self._ladder, self._rung = Ladder(self.solve, self.plan.size, budget), 2

    def tolerance(self, value: Floats) -> Floats:
        """Return the errors at which measures of this size count as settled."""
        return _MARGIN * self._goal.allowance(self._sizes, value)

    def solve(self, level: int) -> Floats:
        """Return the measures on one grid: (m, MEASURES)."""
        claims = self.plan.claims
        if self.plan.doomed:
            return np.zeros((1, MEASURES))
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(self.plan, DatedPlan):
                measures = dated_measures(self.plan, level)[None]
            elif claims[0].is_plain:
                measures = sweeps.forward_measures(self.plan.grids(level)[0], claims, self._count)
            else:
                measures = sweeps.backward_measures(self.plan.grids(level), claims[0])[None]
        if not np.all(np.isfinite(measures)):
            raise SolverError(
                "The pricing equation of this surface is unstable, so it gives no prices. "
                "Check that sigma2 stays above eta_bar^2 v times any coupling, or calibrate again."
            )
        return measures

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
