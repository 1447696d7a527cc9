"""Where a pricing grid puts its nodes. Level n cuts every cell and step of level 1 into n."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.pde.window import Window, deviation, find_window
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import lanes
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.forward import CRAIG_SNEYD_THETA
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.products.declaration import Claim

_FACTOR_NODES = 24
_FACTOR_BUMP = 1e-3  # with no vol of vol, two more nodes this close give the slope in v0
_CELL = 0.18  # as a share of the distance from the nearest feature, or of that feature's width
_FEWEST_CELLS = 16
_AT_BARRIER = 1 / 12  # of a deviation: as V nears 0, the value falls to 0 in a thin layer
# Further than this from every feature, the spot rarely goes and returns: so many deviations, or in
# a fat tail this share of the way to the window's edge.
_TAIL, _TAIL_SHARE = 2.5, 1 / 8
_STEP_RATIO = 1.4  # the most that a step may end later than it starts
_FIRST_STEP = 1 / 64  # of the first maturity
_LAST_STEP = 1 / 256  # of the maturity, where a barrier or exercise makes the end singular
_SHORTEST_STEP = 1e-7  # of the first maturity
_DRIFT_STEP = 0.15  # the most that the forward may cross in a step, in deviations
_LONGEST_DRIFT = 60.0  # deviations; a longer one gets coarser cells and steps, not more of them
_DAMPED_STEPS = 2
_LAST_STEP_TO_EX = 1 / 32  # of the time between ex dates, before one on which a call is exercised
NARROWEST = 1 / 64  # of the deviation at maturity: no ex date asks for a finer feature

Feature = tuple[float, float, float]  # the start, end and width of a range that needs small cells


class Finer(NamedTuple):
    """Into how many parts each of a level's cells is cut again, on either axis."""

    spot: int = 1
    factor: int = 1


_EVEN = Finer()


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh whose x axis is the window's y: ln(S / spot) today, both less any D."""

    surface: Surface
    mesh: Mesh
    shift: Floats  # (n + 1,) how far the window has moved
    forward: Floats  # (n + 1,) the y of the forward
    absorbs: tuple[bool, bool]
    moving: Floats | None = None  # (n + 1, nx) the y of each node, if it does not stay at mesh.x
    ends_doomed: bool = False  # whatever lives to its end is certain to touch a barrier then

    def pure_spots(self, step: int) -> Floats:
        """Return S - D on each node at the time mesh.t[step]."""
        y = self.mesh.x if self.moving is None else self.moving[step]
        return np.asarray(self.surface.pure.spot * np.exp(y + self.shift[step]))

    def spots(self, step: int, *, just_before: bool = False) -> Floats:
        spots = self.pure_spots(step)
        if self.surface.cash:
            spots += self.surface.escrow_at(self.mesh.t[step], just_before=just_before)
        return spots

    def step_at(self, time: float) -> int:
        return int(np.argmin(np.abs(self.mesh.t - time)))


