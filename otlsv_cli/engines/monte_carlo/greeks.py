"""Greeks by central differences, with every bumped start driven by the same noise.

A Greek's error is three standard errors, plus estimates of the bias of the bumps and of the
smoothing of any jump in the payoff.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.rules import (
    deviations,
    extrapolate_to_zero_band,
    payoff_sizes,
    rule_of,
    smoothed_rules,
)
from otlsv_cli.engines.monte_carlo.simulation import (
    REPLICATES,
    STANDARD_ERRORS,
    Simulation,
    Start,
    standard_error,
)
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import BarrierOption, PathRule
from otlsv_cli.products.trade import GREEKS, Valuation
from otlsv_cli.progress import Tally

_SPOT_BUMP = 0.2  # of the deviation: less is noisier, more is biased
_MIN_BUMP, _MAX_BUMP = 1e-6, 0.1  # in X
_LEVEL_BUMP = 0.5  # in deviations up to a date, for a spot that is at that date's level
_SPOT_STEPS = np.array([1.0, -1.0, 2.0, -2.0])  # in bumps: differences of fourth order
_SPOT_ORDERS = np.array([1, 2, 2, 0])  # of the differences in the spot that each Greek rests on
_SHARED_BUMP_RATIO = 2.0  # trades whose bumps are within this factor share the smallest
_V0_BUMP = 0.05  # of v0
_MAX_JOINT_V0_BUMP = 0.7  # of v0, in the bump along V's noise
_PATHS_PER_PLANNED = 32  # Greeks are noisier than prices, so steps that suit fewer paths will do
_BARRIER_CLEARANCE = 4.0  # deviations of the first step, between the spot and a barrier
_BAND_SAFETY_FACTOR = 2.0  # where V can stay near 0, the density has peaks finer than a band
# A Greek is withheld if its error is over the first share of it. The exception is an error under
# the second share of the Greek's usual size, which shows that the Greek is near 0.
_MAX_RELATIVE_ERROR, _NEGLIGIBLE_ERROR = 0.5, 0.01


def add_greeks(
    surface: Surface,
    leverage: Leverage,
    valuations: Sequence[Valuation],
    paths: int,
    seed: int,
    budget: float,
    tally: Tally,
) -> list[Valuation]:
    """Return the valuations with Greeks, from `paths` paths or as many as `budget` affords."""
    rules = [rule_of(valuation.trade).for_greeks() for valuation in valuations]
    usual = np.clip(_SPOT_BUMP * deviations(surface, rules), _MIN_BUMP, _MAX_BUMP)
    usual = np.minimum(usual, [_max_bump_for_levels(surface, rule) for rule in rules])
    distances = np.array([_barrier_distance(surface, rule) for rule in rules])
    groups = list(_groups(np.minimum(usual, distances / 2)))  # a bump stops short of the barriers
    sizes, out = _usual_sizes(surface, valuations, rules), list(valuations)
    for number, (bump, rows) in enumerate(groups):
        bands = [smoothed_rules(surface, rules[row]) for row in rows]
        given = surface, leverage, [rule for each in bands for rule in each]
        starts, first = _starts(surface, bump), _first_step(surface, distances[rows].min())
        count = paths
        while True:
            planned = count // _PATHS_PER_PLANNED
            simulation = Simulation(*given, planned, seed, starts=starts, first_step=first)
            if count * simulation.cost <= budget / len(groups) or count <= REPLICATES:
                break
            count //= 2
        tally.expect(count * simulation.cost * (len(groups) - number))
        simulation.extend(count, tally)
        by_rule = iter(np.moveaxis(simulation.prices(), 2, 0))
        for row, own in zip(rows, bands, strict=True):
            # A payoff that no path reached shows no spread, but is uncertain by one path's payoff.
            # That grows as a barrier makes the bump smaller.
            shrinkage = max(usual[row] / (_SHARED_BUMP_RATIO * bump), 1.0) ** _SPOT_ORDERS
            min_stderr = shrinkage * sizes[row] / simulation.paths
            prices = [next(by_rule) for _ in own]
            values, errors = _estimate(surface, rules[row], prices, bump, min_stderr)
            # With few paths, that minimum alone would withhold a Greek that is exact.
            small = max(_NEGLIGIBLE_ERROR, 2 * STANDARD_ERRORS / simulation.paths) * sizes[row]
            out[row] = _with_greeks(out[row], rules[row], values, errors, small)
    return out


def _estimate(
    surface: Surface, rule: PathRule, prices: Sequence[Floats], bump: float, min_stderr: Floats
) -> tuple[Floats, Floats]:
    """From each smoothed rule's prices (starts, replicates), return the Greeks and their errors."""
    best, more_smoothed = extrapolate_to_zero_band(prices)
    greeks, by_other_order = _differentiate(surface, rule, best, bump)
    by_wider_band, _ = _differentiate(surface, rule, more_smoothed, bump)
    errors = STANDARD_ERRORS * np.maximum(standard_error(greeks.T), min_stderr)
    errors += np.abs((greeks - by_other_order).mean(axis=1))
    errors += _BAND_SAFETY_FACTOR * np.abs((greeks - by_wider_band).mean(axis=1))
    return greeks.mean(axis=1), errors


