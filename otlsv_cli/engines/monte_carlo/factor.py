"""Paths of the variance factor V, by Andersen's quadratic-exponential scheme.

The next value V' is a quadratic in one normal or, near 0, a mix of a mass at 0 and an exponential
law. Both match the exact mean and variance of V'. The formulas allow xi to be 0.

V does not depend on X, so its paths are drawn first, and paths of X from several starts share them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import log_ndtr

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.jit import kernel

# The limit on xi dt, times X's loading on V's noise where that is over 1. Within it the
# exponential moments exist, and `log1p` is exact.
MAX_XI_STEP = 0.1
TINY = 1e-150  # keeps divisors from 0
_CRITICAL_PSI = 1.5  # Andersen's: V' takes the exponential law where Var[V'] / E[V']^2 is over this

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2) as a double
_LOG_2 = math.log(2)
_TAIL_LOW, _TAIL_HIGH, _TAIL_TERMS = -1.0, 9.0, 24
# -log P(Z > z) - z^2 / 2 as a polynomial in z, with that range mapped to [-1, 1].
_TAIL_COEFFICIENTS = (
    Chebyshev.interpolate(
        lambda z: -log_ndtr(-z) - z * z / 2, _TAIL_TERMS - 1, (_TAIL_LOW, _TAIL_HIGH)
    )
    .convert((_TAIL_LOW, _TAIL_HIGH), Polynomial)
    .coef
)


class Steps(NamedTuple):
    """The constants of all the time steps. See `Step`."""

    slices: Ints  # (steps,) the surface's time slice that holds each step
    moments: Floats  # (steps, 4) mean_0, mean_1, spread_0, spread_1
    weights: Floats  # (steps, 2) early, late
    gains: Floats  # (steps,)
    xi: float
    rho: float  # eta_bar


class Step(NamedTuple):
    """The constants of one time step, from V to V'."""

    mean_0: float  # E[V'] = mean_0 + mean_1 V
    mean_1: float
    spread_0: float  # Var[V'] = xi^2 (spread_0 + spread_1 V)
    spread_1: float
    early: float  # the integral of V dt is taken as early V + late V', which has its exact mean
    late: float
    gain: float  # the integral of sqrt(V) dB is taken as gain (V' - E[V']) / xi
    xi: float
    rho: float


class Factor(NamedTuple):
    """Paths of V, and the moves of X that V's noise drives where the coupling is 1."""

    v: Floats  # (steps + 1, paths)
    moves: Floats  # (steps, paths)

    @staticmethod
    def empty(steps: int, paths: int) -> "Factor":
        return Factor(np.empty((steps + 1, paths)), np.empty((steps, paths)))


def plan_steps(surface: Surface, times: Floats) -> Steps:
    heston, dt = surface.heston, np.diff(times)
    kappa, theta = heston.kappa, heston.theta
    decay, span = np.exp(-kappa * dt), heston.reversion_time(dt)
    moments = [theta * kappa * span, decay, theta * kappa * span**2 / 2, decay * span]
    late = _late_weight(heston, dt)
    return Steps(
        slices=np.searchsorted(surface.t[1:-1], times[:-1] + dt / 2),
        moments=np.column_stack(moments),
        weights=np.column_stack([dt - late, late]),
        gains=np.sqrt(2 * dt / (span * (1 + decay))),  # gives the integral its variance
        xi=float(heston.xi),
        rho=float(heston.eta_bar),
    )


def _late_weight(heston: Heston, dt: Floats) -> Floats:
    kappa_dt = heston.kappa * dt
    safe = np.maximum(kappa_dt, 1e-3)  # below that, the closed form loses its digits
    return dt * np.where(kappa_dt < 1e-3, 0.5 + kappa_dt / 12, -1 / np.expm1(-safe) - 1 / safe)


@kernel
def step_at(steps: Steps, k: int) -> Step:
    m, early, late = steps.moments, steps.weights[k, 0], steps.weights[k, 1]
    return Step(
        m[k, 0], m[k, 1], m[k, 2], m[k, 3], early, late, steps.gains[k], steps.xi, steps.rho
    )


@kernel
def draw_factor(steps: Steps, z: Floats, v0: float, factor: Factor) -> None:
    """Fill `factor` from the normals z (steps, paths)."""
    n = z.shape[1]
    low, packed = np.empty(n, np.uint64), np.empty((2, n))
    for p in range(n):
        factor.v[0, p] = v0
    for k in range(len(z)):
        _draw_step(
            step_at(steps, k), z[k], factor.v[k], factor.v[k + 1], factor.moves[k], low, packed
        )


