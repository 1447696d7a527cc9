"""The derivatives of simulated paths in the leverage at every node of the surface.

`record` runs the scheme, and differentiates each step from what its three moves left behind. The
tape keeps where each lookup was, and its effect on X. `sweep_back` then carries the derivatives of
any payoff back along the tape.
"""

import math
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.factor import (
    TINY,
    Factor,
    Step,
    Steps,
    exponential_law,
    is_exponential,
    quadratic_law,
    step_at,
)
from otlsv_cli.engines.monte_carlo.leverage import (
    ABOVE,
    BELOW,
    CENTRE,
    Axis,
    Cells,
    Index,
    Leverage,
    Lookups,
    V,
    slopes_in_x,
)
from otlsv_cli.engines.monte_carlo.scheme import (
    CLOCK,
    CORRELATED,
    FIRST,
    MAX_SKEW,
    MAX_TILT,
    NORMAL,
    OFFSET,
    SECOND,
    SKEW,
    TILT,
    VARIANCE,
    Moves,
    Paths,
    advance,
    exponential_rate,
    independent_coefficients,
    limited,
    new_moves,
    per_offset,
    quadratic_loading,
    tilt_per_slope,
)
from otlsv_cli.numerics.jit import kernel


class Tape(NamedTuple):
    """A share is a point's place in its cell, from 0 to 1."""

    x: Floats  # (steps + 1, paths)
    v_cells: Cells  # (steps + 1, paths)
    v_shares: Floats
    x_cells: Cells  # (steps, moves, 3, paths) at the centre, below it and above it
    x_shares: Floats
    effects: Floats  # likewise: the derivative of the step's last X in the value looked up
    gains: Floats  # (steps, paths) the derivative of the step's last X in its first

    @staticmethod
    def empty(steps: int, paths: int, *, coupled: bool) -> "Tape":
        """Without a coupling, the correlated move looks nothing up."""
        nodes, lookups = (steps + 1, paths), (steps, 3 if coupled else 2, 3, paths)
        located = np.empty(nodes, np.uint32), np.empty(nodes), np.empty(lookups, np.uint32)
        rest = np.empty(lookups), np.empty(lookups), np.empty((steps, paths))
        return Tape(np.zeros(nodes), *located, *rest)


@kernel
def record(steps: Steps, leverage: Leverage, noise: Floats, factor: Factor, tape: Tape) -> None:
    """Fill the tape. `noise` is (3, steps, paths), so that every step is made in halves."""
    n, x_axis, v_axis = noise.shape[2], leverage.x, leverage.v
    moves, slopes = new_moves(steps, n), np.empty((3, n))
    at, paths = moves.at, Paths(tape.x, np.empty((0, n)), np.empty((0, n)))
    for k in range(len(steps.slices)):
        advance(steps, leverage, noise, factor, paths, moves, k, k + 1)
        if k == 0:
            _keep_place(v_axis, at, FIRST, V, tape.v_cells[0], tape.v_shares[0])
        _keep_place(v_axis, at, SECOND, V, tape.v_cells[k + 1], tape.v_shares[k + 1])
        index, gain = steps.slices[k], tape.gains[k]
        gain[:] = 1.0
        for move in (SECOND, CORRELATED, FIRST):
            if move == CORRELATED and not leverage.coupled:
                continue
            terms, effects = moves.terms[move], tape.effects[k, move]
            if move == CORRELATED:
                _differentiate_correlated(step_at(steps, k), noise, factor, k, moves, effects)
                slopes_in_x(x_axis, leverage.floor[index], at, move, slopes)
            else:
                _differentiate_independent(terms, effects)
                slopes_in_x(x_axis, leverage.excess[index], at, move, slopes)
            _chain(terms, slopes, effects, gain)
            cells, shares = tape.x_cells[k, move], tape.x_shares[k, move]
            for row in (CENTRE, BELOW, ABOVE):
                _keep_place(x_axis, at, move, row, cells[row], shares[row])


@kernel
def _keep_place(
    axis: Axis, at: Lookups, move: Index, row: Index, cells: Cells, shares: Floats
) -> None:
    nodes, one = axis.nodes, np.uint64(1)
    for p in range(len(cells)):
        cells[p] = at.cells[move, row, p]
    for p in range(len(cells)):
        left = nodes[cells[p]]
        shares[p] = (at.points[move, row, p] - left) / (nodes[cells[p] + one] - left)


@kernel
def _quadratic_slopes(linear: float, square: float, z: float) -> tuple[float, float]:
    """Return the derivatives of `quadratic_move` in its first two arguments."""
    inverse = 1 / (1 - 2 * square)
    mean = linear * inverse
    return z - mean, z * z - mean * mean - inverse


@kernel
def _differentiate_independent(terms: Floats, out: Floats) -> None:
    """Set `out` to the move's derivatives in its offset and its values below and above."""
    for p in range(out.shape[1]):
        variance, skew = terms[VARIANCE, p], terms[SKEW, p]
        linear, square = independent_coefficients(variance, skew)
        by_linear, by_square = _quadratic_slopes(linear, square, terms[NORMAL, p])
        by_linear *= per_offset(linear)  # now twice the derivative in linear^2
        by_square -= by_linear * (variance + 2 * square)
        limited_by_variance = (square != skew) & (abs(square) < MAX_SKEW)
        by_variance = by_linear * (0.5 - square)
        by_variance += limited_by_variance * by_square * square / (2 * variance + TINY)
        by_slope = by_square * per_offset(terms[OFFSET, p]) if square == skew else 0.0
        weight = 0.5 * terms[CLOCK, p]
        out[CENTRE, p] = -by_slope * skew
        out[BELOW, p] = weight * (by_variance - 0.25 * by_slope)
        out[ABOVE, p] = weight * (by_variance + 0.25 * by_slope)


