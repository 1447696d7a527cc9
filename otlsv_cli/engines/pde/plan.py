"""The grids on which claims are solved, planned from their schedule of events.

A claim's life is one segment, with one set of nodes, unless it has a continuous barrier. That must
lie exactly on the boundary, so a new segment starts at each event that moves it. Where the barriers
are fixed levels of S - D for the whole life, the domain rests on them. Otherwise the nodes move
with them. A level that counts only on dates falls wherever it may among the nodes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde import domain as domains
from otlsv_cli.engines.pde import schedule as times
from otlsv_cli.engines.pde.domain import TOUCHING, Domain, Feature
from otlsv_cli.engines.pde.schedule import Event
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import lanes
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.numerics.forward import CRAIG_SNEYD_THETA
from otlsv_cli.numerics.mesh import Mesh
from otlsv_cli.products.declaration import Claim

MAX_STORED_NODE_STEPS = 1.2e7  # a gradient keeps a value on every node and step: about 100 MB

_FACTOR_NODES = 24
_FACTOR_BUMP = 1e-3  # with no vol of vol, two more nodes this close give the slope in v0

_FIRST_STEP, _MIN_FIRST_STEP = 1 / 64, 1e-7  # of the time to the first maturity or date
_MAX_STEP_DRIFT = 0.15  # how far the forward may move through the grid in a step, in deviations
_MAX_DRIFT = 60.0  # deviations; a longer drift gets coarser cells and steps, not more of them
_DAMPED_STEPS = 2

# The widths of features, in deviations.
_MIN_WIDTH = 1e-4  # finer cells would leave gamma to rounding
_BARRIER_WIDTH = 1 / 12  # as V nears 0, the value falls to 0 in a thin layer
_LEVEL_WIDTH = 0.6  # of the deviation since the event before
_MAX_NARROWING = 8.0  # of a level's width, by another level nearby
_MAX_LEVEL_TRAVEL = 40.0  # widths; a level that moves further gets coarser cells, not more of them
_LATE_SPOT_WIDTH = 4.0  # of the deviation so far, which smooths such cells' kinks away by today


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh whose x axis is the domain's y: ln(S / spot) today, both less any D."""

    surface: Surface
    mesh: Mesh
    shift: Floats  # (n + 1,) how far the domain has moved
    forward: Floats  # (n + 1,) the y of the forward
    absorbs: tuple[bool, bool] = False, False
    moving: Floats | None = None  # (n + 1, nx) the y of each node, if it does not stay at mesh.x
    events: Mapping[int, Event] = field(default_factory=dict)  # by the index of their time

    def pure_spots(self, step: int) -> Floats:
        """Return S - D on each node at the time mesh.t[step]."""
        y = self.mesh.x if self.moving is None else self.moving[step]
        return np.asarray(self.surface.pure.spot * np.exp(y + self.shift[step]))

    def spots(self, step: int, *, just_before: bool = False) -> Floats:
        spots = self.pure_spots(step)
        if self.surface.cash:
            spots += self.surface.escrow_at(self.mesh.t[step], just_before=just_before)
        return spots

    def alive(self) -> Floats:
        """Return 0 on the nodes that are barriers, and 1 on the others: (nx,)."""
        alive = np.ones(len(self.mesh.x))
        if len(self.mesh.dt):  # in an instant, a barrier takes only what is beyond it
            alive[[0, -1]] = np.logical_not(self.absorbs)
        return alive


class _Segment(NamedTuple):
    t: Floats  # the coarsest grid's times, with both ends
    events: Sequence[Event]
    domain: Domain  # at its start
    edges: Floats | None = None  # (2, len(t)) the y of the bottom and the top, if they move


