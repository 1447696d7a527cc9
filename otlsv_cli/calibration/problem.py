"""What one calibration is asked to do. Nothing here changes while it runs."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.objective import Dual, Penalty
from otlsv_cli.calibration.grid import build_mesh
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.clock import Clock
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.model.heston_fit import fit_heston
from otlsv_cli.numerics.european import floored_vega
from otlsv_cli.numerics.mesh import Mesh

_INSET = 2.0  # tolerances by which to aim inside a bid and ask, to allow for the other errors
_ROUGH_GOAL = 5 * BASIS_POINT  # about the size of the grid's bias

# The worst error of a large surface lies far beyond the typical one, and is slow to remove.
LARGE_SURFACE = 300  # quotes
_LARGE_SURFACE_SLACK = 1.5  # so the solver widens their tolerance, though the verdict does not

_MAX_POLICY_PASSES = 30  # in a time step; policy iteration is Newton's method, and takes 2 or 3
_POLICY_TOLERANCE = 2e-2  # the prices are then within 0.05 bp of the optimal control's
_STRICT_POLICY_TOLERANCE = 1e-5  # for the paper's thresholds on prices

_NEAR_HESTON = 0.1  # relative, in vol; farther off, Heston's bias says little about the model's


@dataclass(frozen=True, eq=False)
class Problem:
    targets: Targets  # in order of maturity, then strike, and in the variance time of any clock
    repairs: Floats  # (m,) how far each was moved to remove arbitrage, in vol
    market: Market
    reference: Reference  # with all five parameters
    grid: GridSettings
    solver: SolverSettings
    clock: Clock | None = None  # the market is in calendar time

    @cached_property
    def calendar_maturity(self) -> Floats:
        maturity = self.targets.maturity
        return self.clock.calendar_time(maturity) if self.clock else maturity

    @cached_property
    def vol_scale(self) -> Floats:
        """Each target's vol over the same option's vol in calendar time."""
        return np.asarray(np.sqrt(self.calendar_maturity / self.targets.maturity))

    @cached_property
    def given_tolerance(self) -> Floats:
        """`solver.tolerance_bp`, which is of calendar vols, in each target's vol."""
        return self.solver.tolerance_bp * BASIS_POINT * self.vol_scale

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty with which a calibration begins."""
        return Penalty.initial(self.inner_targets, self.solver, self.repairs)

    @cached_property
    def inner_targets(self) -> Targets:
        """What the solver aims at: the targets, a little inside their bids and asks."""
        targets, inset = self.targets, _INSET * self.given_tolerance
        # A repair pushes its neighbours to the ends of their spreads. Where the repaired quote is
        # to bear the miss, they can move back toward their mids.
        share = Penalty.initial(targets, self.solver, self.repairs).neighbour_stiffening(targets)
        back = share * np.clip(targets.vol - (targets.low + targets.high) / 2, -inset, inset)
        return replace(targets, vol=targets.vol - back).narrowed(inset)

    @cached_property
    def vega(self) -> Floats:
        return floored_vega(self.targets.k, self.targets.maturity, self.targets.vol)

    @cached_property
    def tolerance(self) -> Floats:
        """Each inner target's tolerance, in vol. It is wider for a quote with a spread."""
        tolerance, inner = self.given_tolerance, self.inner_targets
        if len(inner) > LARGE_SURFACE:
            tolerance = tolerance * _LARGE_SURFACE_SLACK
        return np.asarray(tolerance + np.minimum(inner.margin(inner.vol), _INSET * tolerance))

    @cached_property
    def rough_goal(self) -> Floats:
        """A loose tolerance, used until the grid's bias is known. Both grow in the wings."""
        deviations = np.abs(self.targets.k) / self.targets.deviation
        return np.asarray(_ROUGH_GOAL * np.maximum(deviations / 2, 1) ** 4)

    @cached_property
    def mesh(self) -> Mesh:
        return build_mesh(self.targets, self.reference.heston(), self.grid)

    @cached_property
    def heston_prices(self) -> Floats:
        """The targets' exact prices under the reference."""
        return heston_prices(self.mesh.heston, self.targets.maturity, self.targets.k, accuracy=1e-9)

    @cached_property
    def heston_bias(self) -> Floats:
        """The reference's exact vols less its vols on the grid: a first estimate of the bias."""
        dual = Dual(self.mesh, self.targets, self.solver.p, self.iteration)
        exact, grid = self.vols(self.heston_prices), self.vols(dual.sweep_forward() * dual.vega)
        is_near = np.exp(-(((exact / self.targets.vol - 1) / _NEAR_HESTON) ** 4)) * (grid > 0)
        return np.asarray(is_near * (exact - grid))

    @property
    def has_coupling(self) -> bool:
        """Whether the covariance of spot and variance is scaled when the centre moves."""
        return self.solver.model != "paper" and self.mesh.heston.eta_bar != 0

    @property
    def iteration(self) -> hjb.Iteration:
        passes = _MAX_POLICY_PASSES if self.solver.algorithm == "policy_iteration" else 0
        strict = self.solver.stops_on_prices
        return hjb.Iteration(passes, _STRICT_POLICY_TOLERANCE if strict else _POLICY_TOLERANCE)

    def vols(self, prices: Floats) -> Floats:
        """Return the targets' implied vols at these prices, once brought within their bounds."""
        k = self.targets.k
        inside = np.clip(prices, 0.0, (1 - 1e-9) * np.exp(np.minimum(k, 0.0)))
        return black.implied_vol(inside, k, self.targets.maturity, self.targets.vol)


def fit_reference(targets: Targets, reference: Reference) -> Reference:
    """Return the reference with every parameter that it left open fitted, before mixing."""
    heston = fit_heston(targets.take(np.concatenate(targets.smiles())), reference.given())
    return replace(reference, **asdict(heston), fitted=reference.unpinned)