@kernel
def _differentiate_correlated(
    step: Step, noise: Floats, factor: Factor, k: int, moves: Moves, out: Floats
) -> None:
    """Set `out` to the move's derivatives in its offset and its values below and above."""
    terms, values = moves.terms[CORRELATED], moves.at.values[CORRELATED]
    z, v, v_new, xi = noise[0, k], factor.v[k], factor.v[k + 1], step.xi
    gain = math.copysign(step.gain, step.rho)
    for p in range(len(v)):
        mean_floor, clock = 0.5 * (values[ABOVE, p] + values[BELOW, p]), terms[CLOCK, p]
        skew, tilt = limited(terms[SKEW, p]), terms[TILT, p]
        if is_exponential(step, v[p]):
            rate, g = exponential_rate(step, mean_floor, tilt), math.sqrt(mean_floor) + TINY
            mean, size = exponential_law(step, v[p])
            by_rate = v_new[p] - mean / ((1 - rate * size) * (1 - rate * (size - mean)))
            by_floor = 0.5 * by_rate * (gain * (1 + 2 * tilt) / (xi * g) - step.late)
            by_tilt, by_skew = 2 * by_rate * gain * g / xi, 0.0
        else:
            g, loading = quadratic_loading(step, mean_floor, skew, tilt, clock)
            _, cross, width = quadratic_law(step, v[p])
            linear, square = loading * cross, loading * xi * width + skew
            by_linear, by_square = _quadratic_slopes(linear, square, z[p])
            by_loading = by_linear * cross + by_square * xi * width
            by_g2 = 0.5 * by_loading * gain * (1 - skew + tilt) / g if g > 0 else 0.0
            by_floor, by_tilt = by_g2 - 0.5 * by_loading * xi * step.late, by_loading * gain * g
            by_skew = by_square - by_tilt - 4 * by_g2 * skew / clock
        by_tilt *= (abs(tilt) < MAX_TILT) * per_offset(terms[OFFSET, p])
        by_skew *= abs(skew) < MAX_SKEW
        by_rise = by_tilt * tilt_per_slope(step) + by_skew * math.sqrt(0.5 * clock)
        out[CENTRE, p] = -by_tilt * tilt
        out[BELOW, p] = 0.5 * by_floor - 0.25 * by_rise / (math.sqrt(values[BELOW, p]) + TINY)
        out[ABOVE, p] = 0.5 * by_floor + 0.25 * by_rise / (math.sqrt(values[ABOVE, p]) + TINY)


@kernel
def _chain(terms: Floats, slopes: Floats, effects: Floats, gain: Floats) -> None:
    """Turn a move's own derivatives into the effects of its three values on the step's last X.

    The value at the centre acts through the offset, which also moves the other two points. `gain`
    comes as the derivative in X after the move, and leaves as that in X before it.
    """
    for p in range(len(gain)):
        offset, below, above = terms[OFFSET, p], effects[BELOW, p], effects[ABOVE, p]
        from_below, from_above = below * slopes[BELOW, p], above * slopes[ABOVE, p]
        by_offset = effects[CENTRE, p] + from_above * (1 - offset) - from_below * (1 + offset)
        effects[CENTRE, p] = by_offset * 0.25 * terms[CLOCK, p] * per_offset(offset)
    for row in range(3):
        for p in range(len(gain)):
            effects[row, p] *= gain[p]
    for row in range(3):
        for p in range(len(gain)):
            gain[p] += effects[row, p] * slopes[row, p]


@kernel
def sweep_back(
    slices: Ints, tape: Tape, adjoint: Floats, by_excess: Floats, by_floor: Floats
) -> None:
    """Add each path's derivatives in the excess, and in the floor with the excess held.

    `adjoint` comes as the payoff's own derivative in X at each time, and leaves as the total one.
    """
    n, one = adjoint.shape[1], np.uint64(1)
    for k in range(len(slices) - 1, -1, -1):
        excess, floor, by_x = by_excess[slices[k]], by_floor[slices[k]], adjoint[k + 1]
        for p in range(n):
            adjoint[k, p] += tape.gains[k, p] * by_x[p]
        for move in range(tape.effects.shape[1]):
            for point in range(3):
                cells, shares = tape.x_cells[k, move, point], tape.x_shares[k, move, point]
                effects = tape.effects[k, move, point]
                if move == CORRELATED:
                    for p in range(n):
                        i, whole = np.uint64(cells[p]), by_x[p] * effects[p]
                        floor[i] += whole * (1 - shares[p])
                        floor[i + one] += whole * shares[p]
                    continue
                v_cells, v_shares = tape.v_cells[k + move], tape.v_shares[k + move]
                for p in range(n):
                    j, i, whole = np.uint64(v_cells[p]), np.uint64(cells[p]), by_x[p] * effects[p]
                    right = whole * shares[p]
                    left, up = whole - right, v_shares[p]
                    excess[j, i] += left * (1 - up)
                    excess[j, i + one] += right * (1 - up)
                    excess[j + one, i] += left * up
                    excess[j + one, i + one] += right * up
