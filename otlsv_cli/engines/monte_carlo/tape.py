"""The scheme of `coupled.py`, which suits any surface, with the derivatives of each step.

A step is three moves. Each reads the surface at the path, and at a point on either side of it.
The tape holds where each reading was, and how far it moves X by the end of the step.
"""

import math
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.coupled import LARGEST_TILT, SHORTEST_REACH, split_step
from otlsv_cli.engines.monte_carlo.leverage import Axis, Cells, Leverage, locate
from otlsv_cli.engines.monte_carlo.scheme import (
    LARGEST_SKEW,
    SWITCH,
    TINY,
    Steps,
    exponential_move,
    martingale_move,
    move_factor,
    quadratic_law,
)
from otlsv_cli.numerics.jit import kernel

BEFORE, AFTER, WITH_FACTOR = 0, 1, 2  # the moves; the first two read L less the floor
MOST_LANES = 128
# Rows of the work array, after three of what was read and three of its slopes in x.
_REACH, _POINTS, _CLOCK, _NORMAL = 6, 7, 8, 9


class Tape(NamedTuple):
    x: Floats  # (steps + 1, paths)
    v_cells: Cells  # (steps + 1, paths)
    v_shares: Floats
    x_cells: Cells  # (steps, moves, 3, paths): at the path, below it and above it
    x_shares: Floats
    effects: Floats  # likewise: the derivative of the step's last X in the reading
    gains: Floats  # (steps, paths) and in the step's first X


def blank_tape(steps: int, paths: int, *, coupled: bool) -> Tape:
    """With no coupling, the move that shares V's noise reads nothing."""
    nodes, readings = (steps + 1, paths), (steps, 3 if coupled else 2, 3, paths)
    located = np.empty(nodes, np.uint32), np.empty(nodes), np.empty(readings, np.uint32)
    rest = np.empty(readings), np.empty(readings), np.empty((steps, paths))
    return Tape(np.zeros(nodes), *located, *rest)


@kernel
def record(
    steps: Steps,
    leverage: Leverage,
    excess: Floats,
    floor: Floats,
    z: Floats,
    v0: float,
    tape: Tape,
) -> None:
    """Fill the tape. `excess` is L less the floor, and `z` is (3, steps, paths)."""
    n = z.shape[2]
    rows, work, gains = np.empty((7, n)), np.zeros((10, MOST_LANES)), np.empty((3, n))
    v, v_new, move, before, after = rows[0], rows[1], rows[2], rows[3], rows[4]
    first, second = rows[5], rows[6]
    coupled = tape.effects.shape[1] > WITH_FACTOR
    for p in range(n):
        v[p], gains[WITH_FACTOR, p] = v0, 1.0
    _locate(leverage.v, v, tape.v_cells[0], tape.v_shares[0])
    for k in range(len(steps.slices)):
        index, x, effects = steps.slices[k], tape.x[k + 1], tape.effects[k]
        move_factor(steps.moments[k], steps.xi, z[0, k], v, v_new, move)
        early, late = steps.weights[k, 0], steps.weights[k, 1]
        split_step(early, late, v, v_new, z[1, k], z[2, k], before, after, first, second)
        _locate(leverage.v, v_new, tape.v_cells[k + 1], tape.v_shares[k + 1])
        for p in range(n):
            x[p] = tape.x[k, p]
        for half in range(2):
            clock, normal = (after, second) if half else (before, first)
            _move_alone(leverage.x, excess[index], clock, normal, tape, k, half, work, gains[half])
            if half == BEFORE and coupled:
                _move_with_factor(
                    steps, leverage.x, floor[index], z[0, k], v, v_new, tape, k, work, gains[2]
                )
            elif half == BEFORE:
                for p in range(n):
                    x[p] += move[p]
        for p in range(n):
            gains[WITH_FACTOR, p] = gains[AFTER, p] * (gains[WITH_FACTOR, p] if coupled else 1.0)
            tape.gains[k, p] = gains[WITH_FACTOR, p] * gains[BEFORE, p]
        for point in range(3):
            for p in range(n):
                effects[BEFORE, point, p] *= gains[WITH_FACTOR, p]
            if coupled:
                for p in range(n):
                    effects[WITH_FACTOR, point, p] *= gains[AFTER, p]
        v, v_new = v_new, v


@kernel
def _locate(axis: Axis, points: Floats, cells: Cells, shares: Floats) -> None:
    locate(axis, points, shares, cells)
    for p in range(len(points)):
        shares[p] = (shares[p] - axis.nodes[cells[p]]) * axis.inverse_widths[cells[p]]


@kernel
def _place(x: Floats, reach: Floats, point: int, out: Floats) -> None:
    side = 2.0 * point - 3
    for p in range(len(x)):
        out[p] = x[p] + reach[p] * (side - 0.5 * reach[p]) if point else x[p]


