"""The simulation's time steps, which shrink as paths are added so that the bias stays unseen."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.scheme import LARGEST_XI_STEP
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows, PathRule, Watched

# MERGED pricing.monte_carlo.periods
# Steps for payoffs that feel each short period between their dates.
#
# Where V often comes near 0, its path within one period decides that period's return. With two
# steps a month, a cliquet on EUR/USD's Heston model is 3.6% too cheap.

_STEPS_PERIODS = 24  # to a period at worst, and at this density; they grow as its root
_LEVEL_SCALE = 3.0  # a date with a level gets the steps of a maturity this much later


def feels_periods(rule: PathRule) -> bool:
    return isinstance(rule, Cashflows) and rule.period_share > 0


def period_steps(surface: Surface, rule: Cashflows, middles: Floats, density: float) -> Floats:
    """Return the steps per year that the rule needs at these times, beyond its maturity's."""
    ends = np.unique([0.0, *rule.dates])
    rates = np.zeros(len(ends))  # up to each of the later ends, and then beyond the last
    if rule.levels(surface.spot):
        rates[:-1] = density / (_LEVEL_SCALE * ends[1:])
    if rule.period_share:
        periods = np.diff(ends)
        need = np.sqrt(rule.period_share * _severity(surface.heston, ends[1:], periods))
        rates[:-1] = np.maximum(rates[:-1], need * math.sqrt(_STEPS_PERIODS * density) / periods)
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


# MERGED pricing.monte_carlo.timeline

_SAME = 1e-10  # times this close, relatively, share a node
_STEPS, _PATHS = 24, 2**16  # this many steps to a time scale suit this many paths
_FEWEST_STEPS = 16
_SLICE_SHARE = 1 / 12  # of those steps, the fewest for a slice whose leverage varies
_FACTOR_SCALE = 10.0  # V's time scale, in units of E[V] / xi^2
_FASTEST = 8.0  # V's time scales count as no shorter than the maturity over this
_MOST_HALVINGS = 30


def plan_times(
    surface: Surface,
    leverage: Leverage,
    rules: Sequence[PathRule],
    paths: int,
    fineness: float = 1.0,
) -> Floats:
    """Return times from 0 that hold the surface's own, its ex dates, and those of every trade."""
    # The bias falls as the step squared, and the standard error at best as paths^(-2/3).
    density = max(_STEPS * (paths / _PATHS) ** (1 / 3), _FEWEST_STEPS)
    expiries = np.unique([float(rule.maturity) for rule in rules])
    dates = {rule.dates for rule in rules}
    starts = [0.0, *(rule.start for rule in rules if rule.start)]
    own = np.append(surface.t, surface.cash.ex)
    knots = np.unique(np.concatenate([own[own < expiries[-1]], starts, *dates]))
    knots = knots[np.append(True, np.diff(knots) > _SAME * knots[1:])]
    middles = (knots[1:] + knots[:-1]) / 2

    heston = surface.heston
    horizon = expiries[np.searchsorted(expiries, middles)]
    # A forward start is a short option, however late it begins, and so is a barrier's window.
    spans = {(rule.start, rule.maturity) for rule in rules if rule.start}
    watches = {rule.watch for rule in rules if isinstance(rule, Watched)}
    for start, end in spans | {(0.0 if w.dates else w.start, w.end) for w in watches}:
        alive = (middles > start) & (middles < end)
        horizon[alive] = np.minimum(horizon[alive], end - start)
    level = heston.total_variance(knots[1:]) / knots[1:]
    factor_rate = np.maximum(heston.kappa / 2, heston.xi**2 / (_FACTOR_SCALE * level))
    rate = np.clip(factor_rate, 1 / horizon, _FASTEST / horizon)
    slices = np.searchsorted(surface.t[1:-1], middles)
    rate = np.maximum(rate, ~leverage.constant[slices] * _SLICE_SHARE / np.diff(surface.t)[slices])
    loading = np.sqrt(np.maximum(leverage.highest_floor, 1.0))[slices]
    fewest = np.maximum(loading * heston.xi / LARGEST_XI_STEP, 4 * heston.kappa)
    needed = density * rate
    for rule in rules:
        if isinstance(rule, Cashflows):
            needed = np.maximum(needed, period_steps(surface, rule, middles, density))
    per_year = np.maximum(fineness * needed, fewest)
    per_year += (leverage.extra_steps / np.diff(surface.t))[slices]
    ends = np.append(0, np.cumsum(np.ceil(np.diff(knots) * per_year * (1 - 1e-9))))
    return _with_drops(np.interp(np.arange(ends[-1] + 1), ends, knots), surface.cash.ex)


def _with_drops(times: Floats, ex: Floats) -> Floats:
    """Add a time an instant before each ex date, so that the drop has a step to itself."""
    before = ex[(ex > 2 * SAME_TIME) & (ex <= times[-1] + SAME_TIME)] - 2 * SAME_TIME
    return np.union1d(times, before)


def with_fine_start(times: Floats, first_step: float) -> Floats:
    """Halve the first step again and again, until it is no longer than `first_step`."""
    halvings = np.ceil(np.log2(np.clip(times[1] / first_step, 1, 2.0**_MOST_HALVINGS)))
    return np.insert(times, 1, times[1] / 2 ** np.arange(halvings, 0, -1))


def nodes_at(times: Floats, dates: ArrayLike) -> Ints:
    """Return the index of the time nearest to each date."""
    return np.asarray(np.searchsorted((times[1:] + times[:-1]) / 2, np.asarray(dates, float)))