class GridPlan:
    """The grids for one claim of any kind, or for any number of plain ones.

    Barriers on a spot with cash dividends are left to `pde.stretches`.
    """

    def __init__(self, surface: Surface, claims: Sequence[Claim]) -> None:
        self.surface, self.claims = surface, claims
        last = max(claims, key=lambda claim: claim.maturity)
        self.window = find_window(surface.pure, last)
        self.doomed, self.absorbs = self.window.doomed, self.window.absorbs
        self._singular = last.has_barrier or last.american
        expiries = np.unique([claim.maturity for claim in claims])
        spread = deviation(surface, expiries[0])
        # Against a strong drift, a barrier or exercise acts within this share of a deviation.
        layer = spread / max(self.window.travel, spread) if self._singular else 1.0
        self._t = step_times(surface, self.window, expiries, spread, layer, self._singular)
        features = _features(self, spread, layer)
        ex = np.zeros(0) if last.is_plain else ex_times(surface, last.maturity)
        # Only a call is exercised just before a drop, which leaves a kink in its value.
        self._kinks = ex if last.american and last.sign > 0 else ex[:0]
        if len(ex):
            pieces = cut_at(self._t, ex)
            if len(self._kinks):
                pieces = [graded_to_end(piece, _LAST_STEP_TO_EX) for piece in pieces]
                features.append((0.0, 0.0, max(deviation(surface, ex[0]), NARROWEST * spread)))
            self._t = np.unique(np.concatenate(pieces))
        self._y = spot_nodes(surface, self.window, features, spread if last.has_barrier else np.inf)
        self._factors = cache(partial(factor_nodes, surface, self._t[-1]))

    def size(self, level: int) -> int:
        """Return the number of nodes times the number of steps."""
        cells = (len(self._t) - 1) * (len(self._y) - 1) * level**2
        return cells * lanes.padded(len(self._factors(level)))

    def grids(self, level: int, finer: Finer = _EVEN) -> list[Grid]:
        """Return the one grid that runs from today to the last maturity."""
        t, window = axes.split(self._t, level), self.window
        implicitness = damped(t, np.append(self._kinks, t[-1]) if self._singular else t[:0])
        y = split_smoothly(self._y, level * finer.spot)
        w = self._factors(level * finer.factor)
        mesh = Mesh(self.surface.heston, t, y, w, implicitness)
        shift, forward = (np.interp(t, window.t, path) for path in (window.shift, window.forward))
        return [Grid(self.surface, mesh, shift, forward, window.absorbs)]


def factor_nodes(surface: Surface, horizon: float, level: int) -> Floats:
    if surface.heston.xi == 0:
        return np.array([1 - _FACTOR_BUMP, 1.0, 1 + _FACTOR_BUMP])
    return axes.factor_axis(surface.heston, horizon, _FACTOR_NODES, level)


def damped(t: Floats, singular: Floats) -> Floats:
    """Return each step's implicitness: full just after today, and just before these times."""
    implicitness = np.full(len(t) - 1, CRAIG_SNEYD_THETA)
    if t[0] == 0:
        implicitness[:_DAMPED_STEPS] = 1.0
    for end in np.abs(t[:, None] - singular).argmin(axis=0):
        implicitness[max(end - _DAMPED_STEPS, 0) : end] = 1.0
    return implicitness


def ex_times(surface: Surface, maturity: float) -> Floats:
    """Return the ex times that come before the maturity, and not on it."""
    return np.asarray(surface.cash.ex[surface.cash.ex < maturity - SAME_TIME])


def cut_at(t: Floats, cuts: Floats) -> list[Floats]:
    """Return the times from each cut to the next, with both ends."""
    return [
        np.r_[start, t[(t > start + SAME_TIME) & (t < end - SAME_TIME)], end]
        for start, end in pairwise(np.r_[t[0], cuts, t[-1]])
    ]


def graded_to_end(t: Floats, share: float = _LAST_STEP) -> Floats:
    """Cut the steps so that they shrink geometrically, to about this share of the whole."""
    graded = t[-1] - _graded(t[-1] - t[::-1], (t[-1] - t[0]) * share)[::-1]
    return np.append(t[0], graded[1:])


def step_times(
    surface: Surface, window: Window, expiries: Floats, spread: float, layer: float, singular: bool
) -> Floats:
    """Return level 1's times: the model's own, with steps that grow from 0."""
    end = expiries[-1]
    apart = np.abs(window.t[:, None] - expiries).min(axis=1) > 1e-9 * expiries[0]
    t = np.union1d(window.t[apart], expiries)
    # The leverage is sharpest on the step before a quoted maturity, and one step misses its effect.
    quoted = surface.maturities
    sharp = np.searchsorted(t, np.union1d(quoted[quoted < end], expiries)).clip(1, len(t) - 1)
    t = np.union1d(t, (t[sharp - 1] + t[sharp]) / 2)
    first = expiries[0] * max(min(_FIRST_STEP, layer**2 / 8), _SHORTEST_STEP)
    # The model's own steps may start far shorter than a barrier needs, and are then left whole.
    t = _graded(t, first, since=first if any(window.absorbs) else 0.0)
    if singular:
        t = graded_to_end(t)
    crossed = np.abs(np.diff(np.interp(t, window.t, window.forward)))
    unit = max(spread, crossed.sum() / _LONGEST_DRIFT)
    return axes.split(t, _parts(crossed / (_DRIFT_STEP * unit)))