@kernel
def _move_alone(
    axis: Axis,
    excess: Floats,
    clock: Floats,
    z: Floats,
    tape: Tape,
    k: int,
    half: int,
    work: Floats,
    gain: Floats,
) -> None:
    """Make the move that is independent of V, while the integral of V grows by `clock`."""
    x, effects, one = tape.x[k + 1], tape.effects[k, half], np.uint64(1)
    v_cells, v_shares = tape.v_cells[k + half], tape.v_shares[k + half]
    levels, slopes, reach, points = work[:3], work[3:6], work[_REACH], work[_POINTS, : len(x)]
    low, high, inverse_widths = axis.nodes[0], axis.nodes[-1], axis.inverse_widths
    for point in range(3):
        cells, shares = tape.x_cells[k, half, point], tape.x_shares[k, half, point]
        _place(x, reach, point, points)
        _locate(axis, points, cells, shares)
        for p in range(len(x)):
            j, i, up = np.uint64(v_cells[p]), np.uint64(cells[p]), v_shares[p]
            left = excess[j, i] + up * (excess[j + one, i] - excess[j, i])
            right = excess[j, i + one] + up * (excess[j + one, i + one] - excess[j, i + one])
            levels[point, p] = left + shares[p] * (right - left)
            slopes[point, p] = (right - left) * inverse_widths[i] * (low < points[p] < high)
        if not point:
            for p in range(len(x)):
                reach[p] = math.sqrt(0.5 * clock[p] * levels[0, p]) + TINY
    for p in range(len(x)):
        work[_CLOCK, p], work[_NORMAL, p] = clock[p], z[p]
    _solve_alone(work.reshape(-1))
    for p in range(len(x)):
        x[p] += work[_NORMAL, p]
    for p in range(len(x)):
        gain[p] = work[_CLOCK, p]
    for point in range(3):
        for p in range(len(x)):
            effects[point, p] = work[point, p]


@kernel
def _solve_alone(work: Floats) -> None:
    """Turn the levels into their effects, the clock into the gain and the normal into the move.

    The rows lie a constant distance apart in one flat array, or the loop would not vectorise.
    """
    for p in range(MOST_LANES):
        lower, upper, reach = (
            work[p + MOST_LANES],
            work[p + 2 * MOST_LANES],
            work[p + _REACH * MOST_LANES],
        )
        part, z = 0.5 * work[p + _CLOCK * MOST_LANES], work[p + _NORMAL * MOST_LANES]
        per_reach = 1 / reach if reach > SHORTEST_REACH else 0.0
        own, skew = part * (upper + lower), part * (upper - lower) * 0.25 * per_reach
        bound = min(math.sqrt(0.25 * own), LARGEST_SKEW)
        square = min(max(skew, -bound), bound)
        linear = math.sqrt(own * (1 - 2 * square) - 2 * square * square)
        work[p + _NORMAL * MOST_LANES] = martingale_move(linear, square, z)

        by_linear, by_square = _move_slopes(linear, square, z)
        by_linear = by_linear / linear if linear > SHORTEST_REACH else 0.0  # over it
        by_square -= by_linear * (own + 2 * square)
        follows_own = (square != skew) & (bound < LARGEST_SKEW)
        by_own = by_linear * (0.5 - square) + follows_own * by_square * square / (2 * own + TINY)
        by_skew = by_square * per_reach if square == skew else 0.0  # over the reach
        below, above = part * (by_own - 0.25 * by_skew), part * (by_own + 0.25 * by_skew)
        from_below, from_above = below * work[p + 4 * MOST_LANES], above * work[p + 5 * MOST_LANES]
        by_reach = from_above * (1 - reach) - from_below * (1 + reach) - by_skew * skew
        here = by_reach * 0.5 * part * per_reach
        work[p], work[p + MOST_LANES], work[p + 2 * MOST_LANES] = here, below, above
        work[p + _CLOCK * MOST_LANES] = (
            1 + here * work[p + 3 * MOST_LANES] + from_below + from_above
        )


@kernel
def _move_slopes(linear: float, square: float, z: float) -> tuple[float, float]:
    """Return the derivatives of `martingale_move` in its first two arguments."""
    inverse = 1 / (1 - 2 * square)
    mean = linear * inverse
    return z - mean, z * z - mean * mean - inverse


