"""Paths of the model, by a scheme of weak order two under which exp(X) is an exact martingale.

With rho = eta_bar and W independent of B, the model splits as

    dX = [rho sqrt(V) dB - rho^2 V / 2 dt] + [sqrt(a) dW - a / 2 dt],   a = (L - rho^2) V.

The first bracket is free of the leverage, and moves with V by Andersen's quadratic-exponential
step. Given that, the second is a diffusion in one dimension, whose variance is averaged over
both ends of the step. Each bracket is shifted by the log of its own exact exponential moment.

That holds where the coupling is 1. `coupled.py` builds the general scheme from the same parts.
"""

import math
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.elementary import log, log1p, tail_exponent
from otlsv_cli.engines.monte_carlo.leverage import (
    AT_V,
    AT_X,
    BY_V,
    FOUND,
    Leverage,
    blank_reading,
    elasticity,
    evaluate,
    locate,
)
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel

# Of xi dt, times X's loading where that is over 1: the exponential moments exist, and `log1p` is
# exact.
LARGEST_XI_STEP = 0.1
SWITCH = 1.5  # of Var[V'] / E[V']^2, above which V' is drawn with a mass at 0
LARGEST_SKEW = 0.05
TINY = 1e-150


class Steps(NamedTuple):
    """Constants of each step. Given V, the mean of V' and its variance over xi^2 are affine."""

    slices: Ints  # (steps,) of the surface
    moments: Floats  # (steps, 5) mean's constant and slope, variance's likewise, X's loading
    weights: Floats  # (steps, 2) of V and V' in the integral of V, exact in the mean
    gains: Floats  # (steps,) the integral of sqrt(V) dB, over (V' - E[V']) / xi
    xi: float
    rho: float


class Factor(NamedTuple):
    """Paths of V, which do not depend on X."""

    v: Floats  # (steps + 1, paths)
    moves: Floats  # (steps, paths) of X by the first bracket, where the coupling is 1

    @staticmethod
    def blank(steps: int, paths: int) -> "Factor":
        return Factor(np.empty((steps + 1, paths)), np.empty((steps, paths)))


class Paths(NamedTuple):
    """The last two have no rows where no payoff reads them, which saves their work."""

    x: Floats  # (steps + 1, paths)
    variance: Floats  # (steps, paths) the integral of L V over the step
    slope: Floats  # (steps, paths) how that integral changes with x, V's response included

    @staticmethod
    def blank(steps: int, paths: int, *, in_full: bool = True) -> "Paths":
        return Paths(np.zeros((steps + 1, paths)), *np.empty((2, steps * in_full, paths)))


def plan_steps(surface: Surface, times: Floats) -> Steps:
    heston, dt = surface.heston, np.diff(times)
    kappa, theta, xi, rho = heston.kappa, heston.theta, heston.xi, heston.eta_bar
    decay, span = np.exp(-kappa * dt), heston.reversion_time(dt)
    # The integral of sqrt(V) dB is this multiple of (V' - E[V']) / xi, which has its variance.
    gain = np.sqrt(2 * dt / (span * (1 + decay)))
    late = _late_weight(heston, dt)
    loading = rho * gain - rho**2 * xi * late / 2
    moments = [theta * kappa * span, decay, theta * kappa * span**2 / 2, decay * span, loading]
    slices = np.searchsorted(surface.t[1:-1], times[:-1] + dt / 2)
    weights = np.column_stack([dt - late, late])
    return Steps(slices, np.column_stack(moments), weights, gain, float(xi), float(rho))


def _late_weight(heston: Heston, dt: Floats) -> Floats:
    pull = heston.kappa * dt
    safe = np.maximum(pull, 1e-3)  # below that, the closed form cancels
    return dt * np.where(pull < 1e-3, 0.5 + pull / 12, -1 / np.expm1(-safe) - 1 / safe)


@kernel
def martingale_move(linear: float, square: float, z: float) -> float:
    """Return linear z + square z^2, less the log of its exponential moment."""
    shift = 0.5 * (linear * linear / (1 - 2 * square) - log1p(-2 * square))
    return (linear + square * z) * z - shift


@kernel
def quadratic_law(mean: float, spread: float, xi: float) -> tuple[float, float, float]:
    """Return (centre, cross, width), for V' = centre + xi z (cross + xi width z)."""
    centre = math.sqrt(max(mean * mean - 0.5 * xi * xi * spread, 0.0))
    width = 0.5 * spread / (mean + centre + TINY)
    return centre, 2 * math.sqrt(centre * width), width


@kernel
def exponential_move(rate: float, mean: float, variance: float, v_new: float) -> float:
    """Return rate V', less the log of its exponential moment, where V' has a mass at 0."""
    size = 0.5 * (variance / mean + mean)
    return rate * v_new - log1p(rate * mean / (1 - rate * size))


