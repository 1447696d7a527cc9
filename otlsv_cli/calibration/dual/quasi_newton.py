"""The quasi-Newton model of the dual, and the step that minimises it with an L1 term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration.dual.hessian import Semiseparable, Solver

_MEMORY = 30  # L-BFGS pairs; the Hessian is usually rebuilt before there are this many
_PLAIN_MEMORY = 100  # with no preconditioner, the pairs are the only information
_MAX_ACTIVE_SET_PASSES = 60


@dataclass(eq=False)
class LowRankUpdate:
    """A base matrix, plus and minus the outer products of alternate columns of `terms`."""

    base: Semiseparable
    terms: Floats
    solved: Floats  # caches the inverse of the base times the first few terms

    @classmethod
    def of(cls, base: Semiseparable) -> "LowRankUpdate":
        return cls(base, *np.zeros((2, len(base.diagonal()), 0)))

    @property
    def _signs(self) -> Floats:
        return np.tile([1.0, -1.0], self.terms.shape[1] // 2)

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.base @ x + self.terms @ (self._signs * (x @ self.terms)))

    def updated(self, added: Floats, removed: Floats) -> "LowRankUpdate":
        return LowRankUpdate(self.base, np.column_stack([self.terms, added, removed]), self.solved)

    def submatrix(self, kept: Bools) -> "LowRankUpdate":
        if kept.all():
            return self
        return LowRankUpdate(self.base.submatrix(kept), self.terms[kept], self.solved[kept, :0])

    def solver(self) -> Solver:
        """Return a function that solves with this matrix, by Woodbury's identity."""
        solve, terms = self.base.solver(), self.terms
        self.solved = solved = np.hstack([self.solved, solve(terms[:, self.solved.shape[1] :])])
        core = np.diag(self._signs) + terms.T @ solved
        return lambda right: solve(right) - solved @ np.linalg.solve(core, right @ solved)


Matrix = Semiseparable | LowRankUpdate


class BfgsMemory:
    """A base matrix over the working `rows`, and recent pairs of a step and a gradient change."""

    def __init__(self, count: int, *, preconditioned: bool) -> None:
        self.rows: Ints = np.arange(count)
        self.base: Semiseparable | None = None
        self._max_pairs = _MEMORY if preconditioned else _PLAIN_MEMORY
        self._pairs: list[tuple[Floats, Floats]] = []
        # The last matrix, the diagonal that was added to it, and how many pairs it includes.
        self._cached: tuple[LowRankUpdate, Floats, int] | None = None

    def clear(self) -> None:
        self.base, self._pairs, self._cached = None, [], None

    def rebase(self, rows: Ints, base: Semiseparable) -> None:
        self.rows, self.base, self._pairs, self._cached = rows, base, self._pairs[-1:], None

    def add_pair(self, step: Floats, change: Floats) -> None:
        if step @ change > 0:
            self._pairs.append((step, change))
        if len(self._pairs) > self._max_pairs:  # drop several, since it invalidates the cache
            self._pairs, self._cached = self._pairs[self._max_pairs // 5 :], None

    def matrix(self, scale: float, diagonal: Floats) -> LowRankUpdate:
        """Return the base plus the diagonal, with the BFGS update of each pair.

        With no base, it starts from the identity times `scale`, until a pair gives a better scale.
        """
        if self._cached and self.base and np.array_equal(diagonal, self._cached[1]):
            matrix, _, included = self._cached
        else:
            base = self.base or self._scaled_identity(scale)
            matrix, included = LowRankUpdate.of(base.plus(diagonal)), 0
        for pair in self._pairs[included:]:
            step = pair[0][self.rows]
            change, predicted = pair[1][self.rows] + diagonal * step, matrix @ step
            if step @ predicted > 0 and step @ change > 0:
                matrix = matrix.updated(
                    change / np.sqrt(step @ change), predicted / np.sqrt(step @ predicted)
                )
        self._cached = matrix, diagonal, len(self._pairs)
        return matrix

    def _scaled_identity(self, scale: float) -> Semiseparable:
        if self._pairs:
            step, change = self._pairs[-1]
            scale = float(change @ change / (step @ change))
        return Semiseparable.of_diagonal(np.full(len(self.rows), scale))


def minimise_quadratic(
    matrix: Matrix, linear: Floats, widths: Floats, start: Floats, slack: float
) -> Floats:
    """Return the z that minimises z'Mz / 2 + linear'z + widths'|z|, by an active-set method.

    A variable stays at 0 while its slope is within its width plus `slack`. Every pass lowers the
    objective, so stopping early still gives a direction of descent.
    """
    z, smooth = start.copy(), widths == 0
    if smooth.all():
        return -matrix.solver()(linear)
    for count in range(_MAX_ACTIVE_SET_PASSES):
        slope = matrix @ z + linear
        excess = np.where((z == 0) & ~smooth, np.abs(slope) - widths, 0.0)
        # Neighbouring strikes are nearly parallel, so only local maxima of the excess enter.
        peak = (excess >= np.r_[0.0, excess[:-1]]) & (excess >= np.r_[excess[1:], 0.0])
        entering = peak & (excess > slack)
        if count and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(z)) * ~smooth
        free = smooth | (signs != 0)
        z[free] = _minimise_keeping_signs(
            matrix.submatrix(free), (linear + widths * signs)[free], signs[free], z[free]
        )
    return z


def _minimise_keeping_signs(matrix: Matrix, linear: Floats, signs: Floats, z: Floats) -> Floats:
    """Minimise z'Mz / 2 + linear'z from z, holding at 0 each variable that would change sign."""
    if len(z) == 0:
        return z
    solve = matrix.solver()
    goal = -solve(linear)
    held: Ints = np.zeros(0, np.int64)
    # Holding a variable takes a rank-one term off the inverse, so one factorisation is enough.
    removed = np.empty((np.count_nonzero(signs), len(z)))
    while len(crossing := np.flatnonzero(goal * signs < 0)):
        shares = z[crossing] / (z[crossing] - goal[crossing])
        index = crossing[np.argmin(shares)]
        z = z + shares.min() * (goal - z)
        z[z * signs < 0] = 0.0
        column = solve(1.0 * (np.arange(len(z)) == index))
        column -= removed[: len(held), index] @ removed[: len(held)]
        if column[index] <= 0:  # lost to rounding
            return np.asarray(z)
        removed[len(held)] = column / np.sqrt(column[index])
        held = np.append(held, index)
        goal = goal - column * (goal[index] / column[index])
        goal[held] = z[held] = 0.0
    return goal


def anderson_mix(history: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Return the next iterate of a fixed-point iteration, by Anderson acceleration.

    `history` holds recent pairs of an iterate and the step that led to it. The weights are
    limited, so that noise in the steps cannot move the result far.
    """
    points, steps = np.array(history).transpose(1, 2, 0)
    weights = np.linalg.lstsq(steps[:, -1:] - steps[:, :-1], steps[:, -1], rcond=1e-3)[0]
    mix: Floats = points[:, -1] - (points[:, -1:] - points[:, :-1]) @ np.clip(weights, -0.5, 0.7)
    return mix
