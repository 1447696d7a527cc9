"""What the stages and the diagnosis measure on the control of a dual's last evaluation."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.ramp import ramp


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
