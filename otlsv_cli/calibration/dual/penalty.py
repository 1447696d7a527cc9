"""The weight on each squared multiplier, which decides which quotes bear an unavoidable error.

The penalty accepts a miss on each quote of its weight times its multiplier, as measured from the
anchor. Raising a weight ("stiffening") gives up some of that quote's fit for a smoother surface.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets

_BASE_WEIGHT = 3e-8  # misses a matchable quote by about a basis point, until the anchor moves
_MAX_DEVIATIONS = 3.0  # the weight grows no more beyond this, or the wings would go unmatched
_STIFFENING_FACTOR, _MAX_STIFFNESS = 4.0, 16.0  # where the control jumps beside a quote
_SMALL_REPAIR = 7.5 * BASIS_POINT  # a quote that was moved by less is treated like any other
_MAX_REPAIR_STIFFNESS = 400.0  # at which a quote has next to no effect
_SMALL_MISS = 4 * BASIS_POINT  # if no accepted miss is larger, a full match leaves sigma2 smooth
_UNREACHABLE_MISS = 10 * BASIS_POINT  # at the base weight
_SHARE_LEFT_BY_ANCHOR = 1 / 16  # of a weight, once the anchor has moved a few times


@dataclass(frozen=True, eq=False)
class Penalty:
    """Arrays are (m,), by maturity and strike. A method that changes nothing returns self."""

    base: Floats
    stiffness: Floats  # multiplies the base
    exempt: Bools  # from stiffening, since a repaired neighbour bears the miss
    is_automatic: bool  # False if the user set it
    stiffened_for_floor: bool = False  # some quotes need sigma2 below the correlation floor

    @classmethod
    def initial(cls, targets: Targets, settings: SolverSettings, repairs: Floats) -> "Penalty":
        """`repairs` is how far each target was moved to remove arbitrage, in vol."""
        is_automatic = settings.penalty is None and not settings.stops_on_prices
        given = np.full(len(targets), settings.penalty or 0.0)
        # A repair leaves a quote at the edge of arbitrage, which no diffusion quite reaches. An
        # isolated one should bear that miss in place of its neighbours, the more so if moved far.
        isolated = (repairs > 0) & (_neighbours(targets, repairs > 0) == 0) & is_automatic
        nearby = isolated | (_neighbours(targets, isolated) > 0)
        return cls(
            base=base_weights(targets) if is_automatic else given,
            stiffness=np.clip(isolated * (repairs / _SMALL_REPAIR) ** 3, 1, _MAX_REPAIR_STIFFNESS),
            exempt=_neighbours(targets, nearby) > 0,
            is_automatic=is_automatic,
        )

    @property
    def weights(self) -> Floats:
        return self.base * self.stiffness

    @property
    def final_weights(self) -> Floats:
        """The weights that still act on a finished calibration, whose anchor has moved."""
        anchor_moves = self.is_automatic & (self.stiffness == 1)
        return self.weights * np.where(anchor_moves, _SHARE_LEFT_BY_ANCHOR, 1.0)

    def neighbour_stiffening(self, targets: Targets) -> Floats:
        """Return how stiff each quote's stiffer neighbour is, from 0 (not at all) to 1."""
        return _neighbours(targets, 1 - 1 / self.stiffness)

    def stiffened(self, rows: Bools) -> "Penalty":
        """Raise these quotes' weights, up to a limit."""
        rows = rows & ~self.exempt & (self.stiffness < _MAX_STIFFNESS) & self.is_automatic
        if not rows.any():
            return self
        return replace(self, stiffness=self.stiffness * np.where(rows, _STIFFENING_FACTOR, 1.0))

    def stiffened_where_unreachable(self, accepted_miss: Floats) -> "Penalty":
        """Raise the weights of quotes whose multipliers only roughen the surface, for no gain."""
        excess = np.abs(accepted_miss) / self.stiffness / _UNREACHABLE_MISS * self.is_automatic
        if excess.max() <= 1:
            return self
        stiffness = self.stiffness * np.where(excess > 1, 2 * excess, 1.0)
        return replace(self, stiffness=stiffness, stiffened_for_floor=True)

    def anchor_may_move(self, accepted_miss: Floats) -> Bools:
        """Mark the quotes whose anchor may move: stiffened ones only if every miss is small."""
        free: Bools = (self.stiffness == 1) | (np.abs(accepted_miss).max() < _SMALL_MISS)
        return free & self.is_automatic


def base_weights(targets: Targets) -> Floats:
    """Return weights in proportion to the change in the control per unit of multiplier.

    That change is far larger in the wings and at short maturities, where a uniform weight would
    let one bad quote make the surface rough.
    """
    limit = _MAX_DEVIATIONS * targets.deviation
    k = np.clip(targets.k, -limit, limit)
    vega = black.vega(k, targets.maturity, targets.vol)
    change = targets.vol * np.exp(np.minimum(k, 0.0)) / (vega * np.sqrt(targets.maturity))
    return np.asarray(_BASE_WEIGHT * change)


def _neighbours(targets: Targets, values: Floats | Bools) -> Floats:
    """Return the greater of the values at the strikes on either side. None may be negative."""
    same_smile = np.diff(targets.maturity) == 0
    below, above = np.append(0.0, values[:-1] * same_smile), np.append(values[1:] * same_smile, 0.0)
    return np.asarray(np.maximum(below, above))
