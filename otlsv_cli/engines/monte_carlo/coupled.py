"""Paths where the coupling varies: still of weak order two, with exp(X) an exact martingale.

With the loading g(X) = eta_bar sqrt(C), whose square is the floor, the model splits as

    dX = [g sqrt(V) dB - g^2 V / 2 dt] + [sqrt(a) dW - a / 2 dt],   a = (L - g^2) V.

Each bracket now depends on where the other has taken X, so they alternate as in Strang's
splitting: half of the second at the old V, the first, and half of the second at the new V. Each
of the three moves is shifted by the log of its own exact exponential moment.
"""

import math

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.leverage import (
    AT_V,
    AT_X,
    BY_V,
    FOUND,
    NO_V,
    Leverage,
    Reading,
    blank_reading,
    elasticity,
    evaluate,
    locate,
)
from otlsv_cli.engines.monte_carlo.scheme import (
    LARGEST_SKEW,
    SWITCH,
    TINY,
    Factor,
    Paths,
    Steps,
    exponential_move,
    martingale_move,
    move_spot,
    quadratic_law,
)
from otlsv_cli.numerics.jit import kernel

LARGEST_TILT = 0.2  # binds only where C is rough on the scale of a step
SHORTEST_REACH = 1e-12  # a slope over less than this is rounding


@kernel
def _move_alone(
    leverage: Leverage,
    index: int,
    clock: Floats,
    z: Floats,
    at: Reading,
    work: Floats,
    x: Floats,
    variance: Floats,
    slope: Floats,
) -> None:
    """Add the second bracket, while the integral of V grows by `clock`. `at` was read at x."""
    own, skew, reach, points, level = work[0], work[1], work[2], work[3], at.rows[FOUND]
    for p in range(len(x)):
        own[p], skew[p], reach[p] = 0.0, 0.0, math.sqrt(0.5 * clock[p] * level[p]) + TINY
    for side in (-1.0, 1.0):
        for p in range(len(x)):
            points[p] = x[p] + reach[p] * (side - 0.5 * reach[p])
        locate(leverage.x, points, at.rows[AT_X], at.cells[AT_X])
        evaluate(leverage.excess[index], len(leverage.x.nodes) - 1, at)
        for p in range(len(x)):
            part = 0.5 * clock[p] * level[p]
            own[p] += part
            skew[p] += side * part
    for p in range(len(x)):
        skew[p] *= 0.25 / reach[p] if reach[p] > SHORTEST_REACH else 0.0
    for p in range(len(x)):
        variance[p] += own[p]
        slope[p] += 4 * skew[p]
    move_spot(z, own, skew, x)


@kernel
def _move_with_factor(
    steps: Steps,
    k: int,
    leverage: Leverage,
    z: Floats,
    v: Floats,
    v_new: Floats,
    at: Reading,
    work: Floats,
    x: Floats,
    slope: Floats,
) -> None:
    """Add the first bracket, given V's draw from z. The floor in `at` was read at x.

    With Q the mean integral of V, the Ito-Taylor expansion adds g g' Q z^2 / 2 to the move, and
    multiplies g by 1 - g g' Q / 2 + g' xi dt / 4. The rest of it is the mean of g over two points.
    """
    mean_0, mean_1 = steps.moments[k, 0], steps.moments[k, 1]
    spread_0, spread_1 = steps.moments[k, 2], steps.moments[k, 3]
    early, late, gain, xi = steps.weights[k, 0], steps.weights[k, 1], steps.gains[k], steps.xi
    sign = math.copysign(1.0, steps.rho)
    clock, reach, below, tilts, bends, move = work[0], work[1], work[2], work[3], work[4], work[5]
    points, floor = move, at.rows[FOUND]
    for p in range(len(x)):
        clock[p] = early * v[p] + late * (mean_0 + mean_1 * v[p]) + TINY
        reach[p] = math.sqrt(0.5 * clock[p] * floor[p]) + TINY
    for side in (-1.0, 1.0):
        for p in range(len(x)):
            below[p], points[p] = floor[p], x[p] + reach[p] * (side - 0.5 * reach[p])
        locate(leverage.x, points, at.rows[AT_X], at.cells[AT_X])
        evaluate(leverage.floor[steps.slices[k]], NO_V, at)
    for p in range(len(x)):
        rise = 0.5 * (math.sqrt(floor[p]) - math.sqrt(below[p]))  # of |g|, over the reach
        tilt = 0.25 * sign * xi * (early + late) * rise / max(reach[p], SHORTEST_REACH)
        tilts[p] = min(max(tilt, -LARGEST_TILT), LARGEST_TILT)
        bends[p], floor[p] = rise * math.sqrt(0.5 * clock[p]), 0.5 * (floor[p] + below[p])
    for p in range(len(x)):
        bend = min(max(bends[p], -LARGEST_SKEW), LARGEST_SKEW)  # what is cut stays in the variance
        g = sign * math.sqrt(max(floor[p] - 2 * bend * bend / clock[p], 0.0))
        loading = g * (1 - bend + tilts[p]) * gain - 0.5 * floor[p] * xi * late
        _, cross, width = quadratic_law(mean_0 + mean_1 * v[p], spread_0 + spread_1 * v[p], xi)
        move[p] = martingale_move(loading * cross, loading * xi * width + bend, z[p])
    for p in range(len(x)):
        mean, variance = mean_0 + mean_1 * v[p], xi * xi * (spread_0 + spread_1 * v[p])
        # This move has no z^2, so a second tilt stands in for that term's covariance with V.
        g = sign * math.sqrt(floor[p]) * (1 + 2 * tilts[p])
        near_zero = exponential_move(
            g * gain / xi - 0.5 * floor[p] * late, mean, variance, v_new[p]
        )
        x[p] += near_zero if variance > SWITCH * mean * mean else move[p]
    for p in range(len(x)):
        slope[p] += 4 * bends[p]


