"""Choosing the variance time in which a calibration runs, and restating the quotes in it.

The clock runs so that the Heston reference has the quoted variance at the money on every day. It
depends only on the quotes and the reference, so a fitted reference that is given back, as a desk
does the next day, sets the same clock.
"""

import numpy as np

from otlsv_cli.calibration.problem import fit_reference
from otlsv_cli.calibration.settings import Reference
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.clock import MIN_RATE, Clock
from otlsv_cli.market.day_weights import DailyVariance
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston, heston_prices

_TIMES = np.geomspace(1e-3, 100.0, 31)  # years of variance time at which the reference is priced
_USUAL_KAPPA = 1.0


def in_variance_time(targets: Targets, clock: Clock | None) -> Targets:
    """Return the same prices as maturities and vols on this clock."""
    if clock is None:
        return targets
    tau = clock.variance_time(targets.maturity)
    scale = np.sqrt(targets.maturity / tau)
    vols = (scale * vol for vol in (targets.vol, targets.low, targets.high))
    return Targets(tau, targets.k, *vols)


def complete_reference(
    targets: Targets, reference: Reference, daily: DailyVariance | None
) -> Reference:
    """Fit the open parameters. With day weights, only the smiles' shapes then bear on them.

    The time for the fit is one in which the vol at the money is flat, at its one-year level, or
    else follows a given v0 and theta.
    """
    if daily is None:
        return fit_reference(targets, reference)
    year = min(1.0, float(daily.t[-1]))
    level = reference.v0 or reference.theta or float(np.interp(year, daily.t, daily.total)) / year
    kappa = _USUAL_KAPPA if reference.kappa is None else reference.kappa
    mean = Heston(kappa, reference.theta or level, xi=0.0, eta_bar=0.0, v0=level)
    return fit_reference(in_variance_time(targets, choose_clock(daily, mean)), reference)


def choose_clock(daily: DailyVariance, heston: Heston) -> Clock:
    """Return the clock on which this model has the daily variances at the money."""
    needed = daily.total[1:]
    # Far beyond the quotes the price is nearly the forward, and gives no vol.
    count = np.searchsorted(heston.total_variance(_TIMES), 10 * needed[-1]) + 2
    times = _TIMES[:count]
    total = heston.total_variance(times)
    if heston.xi:
        k = np.zeros(len(times))
        total = black.implied_vol(heston_prices(heston, times, k, 1e-9), k, times) ** 2 * times
    if not total[-1] > needed[-1]:
        raise InputError(
            f"heston: on a clock, it must reach the quotes' total variance of {needed[-1]:.4g}, "
            f"but it has only {total[-1]:.4g} after {times[-1]:.3g} years. Raise heston.v0 and "
            "heston.theta, lower heston.xi, or leave them out to have them fitted."
        )
    tau = needed * np.exp(np.interp(np.log(needed), np.log(total), np.log(times / total)))
    steps = np.maximum(np.diff(tau, prepend=0.0), MIN_RATE * np.diff(daily.t))
    return Clock(daily.t, np.append(0.0, np.cumsum(steps)))
