"""What a calibration reports, and what it needs to know of the exotics that it is to match."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.settings import Reference
from otlsv_cli.model.surface import Gradient, Surface


@dataclass(frozen=True)
class Progress:
    stage: str  # a few words for a person
    evaluations: int  # HJB solves so far
    worst_bp: float  # the largest miss


@dataclass(frozen=True, eq=False)
class Fit:
    """A model and how well it matches. Every number is finite, also where it did not converge.

    Arrays follow the order of the targets. Prices are those of `market.black`: out of the money,
    undiscounted, over the forward.
    """

    surface: Surface
    reference: Reference  # all five parameters, before mixing; pinning them gives this model
    multipliers: Floats  # (m,) cost per unit of implied vol
    model_price: Floats  # (m,) of the saved model, on fine grids
    model_vol: Floats  # (m,) its implied vol
    uncertainty: Floats  # (m,) the estimated error of model_vol
    grid_price: Floats  # (m,) on the calibration grid
    bias: Floats  # (m,) the vol by which the grid's targets were lowered
    converged: bool  # the optimiser reached its optimum, whether or not that matches every quote
    causes: tuple[str, ...]  # why quotes were missed or the solver stopped, each with its cure
    warnings: tuple[str, ...]  # to be shown even where every quote is matched
    evaluations: int  # HJB solves
    cost: float  # the transport cost from the Heston reference
    centre_weight: float  # of the smooth leverage in the cost's centre, from 0 to 1
    warm: bool  # it began from an earlier calibration
    record: DualRecord
    history: Floats  # (evaluations,) the largest miss on the grid after each solve, in bp
    matching: "Matching | None" = None  # of exotics, if that was asked for


@dataclass(frozen=True, eq=False)
class Matching:
    """How the match of the exotics ended."""

    unmatched: Surface  # the model of the vanillas alone
    multipliers: Floats  # (m,) that model's, in order of maturity and strike
    coefficients: Floats  # of the `ShiftBasis`
    active: Bools  # (exotics,) the quote constrains the model, which would move with it
    given_up: Bools  # (exotics,) matching it would need too large a shift
    exhausted: bool  # it ran out of HJB solves


@dataclass(frozen=True, eq=False)
class ExoticTargets:
    """Each array is (exotics,). A price within the tolerance of [low, high] is a match."""

    low: Floats
    high: Floats
    tolerance: Floats
    weight: Floats  # of two quotes that contradict each other, the lighter is given up
    feasible: Bools  # False for a quote that is known to be impossible

    def miss(self, prices: Floats) -> Floats:
        """Return how far each price is outside its interval, in tolerances."""
        return np.asarray((prices - np.clip(prices, self.low, self.high)) / self.tolerance)


class ExoticPricer(Protocol):
    """Prices the quoted exotics, so that the solver need not know their terms."""

    def targets(self, unmatched: Surface) -> ExoticTargets: ...

    def prices(self, surface: Surface) -> Floats: ...

    def gradient(self, surface: Surface, row: int) -> Gradient: ...

    def portfolio(self, surface: Surface, maturity: Floats, k: Floats, weights: Floats) -> Gradient:
        """Return the gradient of a portfolio of vanillas, on grids as fine as `gradient` uses."""
        ...