def _graded(t: Floats, first: float, since: float = 0.0) -> Floats:
    """Cut the steps after `since` so that they grow geometrically from about `first`."""
    logs = np.log(np.r_[first, t[1:]] if first < 0.7 * t[1] else t[1:])
    growth = np.diff(np.maximum(logs, np.log(since)) if since else logs)
    inner = np.exp(axes.split(logs, _parts(growth / np.log(_STEP_RATIO))))[:-1]
    return np.concatenate([t[:1], inner, t[-1:]])


def _features(plan: GridPlan, spread: float, layer: float) -> list[Feature]:
    window, claim = plan.window, plan.claims[0]
    width = min(spread, 1.0)
    start, end = window.forward.min(), window.forward.max()
    features = [(0.0, 0.0, width), (start, end, max(width, (end - start) / _LONGEST_DRIFT))]
    if claim.american:
        features.append((0.0, 0.0, width * layer / 2))
    for edge, absorbs in zip((window.bottom, window.top), window.absorbs, strict=True):
        if absorbs:
            features.append((edge, edge, width * layer * _AT_BARRIER))
    pure_strike = claim.strike - float(plan.surface.escrow_at(claim.maturity))
    if len(plan.claims) == 1 and pure_strike > 0:
        strike = np.log(pure_strike) - np.log(plan.surface.pure.spot) - window.shift[-1]
        features.append((strike, strike, width))
    return features


def spot_nodes(
    surface: Surface, window: Window, features: list[Feature], spread: float = np.inf
) -> Floats:
    """Return level 1's y. If the window starts today, the spot is on a node.

    Given the deviation at maturity as `spread`, the cells widen quickly far beyond the features.
    """
    span = window.top - window.bottom
    pins = np.array([window.bottom, *([0.0] if window.t[0] == 0 else []), window.top])
    samples = [np.linspace(window.bottom, window.top, 200)]
    for start, end, width in features:
        away = width * np.sinh(np.linspace(0.0, np.arcsinh(span / width), 200))
        samples += [start - away, end + away]
    y = np.union1d(np.concatenate(samples).clip(window.bottom, window.top), pins)
    middle = (y[1:] + y[:-1]) / 2
    cell = np.full(len(middle), span / _FEWEST_CELLS)
    for start, end, width in features:
        cell = np.minimum(cell, _CELL * np.hypot(width, middle - middle.clip(start, end)))
    if np.any(window.forward):  # the leverage's kinks move through the grid, which must be as fine
        x = middle - middle.clip(window.forward.min(), window.forward.max())
        kinks = (surface.x[1:] + surface.x[:-1]) / 2
        cell = np.minimum(cell, np.interp(x, kinks, np.diff(surface.x), np.inf, np.inf))
    else:
        own = surface.x[(surface.x > window.bottom) & (surface.x < window.top)]
        pins = np.union1d(pins, own[np.abs(own[:, None] - pins).min(axis=1) > 0.1 * cell.min()])
    inner = middle.clip(min(each[0] for each in features), max(each[1] for each in features))
    room = np.abs(np.where(middle < inner, window.bottom, window.top) - inner)
    cell *= np.hypot(1.0, ((middle - inner) / np.maximum(_TAIL * spread, _TAIL_SHARE * room)) ** 2)
    count = np.append(0.0, np.cumsum(np.diff(y) / cell))
    ends = np.interp(pins, y, count)
    return np.asarray(np.interp(axes.split(ends, _parts(np.diff(ends))), count, y))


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


def _parts(needed: Floats) -> Ints:
    return np.maximum(np.ceil(needed - 1e-9), 1).astype(np.int64)