class Plan:
    """The grids for one claim of any kind, or for any number of plain ones."""

    def __init__(self, surface: Surface, claims: Sequence[Claim], *, exact: bool = False) -> None:
        """Unless `exact`, a barrier's steps may pass over slight bends of the forward."""
        events = times.schedule(surface, claims)
        self._surface, self._claims, self._horizon = surface, claims, events[-1].time
        self._deviation = cache(partial(domains.deviation, surface))
        self._factors = cache(partial(_factor_nodes, surface, self._horizon))
        self._spread = self._deviation(min(self._horizon, *(each.maturity for each in claims)))

        claim, resting = claims[0], None
        self._watched = any(event.watched for event in events)
        # Between events, only a barrier or a right to exercise sees the path of the forward.
        sees_path = self._watched or claim.american
        knots = surface.curve_times(every=exact or claim.american) if sees_path else surface.t
        self.passes_bends = sees_path and len(knots) < len(surface.curve_times())
        sharp = np.setdiff1d(surface.curve_times(every=False), surface.t)
        self.bends_late = bool(np.any((sharp > self._horizon / 2) & (sharp < self._horizon)))
        self._free = free = domains.free_domain(surface, knots, self._horizon)
        if self._watched and len(events) == 1 and not surface.cash:
            resting = domains.resting_domain(free, surface.spot, claim)
        self.rests_on_barriers = resting is not None
        self._nodes_move = self._watched and not self.rests_on_barriers
        # A continuous barrier or exercise makes the value singular at a segment's end, and against
        # a strong drift it acts within a boundary layer that is this share of a deviation thick.
        self._singular = sees_path
        travel = float(np.abs(np.diff(free.shift)).sum()) if self._singular else 0.0
        self._layer = self._spread / max(travel, self._spread)

        segments = list(self._cut_into_segments(resting or free, events))
        self.can_touch = any(any(each.domain.absorbs) for each in segments)
        if claim.is_dated:
            reach = surface.spot_of([[free.bottom], [free.top]], times.date_times(events))
            self.can_touch = bool(claim.lower > reach[0].min() or claim.upper < reach[1].max())
        self._segments = _until_certain_touch(segments, claim)
        self._nodes = [self._spot_nodes(segment) for segment in self._segments]

    @property
    def is_worthless(self) -> bool:
        """Whether the claim is certain to be knocked out before it pays. It then has no grids."""
        return not self._segments

    def size(self, parts: int) -> int:
        """Return the number of nodes times the number of steps."""
        pairs = zip(self._segments, self._nodes, strict=True)
        cells = sum((len(segment.t) - 1) * (len(y) - 1) for segment, y in pairs)
        return cells * parts**2 * lanes.padded(len(self._factors(parts)))

    def grids(self, parts: int, spot_parts: int = 0, factor_parts: int = 0) -> list[Grid]:
        """Return the grids in order of time, with each coarsest cell and step cut into `parts`.

        The other two arguments, if given, replace `parts` along one axis.
        """
        w, grids = self._factors(factor_parts or parts), list[Grid]()
        for segment, nodes in zip(self._segments, self._nodes, strict=True):
            t = times.split_steps(segment.t, times.date_times(segment.events), parts)
            y = domains.split_smoothly(nodes, spot_parts or parts)
            grids += _in_pieces(self._grid(segment, t, y, w))
        return grids

    def _grid(self, segment: _Segment, t: Floats, y: Floats, w: Floats) -> Grid:
        surface, domain, moving = self._surface, segment.domain, None
        steps = np.searchsorted(t, [event.time for event in segment.events]).tolist()
        events = dict(zip(steps, segment.events, strict=True))
        # Fully implicit steps damp the oscillations that start wherever the value is not smooth.
        implicitness = np.full(len(t) - 1, CRAIG_SNEYD_THETA)
        implicitness[[step - 1 for step, event in events.items() if event.conditions]] = 1.0
        if t[0] == 0:
            implicitness[:_DAMPED_STEPS] = 1.0
        if self._singular:
            implicitness[-_DAMPED_STEPS:] = 1.0
        if segment.edges is not None:
            (low, high), share = self._barrier_paths(t), (y - y[0]) / (y[-1] - y[0])
            moving = y + np.outer(low - low[0], 1 - share) + np.outer(high - high[0], share)
        shift, forward = (np.interp(t, domain.t, path) for path in (domain.shift, domain.forward))
        # The curve may have nodes between the domain's times.
        path = np.log(surface.pure.forward_at(t) / surface.pure.spot)
        if self.rests_on_barriers and any(domain.absorbs):
            forward = path + surface.forward_between(t) - shift
        else:
            shift = path
        mesh = Mesh(surface.heston, t, y, w, implicitness)
        return Grid(surface, mesh, shift, forward, domain.absorbs, moving, events)

    def _cut_into_segments(self, domain: Domain, events: list[Event]) -> Iterator[_Segment]:
        whole, start = self._step_times(domain, events), 0.0
        for group in [[event] for event in events] if self._watched else [events]:
            t = times.between(whole, np.unique([start, group[-1].time]))
            start, moves = group[-1].time, self._nodes_move and group[-1].watched
            *earlier, last = self._halved(t) if moves else [t]
            yield from (self._segment(part, [], domain, moves) for part in earlier)
            yield self._segment(last, group, domain, moves)

    def _segment(self, t: Floats, events: list[Event], domain: Domain, moves: bool) -> _Segment:
        if self._singular:
            t = times.graded_to_end(t)
        if len(events) > 1:
            t = times.between(t, np.array([t[0], *(event.time for event in events)]))
        t = times.graded_to_dates(t, times.date_times(events))
        if not moves:
            return _Segment(t, events, domain)
        low, high = edges = self._barrier_paths(t)
        absorbs = bool(low.max() > domain.bottom), bool(high.min() < domain.top)
        at_start = replace(domain, bottom=low[0], top=high[0], absorbs=absorbs)
        return _Segment(t, events, at_start, edges)

    def _step_times(self, domain: Domain, events: list[Event]) -> Floats:
        """Return the surface's own times, with steps that grow from today and resolve the drift."""
        ends = [event.time for event in events if event.maturity]
        ends = ends or sorted({events[0].time, self._horizon})  # the first date and the last
        apart = np.abs(domain.t[:, None] - ends).min(axis=1) > 1e-9 * ends[0]
        t = np.union1d(domain.t[apart], ends)
        # The leverage is sharpest on the step before a quoted maturity, which one step would miss.
        quoted = self._surface.maturities
        sharp = np.searchsorted(t, np.union1d(quoted[quoted < t[-1]], ends)).clip(1, len(t) - 1)
        t = np.union1d(t, (t[sharp - 1] + t[sharp]) / 2)
        first = ends[0] * max(min(_FIRST_STEP, self._layer**2 / 8), _MIN_FIRST_STEP)
        # The surface's own steps may start far shorter than a barrier needs, and then stay whole.
        t = times.graded_from_start(t, first, since=first if any(domain.absorbs) else 0.0)
        drift = domain.shift if self._nodes_move else domain.forward
        crossed = np.abs(np.diff(np.interp(t, domain.t, drift)))
        unit = max(self._spread, crossed.sum() / _MAX_DRIFT)
        return axes.split(t, times.whole_parts(crossed / (_MAX_STEP_DRIFT * unit)))

    def _halved(self, t: Floats) -> list[Floats]:
        """Halve a span of time until no barrier moves by more than a deviation in any part.

        As D passes a lower barrier, its y runs off to minus infinity, and nodes cannot follow it.
        """
        if np.ptp(self._barrier_paths(t), axis=1).max() <= min(self._spread, 1.0):
            return [t]
        halves = pairwise([t[0], (t[0] + t[-1]) / 2, t[-1]])
        return [part for ends in halves for part in self._halved(times.between(t, np.array(ends)))]

    def _barrier_paths(self, t: Floats) -> Floats:
        return domains.barrier_paths(self._surface, self._free, self._claims[0], t)

    def _spot_nodes(self, segment: _Segment) -> Floats:
        """Return the coarsest grid's y at the start of a segment."""
        domain, drift = segment.domain, segment.domain.forward
        if segment.edges is not None:
            drift = np.ptp(segment.edges, axis=1).max() * np.array([-1.0, 1.0])
        pins = np.array([domain.bottom, *([0.0] if segment.t[0] == 0 else []), domain.top])
        features = [*self._features(segment), *self._level_features(segment)]
        spread = self._spread if self._watched else math.inf
        return domains.spot_nodes(self._surface, pins, features, drift, spread)

    def _features(self, segment: _Segment) -> Iterator[Feature]:
        """Gather nodes at the spot, along the forward's path, at the barriers and at the strike."""
        (t, events, domain, _), claim = segment, self._claims[0]
        width = min(self._spread, 1.0)
        soon = self._deviation(next((each.time for each in events if each.conditions), t[-1]))
        if t[0] > 0:
            soon = min(soon, _LATE_SPOT_WIDTH * self._deviation(t[0]))
        if claim.american:
            soon = min(soon, width * self._layer / 2)
        yield Feature(0.0, 0.0, self._clipped(soon))
        start, end = domain.forward.min(), domain.forward.max()
        yield Feature(start, end, max(width, (end - start) / _MAX_DRIFT))
        # What a jump of the barriers does to the value has only this segment in which to spread.
        own = self._clipped(self._spread * math.sqrt((t[-1] - t[0]) / self._horizon))
        for edge, absorbs in zip((domain.bottom, domain.top), domain.absorbs, strict=True):
            if absorbs:
                yield Feature(edge, edge, min(own / 3, width * self._layer * _BARRIER_WIDTH))
        strike = self._surface.x_of(claim.strike, claim.maturity) + domain.forward[-1]
        if len(self._claims) == 1 and np.isfinite(strike):
            y = float(_at_start(segment, strike))
            yield Feature(y, y, width)

    def _level_features(self, segment: _Segment) -> Iterator[Feature]:
        """Gather nodes along the path of each level at which an event makes the value jump."""
        rows: dict[float, list[int]] = {}  # the events of each level
        for n, event in enumerate(segment.events):
            for level in event.levels:
                rows.setdefault(level, []).append(n)
        domain, ends = segment.domain, np.array([event.time for event in segment.events])
        bottom, top = (domain.bottom, domain.top) if segment.edges is None else segment.edges[:, -1]
        for level, own in rows.items():
            y = self._surface.x_of(level, ends[own])
            inside = (y > bottom + TOUCHING) & (y < top - TOUCHING)
            if inside.any():
                y = _at_start(segment, y[inside])
                gap = np.diff(ends, prepend=segment.t[0])[own][inside].min()
                width = self._clipped(_LEVEL_WIDTH * self._spread * math.sqrt(gap / self._horizon))
                # All the value may lie between this level and the next, or the strike.
                others = np.array([*rows.keys() - {level}, self._claims[0].strike])
                width = np.clip(np.abs(others - level).min() / level, width / _MAX_NARROWING, width)
                yield Feature(y.min(), y.max(), max(width, np.ptp(y) / _MAX_LEVEL_TRAVEL))

    def _clipped(self, width: float) -> float:
        return min(max(width, _MIN_WIDTH * self._spread), self._spread, 1.0)


