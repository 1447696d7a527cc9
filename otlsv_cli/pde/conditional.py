"""E[sigma2 | x]: the variance with which a one-factor model has the same law at every time.

That it does is Gyongy's theorem (1986). It holds step by step on the grid as well: summed over v,
a step of the forward scheme moves the law by dt gamma^T sum(sigma2 q), where q is the mass that
the scheme solves for, which is that of the middle of the step to second order.
"""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.european import BLOWN_UP
from otlsv_cli.pde.mesh import Mesh
from otlsv_cli.pde.plan import Grid
from otlsv_cli.pde.stepper import Forward

_TAIL = 1e-8  # the probability on each side beyond which the mean is not trusted
_NET_SHARE = 0.5  # of a sum of absolute masses; where less is left, the scheme is ringing


def conditional_variance(surface: Surface, mesh: Mesh) -> tuple[Floats, Floats]:
    """Return E[sigma2 | x] in the middle of each step, (n, nx), and its range of x, (n, 2).

    Beyond that range the model has no probability to speak of, and the values are flat.
    """
    still = np.zeros(len(mesh.t))  # x is measured from the forward, so nothing drifts
    mass = mesh.work(1)[0]
    mass[mesh.origin[0], mesh.origin[1] + 1] = 1.0
    stepper = Forward(Grid(surface, mesh, still, still, (False, False)), mass)
    variance, reach = np.empty(mesh.shape[:2]), np.empty((len(mesh.dt), 2))
    worth = np.maximum(np.exp(mesh.x), 1.0)  # a call pays in proportion to the spot
    for k in range(len(mesh.dt)):
        stepper.carry(k, k + 1)
        middle = stepper.worth[:, 1:-1]
        law, gross = middle.sum(axis=1), np.abs(middle).sum(axis=1)
        flow = np.einsum("ij,ij->i", stepper.sigma2, middle)
        tail = np.minimum(law.cumsum(), (law * worth)[::-1].cumsum()[::-1])
        known = (tail > _TAIL) & (law > _NET_SHARE * gross) & (flow > 0)
        known[[0, -1]] = False  # the ends absorb
        if not (gross.sum() < BLOWN_UP and known.any()):
            raise SolverError(
                f"The forward equation of this surface is unstable at {mesh.t[k]:.3g} years, so it "
                "gives no local vol. Check that sigma2 stays above eta_bar^2 v times any coupling, "
                "or calibrate again."
            )
        variance[k] = np.interp(mesh.x, mesh.x[known], flow[known] / law[known])
        reach[k] = mesh.x[known][[0, -1]]
    return variance, reach