def _usual_sizes(
    surface: Surface, valuations: Sequence[Valuation], rules: Sequence[PathRule]
) -> Floats:
    """Return the order of each Greek for a payoff of each trade's size: (trades, Greeks)."""
    size = payoff_sizes(surface, [valuation.trade for valuation in valuations])
    move = surface.pure.spot * np.clip(deviations(surface, rules), _MIN_BUMP, 1.0)
    life = np.array([rule.maturity for rule in rules])
    return np.column_stack([size / move, size / move**2, size / life, size / surface.heston.v0])


def _with_greeks(
    valuation: Valuation, rule: PathRule, values: Floats, errors: Floats, small: Floats
) -> Valuation:
    """A Greek whose error is too large is left None, and only that error is given."""
    withheld = errors > np.maximum(_MAX_RELATIVE_ERROR * np.abs(values), small)
    fields: dict[str, Any] = {}
    for i, (name, error_name) in enumerate(GREEKS.items()):
        # A spot that is fixed today moved with the bump, but would not move with time.
        if name != "theta" or 0 not in (rule.start, rule.dates[0]):
            fields[name] = None if withheld[i] else float(values[i])
            fields[error_name] = float(errors[i])
    return replace(valuation, **fields)


def _max_bump_for_levels(surface: Surface, rule: PathRule) -> float:
    """Return the largest bump in X over which the price is smooth.

    A date's kink or jump is smoothed only by the time until then, however long the trade lasts.
    """
    if not (found := rule.levels(surface.spot)):
        return math.inf
    dates, levels = np.transpose(found)
    deviation = surface.typical_deviation(dates)
    gap = np.abs(surface.x_of(levels, dates)) - 2 * deviation  # the differences reach two bumps
    return max(float(np.maximum(gap / 2, _LEVEL_BUMP * deviation).min()), _MIN_BUMP)


def _barrier_distance(surface: Surface, rule: PathRule) -> float:
    """Return the distance in X to the nearest barrier that is still monitored."""
    if not isinstance(rule, BarrierOption):
        return math.inf
    if rule.is_breached(surface.spot):
        return _barrier_distance(surface, rule.less) if rule.less else math.inf
    levels, watch = [b for b in (rule.lower, rule.upper) if b], rule.watch
    distances = [] if watch.start else [abs(float(surface.x_of(b, 0.0))) for b in levels]
    # A barrier that is monitored later is a jump in the price, smoothed by the time until then.
    edges = np.array(watch.dates or [t for t in (watch.start, watch.end) if 0 < t < rule.maturity])
    if len(edges):
        deviation = surface.typical_deviation(edges)
        gaps = np.abs([surface.x_of(b, edges) for b in levels]) - deviation
        distances.append(float(np.maximum(gaps, 4 * _SPOT_BUMP * deviation).min()))
    # So is a lower barrier that a dividend's drop may cross.
    ex = surface.cash.up_to(watch.end).ex
    if rule.lower and not watch.dates and len(ex := ex[ex > watch.start]):
        gaps, deviation = np.abs(surface.x_of(rule.lower, ex)), surface.typical_deviation(ex)
        distances.append(float(np.maximum(gaps, 2 * _SPOT_BUMP * deviation).min()))
    return max(min(distances, default=math.inf), float(np.finfo(float).eps))


def _first_step(surface: Surface, distance: float) -> float:
    """Return a step too short to reach a barrier at this distance.

    The bridge over a longer one is near the true probability of survival, but not near its
    curvature in the start: that would halve a gamma, and no standard error would show it.
    """
    return (distance / _BARRIER_CLEARANCE) ** 2 / (_leverage_today(surface) * surface.heston.v0)