@kernel
def move_factor(
    moments: Floats, xi: float, z: Floats, v: Floats, v_new: Floats, move: Floats
) -> None:
    """Draw V', and the move of X that shares its noise. Nothing is divided by a small xi."""
    mean_0, mean_1, spread_0, spread_1 = moments[0], moments[1], moments[2], moments[3]
    loading = moments[4]
    for p in range(len(v)):
        centre, cross, width = quadratic_law(mean_0 + mean_1 * v[p], spread_0 + spread_1 * v[p], xi)
        v_new[p] = max(centre + xi * z[p] * (cross + xi * width * z[p]), 0.0)
        move[p] = martingale_move(loading * cross, loading * xi * width, z[p])
    # The paths near 0 are packed together, so that their draw vectorises too.
    low, count = np.empty(len(v), np.uint64), 0
    for p in range(len(v)):
        mean, low[np.uint64(count)] = mean_0 + mean_1 * v[p], p
        count += xi * xi * (spread_0 + spread_1 * v[p]) > SWITCH * mean * mean
    levels, normals = np.empty(count), np.empty(count)
    for q in range(count):
        levels[q], normals[q] = v[low[q]], z[low[q]]
    for q in range(count):
        mean, variance = mean_0 + mean_1 * levels[q], xi * xi * (spread_0 + spread_1 * levels[q])
        size = 0.5 * (variance / mean + mean)  # the mean of V' where it is not 0
        levels[q] = size * max(log(mean / size) + tail_exponent(normals[q]), 0.0)
        normals[q] = exponential_move(loading / xi, mean, variance, levels[q])
    for q in range(count):
        v_new[low[q]], move[low[q]] = levels[q], normals[q]


@kernel
def draw_factor(steps: Steps, z: Floats, v0: float, factor: Factor) -> None:
    """Fill `factor` from the normals z (steps, paths)."""
    v, moves = factor
    for p in range(z.shape[1]):
        v[0, p] = v0
    for k in range(len(z)):
        move_factor(steps.moments[k], steps.xi, z[k], v[k], v[k + 1], moves[k])


@kernel
def move_spot(z: Floats, own: Floats, skew: Floats, x: Floats) -> None:
    """Add the move that is independent of V, given its variance and a quarter of that's slope."""
    for p in range(len(x)):
        # The bound binds only where L is rough on the scale of a step. It keeps the mean and
        # the variance of the move.
        bound = min(math.sqrt(0.25 * own[p]), LARGEST_SKEW)
        square = min(max(skew[p], -bound), bound)
        linear = math.sqrt(own[p] * (1 - 2 * square) - 2 * square * square)
        x[p] += martingale_move(linear, square, z[p])


@kernel
def evolve(steps: Steps, leverage: Leverage, noise: Floats, factor: Factor, paths: Paths) -> None:
    """Fill `paths` from its first row of x. `noise` (2, steps, paths) drove V, then the rest."""
    n, floor, in_full = noise.shape[2], steps.rho**2, len(paths.slope) > 0
    own, skew, reach, points = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    elastic, at, stride = np.empty(n), blank_reading(n), len(leverage.x.nodes) - 1
    at_x, at_v, level, by_v = at.rows[AT_X], at.rows[AT_V], at.rows[FOUND], at.rows[BY_V]
    x_cells, v_cells, located = at.cells[AT_X], at.cells[AT_V], -1
    for k in range(len(steps.slices)):
        x, x_new, v, v_new = paths.x[k], paths.x[k + 1], factor.v[k], factor.v[k + 1]
        index, early, late = steps.slices[k], steps.weights[k, 0], steps.weights[k, 1]
        excess, move = leverage.excess[index], factor.moves[k]
        for p in range(n):
            x_new[p] = x[p] + move[p]
        if leverage.constant[index]:
            flat = max(excess[0, 0], 0.0)
            for p in range(n):
                own[p], skew[p], elastic[p] = flat * (early * v[p] + late * v_new[p]), 0.0, 0.0
        else:
            if located != k:
                locate(leverage.v, v, at_v, v_cells)
            locate(leverage.x, x, at_x, x_cells)
            evaluate(excess, stride, at)
            for p in range(n * in_full):
                elastic[p] = elasticity(v[p], at_v[p], level[p] + floor, by_v[p])
            for p in range(n):
                guess = level[p] * (early * v[p] + late * v_new[p])
                own[p], skew[p], reach[p] = 0.0, 0.0, math.sqrt(0.5 * guess) + TINY
            # At each end of the step, two points with the mean and variance that the move has
            # on average over the step. They need no derivative of L, which has kinks.
            for corner in range(4):
                end, side = corner // 2, 2.0 * (corner % 2) - 1
                centre, v_end, weight = (x_new, v_new, late) if end else (x, v, early)
                if corner == 2:
                    located = k + 1
                    locate(leverage.v, v_new, at_v, v_cells)
                for p in range(n):
                    points[p] = centre[p] + reach[p] * (side - 0.5 * reach[p])
                locate(leverage.x, points, at_x, x_cells)
                evaluate(excess, stride, at)
                for p in range(n):
                    part = 0.5 * weight * v_end[p] * level[p]
                    own[p] += part
                    skew[p] += side * part
            for p in range(n):
                skew[p] *= 0.25 / reach[p] if reach[p] > 1e-12 else 0.0
        if in_full:
            variance, slope = paths.variance[k], paths.slope[k]
            response = steps.rho * steps.xi * (early + late)
            for p in range(n):
                variance[p] = own[p] + floor * (early * v[p] + late * v_new[p])
                slope[p] = response * (1 + elastic[p]) + 4 * skew[p]
        move_spot(noise[1, k], own, skew, x_new)
