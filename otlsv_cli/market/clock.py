"""Variance time, which runs slowly on weekends and fast on the day of an event."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats, freeze_arrays
from otlsv_cli.dates.maturities import SAME_TIME

# On a slower clock, the engines could not tell the hours of one day apart.
MIN_RATE = 1e-4


@dataclass(frozen=True, eq=False)
class Clock:
    """The variance time tau at the calendar time t: linear in between, and at a rate of 1 after."""

    t: Floats  # (m,) years, increasing from 0
    tau: Floats  # (m,) likewise

    def __post_init__(self) -> None:
        freeze_arrays(self)
        if not (self.t.ndim == 1 and len(self.t) >= 2 and self.t.shape == self.tau.shape):
            raise ValueError("a clock needs one variance time for each of at least 2 times")
        if self.t[0] or self.tau[0] or not np.all(np.diff([self.t, self.tau]) > 0):
            raise ValueError("a clock's two times must increase from 0")
        if self.rates().min() < MIN_RATE * (1 - 1e-6):
            raise ValueError(f"variance time must run at least {MIN_RATE:g} times as fast as t")

    def variance_time(self, t: ArrayLike) -> Floats:
        return _mapped(t, self.t, self.tau)

    def calendar_time(self, tau: ArrayLike) -> Floats:
        return _mapped(tau, self.tau, self.t)

    def rates(self) -> Floats:
        """Return d tau / dt from each of the clock's times to the next: (m - 1,)."""
        return np.asarray(np.diff(self.tau) / np.diff(self.t))

    def changes(self) -> Floats:
        """Return the times at which the rate changes by more than a rounding error."""
        return np.asarray(self.t[1:-1][np.abs(np.diff(np.log(self.rates()))) > 1e-9])

    def rate(self, t: ArrayLike) -> Floats:
        """Return d tau / dt just after each time, or just before the clock's last."""
        return np.asarray(self.rates()[np.searchsorted(self.t[1:-1], np.add(t, SAME_TIME))])


def _mapped(times: ArrayLike, old: Floats, new: Floats) -> Floats:
    years = np.asarray(times, float)
    return np.asarray(np.interp(years, old, new) + np.maximum(years - old[-1], 0.0))