def _leverage_today(surface: Surface) -> float:
    at_spot = [np.interp(0.0, surface.x, row) for row in surface.sigma2[0, :, 1:].T]
    return float(np.interp(surface.heston.v0, surface.v[1:], at_spot / surface.v[1:]))


def _groups(bumps: Floats) -> Iterator[tuple[float, Ints]]:
    """Yield each bump that is simulated, with the rows that share it."""
    left = np.arange(len(bumps))
    while len(left):
        bump = float(bumps[left].min())
        shares = bumps[left] <= _SHARED_BUMP_RATIO * bump
        yield bump, left[shares]
        left = left[~shares]


def _joint_bump(surface: Surface, bump: float) -> float:
    """Return s, for a bump of (loading s, xi s): the direction in which V's noise moves (X, V)."""
    heston = surface.heston
    bump /= max(abs(surface.loading_today()), 1.0)  # X must stop short of the barriers
    return min(bump, _MAX_JOINT_V0_BUMP * heston.v0 / heston.xi) if heston.xi else bump


def _starts(surface: Surface, bump: float) -> list[Start]:
    """Return today's start, and then pairs: bumps of v0, two joint ones, and two of the spot."""
    heston, joint = surface.heston, _joint_bump(surface, bump)
    moves = [(0.0, _V0_BUMP * heston.v0)]
    moves += [(surface.loading_today() * s, heston.xi * s) for s in (joint, joint / 2)]
    factor = [(sign * x, heston.v0 + sign * v) for x, v in moves for sign in (1, -1)]
    return [(0.0, heston.v0), *factor, *((float(x), heston.v0) for x in bump * _SPOT_STEPS)]


def _differentiate(
    surface: Surface, rule: PathRule, prices: Floats, h: float
) -> tuple[Floats, Floats]:
    """From prices (starts, replicates), return the Greeks (Greeks, replicates) in two ways.

    The second is there to show the bias of the bumps. Starting X away from 0 moves the spot, and
    leaves the surface fixed in the spot's level, and cash dividends at their amounts.
    """
    spot, base = surface.pure.spot, prices[0]
    v_up, v_down, joint_up, joint_down, half_up, half_down = prices[1:7] - base
    by_v0 = (v_up - v_down) / (2 * _V0_BUMP * surface.heston.v0)
    # The next term of the series is about the curvature's, times the bump once more.
    other_by_v0 = by_v0 + (v_up + v_down) / (2 * surface.heston.v0)
    s = _joint_bump(surface, h)
    joint = (joint_up + joint_down) / s**2
    extrapolated = (16 * (half_up + half_down) / s**2 - joint) / 3

    def greeks(order: int, joint: Floats, by_v0: Floats) -> Floats:
        # A polynomial in the spot itself, so that a forward has a gamma of 0.
        powers = (np.expm1(h * _SPOT_STEPS[:order]) / h)[:, None] ** np.arange(1, order + 1)
        slope, curve, *_ = np.linalg.solve(powers, prices[7 : 7 + order] - base)
        delta, gamma = slope / (spot * h), 2 * curve / (spot * h) ** 2
        theta = _theta(surface, rule, base, delta, gamma, joint, by_v0)
        return np.array([delta, gamma, theta, by_v0])

    return greeks(4, joint, by_v0), greeks(2, extrapolated, other_by_v0)


def _theta(
    surface: Surface,
    rule: PathRule,
    price: Floats,
    delta: Floats,
    gamma: Floats,
    joint: Floats,
    by_v0: Floats,
) -> Floats:
    """Return the derivative in time that the pricing equation gives at t = 0."""
    heston, spot = surface.heston, surface.pure.spot  # the part of the spot that X moves
    rate, carry = surface.short_rates()
    level, floor = _leverage_today(surface), surface.loading_today() ** 2
    diffusion = joint - floor * spot * delta + (level - floor) * spot**2 * gamma
    drift = carry * spot * delta + heston.kappa * (heston.theta - heston.v0) * by_v0
    drift += rate * (surface.spot - spot) * delta  # the rest earns the rate
    variance = level * heston.v0 * (spot / surface.spot) ** 2
    growth = rule.expected_growth(price, rate, surface.spot, variance)
    return np.asarray(growth - drift - 0.5 * heston.v0 * diffusion)
