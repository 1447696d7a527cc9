"""Paths of X, by a scheme of weak order two under which exp(X) is an exact martingale.

With B the noise of V, W independent of it, and the loading g(X) = eta_bar sqrt(C), the model is

    dX = [g sqrt(V) dB - g^2 V / 2 dt] + [sqrt(a) dW - a / 2 dt],   a = (L - g^2) V.

The first bracket is the correlated move, and the second is the independent move. A step is
Strang's splitting: half of the independent move at the old V, the correlated move, and the other
half at the new V. Each move is shifted by the log of its own exact exponential moment.

A move takes its variance and its skew from the leverage at two points, one on either side of the
path. They have the mean and variance that X has on average during the move, and they need no
derivative of L, which has kinks.

Where the coupling is 1, the correlated move does not depend on X. The two halves can then be made
as one move, from one normal, which saves a lookup too.

Every inner loop runs over paths, so that it vectorises. Only `advance` hands arrays to other
kernels: Numba counts references to the arrays of such a kernel, which would slow small blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.factor import (
    TINY,
    Factor,
    Step,
    Steps,
    exponential_law,
    exponential_move,
    is_exponential,
    quadratic_law,
    quadratic_move,
    step_at,
)
from otlsv_cli.engines.monte_carlo.leverage import (
    ABOVE,
    BELOW,
    CENTRE,
    Index,
    Leverage,
    Lookups,
    V,
    evaluate,
    locate,
    new_lookups,
)
from otlsv_cli.numerics.jit import kernel

# These limits bind only where the surface is rough on the scale of one step.
MAX_SKEW, MAX_TILT = 0.05, 0.2
MIN_OFFSET = 1e-12  # a slope over a shorter distance would be rounding error

# The moves of a step: the halves of the independent move, and the correlated move between them.
FIRST, SECOND, CORRELATED = map(np.int64, range(3))

# The rows of a move's terms.
INTEGRAL = 0  # of V dt over the move
OFFSET = 1  # the distance from the path to the point on either side
NORMAL = 2  # the normal that drives an independent move
VARIANCE = 3  # of an independent move
SKEW = 4  # the coefficient of the squared normal, before it is limited
TILT = 5  # the correlated move's relative correction to g, for the covariance of g with V


class Paths(NamedTuple):
    """The last two have no rows if no payoff reads them, which saves their work."""

    x: Floats  # (steps + 1, paths)
    variance: Floats  # (steps, paths) the integral of L V dt over the step
    slope: Floats  # (steps, paths) how that integral changes with x, V's response included

    @staticmethod
    def empty(steps: int, paths: int, *, with_variance: bool = True) -> "Paths":
        return Paths(np.zeros((steps + 1, paths)), *np.empty((2, steps * with_variance, paths)))


class Moves(NamedTuple):
    """What the three moves of the last step looked up and computed. The adjoint reads it too."""

    at: Lookups  # a group for each move
    terms: Floats  # (3, 6, paths)


def normals_per_step(leverage: Leverage) -> int:
    """Return the fewest normals that `evolve` needs for each step of a path."""
    return 3 if leverage.coupled else 2


@kernel
def evolve(steps: Steps, leverage: Leverage, noise: Floats, factor: Factor, paths: Paths) -> None:
    """Fill `paths` from its first row of x.

    `noise` is (2 or 3, steps, paths). Its first row drove `factor`, and its second drives W. With
    a third, which splits W's step in two, the halves of the independent move are made separately.
    """
    moves = new_moves(steps, noise.shape[2])
    advance(steps, leverage, noise, factor, paths, moves, np.int64(0), len(steps.slices))


@kernel
def new_moves(steps: Steps, paths: int) -> Moves:
    at = new_lookups(3, paths)
    at.values[CORRELATED] = steps.rho**2  # the floor, which is looked up only if it varies
    return Moves(at, np.zeros((3, 6, paths)))


@kernel
def advance(
    steps: Steps,
    leverage: Leverage,
    noise: Floats,
    factor: Factor,
    paths: Paths,
    moves: Moves,
    start: Index,
    stop: int,
) -> None:
    """Take the steps from `start` up to `stop`. `moves` must be as the step before left them."""
    (at, terms), x_axis, v_axis = moves, leverage.x, leverage.v
    in_halves, with_variance = len(noise) == 3, len(paths.variance) > 0
    for k in range(start, stop):
        step, index = step_at(steps, k), steps.slices[k]
        if leverage.constant[index] and not in_halves:
            level = max(leverage.excess[index, 0, 0], 0.0)
            _step_at_constant_leverage(step, level, noise, factor, paths, k)
            continue
        x, excess, floor = paths.x[k + 1], leverage.excess[index], leverage.floor[index]
        _start_step(step, factor, paths, k, moves)
        if k == 0 or leverage.constant[steps.slices[k - 1]]:  # no step has located the old V
            for p in range(len(x)):
                at.points[FIRST, V, p] = factor.v[k, p]
            locate(v_axis, at, FIRST, V)
        locate(v_axis, at, SECOND, V)
        if in_halves:
            _split_normal(noise, k, terms)
        for move in (FIRST, CORRELATED, SECOND):
            if move == CORRELATED and not leverage.coupled:
                for p in range(len(x)):
                    x[p] += factor.moves[k, p]
                continue
            table = floor if move == CORRELATED else excess
            if in_halves or move == FIRST:
                _place_centre(x, at, move)
                locate(x_axis, at, move, CENTRE)
                evaluate(x_axis, table, at, move, CENTRE)
            _place_sides(x, moves, move, in_halves)
            for side in (BELOW, ABOVE):
                locate(x_axis, at, move, side)
                evaluate(x_axis, table, at, move, side)
            if move == CORRELATED:
                _move_with_factor(step, noise, factor, k, moves, x)
            else:
                _move_independently(noise, k, moves, move, x)
        if with_variance:
            _integrate_variance(step, leverage.coupled, floor, factor, paths, k, moves)


@kernel
def _step_at_constant_leverage(
    step: Step, excess: float, noise: Floats, factor: Factor, paths: Paths, k: int
) -> None:
    """Take a step that needs no lookups, as under pure Heston."""
    v, v_new, x, x_new = factor.v[k], factor.v[k + 1], paths.x[k], paths.x[k + 1]
    for p in range(len(x)):
        deviation = math.sqrt(excess * (step.early * v[p] + step.late * v_new[p]))
        x_new[p] = x[p] + factor.moves[k, p] + quadratic_move(deviation, 0.0, noise[1, k, p])
    if len(paths.variance) == 0:
        return
    for p in range(len(x)):
        paths.variance[k, p] = (excess + step.rho**2) * (step.early * v[p] + step.late * v_new[p])
        paths.slope[k, p] = step.rho * step.xi * (step.early + step.late)


@kernel
def _start_step(step: Step, factor: Factor, paths: Paths, k: int, moves: Moves) -> None:
    """Give each move its V and its integral. The old V keeps the cell that the last step found."""
    (points, cells, _), terms, v, v_new = moves.at, moves.terms, factor.v[k], factor.v[k + 1]
    for p in range(len(v)):
        paths.x[k + 1, p] = paths.x[k, p]
    for p in range(len(v)):
        terms[FIRST, INTEGRAL, p] = step.early * v[p]
        terms[SECOND, INTEGRAL, p] = step.late * v_new[p]
    for p in range(len(v)):
        mean = step.mean_0 + step.mean_1 * v[p]
        terms[CORRELATED, INTEGRAL, p] = step.early * v[p] + step.late * mean + TINY
    for p in range(len(v)):
        points[FIRST, V, p], cells[FIRST, V, p] = points[SECOND, V, p], cells[SECOND, V, p]
    for p in range(len(v)):
        points[SECOND, V, p] = v_new[p]


@kernel
def _split_normal(noise: Floats, k: int, terms: Floats) -> None:
    """Give each half of the independent move its normal.

    The two are a rotation of W's normal and the third, so they stay independent of each other and
    of V. The angle makes the third cancel where L is flat, so that Sobol points decide the path.
    """
    z, third, first, second = noise[1, k], noise[2, k], terms[FIRST], terms[SECOND]
    for p in range(len(z)):
        share = first[INTEGRAL, p] / (first[INTEGRAL, p] + second[INTEGRAL, p] + TINY)
        cosine, sine = math.sqrt(share), math.sqrt(max(1 - share, 0.0))
        normals = cosine * z[p] + sine * third[p], sine * z[p] - cosine * third[p]
        first[NORMAL, p], second[NORMAL, p] = normals


@kernel
def _place_centre(x: Floats, at: Lookups, move: Index) -> None:
    for p in range(len(x)):
        at.points[move, CENTRE, p] = x[p]


@kernel
def _place_sides(x: Floats, moves: Moves, move: Index, in_halves: bool) -> None:
    """Put a point on either side of x, one deviation of half the move away from its mean."""
    (points, _, values), terms = moves.at, moves.terms
    if in_halves:
        for p in range(len(x)):
            variance = terms[move, INTEGRAL, p] * values[move, CENTRE, p]
            terms[move, OFFSET, p] = math.sqrt(0.5 * variance) + TINY
    elif move == FIRST:
        for p in range(len(x)):
            whole = terms[FIRST, INTEGRAL, p] + terms[SECOND, INTEGRAL, p]
            variance = whole * values[FIRST, CENTRE, p]
            terms[FIRST, OFFSET, p] = terms[SECOND, OFFSET, p] = math.sqrt(0.5 * variance) + TINY
    for p in range(len(x)):
        offset = terms[move, OFFSET, p]
        middle = x[p] - 0.5 * offset * offset
        points[move, BELOW, p], points[move, ABOVE, p] = middle - offset, middle + offset


@kernel
def _move_independently(noise: Floats, k: int, moves: Moves, half: Index, x: Floats) -> None:
    """Find one half's variance and skew, and make its move, or that of both after the second."""
    terms, values = moves.terms[half], moves.at.values[half]
    for p in range(len(x)):
        weight, below, above = 0.5 * terms[INTEGRAL, p], values[BELOW, p], values[ABOVE, p]
        slope = weight * (above - below) * per_offset(terms[OFFSET, p])  # of the variance, in x
        terms[VARIANCE, p], terms[SKEW, p] = weight * (above + below), 0.25 * slope
    if len(noise) == 3:
        for p in range(len(x)):
            linear, square = independent_coefficients(terms[VARIANCE, p], terms[SKEW, p])
            x[p] += quadratic_move(linear, square, terms[NORMAL, p])
    elif half == SECOND:
        first = moves.terms[FIRST]
        for p in range(len(x)):
            variance = first[VARIANCE, p] + terms[VARIANCE, p]
            linear, square = independent_coefficients(variance, first[SKEW, p] + terms[SKEW, p])
            x[p] += quadratic_move(linear, square, noise[1, k, p])


