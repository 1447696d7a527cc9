"""Step conditions: what an event does to the values on a grid.

Each is averaged over the cells, so that its error is smooth in the cell size wherever a strike, a
level or the boundary of exercise falls among the nodes. Richardson extrapolation needs that.
Values are in today's money.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.engines.pde.schedule import levels_of
from otlsv_cli.numerics import operators
from otlsv_cli.numerics.threads import checkpoint
from otlsv_cli.products.declaration import Claim, Ending, Exercise

Holding = tuple[Claim, float]  # a claim and how many are held


class StepCondition(Protocol):
    """Acts on fields of shape (layers, nx, nv + 2). It may overwrite its argument."""

    def backward(self, values: Floats) -> Floats:
        """Turn the values just after the event into those just before it."""

    def forward(self, masses: Floats) -> Floats:
        """Apply the transpose of the derivative of `backward`."""


Conditions = dict[int, list[StepCondition]]  # by the index of their time, in order of time


def step_conditions(grid: Grid, following: Grid | None, holdings: Sequence[Holding]) -> Conditions:
    """Return the conditions of a grid. Its last time is always among the keys."""
    claim = holdings[0][0]
    due: dict[float | None, list[Holding]] = {}
    for holding in holdings:
        due.setdefault(holding[0].maturity, []).append(holding)
    conditions: Conditions = {step: [] for step in (*grid.events, len(grid.mesh.dt))}
    for step, event in grid.events.items():
        if event.maturity in due:
            conditions[step].append(Payoffs(grid, step, due[event.maturity]))
        if endings := [each for each in event.conditions if isinstance(each, Ending)]:
            conditions[step].append(Endings(grid, step, endings))
        has_right = claim.american or claim.is_dated  # a European may borrow an American's grids
        if has_right and any(isinstance(each, Exercise) for each in event.conditions):
            conditions[step].append(EarlyExercise(grid, step, claim))
    if following and following.mesh.x is not grid.mesh.x:
        conditions[len(grid.mesh.dt)].append(Projection(grid, following))
    return conditions


class Payoffs:
    """Claims mature, and pay a function of the spot."""

    def __init__(self, grid: Grid, step: int, holdings: Sequence[Holding]) -> None:
        self._grid, self._step, self._holdings = grid, step, holdings
        self._laws = np.zeros((0, len(grid.mesh.x)))

    def backward(self, values: Floats) -> Floats:
        total = sum(weight * payoff for (_, weight), payoff in self._payoffs())
        values[..., 1:-1] += np.asarray(total)[:, None]
        return values

    def forward(self, masses: Floats) -> Floats:
        self._laws = masses.sum(axis=2)
        return masses

    def prices(self) -> dict[Claim, Floats]:
        """Return the price of one of each claim, under each layer of mass that `forward` saw."""
        return {claim: self._laws @ payoff for (claim, _), payoff in self._payoffs()}

    def _payoffs(self) -> Iterator[tuple[Holding, Floats]]:
        grid, first = self._grid, self._holdings[0][0]
        early = first.american and first.sign > 0  # a dividend at maturity is not left behind
        spots = grid.spots(self._step, just_before=early)
        scale = grid.alive() * grid.surface.discount_at(first.maturity)
        if first.foreign:  # its grid may end before it is paid
            now, paid = grid.surface.forward_at([grid.mesh.t[self._step], first.maturity])
            scale = scale * spots * (paid / now)
        for holding in self._holdings:
            checkpoint()
            yield holding, scale * _terminal_payoff(holding[0], spots)


class Endings:
    """The claim ends, and may pay, where the spot is in some ranges."""

    def __init__(self, grid: Grid, step: int, endings: Sequence[Ending]) -> None:
        surface, time = grid.surface, grid.mesh.t[step]
        pure, escrow = grid.pure_spots(step), float(surface.escrow_at(time))
        levels = [0.0, *sorted(levels_of(endings)), math.inf]
        above = [_cell_share_above(pure, level - escrow) for level in levels]
        alive, paid = np.zeros((2, len(pure)))
        for (low, high), (outer, inner) in zip(pairwise(levels), pairwise(above), strict=True):
            ending = next((each for each in endings if each.low <= low and high <= each.high), None)
            if ending:
                paid += (outer - inner) * (ending.cash + ending.shares * (pure + escrow))
            else:
                alive += outer - inner
        self._alive, self._paid = alive[:, None], surface.discount_at(time) * paid[:, None]

    def backward(self, values: Floats) -> Floats:
        values *= self._alive
        values[..., 1:-1] += self._paid
        return values

    def forward(self, masses: Floats) -> Floats:
        masses *= self._alive
        return masses


class EarlyExercise:
    """The holder takes the larger of the option's gain and its value.

    A Bermudan's date sees the spot after any drop, but an American is exercised just before it.
    """

    def __init__(self, grid: Grid, step: int, claim: Claim) -> None:
        gain = claim.sign * (grid.spots(step, just_before=claim.american) - claim.strike)
        self._gain = grid.surface.discount_at(grid.mesh.t[step]) * gain[:, None]
        self._kept = np.zeros(0)  # the share of each cell that `backward` did not exercise

    def backward(self, values: Floats) -> Floats:
        excess = self._gain - values[..., 1:-1]
        change = np.abs(np.gradient(excess, axis=1))  # over a cell
        # How far the node is from the boundary of exercise, in cells.
        away = np.divide(excess, change, out=np.sign(excess), where=np.abs(excess) < change)
        # The cell's average, less the mean of what averaging adds, which many dates would pile up.
        within, near = np.maximum(0.5 - np.abs(away), 0.0), 1 - np.abs(away)
        values[..., 1:-1] += np.maximum(excess, 0.0) + change * (within**2 / 2 - near / 24)
        self._kept = np.clip(0.5 - away, 0.0, 1.0)
        return values

    def forward(self, masses: Floats) -> Floats:
        masses[..., 1:-1] *= self._kept
        return masses


class Projection:
    """The change from one segment's nodes to the next one's. Outside either's, all is lost.

    The value is projected, by least squares, on the piecewise linear functions of the earlier grid.
    Unlike interpolation, that keeps the error smooth wherever the later barrier falls.
    """

    def __init__(self, before: Grid, after: Grid) -> None:
        from scipy.sparse import diags  # late, here and below: most claims do not need SciPy

        early, late = before.pure_spots(-1), after.pure_spots(0)
        knots = np.unique(np.append(early, late).clip(max(early[0], late[0]), None))
        knots = knots[knots <= min(early[-1], late[-1])]
        # Two Gauss points a cell integrate a product of lines exactly.
        halves = np.diff(knots)[:, None] / 2
        points = (knots[:-1, None] + halves * (1 + np.array([-1, 1]) / np.sqrt(3))).ravel()
        weights = diags(np.repeat(halves, 2), shape=(len(points), len(points)))
        self._overlap = _hats(early, points).T @ weights @ _hats(late, points)
        gaps = np.diff(early)
        self._gram = np.array([np.r_[0.0, gaps] / 6, (np.r_[0.0, gaps] + np.r_[gaps, 0.0]) / 3])
        self._alive = before.alive()[:, None]

    def backward(self, values: Floats) -> Floats:
        layers = [self._alive * self._solve(self._overlap @ each) for each in values]
        return np.ascontiguousarray(layers)

    def forward(self, masses: Floats) -> Floats:
        layers = [self._overlap.T @ self._solve(self._alive * each) for each in masses]
        return np.ascontiguousarray(layers)

    def _solve(self, right: Floats) -> Floats:
        from scipy.linalg import solveh_banded

        return np.asarray(solveh_banded(self._gram, right, check_finite=False))


def _hats(nodes: Floats, points: Floats) -> Any:
    """Return the matrix of linear interpolation from the nodes to the points."""
    from scipy.sparse import csr_matrix

    below, share = operators.bracket(nodes, points)
    places = np.tile(np.arange(len(points)), 2), np.append(below, below + 1)
    return csr_matrix((np.append(1 - share, share), places), shape=(len(points), len(nodes)))


def _terminal_payoff(claim: Claim, spots: Floats) -> Floats:
    """Return the payoff on increasing nodes, adjusted on those around the strike."""
    if claim.payoff in ("cash", "deposit", "variance"):
        return np.full(len(spots), float(claim.payoff != "variance"))
    if claim.payoff == "digital":
        return _hat_share_above(spots, claim.strike) * claim.sign + (claim.sign < 0)
    values = np.maximum(claim.sign * (spots - claim.strike), 0.0)
    if spots[0] < claim.strike < spots[-1]:
        # The cubic, in the strike, through the options struck at the four nearest nodes.
        first = min(max(int(np.searchsorted(spots, claim.strike)) - 2, 0), len(spots) - 4)
        near = spots[first : first + 4]
        options = np.maximum(claim.sign * (near - near[:, None]), 0.0)  # by strike and node
        values[first : first + 4] = _cubic_weights(near, claim.strike) @ options
    return values


def _cubic_weights(nodes: Floats, point: float) -> Floats:
    """Return Lagrange's weights on four nodes."""
    near = nodes.tolist()
    return np.array([math.prod((point - b) / (a - b) for b in near if b != a) for a in near])


def _hat_share_above(spots: Floats, strike: float) -> Floats:
    """Return how much of each node's hat function lies above the strike."""
    gaps = np.diff(spots)
    below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    left = 1 - np.clip((strike - spots) / below + 1, 0.0, 1.0) ** 2
    right = np.clip(1 - (strike - spots) / above, 0.0, 1.0) ** 2
    return np.asarray((below * left + above * right) / (below + above))


def _cell_share_above(nodes: Floats, level: float) -> Floats:
    """Return the weight of each node in an integral from the level up.

    From an edge between two cells the weights are 0 and 1. From any other level they are the cubic
    through those of the four nearest edges.
    """
    edges = (nodes[1:] + nodes[:-1]) / 2
    cell = int(np.searchsorted(edges, level))
    if not 2 <= cell <= len(edges) - 2:  # the spot never gets this far
        return np.asarray(nodes > level, dtype=float)
    weights = _cubic_weights(edges[cell - 2 : cell + 2], level)
    share = np.zeros(len(nodes))
    share[cell - 1 : cell + 2] = np.cumsum(weights[:3])
    share[cell + 2 :] = 1.0
    return share
