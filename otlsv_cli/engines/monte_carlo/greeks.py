"""Greeks by central differences, with every bumped start driven by the same noise.

Each has an error: three standard errors, and an estimate of the bias of the bumps, and of any
smoothing of a trigger.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.controls import UNCONTROLLED
from otlsv_cli.engines.monte_carlo.leverage import Leverage
from otlsv_cli.engines.monte_carlo.scales import central_leverage, deviations, payoff_sizes, rule_of
from otlsv_cli.engines.monte_carlo.simulation import REPLICATES, Simulation, Start, standard_error
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.paths import Cashflows, MeanVariance, PathRule, Watched
from otlsv_cli.products.trade import GREEKS, Valuation
from otlsv_cli.progress import Tally

# MERGED pricing.monte_carlo.softening
# Greeks of payoffs that jump on dates.
#
# A bump moves few paths across a trigger, and each by the whole jump, so differences of the exact
# payoff are noisy. They are taken with the triggers spread over three bands. The bias grows as
# the square of the band, so two of them remove it, and the third shows what is left.

_BAND = 0.4  # either side of a trigger, in deviations of the period up to its date
_NARROWEST = 1e-9
_NEAR_BUMP = 0.5  # in deviations up to a date, for a spot that is at that date's level


def bump_for_levels(surface: Surface, rule: PathRule) -> float:
    """Return the largest bump in X over which the price is smooth.

    A date's kink or jump is blurred only by the time until then, however long the trade lasts.
    """
    if not (isinstance(rule, Cashflows) and (found := rule.levels(surface.spot))):
        return math.inf
    dates, levels = np.transpose(found)
    blur = surface.typical_deviation(dates)
    clear = (np.abs(surface.x_of(levels, dates)) - 2 * blur) / 2  # differences reach two bumps
    return float(np.maximum(clear, _NEAR_BUMP * blur).min())


def softened_rules(surface: Surface, rule: PathRule) -> list[PathRule]:
    """Return the rule with each of the three bands, or the rule alone if it has no jump."""
    if not (isinstance(rule, Cashflows) and rule.has_jumps):
        return [rule]
    dates = np.array([0.0, *rule.dates])
    periods = np.sqrt(np.diff(surface.typical_deviation(dates) ** 2))
    bands = np.maximum(_BAND * periods, _NARROWEST) * surface.pure.forward_at(dates[1:])
    return [rule.smoothed(bands * math.sqrt(square)) for square in (1, 2, 4)]


def sharpened(prices: Floats, groups: Sequence[Sequence[PathRule]]) -> tuple[Floats, Floats]:
    """From the prices (..., rules) of all the groups, return each trade's at no band, twice.

    The second has twice the bias of the first, where the spot's density is smooth over the band.
    """
    counts = np.array([len(group) for group in groups])
    first = np.cumsum(counts) - counts
    narrow, middle, wide = (prices[..., first + np.minimum(n, counts - 1)] for n in range(3))
    return narrow + (narrow - wide) / 3, middle + (middle - wide)


# MERGED pricing.monte_carlo.greeks

_SPOT_BUMP = 0.2  # of the deviation: less is noisier, more is biased
_SMALLEST_BUMP, _LARGEST_BUMP = 1e-6, 0.1  # in X
_SPOT_STEPS = np.array([1.0, -1.0, 2.0, -2.0])  # in bumps: differences of fourth order
_SHARED = 2.0  # trades whose bumps are within this factor share the smallest
_COARSER = 32  # Greeks are noisier than prices, so the steps that suit fewer paths will do
_V0_BUMP = 0.05  # of v0
_JOINT_V0_BUMP = 0.7  # of v0, at most, in the bump along V's noise
_CLEARANCE = 4.0  # deviations of the first step, between the spot and a barrier
_SPOT_ORDERS = np.array([1, 2, 2, 0])  # of the differences in the spot that each Greek rests on
_ERRORS = 3.0  # standard errors, as for prices
_BAND_SAFETY = 2.0  # where V can stay near 0, the density has peaks finer than a band
_SWAMPED = 0.5  # of a Greek: with a larger error it is withheld,
_NEGLIGIBLE = 0.01  # unless that is under this share of its usual size, so that it is surely near 0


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
    rules = [rule_of(valuation.trade) for valuation in valuations]
    rules = [replace(r, blurred=True) if isinstance(r, Watched) else r for r in rules]
    free = np.clip(_SPOT_BUMP * deviations(surface, rules), _SMALLEST_BUMP, _LARGEST_BUMP)
    free = np.minimum(free, [max(bump_for_levels(surface, rule), _SMALLEST_BUMP) for rule in rules])
    # A bump stops short of the trade's barriers.
    groups = list(_groups(np.minimum(free, [_room(surface, rule) / 2 for rule in rules])))
    sizes = _usual_sizes(surface, valuations, rules)
    out = list(valuations)
    for number, (bump, rows) in enumerate(groups, 1):
        bands = [softened_rules(surface, rules[row]) for row in rows]
        own, count = [rule for each in bands for rule in each], paths
        starts, first = _starts(surface, bump), _first_step(surface, own)
        plan = partial(
            Simulation, surface, leverage, own, seed=seed, starts=starts, first_step=first
        )
        simulation = plan(count // _COARSER, fineness=UNCONTROLLED)
        while count * simulation.cost > budget / len(groups) and count > REPLICATES:
            count //= 2
            simulation = plan(count // _COARSER, fineness=UNCONTROLLED)
        tally.expect(count * simulation.cost * (len(groups) + 1 - number))
        simulation.extend(count, tally)
        sharp, soft = sharpened(simulation.prices(), bands)
        for column, row in enumerate(rows):
            greeks, rougher = _differentiate(surface, rules[row], sharp[..., column], bump)
            softer, _ = _differentiate(surface, rules[row], soft[..., column], bump)
            # A payoff that no path reached shows no spread, but is uncertain by one path's worth.
            # That grows as a barrier squeezes the bump.
            squeeze = max(free[row] / (_SHARED * bump), 1.0) ** _SPOT_ORDERS
            noise = np.maximum(standard_error(greeks.T), squeeze * sizes[row] / simulation.paths)
            error = _ERRORS * noise + np.abs((greeks - rougher).mean(axis=1))
            error += _BAND_SAFETY * np.abs((greeks - softer).mean(axis=1))
            # With few paths, one path's worth alone would rule out a Greek that is exact.
            small = max(_NEGLIGIBLE, 2 * _ERRORS / simulation.paths) * sizes[row]
            out[row] = _with_greeks(out[row], rules[row], greeks.mean(axis=1), error, small)
    return out


def _usual_sizes(
    surface: Surface, valuations: Sequence[Valuation], rules: Sequence[PathRule]
) -> Floats:
    """Return the order of each Greek for a payoff of each trade's size: (trades, Greeks)."""
    size = payoff_sizes(surface, [valuation.trade for valuation in valuations])
    move = surface.pure.spot * np.clip(deviations(surface, rules), _SMALLEST_BUMP, 1.0)
    life = np.array([rule.maturity for rule in rules])
    return np.column_stack([size / move, size / move**2, size / life, size / surface.heston.v0])


