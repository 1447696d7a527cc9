"""The weight on each squared multiplier, which decides who bears what cannot be matched.

A quote is missed by its weight times its multiplier, as measured from the anchor: its pull.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets


@dataclass(frozen=True, eq=False)
class Penalty:
    """A change that changes nothing returns the same object."""

    base: Floats  # (m,)
    stiffness: Floats  # (m,) multiplies the base
    spared: Bools  # (m,) never stiffened, since a repaired neighbour bears the miss
    adapts: bool  # not if the user gave one
    gave_way: bool = False  # on quotes that the correlation floor puts out of reach

    @classmethod
    def chosen(cls, targets: Targets, settings: SolverSettings, repairs: Floats) -> "Penalty":
        """`repairs` is how far each target was moved, in vol."""
        adapts = settings.penalty is None and not settings.stops_on_prices
        given = np.full(len(targets), settings.penalty or 0.0)
        # A repair leaves a quote near the edge of arbitrage, which no diffusion quite reaches. A
        # lone one bears that in place of its neighbours, the more so the farther it was moved.
        lone = (repairs > 0) & ~_beside(targets, repairs > 0) & adapts
        return cls(
            base=thresholds.PENALTY_WEIGHT * _bend(targets) if adapts else given,
            stiffness=np.clip(
                lone * (repairs / thresholds.SLIGHT_REPAIR) ** 3, 1.0, thresholds.MOST_DISTRUST
            ),
            spared=_beside(targets, lone | _beside(targets, lone)),
            adapts=adapts,
        )

    @property
    def weights(self) -> Floats:
        return self.base * self.stiffness

    @property
    def lasting(self) -> Floats:
        """The weights that still act on a finished calibration."""
        return self.weights * np.where(
            self.adapts & (self.stiffness == 1), thresholds.LEFT_BY_ANCHOR, 1.0
        )

    def shelter(self, targets: Targets) -> Floats:
        """Return how far, from 0 to 1, a neighbouring strike gives way in each quote's place."""
        giving, same_smile = 1 - 1 / self.stiffness, np.diff(targets.maturity) == 0
        below, above = np.append(0, giving[:-1] * same_smile), np.append(giving[1:] * same_smile, 0)
        return np.asarray(np.maximum(below, above))

    def stiffened(self, rows: Bools) -> "Penalty":
        """Raise these quotes' weights, up to a limit."""
        rows = rows & ~self.spared & (self.stiffness < thresholds.STIFFEST) & self.adapts
        if not rows.any():
            return self
        return replace(self, stiffness=self.stiffness * np.where(rows, thresholds.STIFFENING, 1.0))

    def giving_way(self, pull: Floats) -> "Penalty":
        """Stiffen the quotes that pull hardest.

        On a quote out of reach, a larger multiplier tears the surface for next to no gain.
        """
        excess = np.abs(pull) / self.stiffness / thresholds.HARDEST_PULL * self.adapts
        if excess.max() <= 1:
            return self
        stiffness = self.stiffness * np.where(excess > 1, 2 * excess, 1.0)
        return replace(self, stiffness=stiffness, gave_way=True)

    def may_pull_again(self, pull: Floats) -> Bools:
        """Return whose anchor may move: the stiffened only if every quote is within reach."""
        free: Bools = (self.stiffness == 1) | (np.abs(pull).max() < thresholds.WITHIN_REACH)
        return free & self.adapts


def _bend(targets: Targets) -> Floats:
    """Return how far a unit multiplier bends the control.

    That is far more in the wings and at short maturities, where an even weight would let one bad
    quote tear the surface.
    """
    reach = thresholds.FARTHEST_BEND * targets.deviation
    k = np.clip(targets.k, -reach, reach)
    vega = black.vega(k, targets.maturity, targets.vol)
    bend: Floats = targets.vol * np.exp(np.minimum(k, 0.0)) / (vega * np.sqrt(targets.maturity))
    return bend


def _beside(targets: Targets, rows: Bools) -> Bools:
    """Mark the strikes next to these, for targets in order of maturity and strike."""
    same_smile = np.diff(targets.maturity) == 0
    beside: Bools = np.append(False, rows[:-1] & same_smile)
    beside[:-1] |= rows[1:] & same_smile
    return beside
