"""Move the cost's centre toward the solution.

The cost grows as u^(1 + p), so a market far from Heston needs huge multipliers and gets a spiky
surface. Centring the cost on a smoothed copy of the last control, and solving again, reaches the
same quotes in small steps. Quotes near enough to Heston are never re-centred.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.diagnosis import WEAK_CORRELATION, floor_mass
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.pde import axes
from otlsv_cli.pde.mesh import Mesh

_STEPS = 6  # of the optimiser, between looks at the control
_MOST_ROUNDS = 8
_STEEP = 4.0  # a smoothed u beyond this, or its inverse, is too far from Heston
_STILL_STEEP = 3.0  # the same, from a centre that has been moved
HIGHEST_CENTRE = 30.0  # a hole in the density would drive it up without end
_LARGEST_LEAP = 8.0  # beyond this the grid no longer stands for the saved model
_REACH = 6  # cells on either side of a strike
_BLUR = 4  # passes of a (1, 2, 1) filter along x
_TAIL = 1e-5  # the probability, on either side, that is not looked at
_NEAR_FLOOR = 0.025  # of the control, which is 0 at the floor and 1 for Heston
_LOWEST_CENTRE = 0.05  # where the floor is there to stay
_LOWERING = 0.75  # of eta_bar, each time
_STRONG_CORRELATION = 0.4
_MORE_V_NODES = 8
_FLOOR_MASS = 0.1


@dataclass(frozen=True)
class Freedom:
    """What the user left to be chosen, and so may be changed to reach the quotes."""

    correlation: bool
    variance_axis: bool


def rough_goal(descent: Descent) -> Floats:
    """Return how near is near enough while the grid's bias, largest in the wings, is unknown."""
    targets = descent.targets
    goal: Floats = 5 * BASIS_POINT * np.maximum(np.abs(targets.k) / targets.deviation / 2, 1) ** 4
    return goal


def approach(descent: Descent, freedom: Freedom) -> None:
    """Get near the quotes, re-centring and lowering |eta_bar| as far as that takes."""
    for _ in range(_MOST_ROUNDS):
        reached = descent.minimise(rough_goal(descent), steps=_STEPS)
        if descent.exhausted:
            return
        likely = _likely(descent)
        centre = _next_centre(descent)
        pulled = blurred(local_mean(descent, descent.dual.policy.u))
        distance = np.abs(np.log(pulled[likely & (centre < HIGHEST_CENTRE)])).max(initial=0.0)
        calmed = _calm(descent)
        floored = _is_floored(descent, centre[likely])
        if floored and not freedom.correlation:
            calmed |= descent.penalty.give_way(descent.optimiser.pull(descent.optimiser.point))
            centre = np.maximum(centre, _LOWEST_CENTRE)
        if floored and freedom.correlation:
            descent.restart(*_lower_correlation(descent.dual.mesh, centre))
        elif distance > np.log(_STILL_STEEP if descent.recentred else _STEEP):
            descent.restart(descent.dual.mesh, centre)
        elif reached and not calmed:
            return


def regroup(descent: Descent, freedom: Freedom) -> bool:
    """Start again from the last leverage on easier terms, or return False if there are none.

    With a strong correlation and few variance nodes, the grid's mass turns negative in the thin
    wing, and its prices there stop following the model's.
    """
    mesh, centre = descent.dual.mesh, _next_centre(descent)
    if freedom.variance_axis and mesh.heston.xi > 0:
        count = len(mesh.w) + _MORE_V_NODES
        mesh = replace(mesh, w=axes.factor_axis(mesh.heston, mesh.t[-1], count))
    if freedom.correlation and abs(mesh.heston.eta_bar) > _STRONG_CORRELATION:
        mesh, centre = _lower_correlation(mesh, centre)
    if mesh is descent.dual.mesh:
        return False
    descent.restart(mesh, centre)
    return True


def _next_centre(descent: Descent) -> Floats:
    return np.minimum(blurred(local_mean(descent, descent.control())), HIGHEST_CENTRE)


def _calm(descent: Descent) -> bool:
    """Stiffen the penalty of the quotes near which the control leaps from node to node, if any."""
    if not descent.recentred:
        return False
    dual = descent.dual
    leaps = np.abs(np.diff(np.log(local_mean(descent, descent.control())), axis=1))
    cells = np.searchsorted(dual.mesh.x, descent.targets.k) - 1
    around = np.clip(cells + np.arange(-_REACH, _REACH + 1)[:, None], 0, leaps.shape[1] - 1)
    return descent.penalty.stiffen(leaps[dual.ends, around].max(axis=0) > np.log(_LARGEST_LEAP))


def local_mean(descent: Descent, control: Floats) -> Floats:
    """Return E[V control | x] / E[V | x], (n, nx): with no v in it, but the same laws of x."""
    weights = np.maximum(descent.dual.weights, 0.0)
    weights += 1e-14 * weights.sum(axis=1, keepdims=True)  # for the nodes that no path reaches
    weights *= descent.dual.mesh.v[:, None]
    mean: Floats = np.einsum("kij,kij->ki", weights, control) / weights.sum(axis=2)
    return mean


def blurred(values: Floats, passes: int = _BLUR) -> Floats:
    """Smooth the logarithm of positive values, (n, nx) or (n, nx, nv), along x."""
    logs = np.log(values)
    for _ in range(passes):
        logs[:, 1:-1] = (logs[:, :-2] + 2 * logs[:, 1:-1] + logs[:, 2:]) / 4
    return np.asarray(np.exp(logs))


def _likely(descent: Descent) -> Bools:
    below = np.cumsum(descent.dual.weights.sum(axis=2), axis=1)
    likely: Bools = (below > _TAIL) & (np.roll(below, 1, axis=1) < 1 - _TAIL)
    return likely


def _is_floored(descent: Descent, centre: Floats) -> bool:
    if abs(descent.dual.mesh.heston.eta_bar) <= WEAK_CORRELATION:
        return False
    return bool(centre.min() < _NEAR_FLOOR or floor_mass(descent) > _FLOOR_MASS)


def _lower_correlation(mesh: Mesh, centre: Floats) -> tuple[Mesh, Floats]:
    """Lower the floor under the same leverage."""
    heston = replace(mesh.heston, eta_bar=_LOWERING * mesh.heston.eta_bar)
    old, new = mesh.heston.eta_bar**2, heston.eta_bar**2
    return replace(mesh, heston=heston), (old - new + (1 - old) * centre) / (1 - new)
