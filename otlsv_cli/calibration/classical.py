"""The classical leverage L(t, x) that gives x the same laws as the dual's control does.

By Gyongy's theorem (1986) that is E[sigma2 | x] / E[V | x], with the second mean taken under the
classical model itself. It holds step by step on the grid too. The ratio of the two models' E[V | x]
is blurred, since L moves it through the covariance, which would grow a sawtooth. The little that
this changes the prices goes with the grid's bias.
"""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import ramp
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.smooth_leverage import Basis
from otlsv_cli.numerics import operators
from otlsv_cli.numerics.forward import Work, douglas_step

# MERGED calibration.leverage
# What the stages and the diagnosis measure on the control of a dual's last evaluation.


def variance_shares(dual: Dual) -> Floats:
    """Return each node's share of E[V | x]: (n, nx, nv)."""
    shares = _mass(dual) * dual.mesh.v[:, None]
    shares /= shares.sum(axis=2, keepdims=True)
    return shares


def _mass(dual: Dual) -> Floats:
    mass = np.maximum(dual.weights, 0.0)
    mass += np.full((1, mass.shape[1]), 1e-14) @ mass  # for the nodes that no path reaches
    return mass


def local_mean(dual: Dual, control: Floats) -> Floats:
    """Return E[V control | x] / E[V | x], (n, nx): with no v in it, but the same laws of x."""
    mass, v = _mass(dual), dual.mesh.v[:, :, None]
    return np.asarray(((mass * control) @ v / (mass @ v))[:, :, 0])


def blurred(values: Floats, passes: int = thresholds.CENTRE_BLUR) -> Floats:
    """Smooth the logarithm of positive values, (n, nx) or (n, nx, nv), along x."""
    logs = np.log(values)
    for _ in range(passes):
        pairs = (logs[:, :-1] + logs[:, 1:]) / 4
        np.add(pairs[:, :-1], pairs[:, 1:], out=logs[:, 1:-1])
    return np.asarray(np.exp(logs))


def likelihood(dual: Dual, unlikely: float, likely: float) -> Floats:
    """Return 0 in tails of the first probability, rising smoothly to 1 at the second: (n, nx)."""
    law = np.maximum(dual.weights @ np.ones(dual.weights.shape[2]), 0.0)
    tail = np.minimum(law.cumsum(axis=1), law[:, ::-1].cumsum(axis=1)[:, ::-1]) - law / 2
    return ramp(np.log(tail + 1e-300), np.log(unlikely), np.log(likely))


def most_beside_quotes(dual: Dual, field: Floats) -> Floats:
    """Return the greatest value of a field, (n, nx), near each quote's strike as it matures."""
    cells, reach = np.searchsorted(dual.mesh.x, dual.targets.k) - 1, thresholds.LEAP_REACH
    around = np.clip(cells + np.arange(-reach, reach + 1)[:, None], 0, field.shape[1] - 1)
    return np.asarray(field[dual.ends, around].max(axis=0))


def pressed_mass(dual: Dual) -> float:
    """Return the most probability, at any time, with sigma2 pressed against its floor."""
    if abs(dual.mesh.heston.eta_bar) <= thresholds.WEAK_CORRELATION:
        return 0.0
    pressed = dual.centre * dual.policy.u < thresholds.CONTROL_NEAR_FLOOR
    return float((np.maximum(dual.weights, 0.0) * pressed).sum(axis=(1, 2)).max())


def presses_floor(dual: Dual) -> bool:
    """Return whether the floor is in the way, even if only in a wing."""
    if abs(dual.mesh.heston.eta_bar) <= thresholds.WEAK_CORRELATION:
        return False
    control = blurred(local_mean(dual, dual.centre * dual.policy.u))
    lowest = control[likelihood(dual, *thresholds.SEEN) > 0].min()
    return bool(
        lowest < thresholds.LOWEST_VALUE or pressed_mass(dual) > thresholds.PRESSED_MASS_TO_ACT
    )


# MERGED calibration.classical

_REACH = 3 * thresholds.PROJECTION_BLUR
_BELL = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) / thresholds.PROJECTION_BLUR) ** 2)
_BELL /= _BELL.sum()


def classical_leverage(dual: Dual) -> Floats:
    """Return L on each step and node: (n, nx)."""
    mesh, share = dual.mesh, dual.mesh.heston.eta_bar**2
    own = dual.cost.coupling * (share + (1 - share) * local_mean(dual, dual.centre * dual.policy.u))
    gamma, _, cross, along_v = mesh.by_node
    slope, trust = (
        operators.leaning(mesh.x, operators.first_derivative(mesh.x)),
        likelihood(dual, *thresholds.SEEN),
    )
    work, leverage = Work.today(mesh), np.empty_like(own)
    logs, limit = np.zeros(len(mesh.x)), np.log(thresholds.LARGEST_PROJECTION)
    for k, (dt, v) in enumerate(zip(mesh.dt, mesh.v, strict=True)):
        start, wanted = work.mass.copy(), _log_mean(dual.weights[k], v)
        # The mass that weighs V is that of the middle of the step, which depends on L in turn.
        for _ in range(thresholds.PROJECTION_PASSES):
            work.mass[:], leverage[k] = start, own[k] * np.exp(logs)
            tilt = operators.by_node(slope * np.sqrt(leverage[k]))
            sigma2, implicit = leverage[k][:, None] * v, dt * mesh.implicitness[k]
            douglas_step(gamma, tilt, cross, along_v[k], sigma2, dt, implicit, *work)
            logs = trust[k] * np.clip(wanted - _log_mean(work.middle, v), -limit, limit)
            logs = np.convolve(logs, _BELL)[_REACH:-_REACH]
    return leverage


def _log_mean(mass: Floats, v: Floats) -> Floats:
    """Return ln E[V | x]. Any negative mass in a thin wing is left out."""
    positive = np.maximum(mass, 1e-300)
    return np.asarray(np.log(np.maximum(positive @ v / positive.sum(axis=1), 1e-300)))


# MERGED calibration.centring.distance
# How far the paper's model has to go from Heston, and how much re-centring that calls for.

_EMPTY = 1e-3  # of the widest bump's area; one that the grid barely reaches then counts as near


def extreme_logs(dual: Dual) -> Floats:
    """Return the least and the greatest mean of ln u over a bump of the basis."""
    mesh, basis = dual.mesh, Basis.of(dual.targets)
    area = mesh.dt[:, None] * np.gradient(basis.positions(mesh.x), axis=1)[basis.smile_of(mesh.t)]
    logs = np.log(local_mean(dual, dual.policy.u)) * likelihood(dual, *thresholds.LIKELY)
    whole, total = basis.collect(np.array([area, area * logs]), mesh.t, mesh.x)
    means = total / (whole + _EMPTY * whole.max(axis=1, keepdims=True))
    return np.array([means.min(), means.max()])


def centre_weight(extremes: Floats) -> float:
    """Return 0 for a control that stays near Heston's, rising smoothly to 1 for a far one."""
    ends = zip(extremes, np.log(thresholds.NEAR), np.log(thresholds.FAR), strict=True)
    return float(1 - np.prod([1 - ramp(*end) for end in ends]))
