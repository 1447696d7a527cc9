"""Step conditions on the nodes of a grid.

Each is averaged over the cells, so that its error is smooth in the step wherever a level or the
boundary of exercise falls among the nodes. Extrapolation needs that.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.pde.claims import cubic_weights
from otlsv_cli.pde.dated.plan import levels_of
from otlsv_cli.pde.plan import Grid
from otlsv_cli.products.parts.claims import Claim
from otlsv_cli.products.parts.conditions import Condition, Ending, Exercise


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
