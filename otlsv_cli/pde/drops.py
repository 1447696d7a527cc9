"""What an ex date does to a value. S - D does not jump, but barriers and exercise move past it."""

from typing import Any

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.pde import operators
from otlsv_cli.pde.plan import Grid
from otlsv_cli.products.parts.claims import Claim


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
