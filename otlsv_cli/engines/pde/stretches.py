"""Grids for a barrier that has a window, or is on a spot with cash dividends.

In x it creeps with the forward, and jumps on ex dates and at the window's ends. These cut the life
of the trade into stretches. Each stretch's nodes move with its
barriers, which so stay exactly on the boundary, and `pde.drops` joins one stretch to the next.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.engines.pde import plan
from otlsv_cli.engines.pde.dated_plan import DatedPlan
from otlsv_cli.engines.pde.plan import Feature, Grid, GridPlan
from otlsv_cli.engines.pde.window import TOUCHING, Window, deviation, find_window
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import lanes
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.products.declaration import Claim
from otlsv_cli.products.schedules import Watch

_INSTANT = 1e-6  # years: over a shorter stretch the barriers stand still
_NARROWEST = 1e-4  # of the deviation at the end: finer cells would leave gamma to rounding
_SMOOTHED = 4.0  # deviations so far: the kinks between cells for such a feature are gone by today


class _Stretch(NamedTuple):
    t: Floats  # level 1's times, with both ends
    watched: bool


class StretchPlan:
    """The grids for one claim with a barrier. Their y is x, so the forward is always at 0."""

    def __init__(self, surface: Surface, claim: Claim) -> None:
        self.surface, self.claims, watch = surface, [claim], claim.watched
        # Once the window has closed, the value of cash is known.
        maturity = self._horizon = watch.end if claim.payoff == "cash" else claim.maturity
        free = find_window(surface.pure, Claim("cash", maturity))
        self._reach, self._spread = (free.bottom, free.top), deviation(surface, maturity)
        # Against a strong drift, a barrier acts within this share of a deviation.
        self._layer = self._spread / max(free.travel, self._spread)
        resting = replace(free, shift=free.forward, forward=free.shift)
        t = plan.step_times(
            surface, resting, np.array([maturity]), self._spread, self._layer, False
        )
        self._stretches = self._cut(t, watch)
        edges = [self._edges(*stretch) for stretch in self._stretches]
        low, high = np.hstack(edges)
        self.absorbs = self._absorbs(low, high)
        shut = next((n for n, (low, high) in enumerate(edges) if np.any(low >= high)), None)
        self._ends_doomed = shut is not None
        earns = claim.payoff == "deposit" and shut != 0  # interest, until the certain touch
        self.doomed = bool(min(-low[0], high[0]) <= TOUCHING or (self._ends_doomed and not earns))
        self._stretches = self._stretches[:shut]
        self._times = [stretch.t for stretch in self._stretches]
        self._nodes = [] if self.doomed else [self._first_nodes(n) for n in range(len(self._times))]

    def size(self, level: int) -> int:
        """Return the number of nodes times the number of steps."""
        cells = sum(len(t) * len(x) for t, x in zip(self._times, self._nodes, strict=False))
        return cells * level**2 * lanes.padded(len(self._factors(level)))

    def grids(self, level: int) -> list[Grid]:
        surface, w, grids = self.surface, self._factors(level), []
        for (times, watched), nodes in zip(self._stretches, self._nodes, strict=True):
            t, x = axes.split(times, level), plan.split_smoothly(nodes, level)
            low, high = self._edges(t, watched)
            share = (x - x[0]) / (x[-1] - x[0])
            moving = x + np.outer(low - low[0], 1 - share) + np.outer(high - high[0], share)
            mesh = Mesh(surface.heston, t, x, w, plan.damped(t, t[-1:]))
            shift = np.log(surface.pure.forward_at(t) / surface.pure.spot)
            absorbs = self._absorbs(*self._edges(times, watched))
            grids.append(Grid(surface, mesh, shift, np.zeros(len(t)), absorbs, moving))
        return [*grids[:-1], replace(grids[-1], ends_doomed=self._ends_doomed)]

    def _factors(self, level: int) -> Floats:
        return plan.factor_nodes(self.surface, self._horizon, level)

    def _cut(self, t: Floats, watch: Watch) -> list[_Stretch]:
        """Return the stretches before, inside and after the window."""
        end = t[-1] if watch.end > t[-1] - SAME_TIME else watch.end
        start = max(min(watch.start, end - SAME_TIME), 0.0)  # shorter steps are lost in rounding
        ex = plan.ex_times(self.surface, end)
        cuts = np.r_[start, ex[ex > start + SAME_TIME] if start else ex, end]
        before, *inside, after = plan.cut_at(t, cuts)
        parts = [part for piece in inside for part in self._parts(piece)]
        stretches = [_Stretch(plan.graded_to_end(before), False)] if start else []
        stretches += [_Stretch(plan.graded_to_end(part), True) for part in parts]
        if np.any(np.abs(self.surface.cash.ex - end) <= SAME_TIME):
            stretches.append(_Stretch(cuts[-1:], True))  # of no length, after the drop at the end
        if end < t[-1]:
            stretches.append(_Stretch(plan.graded_to_end(after), False))
        return stretches

    def _parts(self, t: Floats) -> list[Floats]:
        """Halve a stretch until no barrier moves by more than a deviation in any part.

        As D passes a lower barrier, its x runs off to minus infinity, and nodes cannot follow it.
        """
        if np.ptp(self._edges(t, True), axis=1).max() <= min(self._spread, 1.0):
            return [t]
        halves = plan.cut_at(t, np.array([(t[0] + t[-1]) / 2]))
        return [part for half in halves for part in self._parts(half)]

    def _edges(self, t: Floats, watched: bool) -> Floats:
        """Return the x of the barriers, or else of the spot's reach, over one stretch: (2, n)."""
        claim, surface = self.claims[0], self.surface
        levels = np.array([[claim.lower], [claim.upper]] if watched else [[0.0], [math.inf]])
        if t[-1] - t[0] < _INSTANT:
            t = np.full(len(t), t[0])
        # D only grows within a stretch: the dividend at its end has not yet gone.
        escrow = surface.escrow_at(t[0]) * surface.discount_at(t[0]) / surface.discount_at(t)
        return np.clip(surface.pure.x_of(levels - escrow, t), *self._reach)

    def _absorbs(self, low: Floats, high: Floats) -> tuple[bool, bool]:
        return bool(low.max() > self._reach[0]), bool(high.min() < self._reach[1])

    def _first_nodes(self, n: int) -> Floats:
        """Return level 1's x at the start of a stretch."""
        t, claim, spread = self._times[n], self.claims[0], self._spread
        edges = self._edges(*self._stretches[n])
        absorbs, start, end = self._absorbs(*edges), edges[:, 0], edges[:, -1]
        width, least = min(spread, 1.0), _NARROWEST * spread
        # What a jump of the barriers does to the value has only this stretch in which to spread.
        own = min(max(spread * math.sqrt((t[-1] - t[0]) / self._horizon), least), width)
        so_far = min(max(deviation(self.surface, t[-1]), least), width)
        if n:
            so_far = min(so_far, max(_SMOOTHED * deviation(self.surface, t[0]), least))
        thin = min(own, width * self._layer) / 3
        features: list[Feature] = [(0.0, 0.0, so_far)]
        features += [(edge, edge, thin) for edge, on in zip(start, absorbs, strict=True) if on]
        late = [(float(self.surface.x_of(claim.strike, claim.maturity)), width)]
        if n + 1 < len(self._times):  # beyond these x, the next stretch starts with a touch
            late += [(x, own) for x in self._edges(*self._stretches[n + 1])[:, 0]]
        for x, fine in late:
            if end[0] + TOUCHING < x < end[1] - TOUCHING:
                then = float(np.interp(x, end, start))
                features.append((then, then, fine))
        moved = np.ptp(edges, axis=1).max() * np.linspace(-1.0, 1.0, len(t))
        window = Window(start[0], start[1], absorbs, t, np.zeros(len(t)), moved, False)
        return plan.spot_nodes(self.surface, window, features)


def plan_for(surface: Surface, claims: Sequence[Claim]) -> GridPlan | StretchPlan | DatedPlan:
    """Return the grids for one claim of any kind, or for any number of plain ones."""
    claim = claims[0]
    if claim.is_dated:
        return DatedPlan(surface, claim)
    if claim.has_barrier and (surface.cash or claim.watch):
        return StretchPlan(surface, claim)
    whole = GridPlan(surface, claims)
    # When a touch is certain, a deposit's value still depends on how soon it comes.
    return StretchPlan(surface, claim) if whole.doomed and claim.payoff == "deposit" else whole
