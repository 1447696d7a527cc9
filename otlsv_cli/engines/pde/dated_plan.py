"""Grids for a claim with step conditions on dates.

One grid follows the forward of S - D, and a barrier or a trigger falls wherever it may among its
nodes. So drift and dividends only move the levels, and never the nodes.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.pde import plan
from otlsv_cli.engines.pde.plan import Feature, Grid
from otlsv_cli.engines.pde.window import Window, deviation, find_window
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import lanes
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.products.declaration import Claim, Condition, Ending

_STEPS = 2, 8  # on level 1 from one date to the next: the least, and if there is only one date
_LAYER = 0.6  # a level's feature is this many deviations wide, of the time from the date before
_CLOSEST = 1 / 8  # the most that a nearby level narrows that
_NARROWEST = 1e-4  # of the deviation at maturity: finer cells would leave gamma to rounding
_LONGEST_SWEEP = 40.0  # widths; a level that travels further gets coarser cells, not more of them
_NODE_STEPS = 4e6  # in one piece of a grid, which bounds the memory however many dates there are


def by_date(claim: Claim) -> dict[float, list[Condition]]:
    """Return the conditions of each date, in order of time. The maturity is always the last."""
    times = sorted({claim.maturity, *(each.time for each in claim.on_dates)}, reverse=True)
    merged = {times[0]: times[0]}
    for later, time in pairwise(times):
        merged[time] = merged[later] if merged[later] - time <= SAME_TIME else time
    dates: dict[float, list[Condition]] = {time: [] for time in sorted(merged.values())}
    for each in claim.on_dates:
        dates[merged[each.time]].append(each)
    return dates


class DatedPlan:
    """A level is one grid, cut in time into pieces that share their nodes."""

    doomed = False  # today is not watched

    def __init__(self, surface: Surface, claim: Claim) -> None:
        self.surface, self.claims, self.dates = surface, [claim], by_date(claim)
        self._window = window = find_window(surface.pure, Claim("cash", claim.maturity))
        self._ends = np.array(list(self.dates))
        spread = deviation(surface, claim.maturity)
        self._t = self._step_times(window, spread)
        self._y = plan.spot_nodes(surface, window, self._features(spread))
        edges = surface.spot_of(np.array([[window.bottom], [window.top]]), self._ends)
        # No edge absorbs, but a barrier that comes inside one takes value as if it did.
        self.absorbs = bool(claim.lower > edges[0].min()), bool(claim.upper < edges[1].max())

    def size(self, level: int) -> int:
        """Return the number of nodes times the number of steps."""
        return (len(self._t) - 1) * level * self._nodes(level)

    def grids(self, level: int) -> list[Grid]:
        surface, window, t = self.surface, self._window, self._times(level)
        y, w = plan.split_smoothly(self._y, level), plan.factor_nodes(surface, t[-1], level)
        implicitness = plan.damped(t, t[:0])
        implicitness[np.searchsorted(t, self._ends) - 1] = 1.0
        shift, length = np.interp(t, window.t, window.shift), _NODE_STEPS / self._nodes(level)
        grids = []
        for start in range(0, len(implicitness), math.ceil(length)):
            end = start + math.ceil(length)
            mesh = Mesh(surface.heston, t[start : end + 1], y, w, implicitness[start:end])
            still = np.zeros(len(mesh.t))
            grids.append(Grid(surface, mesh, shift[start : end + 1], still, (False, False)))
        return grids

    def _nodes(self, level: int) -> int:
        factors = plan.factor_nodes(self.surface, self._t[-1], level)
        return (len(self._y) - 1) * level * lanes.padded(len(factors))

    def _step_times(self, window: Window, spread: float) -> Floats:
        """Return level 1's times: the model's own, the dates, and short steps before each date."""
        ends = self._ends
        own = plan.step_times(self.surface, window, np.unique(ends[[0, -1]]), spread, 1.0, False)
        starts, times = np.append(0.0, ends[:-1]), [ends, own[:1]]
        for start, end in zip(starts, ends, strict=True):
            gap = end - start
            near = min(SAME_TIME, 1e-3 * gap)
            inner = own[np.searchsorted(own, start + near) : np.searchsorted(own, end - near)]
            roots = np.sqrt(end - np.r_[start, inner, end])
            steps = max(_STEPS[0], _STEPS[1] * (gap / ends[-1]) ** 0.25)
            parts = np.ceil(-np.diff(roots) / roots[0] * steps - 1e-9).astype(np.int64).clip(1)
            cut = end - axes.split(roots, parts) ** 2
            times += [inner, np.delete(cut, np.append(0, parts.cumsum()))]
        return np.unique(np.concatenate(times))

    def _times(self, level: int) -> Floats:
        """Cut each step evenly in the root of the time to the next date.

        In that variable a value is smooth up to the date, whatever jump it has there.
        """
        start, end = self._t[:-1, None], self._t[1:, None]
        date = self._ends[np.searchsorted(self._ends, end)]
        far, near = np.sqrt(date - start), np.sqrt(date - end)
        gone = (end - start) / (far + near) * np.arange(level) / level
        return np.append(start + gone * (2 * far - gone), self._t[-1])

    def _features(self, spread: float) -> list[Feature]:
        """Gather nodes at the spot and the strike, and along the way of each side's levels."""
        surface, claim, window = self.surface, self.claims[0], self._window
        widest, least = min(spread, 1.0), _NARROWEST * spread
        soon = deviation(surface, self._ends[0])
        strike = float(surface.x_of(claim.strike, claim.maturity))
        features = [(0.0, 0.0, min(max(soon, least), widest))]
        if math.isfinite(strike):
            features.append((strike, strike, widest))
        gaps = np.diff(self._ends, prepend=0.0)
        widths = np.clip(_LAYER * spread * np.sqrt(gaps / claim.maturity), least, widest)
        watched: dict[float, list[int]] = {}  # the dates of each level
        for n, conditions in enumerate(self.dates.values()):
            for level in levels_of(conditions):
                watched.setdefault(level, []).append(n)
        for level, dates in watched.items():
            y = surface.x_of(level, self._ends[dates])
            inside = (y > window.bottom) & (y < window.top)
            if inside.any():
                start, end = y[inside].min(), y[inside].max()
                width = widths[dates][inside].min()
                # All the value may lie between this level and the next, or the strike.
                others = np.array([*watched.keys() - {level}, claim.strike])
                apart = np.abs(others - level).min() / level
                width = np.clip(apart, _CLOSEST * width, width)
                features.append((start, end, max(width, (end - start) / _LONGEST_SWEEP)))
        return features


def levels_of(conditions: Sequence[Condition]) -> set[float]:
    """Return the spots at which an ending begins or ceases to apply."""
    edges = {edge for c in conditions if isinstance(c, Ending) for edge in (c.low, c.high)}
    return edges - {0.0, math.inf}
