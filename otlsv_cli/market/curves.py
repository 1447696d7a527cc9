"""Zero-rate curves, and the forwards and discount factors that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats, freeze_arrays


@dataclass(frozen=True, eq=False)
class Curve:
    """Log-linear in the discount factor between tenors; the end zero rates hold beyond them."""

    tenors: Floats  # (n,) years, positive and increasing
    rates: Floats  # (n,) continuously compounded zero rates

    def __post_init__(self) -> None:
        freeze_arrays(self)
        if not 0 < len(self.tenors) == len(self.rates):
            raise ValueError("a curve needs one rate for each tenor, and at least one tenor")
        if np.any(np.diff(self.tenors, prepend=0.0) <= 0):
            raise ValueError("a curve's tenors must be positive and increasing")

    @classmethod
    def flat(cls, rate: float) -> "Curve":
        return cls(np.array([1.0]), np.array([float(rate)]))

    def integral(self, time: ArrayLike) -> Floats:
        """Return the zero rate times the time: minus the log of the discount factor."""
        time = np.asarray(time, float)
        inside = np.interp(time, np.r_[0.0, self.tenors], np.r_[0.0, self.tenors * self.rates])
        return np.asarray(np.where(time > self.tenors[-1], self.rates[-1] * time, inside))


@dataclass(frozen=True, eq=False)
class GivenMarket:
    """What a config says of the market. Whatever is None must come from the quotes."""

    spot: float | None = None
    rate: Curve | None = None
    dividend: Curve | None = None


@dataclass(frozen=True, eq=False)
class Market:
    spot: float
    rate: Curve
    dividend: Curve  # in FX, the foreign rate

    def forward(self, time: ArrayLike) -> Floats:
        forward: Floats = self.spot * np.exp(
            self.rate.integral(time) - self.dividend.integral(time)
        )
        return forward

    def discount(self, time: ArrayLike) -> Floats:
        discount: Floats = np.exp(-self.rate.integral(time))
        return discount