@kernel
def independent_coefficients(variance: float, skew: float) -> tuple[float, float]:
    """Return the coefficients of z and z^2. The limit on the skew keeps the mean and variance."""
    limit = min(math.sqrt(0.25 * variance), MAX_SKEW)
    square = min(max(skew, -limit), limit)
    return math.sqrt(variance * (1 - 2 * square) - 2 * square * square), square


@kernel
def per_offset(offset: float) -> float:
    """Return 1 / offset, or 0 for an offset too short to give a slope."""
    return 1 / offset if offset > MIN_OFFSET else 0.0


@kernel
def _move_with_factor(
    step: Step, noise: Floats, factor: Factor, k: int, moves: Moves, x: Floats
) -> None:
    """Make the correlated move where the coupling varies.

    With Q the mean integral of V, the Ito-Taylor expansion adds skew z^2 to the move, and
    multiplies g by 1 - skew + tilt, where skew = g g' Q / 2 and tilt = g' xi dt / 4. The rest of
    the expansion comes from averaging g^2 over the two points.
    """
    terms, values = moves.terms[CORRELATED], moves.at.values[CORRELATED]
    z, v, v_new = noise[0, k], factor.v[k], factor.v[k + 1]
    for p in range(len(x)):
        rise = 0.5 * (math.sqrt(values[ABOVE, p]) - math.sqrt(values[BELOW, p]))  # of |g|
        tilt = rise * tilt_per_slope(step) * per_offset(terms[OFFSET, p])
        terms[SKEW, p] = rise * math.sqrt(0.5 * terms[INTEGRAL, p])
        terms[TILT, p] = min(max(tilt, -MAX_TILT), MAX_TILT)
    # Both laws are evaluated for every path, since a branch would not vectorise.
    for p in range(len(x)):
        mean_floor = 0.5 * (values[ABOVE, p] + values[BELOW, p])
        skew = limited_skew(terms[SKEW, p])
        _, loading = quadratic_loading(step, mean_floor, skew, terms[TILT, p], terms[INTEGRAL, p])
        _, cross, width = quadratic_law(step, v[p])
        change = quadratic_move(loading * cross, loading * step.xi * width + skew, z[p])
        x[p] += 0.0 if is_exponential(step, v[p]) else change
    for p in range(len(x)):
        rate = exponential_rate(step, 0.5 * (values[ABOVE, p] + values[BELOW, p]), terms[TILT, p])
        mean, size = exponential_law(step, v[p])
        change = exponential_move(rate, mean, size, v_new[p])
        x[p] += change if is_exponential(step, v[p]) else 0.0