@kernel
def _move_with_factor(
    steps: Steps,
    axis: Axis,
    floor: Floats,
    z: Floats,
    v: Floats,
    v_new: Floats,
    tape: Tape,
    k: int,
    work: Floats,
    gain: Floats,
) -> None:
    """Make the move that shares V's noise. It reads only the floor."""
    x, effects = tape.x[k + 1], tape.effects[k, WITH_FACTOR]
    floors, slopes, reach, points = work[:3], work[3:6], work[_REACH], work[_POINTS, : len(x)]
    moments, xi = steps.moments[k], steps.xi
    early, late, sign = steps.weights[k, 0], steps.weights[k, 1], math.copysign(1.0, steps.rho)
    low, high, inverse_widths = axis.nodes[0], axis.nodes[-1], axis.inverse_widths
    clock = gain  # until that is known
    for point in range(3):
        cells, shares = tape.x_cells[k, WITH_FACTOR, point], tape.x_shares[k, WITH_FACTOR, point]
        _place(x, reach, point, points)
        _locate(axis, points, cells, shares)
        for p in range(len(x)):
            i = np.uint64(cells[p])
            rise = floor[i + np.uint64(1)] - floor[i]
            floors[point, p] = floor[i] + shares[p] * rise
            slopes[point, p] = rise * inverse_widths[i] * (low < points[p] < high)
        if not point:
            for p in range(len(x)):
                clock[p] = early * v[p] + late * (moments[0] + moments[1] * v[p]) + TINY
                reach[p] = math.sqrt(0.5 * clock[p] * floors[0, p]) + TINY
    for p in range(len(x)):
        lower, upper = math.sqrt(floors[1, p]) + TINY, math.sqrt(floors[2, p]) + TINY
        rise, middle = 0.5 * (upper - lower), 0.5 * (floors[1, p] + floors[2, p])
        per_reach = 1 / max(reach[p], SHORTEST_REACH)
        per_tilt, per_bend = 0.25 * sign * xi * (early + late) * per_reach, math.sqrt(clock[p] / 2)
        tilt = min(max(per_tilt * rise, -LARGEST_TILT), LARGEST_TILT)
        bend = min(max(per_bend * rise, -LARGEST_SKEW), LARGEST_SKEW)
        mean, spread = moments[0] + moments[1] * v[p], moments[2] + moments[3] * v[p]
        variance, scale = xi * xi * spread, sign * steps.gains[k]
        if variance > SWITCH * mean * mean:
            g, size = math.sqrt(middle) + TINY, 0.5 * (variance / mean + mean)
            rate = scale * g * (1 + 2 * tilt) / xi - 0.5 * middle * late
            x[p] += exponential_move(rate, mean, variance, v_new[p])
            by_rate = v_new[p] - mean / ((1 - rate * size) * (1 - rate * (size - mean)))
            by_middle = 0.5 * by_rate * (scale * (1 + 2 * tilt) / (xi * g) - late)
            by_tilt, by_bend = 2 * by_rate * scale * g / xi, 0.0
        else:
            g = math.sqrt(max(middle - 2 * bend * bend / clock[p], 0.0))
            loading = scale * g * (1 - bend + tilt) - 0.5 * middle * xi * late
            _, cross, width = quadratic_law(mean, spread, xi)
            linear, square = loading * cross, loading * xi * width + bend
            x[p] += martingale_move(linear, square, z[p])
            by_linear, by_square = _move_slopes(linear, square, z[p])
            by_loading = by_linear * cross + by_square * xi * width
            by_g2 = 0.5 * by_loading * scale * (1 - bend + tilt) / g if g > 0 else 0.0
            by_middle, by_tilt = by_g2 - 0.5 * by_loading * xi * late, by_loading * scale * g
            by_bend = by_square - by_tilt - 4 * by_g2 * bend / clock[p]
        by_tilt *= abs(tilt) < LARGEST_TILT
        by_rise = by_tilt * per_tilt + by_bend * per_bend * (abs(bend) < LARGEST_SKEW)
        below = 0.5 * by_middle - 0.25 * by_rise / lower
        above = 0.5 * by_middle + 0.25 * by_rise / upper
        by_reach = above * slopes[2, p] * (1 - reach[p]) - below * slopes[1, p] * (1 + reach[p])
        here = (by_reach - by_tilt * tilt * per_reach) * 0.25 * clock[p] * per_reach
        effects[0, p], effects[1, p], effects[2, p] = here, below, above
        gain[p] = 1 + here * slopes[0, p] + below * slopes[1, p] + above * slopes[2, p]


@kernel
def sweep_back(
    slices: Ints, tape: Tape, adjoint: Floats, by_excess: Floats, by_floor: Floats
) -> None:
    """Add each path's derivatives in L less the floor, and in the floor with that held.

    `adjoint` comes as the payoff's own derivative in X at each time, and leaves as the total one.
    """
    n, one = adjoint.shape[1], np.uint64(1)
    for k in range(len(slices) - 1, -1, -1):
        excess, floor = by_excess[slices[k]], by_floor[slices[k]]
        worth = adjoint[k + 1]
        for p in range(n):
            adjoint[k, p] += tape.gains[k, p] * worth[p]
        for move in range(tape.effects.shape[1]):
            for point in range(3):
                cells, shares = tape.x_cells[k, move, point], tape.x_shares[k, move, point]
                effects = tape.effects[k, move, point]
                if move == WITH_FACTOR:
                    for p in range(n):
                        i, whole = np.uint64(cells[p]), worth[p] * effects[p]
                        floor[i] += whole * (1 - shares[p])
                        floor[i + one] += whole * shares[p]
                    continue
                v_cells, v_shares = tape.v_cells[k + move], tape.v_shares[k + move]
                for p in range(n):
                    j, i, whole = np.uint64(v_cells[p]), np.uint64(cells[p]), worth[p] * effects[p]
                    right = whole * shares[p]
                    left, up = whole - right, v_shares[p]
                    excess[j, i] += left * (1 - up)
                    excess[j, i + one] += right * (1 - up)
                    excess[j + one, i] += left * up
                    excess[j + one, i + one] += right * up
