"""Step conditions on the nodes of a grid.

Each is averaged over the cells, so that its error is smooth in the step wherever a level or the
boundary of exercise falls among the nodes. Extrapolation needs that.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde.dated_plan import levels_of
from otlsv_cli.engines.pde.plan import Grid
from otlsv_cli.numerics import operators
from otlsv_cli.products.declaration import Claim, Condition, Ending, Exercise

# MERGED pde.claims
# A claim's payoff on the nodes of a grid.


def exercise_gain(claim: Claim, spots: Floats) -> Floats:
    """Return what exercising the option gives."""
    return np.maximum(claim.sign * (spots - claim.strike), 0.0)


def terminal_payoff(claim: Claim, spots: Floats) -> Floats:
    """Return the payoff on increasing nodes.

    Around the strike it is adjusted so that the error is smooth in the step wherever the strike
    falls, which extrapolation needs.
    """
    if claim.payoff in ("cash", "deposit", "variance"):
        return np.full(len(spots), float(claim.payoff != "variance"))
    if claim.payoff == "digital":
        return _share_above(spots, claim.strike) * claim.sign + (claim.sign < 0)
    values = exercise_gain(claim, spots)
    if spots[0] < claim.strike < spots[-1]:
        # The cubic, in the strike, through the options struck at the four nearest nodes.
        first = min(max(int(np.searchsorted(spots, claim.strike)) - 2, 0), len(spots) - 4)
        near = spots[first : first + 4]
        options = np.maximum(claim.sign * (near - near[:, None]), 0.0)  # by strike and node
        values[first : first + 4] = cubic_weights(near, claim.strike) @ options
    return values


def cubic_weights(nodes: Floats, point: float) -> Floats:
    """Return Lagrange's weights on four nodes."""
    near = nodes.tolist()
    return np.array([math.prod((point - b) / (a - b) for b in near if b != a) for a in near])


def _share_above(spots: Floats, strike: float) -> Floats:
    """Return how much of each node's hat function lies above the strike."""
    gaps = np.diff(spots)
    below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    left = 1 - np.clip((strike - spots) / below + 1, 0.0, 1.0) ** 2
    right = np.clip(1 - (strike - spots) / above, 0.0, 1.0) ** 2
    return np.asarray((below * left + above * right) / (below + above))


# MERGED pde.dated.conditions


def apply(
    grid: Grid, step: int, claim: Claim, conditions: Sequence[Condition], value: Floats
) -> Floats:
    """Turn the value just after a date into that just before it, in place.

    Return the derivative of the one in the other, which is the share of each node that lives on.
    """
    surface, time = grid.surface, grid.mesh.t[step]
    pure, escrow = grid.pure_spots(step), float(surface.escrow_at(time))
    discount, inner = float(surface.discount_at(time)), value[:, 1:-1]
    endings = [each for each in conditions if isinstance(each, Ending)]
    kept = np.ones((len(pure), 1))
    if time == claim.maturity:
        endings += _payoff(claim)
    elif any(isinstance(each, Exercise) for each in conditions):
        kept = _exercise(discount * claim.sign * (pure + escrow - claim.strike), value)
    if endings:
        alive, paid = _end(endings, pure, escrow)
        inner *= alive[:, None]
        inner += discount * paid[:, None]
        kept *= alive[:, None]
    return kept


def _payoff(claim: Claim) -> list[Ending]:
    """As endings, the payoff stays right when a barrier shares a cell with the strike."""
    time, strike, sign = claim.maturity, claim.strike, claim.sign
    if claim.payoff == "cash":
        return [Ending(time, cash=1.0)]
    low, high = (strike, math.inf) if sign > 0 else (0.0, strike)
    if claim.payoff == "digital":
        return [Ending(time, low, high, 1.0)]
    return [Ending(time, low, high, -sign * strike, sign)]


def _end(endings: Sequence[Ending], pure: Floats, escrow: float) -> tuple[Floats, Floats]:
    """Return the share of each node that no ending takes, and what they pay there."""
    levels = [0.0, *sorted(levels_of(endings)), math.inf]
    above = [share_above(pure, level - escrow) for level in levels]
    alive, paid = np.zeros((2, len(pure)))
    for (low, high), (from_low, from_high) in zip(pairwise(levels), pairwise(above), strict=True):
        ending = next((each for each in endings if each.low <= low and high <= each.high), None)
        if ending:
            paid += (from_low - from_high) * (ending.cash + ending.shares * (pure + escrow))
        else:
            alive += from_low - from_high
    return alive, paid


