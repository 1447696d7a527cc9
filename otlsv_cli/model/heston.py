"""The parameters of the Heston reference model."""

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats


@dataclass(frozen=True)
class Heston:
    """dV = kappa (theta - V) dt + xi sqrt(V) dB, with correlation eta_bar to the spot."""

    kappa: float
    theta: float
    xi: float
    eta_bar: float
    v0: float

    def __post_init__(self) -> None:
        if not all(math.isfinite(value) for value in astuple(self)):
            raise ValueError("the Heston parameters must be finite")
        if min(self.kappa, self.theta, self.xi) < 0 or self.v0 <= 0 or abs(self.eta_bar) >= 1:
            raise ValueError("Heston needs kappa, theta, xi >= 0, v0 > 0 and -1 < eta_bar < 1")

    def mean_variance(self, time: ArrayLike) -> Floats:
        """Return E[V] at each time."""
        decay = np.exp(-self.kappa * np.asarray(time, float))
        mean: Floats = self.theta * (1 - decay) + self.v0 * decay
        return mean

    def reversion_time(self, time: ArrayLike) -> Floats:
        """Return (1 - exp(-kappa t)) / kappa, which is t at kappa = 0."""
        years: Floats = np.asarray(time, float)
        if self.kappa == 0:
            return years
        span: Floats = -np.expm1(-self.kappa * years) / self.kappa
        return span

    def total_variance(self, time: ArrayLike) -> Floats:
        """Return the integral of E[V] from 0 to each time."""
        excess = (self.v0 - self.theta) * self.reversion_time(time)
        total: Floats = self.theta * np.asarray(time, float) + excess
        return total
