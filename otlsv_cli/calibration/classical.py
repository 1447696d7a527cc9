"""The classical leverage L(t, x) that gives x the same laws as the dual's control does.

By Gyongy's theorem (1986) that is E[sigma2 | x] / E[V | x], with the second mean taken under the
classical model itself. It holds step by step on the grid too. The ratio of the two models' E[V | x]
is blurred, since L moves it through the covariance, which would grow a sawtooth. The little that
this changes the prices goes with the grid's bias.
"""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.leverage import likelihood, local_mean
from otlsv_cli.pde import operators
from otlsv_cli.pde.forward import Work, douglas_step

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