def share_above(nodes: Floats, level: float) -> Floats:
    """Return the weight of each node in an integral from the level up.

    From an edge between two cells the weights are 0 and 1. From any other level they are the cubic
    through those of the four nearest edges.
    """
    edges = (nodes[1:] + nodes[:-1]) / 2
    cell = int(np.searchsorted(edges, level))
    if not 2 <= cell <= len(edges) - 2:  # the spot never gets this far
        return np.asarray(nodes > level, dtype=float)
    weights = cubic_weights(edges[cell - 2 : cell + 2], level)
    share = np.zeros(len(nodes))
    share[cell - 1 : cell + 2] = np.cumsum(weights[:3])
    share[cell + 2 :] = 1.0
    return share


def _exercise(gain: Floats, value: Floats) -> Floats:
    """Take the larger of the gain and the value, in place. Return the share that is kept."""
    excess = gain[:, None] - value[:, 1:-1]
    change = np.abs(np.gradient(excess, axis=0))  # over a cell
    # How far the node is from the boundary of exercise, in cells.
    away = np.divide(excess, change, out=np.sign(excess), where=np.abs(excess) < change)
    # The cell's average, less the mean of what averaging adds, which many dates would pile up.
    within, near = np.maximum(0.5 - np.abs(away), 0.0), 1 - np.abs(away)
    value[:, 1:-1] += np.maximum(excess, 0.0) + change * (within**2 / 2 - near / 24)
    kept = np.ones(value.shape)
    kept[:, 1:-1] = np.clip(0.5 - away, 0.0, 1.0)
    return kept


# MERGED pde.drops
# What an ex date does to a value. S - D does not jump, but barriers and exercise move past it.


class Drop:
    """The passage between the grids of two stretches. Outside either, all is lost.

    The value is projected, by least squares, on the broken lines of the earlier grid. Unlike
    interpolation, that keeps the error smooth in the step wherever the later barrier falls.
    """

    def __init__(self, before: Grid, after: Grid) -> None:
        from scipy.sparse import diags  # late, here and below: only cash dividends need SciPy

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
        self._alive = np.ones((len(early), 1))
        if len(before.mesh.dt):  # in an instant, a barrier takes only what is beyond it
            self._alive[[0, -1], 0] = np.logical_not(before.absorbs)

    def back(self, value: Floats) -> Floats:
        return np.ascontiguousarray(self._alive * self._solve(self._overlap @ value))

    def advance(self, mass: Floats) -> Floats:
        """The transpose of `back`."""
        return np.ascontiguousarray(self._overlap.T @ self._solve(self._alive * mass))

    def _solve(self, right: Floats) -> Floats:
        from scipy.linalg import solveh_banded

        return np.asarray(solveh_banded(self._gram, right, check_finite=False))


def _hats(nodes: Floats, points: Floats) -> Any:
    """Return the matrix of linear interpolation from the nodes to the points."""
    from scipy.sparse import csr_matrix

    below, share = operators.bracket(nodes, points)
    places = np.tile(np.arange(len(points)), 2), np.append(below, below + 1)
    return csr_matrix((np.append(1 - share, share), places), shape=(len(points), len(nodes)))


def exercise_before_drop(grid: Grid, claim: Claim, step: int, value: Floats) -> Floats:
    """Let a call be exercised just before this step's ex date, in place. Return the share kept.

    The choice is averaged over each node's cell, so that the error is smooth in the step wherever
    the boundary falls. A put gains by the drop, so it always waits.
    """
    kept = np.ones(value.shape)
    if claim.sign > 0:
        gain = grid.spots(step, just_before=True) - claim.strike
        excess = gain[:, None] * grid.surface.discount_at(grid.mesh.t[step]) - value[:, 1:-1]
        half = np.abs(np.gradient(excess, axis=0)) / 2
        inside = np.clip(excess, -half, half) + half
        share = np.divide(inside, 2 * half, out=(excess > 0).astype(float), where=half > 0)
        value[:, 1:-1] += np.where(excess > half, excess, share * inside / 2)
        kept[:, 1:-1] -= share
    return kept
