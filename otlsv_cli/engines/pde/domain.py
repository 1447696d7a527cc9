"""The range of the spot that a grid covers as time passes, and the nodes within it.

The domain has a fixed width in ln S. It follows the forward, so that no drift is left in it, until
an edge meets a barrier. There it rests, with the barrier exactly on its boundary, and the forward
drifts through it. However small the vol, the drift never crosses more than one domain's width.
With cash dividends, read S - D for S.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.schedule import whole_parts
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.products.declaration import Claim

TOUCHING = 1e-12  # in ln S: no grid fits between the spot and a barrier that is closer
_REACH = 8.0  # in deviations, and as much again for each unit of the variance's own spread
_MAX_REACH = 40.0  # in ln S
_MIN_DEVIATION = 1e-8  # keeps the cells well above rounding
_INSTANT = 1e-6  # years: over a shorter time, barriers are taken to stand still
_CELL = 0.18  # as a share of the distance from the nearest feature, or of that feature's width
_MIN_CELLS = 16
# Further than this from every feature, the spot rarely goes and returns: so many deviations, or in
# a fat tail this share of the way to the domain's edge.
_TAIL, _TAIL_SHARE = 2.5, 1 / 8


@dataclass(frozen=True, eq=False)
class Domain:
    """The node y stands for the spot S(0) exp(y + shift(t))."""

    bottom: float
    top: float
    absorbs: tuple[bool, bool]  # whether the bottom and the top are barriers
    t: Floats  # (m,) from 0; the next two are linear between these times
    shift: Floats  # (m,)
    forward: Floats  # (m,) the y of the forward


class Feature(NamedTuple):
    """A range of y that needs small cells, since the value changes there within `width`."""

    start: float
    end: float
    width: float


def free_domain(surface: Surface, times: Floats, horizon: float) -> Domain:
    """Return the domain that follows the forward through these times."""
    t = np.append(times[times < horizon], horizon)
    path = np.log(surface.pure.forward_at(t))
    down, up = _reach(surface, horizon)
    return Domain(-down, up, (False, False), t, path - path[0], np.zeros(len(t)))


def resting_domain(free: Domain, spot: float, claim: Claim) -> Domain | None:
    """Return the domain that rests on the claim's barriers, or None if a touch is certain."""
    t, path, down, up = free.t, free.shift, -free.bottom, free.top
    low = math.log(claim.lower) - math.log(spot) if claim.lower else -math.inf
    high = math.log(claim.upper) - math.log(spot)
    if min(-low, high) <= TOUCHING or path.max() - down >= high or path.min() + up <= low:
        return None
    absorbs = bool(low > path.min() - down), bool(high < path.max() + up)
    if not any(absorbs):
        return free
    width = min(down + up, high - low)
    rests = low + down, high - width + down  # the domain moves while the path is between these
    turns = np.union1d(t, np.concatenate([_crossings(t, path, rest) for rest in rests]))
    path = np.interp(turns, t, path)
    centre = np.clip(path, *rests)
    bottom = low if centre[0] <= rests[0] else centre[0] - down
    top = high if centre[0] >= rests[1] else bottom + width
    shift = centre - centre[0]
    return Domain(float(bottom), float(top), absorbs, turns, shift, path - shift)


def _crossings(t: Floats, path: Floats, level: float) -> Floats:
    side = np.sign(path - level)
    before = np.flatnonzero(side[:-1] * side[1:] < 0)
    share = (level - path[before]) / np.diff(path)[before]
    return np.asarray(t[before] + share * np.diff(t)[before])


def barrier_paths(surface: Surface, free: Domain, claim: Claim, t: Floats) -> Floats:
    """Return the y of both barriers, kept within the free domain: (2, n). t spans no ex date."""
    between = surface.forward_between(t)
    if t[-1] - t[0] < _INSTANT:
        t, between = np.full(len(t), t[0]), np.zeros(len(t))
    # D only grows: a dividend at the last of these times has not yet gone.
    escrow = surface.escrow_at(t[0]) * surface.discount_at(t[0]) / surface.discount_at(t)
    levels = np.array([[claim.lower], [claim.upper]])
    return np.clip(surface.pure.x_of(levels - escrow, t) - between, free.bottom, free.top)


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
    return np.asarray(np.sqrt(np.maximum(variance, _MIN_DEVIATION**2)))


