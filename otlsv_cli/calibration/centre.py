"""The centre of the transport cost: the model at which the cost is 0.

The spot's variance is sigma2 = C V (eta_bar^2 + (1 - eta_bar^2) values u), and the cost is least
at u = 1. In the paper C and the values are 1, so that the centre is Heston. `recentring` moves it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats

_NEAR_FLOOR = (0.15, 0.4)  # mean values over which a move down passes from them to the coupling
_FLOOR_MARGIN = 0.3  # times eta_bar^2: where the values level off if the floor cannot move


@dataclass(frozen=True, eq=False)
class Centre:
    """An array that is None has no effect."""

    coupling: Floats | None = None  # (n, nx) C, which also scales the covariance and the floor
    values: Floats | None = None  # (n, nx, 1) or (n, nx, nv), which scale neither
    weight: float = 0.0  # the power, from 0 to 1, of the smooth leverage in those two
    log_leverage: Floats | None = None  # (n, nx) the logarithm of that leverage
    local_share: float = 0.0  # the largest share of the control absorbed by a local move
    recentred: bool = False  # moved, globally or locally, to reach the quotes
    smoothed: bool = False  # moved to smooth the surface
    shift: Floats | None = None  # (n, nx, nv) what matching exotics adds to ln(values)

    @property
    def shifted_values(self) -> Floats | None:
        return _product(self.values, None if self.shift is None else np.exp(self.shift))

    @property
    def is_heston(self) -> bool:
        return self.coupling is None and self.values is None and self.shift is None

    def with_leverage(
        self, log_leverage: Floats, weight: float, eta_bar: float, in_coupling: bool
    ) -> "Centre":
        """Return the centre with this smooth leverage and weight, in place of any that it had."""
        logs = factor_logs(weight * log_leverage, eta_bar, in_coupling)
        if self.log_leverage is not None:
            logs = logs - factor_logs(self.weight * self.log_leverage, eta_bar, in_coupling)
        centre = replace(self, weight=weight, log_leverage=log_leverage, recentred=True)
        if in_coupling:
            return replace(centre, coupling=_product(self.coupling, np.exp(logs)))
        return replace(centre, values=_product(self.values, np.exp(logs)[:, :, None]))

    def with_lower_floor(self, mean_values: Floats, eta_bar: float) -> "Centre":
        """Return the same sigma2 with a lower coupling, wherever it comes near the floor.

        The coupling is never raised, since a spike in the covariance slows every solver.
        """
        share = 1 - (1 - self.weight) * ramp(np.log(mean_values), *np.log(_NEAR_FLOOR))
        share, mean_values = share * (mean_values < 1), np.minimum(mean_values, 1.0)
        if self.values is None or not share.any():
            return self
        floor = eta_bar**2 / (1 - eta_bar**2)
        factor = ((floor + mean_values) / (floor + 1)) ** share
        values = (floor + self.values) / factor[:, :, None] - floor
        return replace(self, coupling=_product(self.coupling, factor), values=values)


HESTON_CENTRE = Centre()


def factor_logs(log_leverage: Floats, eta_bar: float, in_coupling: bool) -> Floats:
    """Return the logarithm of the coupling, or else of the values, that gives this leverage.

    The values cannot give a leverage below the floor, so they level off above it.
    """
    if in_coupling:
        return log_leverage
    wanted = (np.exp(log_leverage) - eta_bar**2) / (1 - eta_bar**2)
    lowest = _FLOOR_MARGIN * eta_bar**2
    # The positive root of u - lowest^2 / u = wanted - lowest^2. It is 1 where `wanted` is 1.
    shifted = wanted - lowest**2
    return np.asarray(np.log((shifted + np.hypot(shifted, 2 * lowest)) / 2))


def ramp(values: ArrayLike, start: float, end: float) -> Floats:
    """Return a smooth step from 0 at `start` to 1 at `end`. A threshold would make prices jump."""
    share = np.clip((np.asarray(values, float) - start) / (end - start), 0.0, 1.0)
    return np.asarray(share**2 * (3 - 2 * share))


def _product(first: Floats | None, second: Floats | None) -> Floats | None:
    if first is None or second is None:
        return second if first is None else first
    return np.asarray(first * second)