def _with_greeks(
    valuation: Valuation, rule: PathRule, values: Floats, errors: Floats, small: Floats
) -> Valuation:
    """A Greek that its error swamps is left None, beside that error."""
    swamped = errors > np.maximum(_SWAMPED * np.abs(values), small)
    fields: dict[str, Any] = {}
    for i, (name, error_name) in enumerate(GREEKS.items()):
        # A spot that is fixed today moved with the bump, but would not move with time.
        if name != "theta" or 0 not in (rule.start, rule.dates[0]):
            fields[name] = None if swamped[i] else float(values[i])
            fields[error_name] = float(errors[i])
    return replace(valuation, **fields)


def _room(surface: Surface, rule: PathRule) -> float:
    """Return the distance in X to the nearest barrier that is still watched."""
    if not isinstance(rule, Watched) or rule.is_breached(surface.spot):
        return math.inf
    levels, watch = [b for b in (rule.lower, rule.upper) if b], rule.watch
    distances = [] if watch.start else [abs(float(surface.x_of(b, 0.0))) for b in levels]
    # A barrier that is looked at later is a step in the price, blurred by the time until then.
    edges = np.array(watch.dates or [t for t in (watch.start, watch.end) if 0 < t < rule.maturity])
    if len(edges):
        blur, gaps = surface.typical_deviation(edges), [surface.x_of(b, edges) for b in levels]
        distances.append(float(np.maximum(np.abs(gaps) - blur, 4 * _SPOT_BUMP * blur).min()))
    ex = surface.cash.up_to(watch.end).ex
    if rule.lower and not watch.dates and len(ex := ex[ex > watch.start]):  # and so is a drop
        blur = 2 * _SPOT_BUMP * surface.typical_deviation(ex)
        distances.append(float(np.maximum(np.abs(surface.x_of(rule.lower, ex)), blur).min()))
    return max(min(distances, default=math.inf), float(np.finfo(float).eps))