@kernel
def _draw_step(
    step: Step,
    z: Floats,
    v: Floats,
    v_new: Floats,
    move: Floats,
    low: NDArray[np.uint64],
    packed: Floats,
) -> None:
    """Draw V', and the move of X that shares its noise. `low` and `packed` are work space."""
    xi, loading = step.xi, step.rho * step.gain - 0.5 * step.rho**2 * step.xi * step.late
    for p in range(len(v)):
        centre, cross, width = quadratic_law(step, v[p])
        v_new[p] = max(centre + xi * z[p] * (cross + xi * width * z[p]), 0.0)
        move[p] = quadratic_move(loading * cross, loading * xi * width, z[p])
    # The paths near 0 are packed together, so that their draw vectorises too.
    levels, normals, count = packed[0], packed[1], 0
    for p in range(len(v)):
        low[np.uint64(count)] = p
        count += is_exponential(step, v[p])
    for q in range(count):
        levels[q], normals[q] = v[low[q]], z[low[q]]
    for q in range(count):
        mean, size = exponential_law(step, levels[q])
        levels[q] = size * max(log(mean / size) + tail_exponent(normals[q]), 0.0)
        normals[q] = exponential_move(loading / xi, mean, size, levels[q])
    for q in range(count):
        v_new[low[q]], move[low[q]] = levels[q], normals[q]


@kernel
def is_exponential(step: Step, v: float) -> bool:
    """Whether V' takes the exponential law."""
    mean, spread = step.mean_0 + step.mean_1 * v, step.spread_0 + step.spread_1 * v
    return step.xi * step.xi * spread > _CRITICAL_PSI * mean * mean


@kernel
def quadratic_law(step: Step, v: float) -> tuple[float, float, float]:
    """Return (centre, cross, width), for V' = centre + xi z (cross + xi width z)."""
    mean, spread = step.mean_0 + step.mean_1 * v, step.spread_0 + step.spread_1 * v
    centre = math.sqrt(max(mean * mean - 0.5 * step.xi * step.xi * spread, 0.0))
    width = 0.5 * spread / (mean + centre + TINY)
    return centre, 2 * math.sqrt(centre * width), width


@kernel
def exponential_law(step: Step, v: float) -> tuple[float, float]:
    """Return the mean of V', and its mean where it is not 0."""
    mean, spread = step.mean_0 + step.mean_1 * v, step.spread_0 + step.spread_1 * v
    return mean, 0.5 * (step.xi * step.xi * spread / mean + mean)


@kernel
def quadratic_move(linear: float, square: float, z: float) -> float:
    """Return linear z + square z^2, less the log of its exponential moment."""
    shift = 0.5 * (linear * linear / (1 - 2 * square) - log1p(-2 * square))
    return (linear + square * z) * z - shift


@kernel
def exponential_move(rate: float, mean: float, size: float, v_new: float) -> float:
    """Return rate V', less the log of its exponential moment under `exponential_law`."""
    return rate * v_new - log1p(rate * mean / (1 - rate * size))


# The next three use plain arithmetic, since a call to the C library keeps a loop from vectorising.


@kernel
def log1p(y: float) -> float:
    """Return log(1 + y): to rounding for |y| <= 0.1, and to 2e-11 from -0.3 to 0.42."""
    t = y / (2 + y)
    s = t * t
    return 2 * t * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s / 11)))))


@kernel
def log(y: float) -> float:
    """Return the log of a positive number, from its exponent and a mantissa near 1."""
    bits = np.float64(y).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    return _LOG_2 * np.int32(exponent) + log1p(mantissa - 1)


@kernel
def tail_exponent(z: float) -> float:
    """Return -log P(Z > z) for a normal Z, to 1e-9 from -1 to 9. Below that, z counts as -1."""
    z = max(z, _TAIL_LOW)
    u = (min(z, _TAIL_HIGH) - _TAIL_LOW) * (2 / (_TAIL_HIGH - _TAIL_LOW)) - 1
    square, even, odd = u * u, 0.0, 0.0
    for n in range(_TAIL_TERMS // 2):  # two independent sums, which the processor overlaps
        even = even * square + _TAIL_COEFFICIENTS[_TAIL_TERMS - 2 - 2 * n]
        odd = odd * square + _TAIL_COEFFICIENTS[_TAIL_TERMS - 1 - 2 * n]
    return 0.5 * z * z + even + odd * u
