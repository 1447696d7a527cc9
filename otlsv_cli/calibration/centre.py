"""Where the cost is least: sigma2 = C V (eta_bar^2 + (1 - eta_bar^2) values u), at u = 1."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds

# MERGED calibration.ramp
# What stands in for a threshold wherever crossing one would make a price jump.


def ramp(values: ArrayLike, start: float, end: float) -> Floats:
    """Return 0 before `start` and 1 after `end`, joined with no kink."""
    share = np.clip((np.asarray(values, float) - start) / (end - start), 0.0, 1.0)
    return np.asarray(share**2 * (3 - 2 * share))


# MERGED calibration.centring.centre


@dataclass(frozen=True, eq=False)
class Centre:
    """None stands for 1, which is Heston."""

    coupling: Floats | None = None  # (n, nx) C, which the covariance follows
    values: Floats | None = None  # (n, nx, 1) or (n, nx, nv), which it does not
    weight: float = 0.0  # of the smooth leverage in those two, from 0 to 1
    smooth: Floats | None = None  # (n, nx) the logarithm of that leverage
    easing: float = 0.0  # the largest share of the control that it has taken up anywhere
    recentred: bool = False  # moved, as a whole or in places, to reach the quotes
    smoothed: bool = False  # moved to blur the surface
    shift: Floats | None = None  # (n, nx, nv) what matching exotics adds to ln(values)

    @property
    def shifted_values(self) -> Floats | None:
        return _product(self.values, None if self.shift is None else np.exp(self.shift))

    @property
    def moved(self) -> bool:
        return self.coupling is not None or self.values is not None

    def relieved(self, means: Floats, eta_bar: float) -> "Centre":
        """Return the same sigma2 over a lower floor, wherever the mean of the values nears it.

        Only a move down goes into the coupling: a spike in the covariance is hard on every solver.
        """
        share = 1 - (1 - self.weight) * ramp(np.log(means), *np.log(thresholds.CRAMPED))
        share, means = share * (means < 1), np.minimum(means, 1.0)
        if self.values is None or not share.any():
            return self
        floor = eta_bar**2 / (1 - eta_bar**2)
        factor = ((floor + means) / (floor + 1)) ** share
        values = (floor + self.values) / factor[:, :, None] - floor
        return replace(self, coupling=_product(self.coupling, factor), values=values)

    def following(self, smooth: Floats, weight: float, eta_bar: float, couples: bool) -> "Centre":
        """Return it with this share of this smooth leverage, in place of any that it had."""
        logs = factor_logs(weight * smooth, eta_bar, couples)
        if self.smooth is not None:
            logs = logs - factor_logs(self.weight * self.smooth, eta_bar, couples)
        moved = self._times(np.exp(logs), None) if couples else self._times(None, np.exp(logs))
        return replace(moved, weight=weight, smooth=smooth)

    def _times(self, coupling: Floats | None, values: Floats | None) -> "Centre":
        """Return it moved by these factors, each (n, nx)."""
        return replace(
            self,
            coupling=_product(self.coupling, coupling),
            values=_product(self.values, None if values is None else values[:, :, None]),
            recentred=True,
        )


def factor_logs(leverage_logs: Floats, eta_bar: float, couples: bool) -> Floats:
    """Return the logarithm of the coupling, or else of the values, that gives this leverage.

    The values cannot give one below the floor, so they level off before it.
    """
    if couples:
        return leverage_logs
    wanted = (np.exp(leverage_logs) - eta_bar**2) / (1 - eta_bar**2)
    lowest = thresholds.LOWEST_CENTRE * eta_bar**2
    # The root of u - lowest^2 / u = wanted - lowest^2, which is 1 where that is.
    shifted = wanted - lowest**2
    return np.asarray(np.log((shifted + np.hypot(shifted, 2 * lowest)) / 2))


def _product(first: Floats | None, second: Floats | None) -> Floats | None:
    if first is None or second is None:
        return second if first is None else first
    return np.asarray(first * second)
