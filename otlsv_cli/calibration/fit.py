"""What a calibration reports, and what it needs to know of the exotics that it is to match."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.settings import MODELS, ModelKind, Reference
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.surface import Gradient, Surface

_BY_QUOTE = ("multipliers", "bias", "finer", "penalty", "trial")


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
    record: "DualRecord"
    history: Floats  # (evaluations,) the largest miss on the grid after each solve, in bp
    matching: "Matching | None" = None  # of exotics, if that was asked for


@dataclass(frozen=True, eq=False)
class DualRecord:
    """The state of a finished calibration's dual, for vegas by quote and warm starts.

    Each field is an array, saved under the key `dual_<name>`, so its name must not change.
    Arrays of (m,) follow the kept quotes. An array with no elements stands for None.
    With a clock, its times and vols are those of variance time.
    """

    t: Floats  # (n + 1,) the calibration grid, as in `Mesh`
    x: Floats  # (nx,)
    w: Floats  # (nv,)
    implicitness: Floats  # (n,)
    centre: Floats  # (n, nx, 1) or (n, nx, padded nv): `Centre.values`
    scalars: Floats  # (3,) the cost's p, the passes of policy iteration, and `Mesh.follows_mean`
    quotes: Floats  # (5, m) the fields of `Problem.inner_targets`
    multipliers: Floats  # (m,)
    bias: Floats  # (m,)
    finer: Floats  # (m,) the part of the bias, in vol, that only the fine pricing grids show
    penalty: Floats  # (m,) the miss per unit of multiplier that the last solve accepted
    pins: Floats  # (5,) 1 for each of Heston's parameters that was given, and 0 if it was fitted
    mixing: Floats  # ()
    moves: Floats  # (2,) `Centre.recentred` and `Centre.smoothed`
    model_index: Floats  # () in MODELS
    weight: Floats  # () `Centre.weight`
    coupling: Floats  # (n, nx) `Centre.coupling`
    smooth: Floats  # (n, nx) `Centre.log_leverage`
    easing: Floats  # () `Centre.local_share`
    trial: Floats  # (m,) the multipliers of the paper's problem, which set the weight
    # The rest have no elements unless exotics were matched.
    shift: Floats  # (n, nx, padded nv) `Centre.shift`
    shift_coefficients: Floats  # `Matching.coefficients`
    held_exotics: Floats  # (exotics,) `Matching.active`
    unmatched_multipliers: Floats  # (m,) `Matching.multipliers`

    def __post_init__(self) -> None:
        steps, count = len(self.t) - 1, len(self.multipliers)
        plane, padded = (steps, len(self.x)), -(-len(self.w) // 4) * 4
        sound = (
            (self.implicitness.shape, self.quotes.shape) == ((steps,), (5, count))
            and (self.scalars.shape, self.pins.shape, self.moves.shape) == ((3,), (5,), (2,))
            and self.mixing.shape == self.weight.shape == self.easing.shape == ()
            and self.model_index in range(len(MODELS))
            and {self.coupling.shape, self.smooth.shape} <= {plane, (0,)}
            and np.all(self.coupling > 0)
            and (self.weight == 0 or (0 < self.weight <= 1 and self.smooth.size > 0))
            and self.centre.shape in ((*plane, 1), (*plane, padded))
            and self.shift.shape in ((0,), (*plane, padded))
            and self.shift_coefficients.ndim == self.held_exotics.ndim == 1
            and self.unmatched_multipliers.shape in ((0,), (count,))
            and all(getattr(self, name).shape == (count,) for name in _BY_QUOTE)
            and all(a.ndim == 1 and np.all(np.diff(a) > 0) for a in (self.t, self.x, self.w))
            and min(len(self.x) - 3, len(self.w), steps, count, self.centre.min(), self.p - 1) > 0
            and np.isin(self.targets.maturity, self.t).all()
        )
        if not sound:
            raise ValueError("its record of the dual is damaged")

    def reordered(self, rows: Ints) -> "DualRecord":
        """Return the record with its quotes in this order."""
        names = (*_BY_QUOTE, "quotes", "unmatched_multipliers")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: a[..., rows] for name, a in arrays.items() if a.size})

    @property
    def p(self) -> float:
        return float(self.scalars[0])

    @property
    def model(self) -> ModelKind:
        return MODELS[int(self.model_index)]

    @property
    def whole_centre(self) -> Centre:
        optional = self.coupling, self.smooth, self.shift
        coupling, smooth, shift = (array if array.size else None for array in optional)
        values = None if np.all(self.centre == 1) else self.centre
        flags = self.recentred, self.smoothed, shift
        return Centre(coupling, values, float(self.weight), smooth, float(self.easing), *flags)

    @property
    def smoothed(self) -> bool:
        return bool(self.moves[1])

    @property
    def recentred(self) -> bool:
        return bool(self.moves[0])

    @property
    def passes(self) -> int:
        return int(self.scalars[1])

    @property
    def follows_mean(self) -> bool:
        return bool(self.scalars[2])

    @property
    def targets(self) -> Targets:
        return Targets(*self.quotes)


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
    """Prices the quoted exotics, so that the solver need not know their terms.

    Each surface is as it would be saved. A portfolio's maturities are in its variance time.
    """

    def targets(self, unmatched: Surface) -> ExoticTargets: ...

    def prices(self, surface: Surface) -> Floats: ...

    def gradient(self, surface: Surface, row: int) -> Gradient: ...

    def portfolio(self, surface: Surface, maturity: Floats, k: Floats, weights: Floats) -> Gradient:
        """Return the gradient of a portfolio of vanillas, on grids as fine as `gradient` uses."""
        ...
