"""The least coefficients that match the exotics, with their prices taken as linear in them.

A quote's strain is the root of what it adds to the sum of squares, given all the others. One that
contradicts the rest has the greatest. Beyond a reach it is given up: it pulls the less
the farther it is, and the others are matched as if it asked for no more than it gets.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual import quadratic
from otlsv_cli.calibration.dual.chain import Chain
from otlsv_cli.calibration.matching.quotes import ExoticAims

_SLACK = 0.01  # tolerances outside an interval that are not worth a multiplier


@dataclass(frozen=True, eq=False)
class Step:
    to_match: Floats  # the shortest step that matches the quotes that are kept
    to_least: Floats  # and from there to the least coefficients, with the pull of those given up
    held: Bools
    given_up: Bools
    strains: Floats  # of those that are kept


def gram(slopes: Floats) -> Floats:
    """Return the products of slopes in tolerances, with a give that keeps twins solvable."""
    return np.asarray(slopes @ slopes.T + thresholds.GIVE**2 * np.eye(len(slopes)))


def next_step(
    slopes: Floats,
    coefficients: Floats,
    prices: Floats,
    aims: ExoticAims,
    given_up: Bools,
    reach: float,
) -> Step:
    """`slopes` is (e, coefficients). Quotes that are `given_up` stay so."""
    slopes = slopes / aims.tolerance[:, None]
    matrix, moved = gram(slopes), slopes @ coefficients
    wanted = (np.array([aims.low, aims.high]) - prices) / aims.tolerance
    ends, kept = wanted + moved, aims.pursued & ~given_up
    dropped = np.flatnonzero(aims.pursued & given_up).tolist()
    while True:
        pulls, strains = _pulls(matrix, ends, kept)
        if strains.max() <= reach:
            break
        dropped.append(int(np.argmax((strains > reach) * strains / aims.weight)))
        kept[dropped[-1]] = False
    counted = kept.copy()
    for row in reversed(dropped):
        counted[row], without = True, matrix[row] @ pulls
        share = (reach / max(_pulls(matrix, ends, counted)[1][row], reach)) ** 2
        ends[:, row] = without + share * (np.clip(without, *ends[:, row]) - without)
        pulls = _pulls(matrix, ends, counted)[0]
    held = kept & (pulls != 0)
    # A quote that the least coefficients hold at an end of its interval is matched at that end.
    wanted[:, held] = np.where(pulls > 0, *wanted)[held]
    to_match = _pulls(matrix, wanted, kept)[0] @ slopes
    to_least = pulls @ slopes - coefficients - to_match
    return Step(to_match, to_least, held, aims.pursued & ~kept, strains)


def _pulls(matrix: Floats, ends: Floats, counted: Bools) -> tuple[Floats, Floats]:
    """Return the multipliers that put each counted price within its ends, and their strains."""
    pulls, strains = np.zeros((2, len(matrix)))
    if counted.any():
        (low, high), own = ends[:, counted], Chain.apart(matrix).within(counted)
        middle, half_width = (low + high) / 2, (high - low) / 2
        pulls[counted] = quadratic.minimise(own, -middle, half_width, pulls[counted], _SLACK)
    if (held := pulls != 0).any():
        inverse = Chain.apart(matrix).within(held).solver()(np.eye(held.sum()))
        strains[held] = np.abs(pulls[held]) / np.sqrt(np.diag(inverse))
    return pulls, strains