def _until_certain_touch(segments: list[_Segment], claim: Claim) -> list[_Segment]:
    """Return the segments that add to the claim's value."""
    if min(-segments[0].domain.bottom, segments[0].domain.top) <= TOUCHING:
        return []
    for n, (_, _, _, edges) in enumerate(segments):
        if edges is not None and np.any(edges[0] >= edges[1]):
            return segments[:n] if claim.payoff == "deposit" else []  # it earns interest till then
    return segments


def _at_start(segment: _Segment, y: Floats) -> Floats:
    """Return where the nodes that end the segment at y began it."""
    if segment.edges is None:
        return y
    start, end = segment.edges[:, 0], segment.edges[:, -1]
    return np.asarray(y + np.interp(y, end, start - end))


def _in_pieces(grid: Grid) -> Iterator[Grid]:
    """Cut a large grid at some of its events, which bounds the memory however many there are."""
    mesh, (steps, nx, nv) = grid.mesh, grid.mesh.shape
    length = MAX_STORED_NODE_STEPS / (nx * nv)
    cuts = [step for step, later in pairwise(grid.events) if step // length < later // length]
    if not cuts:
        yield grid
        return
    for start, stop in pairwise([0, *cuts, steps]):
        own = slice(start, stop + 1)
        piece = replace(mesh, t=mesh.t[own], implicitness=mesh.implicitness[start:stop])
        events = {step - start: each for step, each in grid.events.items() if start < step <= stop}
        yield Grid(grid.surface, piece, grid.shift[own], grid.forward[own], events=events)


def _factor_nodes(surface: Surface, horizon: float, parts: int) -> Floats:
    if surface.heston.xi == 0:
        return np.array([1 - _FACTOR_BUMP, 1.0, 1 + _FACTOR_BUMP])
    return axes.factor_axis(surface.heston, horizon, _FACTOR_NODES, parts)
