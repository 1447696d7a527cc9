"""The range of the spot that a grid covers, as time passes.

The window has a fixed width in ln S. It follows the forward, so that no drift is left in it,
until an edge meets a barrier. There it rests, with the barrier exactly on its boundary, and the
forward drifts through it. However small the vol, the drift never crosses more than one window.
"""

import math
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.products.declaration import Claim

TOUCHING = 1e-12  # in ln S: doubles leave no room for a grid between a closer barrier and the spot
_REACH = 8.0  # in deviations, and as much again for each unit of the variance's own spread
_WIDEST = 40.0
_LEAST_DEVIATION = 1e-8  # keeps the cells well above rounding


@dataclass(frozen=True, eq=False)
class Window:
    """The node y stands for the spot S(0) exp(y + shift(t))."""

    bottom: float
    top: float
    absorbs: tuple[bool, bool]  # whether the bottom and the top are barriers
    t: Floats  # (m,) from 0 to the maturity; the next two are linear between these times
    shift: Floats  # (m,)
    forward: Floats  # (m,) the y of the forward
    doomed: bool  # a barrier is touched already, or is certain to be

    @property
    def travel(self) -> float:
        """How far ln(forward) moves in all."""
        return float(np.abs(np.diff(self.shift + self.forward)).sum())


def find_window(surface: Surface, claim: Claim) -> Window:
    """The surface has no cash dividends: `pde.stretches` places the barriers of one that has."""
    t = np.append(surface.t[surface.t < claim.maturity], claim.maturity)
    path = np.log(surface.forward_at(t))
    path -= path[0]
    down, up = reach_of(surface, claim.maturity)
    low = math.log(claim.lower) - math.log(surface.spot) if claim.lower else -math.inf
    high = math.log(claim.upper) - math.log(surface.spot)
    doomed = min(-low, high) <= TOUCHING or path.max() - down >= high or path.min() + up <= low
    absorbs = bool(low > path.min() - down), bool(high < path.max() + up)
    if doomed or not any(absorbs):
        return Window(-down, up, (False, False), t, path, np.zeros(len(t)), bool(doomed))
    width = min(down + up, high - low)
    rests = low + down, high - width + down  # the window moves while the path is between these
    turns = np.union1d(t, np.concatenate([_crossings(t, path, rest) for rest in rests]))
    path = np.interp(turns, t, path)
    centre = np.clip(path, *rests)
    bottom = low if centre[0] <= rests[0] else centre[0] - down
    top = high if centre[0] >= rests[1] else bottom + width
    shift = centre - centre[0]
    return Window(float(bottom), float(top), absorbs, turns, shift, path - shift, False)


def deviation(surface: Surface, time: float) -> float:
    """Return the deviation of ln S, if the spot stayed at its forward and V at its mean."""
    return _rounded(float(np.interp(0.0, surface.x, _local_deviations(surface, time))))


def _rounded(length: float) -> float:
    """Round to within 9%, so that a slightly bumped surface usually gets the same grid."""
    return float(2 ** (round(4 * math.log2(length)) / 4))


def _local_deviations(surface: Surface, time: float) -> Floats:
    """Return that deviation for a spot that stays at each of the surface's nodes: (nx,)."""
    t = np.append(surface.t[:-1][surface.t[:-1] < time], time)
    mean = surface.heston.mean_variance((t[1:] + t[:-1]) / 2)
    j = 1 + np.argmin(np.abs(surface.v[1:] - mean[:, None]), axis=1)
    leverage = surface.sigma2[np.arange(len(j)), :, j] / surface.v[j, None]
    variance = np.diff(surface.heston.total_variance(t)) @ leverage
    return np.asarray(np.sqrt(np.maximum(variance, _LEAST_DEVIATION**2)))


def reach_of(surface: Surface, maturity: float) -> tuple[float, float]:
    """Return how far below and above the forward the spot can get.

    Distance is counted in local deviations, since leverage can fatten a tail far beyond what the
    variance at the money suggests.
    """
    local = _local_deviations(surface, maturity)
    centre = float(np.interp(0.0, surface.x, local))
    count = _REACH * (1 + axes.factor_spread(surface.heston, maturity))
    x = np.append(0.0, np.geomspace(min(centre, 1.0) / 4, _WIDEST, 200))
    reach = []
    for side in (-1, 1):
        spread = np.maximum(np.interp(side * (x[1:] + x[:-1]) / 2, surface.x, local), centre)
        distance = np.append(0.0, np.cumsum(np.diff(x) / spread))
        reach.append(_rounded(float(np.interp(count + centre / 2, distance, x))))
    return reach[0], reach[1]


def _crossings(t: Floats, path: Floats, level: float) -> Floats:
    side = np.sign(path - level)
    before = np.flatnonzero(side[:-1] * side[1:] < 0)
    share = (level - path[before]) / np.diff(path)[before]
    return np.asarray(t[before] + share * np.diff(t)[before])