def _reach(surface: Surface, maturity: float) -> tuple[float, float]:
    """Return how far below and above the forward the spot can get.

    Distance is counted in local deviations, since leverage can fatten a tail far beyond what the
    variance at the money suggests.
    """
    local = _local_deviations(surface, maturity)
    centre = float(np.interp(0.0, surface.x, local))
    count = _REACH * (1 + axes.factor_spread(surface.heston, maturity))
    x = np.append(0.0, np.geomspace(min(centre, 1.0) / 4, _MAX_REACH, 200))
    reach = []
    for side in (-1, 1):
        spread = np.maximum(np.interp(side * (x[1:] + x[:-1]) / 2, surface.x, local), centre)
        distance = np.append(0.0, np.cumsum(np.diff(x) / spread))
        reach.append(_rounded(float(np.interp(count + centre / 2, distance, x))))
    return reach[0], reach[1]


def spot_nodes(
    surface: Surface, pins: Floats, features: list[Feature], drift: Floats, spread: float
) -> Floats:
    """Return the y of the coarsest grid, which has the `pins` as nodes and ends at the outer two.

    `drift` is the range over which the forward moves through the grid. Cells widen quickly beyond
    a few times `spread` from the features.
    """
    bottom, top = pins[0], pins[-1]
    samples = [np.linspace(bottom, top, 200)]
    for start, end, width in features:
        away = width * np.sinh(np.linspace(0.0, np.arcsinh((top - bottom) / width), 200))
        samples += [start - away, end + away]
    y = np.union1d(np.concatenate(samples).clip(bottom, top), pins)
    middle = (y[1:] + y[:-1]) / 2
    cell = np.full(len(middle), (top - bottom) / _MIN_CELLS)
    for start, end, width in features:
        cell = np.minimum(cell, _CELL * np.hypot(width, middle - middle.clip(start, end)))
    if np.any(drift):  # the leverage's kinks move through the grid, which must be as fine
        x = middle - middle.clip(drift.min(), drift.max())
        kinks = (surface.x[1:] + surface.x[:-1]) / 2
        cell = np.minimum(cell, np.interp(x, kinks, np.diff(surface.x), np.inf, np.inf))
    else:
        own = surface.x[(surface.x > bottom) & (surface.x < top)]
        pins = np.union1d(pins, own[np.abs(own[:, None] - pins).min(axis=1) > 0.1 * cell.min()])
    inner = middle.clip(min(each.start for each in features), max(each.end for each in features))
    to_edge = np.abs(np.where(middle < inner, bottom, top) - inner)
    tail = np.maximum(_TAIL * spread, _TAIL_SHARE * to_edge)
    cell *= np.hypot(1.0, ((middle - inner) / tail) ** 2)
    count = np.append(0.0, np.cumsum(np.diff(y) / cell))
    ends = np.interp(pins, y, count)
    return np.asarray(np.interp(axes.split(ends, whole_parts(np.diff(ends))), count, y))


def split_smoothly(nodes: Floats, parts: int) -> Floats:
    """Cut each cell along a monotone cubic through the nodes, so that cell sizes do not jump.

    At a jump the mixed term leaves a digital struck nearby with an error of first order.
    """
    if parts == 1:
        return nodes
    gaps = np.diff(nodes)
    slopes = np.concatenate([gaps[:1], 2 / (1 / gaps[1:] + 1 / gaps[:-1]), gaps[-1:]])[:, None]
    s, gap = np.arange(parts) / parts, gaps[:, None]
    bend = s * (1 - s) * ((1 - s) * (slopes[:-1] - gap) - s * (slopes[1:] - gap))
    return np.append(nodes[:-1, None] + s * gap + bend, nodes[-1])
