"""Steps for payoffs that feel each short period between their dates.

Where V often comes near 0, its path within one period decides that period's return. With two
steps a month, a cliquet on EUR/USD's Heston model is 3.6% too cheap.
"""

import math

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.maths.special import gammainc
from otlsv_cli.model.heston import Heston
from otlsv_cli.products.parts.paths import Cashflows, PathRule

_STEPS = 24  # to a period at worst, and at this density; they grow as its root
_LEVEL_SCALE = 3.0  # a date with a level gets the steps of a maturity this much later


def feels_periods(rule: PathRule) -> bool:
    return isinstance(rule, Cashflows) and rule.period_share > 0


def period_steps(heston: Heston, rule: Cashflows, middles: Floats, density: float) -> Floats:
    """Return the steps per year that the rule needs at these times, beyond its maturity's."""
    ends = np.unique([0.0, *rule.dates])
    rates = np.zeros(len(ends))  # up to each of the later ends, and then beyond the last
    if rule.levels:
        rates[:-1] = density / (_LEVEL_SCALE * ends[1:])
    if rule.period_share:
        periods = np.diff(ends)
        need = np.sqrt(rule.period_share * _severity(heston, ends[1:], periods))
        rates[:-1] = np.maximum(rates[:-1], need * math.sqrt(_STEPS * density) / periods)
    return np.asarray(rates[np.searchsorted(ends[1:], middles)])


def _severity(heston: Heston, ends: Floats, periods: Floats) -> Floats:
    """Return how much V changes within each period, times the chance that it is no larger.

    V is taken to have the gamma law of its mean and variance. The result is at most 1.
    """
    if not (heston.xi**2):
        return np.zeros_like(periods)
    mean, span = heston.mean_variance(ends), heston.reversion_time(ends)
    pull = heston.kappa * span
    spread = span * (heston.v0 * (1 - pull) + heston.theta * pull / 2)  # Var[V] / xi^2
    change = heston.xi**2 * periods / mean
    low = gammainc(mean**2 / (heston.xi**2 * spread), periods * mean / spread)
    return np.asarray(np.minimum(np.sqrt(change) * np.maximum(low, change / 4), 1.0))