def _first_step(surface: Surface, rules: Sequence[PathRule]) -> float:
    """Return a step too short to reach a barrier.

    The bridge over a longer one is near the true chance of survival, but not near its curvature in
    the start: that would halve a gamma, and no standard error would show it.
    """
    v0, room = surface.heston.v0, min(_room(surface, rule) for rule in rules)
    return (room / _CLEARANCE) ** 2 / (central_leverage(surface, 0.0, v0) * v0)


def _groups(bumps: Floats) -> Iterator[tuple[float, Ints]]:
    left = np.arange(len(bumps))
    while len(left):
        bump = float(bumps[left].min())
        shares = bumps[left] <= _SHARED * bump
        yield bump, left[shares]
        left = left[~shares]


def _joint_bump(surface: Surface, bump: float) -> float:
    """Return s, for a bump of (loading s, xi s): the direction in which V's noise moves (X, V)."""
    heston = surface.heston
    bump /= max(abs(surface.loading_today()), 1.0)  # X must stop short of the barriers
    return min(bump, _JOINT_V0_BUMP * heston.v0 / heston.xi) if heston.xi else bump


def _starts(surface: Surface, bump: float) -> list[Start]:
    heston, joint = surface.heston, _joint_bump(surface, bump)
    moves = [(0.0, _V0_BUMP * heston.v0)]
    moves += [(surface.loading_today() * s, heston.xi * s) for s in (joint, joint / 2)]
    factor = [(sign * x, heston.v0 + sign * v) for x, v in moves for sign in (1, -1)]
    return [(0.0, heston.v0), *factor, *((float(x), heston.v0) for x in bump * _SPOT_STEPS)]


def _differentiate(
    surface: Surface, rule: PathRule, prices: Floats, h: float
) -> tuple[Floats, Floats]:
    """From prices (starts, replicates), return the Greeks (Greeks, replicates) by two rules.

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
    """Return what the pricing equation leaves over at t = 0."""
    heston, spot = surface.heston, surface.pure.spot  # the part of the spot that X moves
    rate = -math.log(surface.discount[1] / surface.discount[0]) / surface.t[1]
    carry = math.log(surface.pure.forward[1] / spot) / surface.t[1]
    level, floor = central_leverage(surface, 0.0, heston.v0), surface.loading_today() ** 2
    diffusion = joint - floor * spot * delta + (level - floor) * spot**2 * gamma
    drift = carry * spot * delta + heston.kappa * (heston.theta - heston.v0) * by_v0
    drift += rate * (surface.spot - spot) * delta  # the rest earns the rate
    if isinstance(rule, MeanVariance):  # the fair variance of the time that is left
        own = (price - level * heston.v0 * (spot / surface.spot) ** 2) / rule.maturity
    elif isinstance(rule, Cashflows) and not rule.discounted:
        own = np.zeros_like(price)
    elif isinstance(rule, Watched) and rule.at_hit and rule.is_breached(surface.spot):
        own = np.zeros_like(price)  # it is paid now
    else:
        own = rate * price
    return np.asarray(own - drift - 0.5 * heston.v0 * diffusion)