@kernel
def limited_skew(skew: float) -> float:
    return min(max(skew, -MAX_SKEW), MAX_SKEW)


@kernel
def tilt_per_slope(step: Step) -> float:
    """Return the tilt for a unit slope of |g|."""
    return 0.25 * math.copysign(step.xi, step.rho) * (step.early + step.late)


@kernel
def quadratic_loading(
    step: Step, mean_floor: float, skew: float, tilt: float, integral: float
) -> tuple[float, float]:
    """Return |g| without the skew's share of the variance, and X's move per (V' - E[V']) / xi."""
    g = math.sqrt(max(mean_floor - 2 * skew * skew / integral, 0.0))
    gain = math.copysign(step.gain, step.rho)
    return g, gain * g * (1 - skew + tilt) - 0.5 * mean_floor * step.xi * step.late


@kernel
def exponential_rate(step: Step, mean_floor: float, tilt: float) -> float:
    """Return X's move per unit of V'. With no z^2, a second tilt gives its covariance with V."""
    g = math.copysign(math.sqrt(mean_floor), step.rho) * (1 + 2 * tilt)
    return g * step.gain / step.xi - 0.5 * mean_floor * step.late


@kernel
def _integrate_variance(
    step: Step, coupled: bool, floor: Floats, factor: Factor, paths: Paths, k: int, moves: Moves
) -> None:
    """Fill row k of the paths' variance and slope, from the moves of the step just taken."""
    (points, cells, values), terms = moves.at, moves.terms
    v, variance, slope = factor.v[k], paths.variance[k], paths.slope[k]
    before = values[CORRELATED, CENTRE]  # the floor before the correlated move
    after = values[CORRELATED, V]  # a spare row: the floor has no derivative in v
    if coupled:
        for p in range(len(v)):
            cell = cells[SECOND, CENTRE, p]
            after[p] = max(floor[cell, 0] + floor[cell, 1] * points[SECOND, CENTRE, p], 0.0)
    for p in range(len(v)):
        from_floor = terms[FIRST, INTEGRAL, p] * before[p] + terms[SECOND, INTEGRAL, p] * after[p]
        variance[p] = terms[FIRST, VARIANCE, p] + terms[SECOND, VARIANCE, p] + from_floor
    # Over one step, V's integral moves by this times |g| for a unit move of X.
    response = math.copysign(step.xi, step.rho) * (step.early + step.late)
    for p in range(len(v)):
        by_log_v = v[p] * values[FIRST, V, p] if v[p] == points[FIRST, V, p] else 0.0
        elasticity = by_log_v / (values[FIRST, CENTRE, p] + before[p] + TINY)  # d ln L / d ln V
        skew = terms[FIRST, SKEW, p] + terms[CORRELATED, SKEW, p] + terms[SECOND, SKEW, p]
        slope[p] = response * math.sqrt(before[p]) * (1 + elasticity) + 4 * skew
