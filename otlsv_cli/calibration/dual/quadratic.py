"""The step of a quasi-Newton method whose objective has an L1 term."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration.dual.chain import Chain, Solver

_MOST_PASSES = 60


class Matrix(Protocol):
    def __matmul__(self, x: Floats) -> Floats: ...

    def within(self, kept: Bools) -> Self: ...

    def solver(self) -> Solver: ...


@dataclass(eq=False)
class Updated:
    """A chain plus the outer products of a few columns: the first added, the next taken away."""

    base: Chain
    terms: Floats
    solved: Floats  # the base's inverse times as many of the terms as have been needed

    @classmethod
    def of(cls, base: Chain) -> "Updated":
        return cls(base, *np.zeros((2, len(base.diagonal()), 0)))

    @property
    def _signs(self) -> Floats:
        return np.tile([1.0, -1.0], self.terms.shape[1] // 2)

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.base @ x + self.terms @ (self._signs * (x @ self.terms)))

    def traded(self, added: Floats, removed: Floats) -> "Updated":
        return Updated(self.base, np.column_stack([self.terms, added, removed]), self.solved)

    def within(self, kept: Bools) -> "Updated":
        if kept.all():
            return self
        return Updated(self.base.within(kept), self.terms[kept], self.solved[kept, :0])

    def solver(self) -> Solver:
        """By Woodbury's identity."""
        solve, terms = self.base.solver(), self.terms
        self.solved = solved = np.hstack([self.solved, solve(terms[:, self.solved.shape[1] :])])
        core = np.diag(self._signs) + terms.T @ solved
        return lambda right: solve(right) - solved @ np.linalg.solve(core, right @ solved)


def minimise(matrix: Matrix, linear: Floats, widths: Floats, start: Floats, slack: float) -> Floats:
    """Return the z that minimises z'Mz / 2 + linear'z + widths'|z|, by an active-set method.

    A variable stays at 0 while its slope is within its width, give or take `slack`. Every pass
    lowers the objective, so stopping early still gives a direction of descent.
    """
    z, smooth = start.copy(), widths == 0
    if smooth.all():
        return -matrix.solver()(linear)
    for count in range(_MOST_PASSES):
        slope = matrix @ z + linear
        excess = np.where((z == 0) & ~smooth, np.abs(slope) - widths, 0.0)
        # Neighbouring strikes are nearly parallel, so only the worst of each run comes in.
        peak = (excess >= np.r_[0.0, excess[:-1]]) & (excess >= np.r_[excess[1:], 0.0])
        entering = peak & (excess > slack)
        if count and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(z)) * ~smooth
        free = smooth | (signs != 0)
        z[free] = _descend(
            matrix.within(free), (linear + widths * signs)[free], signs[free], z[free]
        )
    return z


def _descend(matrix: Matrix, linear: Floats, signs: Floats, z: Floats) -> Floats:
    """Minimise z'Mz / 2 + linear'z from z, holding at 0 each variable that would change sign."""
    if len(z) == 0:
        return z
    solve = matrix.solver()
    goal = -solve(linear)
    held: Ints = np.zeros(0, np.int64)
    # Holding a variable takes a rank-one term off the inverse, so one factorisation serves all.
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
