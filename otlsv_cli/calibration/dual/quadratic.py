"""The step of a quasi-Newton method whose objective has an L1 term."""

from contextlib import suppress

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.errors import SolverError
from otlsv_cli.maths.linear import cho_factor, cho_solve

_MOST_PASSES = 60


def minimise(matrix: Floats, linear: Floats, widths: Floats, start: Floats, slack: float) -> Floats:
    """Return the z that minimises z'Mz / 2 + linear'z + widths'|z|, by an active-set method.

    A variable stays at 0 while its slope is within its width, give or take `slack`. Every pass
    lowers the objective, so stopping early still gives a direction of descent.
    """
    z, smooth = start.copy(), widths == 0
    for count in range(_MOST_PASSES):
        slope = matrix @ z + linear
        excess = np.where((z == 0) & ~smooth, np.abs(slope) - widths, 0.0)
        # Neighbouring strikes are nearly parallel, so only the worst of each run comes in.
        peak = (excess >= np.r_[0.0, excess[:-1]]) & (excess >= np.r_[excess[1:], 0.0])
        entering = peak & (excess > slack)
        if count and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(z)) * ~smooth
        free = np.flatnonzero(smooth | (signs != 0))
        z[free] = _descend(
            matrix[np.ix_(free, free)], (linear + widths * signs)[free], signs[free], z[free]
        )
    return z


def _descend(matrix: Floats, linear: Floats, signs: Floats, z: Floats) -> Floats:
    """Minimise z'Mz / 2 + linear'z from z, holding at 0 each variable that would change sign."""
    if len(z) == 0:
        return z
    factor = cholesky(matrix)
    goal: Floats = -cho_solve(factor, linear, check_finite=False)
    held: Ints = np.zeros(0, np.int64)
    # Holding a variable takes a rank-one term off the inverse, so one factorisation serves all.
    removed = np.empty((np.count_nonzero(signs), len(z)))
    while len(crossing := np.flatnonzero(goal * signs < 0)):
        shares = z[crossing] / (z[crossing] - goal[crossing])
        index = crossing[np.argmin(shares)]
        z = z + shares.min() * (goal - z)
        z[z * signs < 0] = 0.0
        column = cho_solve(factor, 1.0 * (np.arange(len(z)) == index), check_finite=False)
        column -= removed[: len(held), index] @ removed[: len(held)]
        if column[index] <= 0:  # lost to rounding
            return np.asarray(z)
        removed[len(held)] = column / np.sqrt(column[index])
        held = np.append(held, index)
        goal = goal - column * (goal[index] / column[index])
        goal[held] = z[held] = 0.0
    return goal


def cholesky(matrix: Floats) -> tuple[Floats, bool]:
    for shift in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can cost a Gram matrix its rank
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] *= 1 + shift
        with suppress(np.linalg.LinAlgError):
            return cho_factor(shifted.T)
    raise SolverError(
        "The dual's curvature is not positive, so the optimiser cannot go on. "
        "Raise solver.penalty, or use a finer grid."
    )