@kernel
def evolve_coupled(
    steps: Steps, leverage: Leverage, noise: Floats, factor: Factor, paths: Paths
) -> None:
    """As `evolve`, with a third row of `noise` that splits W's step between the two halves."""
    n, in_full, stride = noise.shape[2], len(paths.slope) > 0, len(leverage.x.nodes) - 1
    rows, work, at = np.empty((7, n)), np.empty((6, n)), blank_reading(n)
    before, after, first, second, floors = rows[0], rows[1], rows[2], rows[3], rows[4]
    at_x, at_v, found, by_v = at.rows[AT_X], at.rows[AT_V], at.rows[FOUND], at.rows[BY_V]
    x_cells, v_cells = at.cells[AT_X], at.cells[AT_V]
    locate(leverage.v, factor.v[0], at_v, v_cells)
    for k in range(len(steps.slices)):
        start, x, v, v_new = paths.x[k], paths.x[k + 1], factor.v[k], factor.v[k + 1]
        variance, slope = (paths.variance[k], paths.slope[k]) if in_full else (rows[5], rows[6])
        index, early, late = steps.slices[k], steps.weights[k, 0], steps.weights[k, 1]
        excess, floor = leverage.excess[index], leverage.floor[index]
        split_step(early, late, v, v_new, noise[1, k], noise[2, k], before, after, first, second)

        locate(leverage.x, start, at_x, x_cells)
        if in_full:
            evaluate(floor, NO_V, at)
        for p in range(n):
            x[p], floors[p], variance[p], slope[p] = start[p], found[p], 0.0, 0.0
        evaluate(excess, stride, at)
        response = math.copysign(steps.xi * (early + late), steps.rho)
        for p in range(n * in_full):
            elastic = elasticity(v[p], at_v[p], found[p] + floors[p], by_v[p])
            slope[p] = response * math.sqrt(floors[p]) * (1 + elastic)
        _move_alone(leverage, index, before, first, at, work, x, variance, slope)

        locate(leverage.x, x, at_x, x_cells)
        evaluate(floor, NO_V, at)
        for p in range(n * in_full):
            variance[p] += before[p] * found[p]
        _move_with_factor(steps, k, leverage, noise[0, k], v, v_new, at, work, x, slope)

        locate(leverage.v, v_new, at_v, v_cells)
        locate(leverage.x, x, at_x, x_cells)
        if in_full:
            evaluate(floor, NO_V, at)
            for p in range(n):
                variance[p] += after[p] * found[p]
        evaluate(excess, stride, at)
        _move_alone(leverage, index, after, second, at, work, x, variance, slope)


@kernel
def split_step(
    early: float,
    late: float,
    v: Floats,
    v_new: Floats,
    z: Floats,
    detail: Floats,
    before: Floats,
    after: Floats,
    first: Floats,
    second: Floats,
) -> None:
    """Give each half its integral of V, and its normal.

    The normals are a rotation, so they stay independent of each other and of V. Its angle makes
    `detail` cancel where the leverage is flat, which leaves the path to the Sobol points.
    """
    for p in range(len(v)):
        before[p], after[p] = early * v[p], late * v_new[p]
    for p in range(len(v)):
        share = before[p] / (before[p] + after[p] + TINY)
        cosine, sine = math.sqrt(share), math.sqrt(max(1 - share, 0.0))
        first[p], second[p] = cosine * z[p] + sine * detail[p], sine * z[p] - cosine * detail[p]
