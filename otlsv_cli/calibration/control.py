"""Averages and extremes of the optimal control, as of a dual's last evaluation."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centre import ramp
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.smooth_leverage import Basis

# Tail probabilities over which a place fades in, for `tail_weight`:
_WITHIN_STRIKES = (1e-6, 1e-4)  # out to the farthest strikes
_WITHIN_BULK = (1e-5, 1e-3)  # from four standard deviations to three

_BLUR_PASSES = 4  # of a (1, 2, 1) filter along x: about the width of the spike at a strike
_MIN_BUMP_AREA = 1e-3  # of the largest; a bump that is mostly off the grid then has a mean near 0

MIN_CENTRE = 0.05  # a lower control or centre is all but on the correlation floor
_NEAR_FLOOR = 0.15  # a node's control this low counts as near the floor
_MAX_MASS_NEAR_FLOOR = 0.1  # the probability of such nodes at which the solver acts
_WEAK_CORRELATION = 0.1  # its floor is 1% of V, which never binds


def local_mean(dual: Dual, field: Floats) -> Floats:
    """Return E[V field | x] / E[V | x]: (n, nx). As a control, it gives x the same laws."""
    mass, v = _mass(dual), dual.mesh.v[:, :, None]
    return np.asarray(((mass * field) @ v / (mass @ v))[:, :, 0])


def variance_shares(dual: Dual) -> Floats:
    """Return each node's share of E[V | x]: (n, nx, nv)."""
    shares = _mass(dual) * dual.mesh.v[:, None]
    shares /= shares.sum(axis=2, keepdims=True)
    return shares


def blurred(values: Floats, passes: int = _BLUR_PASSES) -> Floats:
    """Smooth the logarithm of positive values, (n, nx) or (n, nx, nv), along x."""
    logs = np.log(values)
    for _ in range(passes):
        pairs = (logs[:, :-1] + logs[:, 1:]) / 4
        np.add(pairs[:, :-1], pairs[:, 1:], out=logs[:, 1:-1])
    return np.asarray(np.exp(logs))


def tail_weight(dual: Dual, probabilities: tuple[float, float] = _WITHIN_STRIKES) -> Floats:
    """Return a weight that rises from 0 to 1 between these tail probabilities of x: (n, nx)."""
    law = np.maximum(dual.weights @ np.ones(dual.weights.shape[2]), 0.0)
    tail = np.minimum(law.cumsum(axis=1), law[:, ::-1].cumsum(axis=1)[:, ::-1]) - law / 2
    return ramp(np.log(tail + 1e-300), *np.log(probabilities))


def log_control_range(dual: Dual) -> Floats:
    """Return the least and the greatest mean of ln u over a bump of the smooth leverage's basis."""
    mesh, basis = dual.mesh, Basis.of(dual.targets)
    area = mesh.dt[:, None] * np.gradient(basis.positions(mesh.x), axis=1)[basis.smile_of(mesh.t)]
    logs = np.log(local_mean(dual, dual.policy.u)) * tail_weight(dual, _WITHIN_BULK)
    areas, sums = basis.collect(np.array([area, area * logs]), mesh.t, mesh.x)
    means = sums / (areas + _MIN_BUMP_AREA * areas.max(axis=1, keepdims=True))
    return np.array([means.min(), means.max()])


def floor_binds(dual: Dual, probability: float = _MAX_MASS_NEAR_FLOOR) -> bool:
    """Return whether, at some time, sigma2 is near its floor with more than this probability."""
    if abs(dual.mesh.heston.eta_bar) <= _WEAK_CORRELATION:
        return False
    near = np.maximum(dual.weights, 0.0) * (dual.control() < _NEAR_FLOOR)
    return bool(near.sum(axis=(1, 2)).max() > probability)


def floor_binds_anywhere(dual: Dual) -> bool:
    """Return whether the floor binds, even if only in a wing."""
    if abs(dual.mesh.heston.eta_bar) <= _WEAK_CORRELATION:
        return False
    control = blurred(local_mean(dual, dual.control()))
    return bool(control[tail_weight(dual) > 0].min() < MIN_CENTRE) or floor_binds(dual)


def _mass(dual: Dual) -> Floats:
    mass = np.maximum(dual.weights, 0.0)
    mass += np.full((1, mass.shape[1]), 1e-14) @ mass  # for the nodes that no path reaches
    return mass
