"""The simulation's time steps. They shrink as paths are added, to keep the bias under the noise."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.monte_carlo.factor import MAX_XI_STEP
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import BarrierOption, PathRule

_SAME_NODE = 1e-10  # times this close, relatively, share a node
_BASE_STEPS, _BASE_PATHS = 24, 2**16  # this many steps to a time scale suit this many paths
_MIN_STEPS = 16  # to a time scale
_SLICE_SHARE = 1 / 12  # of a time scale's steps: the minimum for a slice whose leverage varies
_FACTOR_SCALE = 10.0  # V's time scale, in units of E[V] / xi^2
_MAX_FACTOR_SCALES = 8.0  # V's time scale counts as at least the maturity over this
_PERIOD_STEPS = 24  # to a period between fixings, in the worst case and at the base paths
_LEVEL_SCALE = 3.0  # a date with a level gets the steps of a maturity this many times later
_MAX_HALVINGS = 30


def plan_times(
    surface: Surface,
    leverage: Leverage,
    rules: Sequence[PathRule],
    paths: int,
    fineness: float = 1.0,
) -> Floats:
    """Return times from 0 that hold the surface's own, its ex dates, and those of every trade.

    `fineness` multiplies the number of steps that so many paths call for.
    """
    # The bias falls as the step squared, and the standard error at best as paths^(-2/3).
    density = max(_BASE_STEPS * (paths / _BASE_PATHS) ** (1 / 3), _MIN_STEPS)
    heston, knots = surface.heston, _knots(surface, rules)
    middles = (knots[1:] + knots[:-1]) / 2
    slices = np.searchsorted(surface.t[1:-1], middles)
    slice_length = np.diff(surface.t)[slices]

    # Each rate is one over a time scale.
    horizon, mean_v = _horizons(rules, middles), heston.total_variance(knots[1:]) / knots[1:]
    factor_rate = np.maximum(heston.kappa / 2, heston.xi**2 / (_FACTOR_SCALE * mean_v))
    rate = np.clip(factor_rate, 1 / horizon, _MAX_FACTOR_SCALES / horizon)
    rate = np.maximum(rate, ~leverage.constant[slices] * _SLICE_SHARE / slice_length)
    per_year = density * rate
    for rule in rules:
        per_year = np.maximum(per_year, _steps_for_fixings(surface, rule, middles, density))

    loading = np.sqrt(np.maximum(leverage.max_floor[slices], 1.0))
    minimum = np.maximum(loading * heston.xi / MAX_XI_STEP, 4 * heston.kappa)
    per_year = (
        np.maximum(fineness * per_year, minimum) + leverage.extra_steps[slices] / slice_length
    )
    ends = np.append(0, np.cumsum(np.ceil(np.diff(knots) * per_year * (1 - 1e-9))))
    times = np.interp(np.arange(ends[-1] + 1), ends, knots)

    # A time an instant before each ex date gives the spot's drop a step to itself.
    ex = surface.cash.ex
    return np.union1d(
        times, ex[(ex > 2 * SAME_TIME) & (ex <= times[-1] + SAME_TIME)] - 2 * SAME_TIME
    )


def _knots(surface: Surface, rules: Sequence[PathRule]) -> Floats:
    """Return the times that must be nodes."""
    own, last = np.append(surface.t, surface.cash.ex), max(rule.maturity for rule in rules)
    # A barrier that is always watched sees the path of the forward.
    watches = [rule.watch for rule in rules if isinstance(rule, BarrierOption)]
    if ends := [watch.end for watch in watches if not watch.dates]:
        bends = surface.curve_times(every=False)
        own = np.append(own, bends[bends < max(ends)])
    starts = [0.0, *(rule.start for rule in rules if rule.start)]
    knots = np.unique(np.concatenate([own[own < last], starts, *{rule.dates for rule in rules}]))
    return np.asarray(knots[np.append(True, np.diff(knots) > _SAME_NODE * knots[1:])])


def _horizons(rules: Sequence[PathRule], times: Floats) -> Floats:
    """Return the life of the shortest option that is alive at each time."""
    expiries = np.unique([float(rule.maturity) for rule in rules])
    horizon = expiries[np.searchsorted(expiries, times)]
    for start, end in {window for rule in rules for window in rule.windows()}:
        alive = (times > start) & (times < end)
        horizon[alive] = np.minimum(horizon[alive], end - start)
    return np.asarray(horizon)


def _steps_for_fixings(
    surface: Surface, rule: PathRule, times: Floats, density: float
) -> Floats | float:
    """Return the steps per year that the rule's early levels and single periods need.

    Where V often comes near 0, its path within one period decides that period's return. With two
    steps a month, a cliquet on EUR/USD's Heston model is 3.6% too cheap.
    """
    has_levels = bool(rule.levels(surface.spot))
    if not (has_levels or rule.period_share):
        return 0.0
    dates = np.unique([0.0, *rule.dates])
    ends, periods = dates[1:], np.diff(dates)
    need = rule.period_share * _factor_variation(surface.heston, ends, periods)
    for_periods = np.sqrt(need) * math.sqrt(_PERIOD_STEPS * density) / periods
    rates = np.maximum(has_levels * density / (_LEVEL_SCALE * ends), for_periods)
    return np.asarray(np.append(rates, 0.0)[np.searchsorted(ends, times)])


def _factor_variation(heston: Heston, ends: Floats, periods: Floats) -> Floats:
    """Return V's relative change within each period, times the chance that V is below that change.

    V is taken to have the gamma law of its mean and variance. The result is at most 1.
    """
    if not (heston.xi**2):
        return np.zeros_like(periods)
    mean, span = heston.mean_variance(ends), heston.reversion_time(ends)
    reverted = heston.kappa * span
    spread = span * (heston.v0 * (1 - reverted) + heston.theta * reverted / 2)  # Var[V] / xi^2
    change = heston.xi**2 * periods / mean
    low = gammainc(mean**2 / (heston.xi**2 * spread), periods * mean / spread)
    return np.asarray(np.minimum(np.sqrt(change) * np.maximum(low, change / 4), 1.0))


def with_fine_start(times: Floats, first_step: float) -> Floats:
    """Halve the first step again and again, until it is no longer than `first_step`."""
    halvings = np.ceil(np.log2(np.clip(times[1] / first_step, 1, 2.0**_MAX_HALVINGS)))
    return np.insert(times, 1, times[1] / 2 ** np.arange(halvings, 0, -1))


def nodes_at(times: Floats, dates: ArrayLike) -> Ints:
    """Return the index of the time nearest to each date."""
    return np.asarray(np.searchsorted((times[1:] + times[:-1]) / 2, np.asarray(dates, float)))
