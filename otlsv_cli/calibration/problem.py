"""What one calibration is asked to do. Nothing here changes while it runs."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.objective import Penalty
from otlsv_cli.calibration.dual.optimiser import Aim
from otlsv_cli.calibration.fit import ExoticPricer
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.heston_fit import fit_heston
from otlsv_cli.numerics.european import floored_vega

# MERGED calibration.problem


@dataclass(frozen=True, eq=False)
class Problem:
    targets: Targets  # in order of maturity, then strike
    repairs: Floats  # (m,) how far each was moved to remove arbitrage, in vol
    market: Market
    reference: Reference
    grid: GridSettings
    solver: SolverSettings
    warm: WarmStart | None = None
    exotics: ExoticPricer | None = None  # to be matched too

    @cached_property
    def aims(self) -> Targets:
        """The targets, a little inside their bids and asks."""
        targets, inset = self.targets, thresholds.INSET * self.solver.tolerance_bp * BASIS_POINT
        # A repair pushes its neighbours to the ends of their spreads. If it gives way, they return.
        shelter = Penalty.chosen(targets, self.solver, self.repairs).shelter(targets)
        back = shelter * np.clip(targets.vol - (targets.low + targets.high) / 2, -inset, inset)
        return replace(targets, vol=targets.vol - back).narrowed(inset)

    @cached_property
    def vega(self) -> Floats:
        return floored_vega(self.targets.k, self.targets.maturity, self.targets.vol)

    @cached_property
    def tolerance(self) -> Floats:
        """Each quote's, in vol. One with a spread is aimed inside it, so has more."""
        tolerance = self.solver.tolerance_bp * BASIS_POINT
        if len(self.targets) > thresholds.MANY_QUOTES:
            tolerance *= thresholds.MANY_QUOTES_SLACK
        room = np.minimum(self.aims.margin(self.aims.vol), thresholds.INSET * tolerance)
        return np.asarray(tolerance + room)

    @cached_property
    def rough_goal(self) -> Floats:
        """How near is near enough while the grid's bias, largest in the wings, is unknown."""
        deviations = np.abs(self.targets.k) / self.targets.deviation
        return np.asarray(thresholds.ROUGH_GOAL * np.maximum(deviations / 2, 1) ** 4)

    def couples(self, heston: Heston) -> bool:
        """Whether the covariance follows the centre. With no correlation there is none to."""
        return self.solver.model != "paper" and heston.eta_bar != 0

    def vols(self, prices: Floats) -> Floats:
        """Return the targets' implied vols at these prices, with the bounds just inside reach."""
        k = self.targets.k
        inside = np.clip(prices, 0.0, (1 - 1e-9) * np.exp(np.minimum(k, 0.0)))
        return black.implied_vol(inside, k, self.targets.maturity, self.targets.vol)

    def aim(self, bias: Floats, weights: Floats, anchor: Floats) -> Aim:
        """Return the optimiser's aim, with the vols lowered by `bias`."""
        aims = self.aims
        low, high = (
            black.otm_price(aims.k, aims.maturity, vol - bias) / self.vega
            for vol in (aims.low, aims.high)
        )
        return Aim((low + high) / 2, (high - low) / 2, weights, anchor)


# MERGED calibration.reference
# The one place where the Heston reference is fitted.


def fit_reference(targets: Targets, reference: Reference) -> Reference:
    """Return the reference with every parameter that it left open fitted, before mixing."""
    ordered = targets.take(np.lexsort((targets.k, targets.maturity)))
    fitted = reference.unpinned
    return replace(reference, **asdict(fit_heston(ordered, reference.given())), fitted=fitted)
