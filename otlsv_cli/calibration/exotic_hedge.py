"""The matched exotics that hedge a price against the shift of the cost's centre.

A recalibration moves the shift's coefficients along the slopes J of the exotics that it follows,
until they are at their quotes again. So a price whose slopes are g, with the vanillas held, gains
(J J')^-1 J g per unit of each quote, and what is left of it does not feel the shift.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.dual.chain import Chain
from otlsv_cli.calibration.matching.step import gram
from otlsv_cli.model.gradient import Gradient


@dataclass(frozen=True, eq=False)
class HeldExotic:
    gradient: Gradient  # of its price
    rough_gradient: Gradient  # on the coarse grid by which the matching steered
    tolerance: float


class ExoticHedge:
    """A hedge is the change in a price per tolerance of each exotic's quote."""

    def __init__(self, held: Sequence[HeldExotic], slopes_of: Callable[[Gradient], Floats]) -> None:
        self._held, self._slopes_of = held, slopes_of
        self._slopes = np.array([slopes_of(each.rough_gradient) / each.tolerance for each in held])
        matrix = gram(self._slopes)
        self._solve, self._give = (
            Chain.apart(matrix).solver(),
            matrix - self._slopes @ self._slopes.T,
        )

    def hedge(self, left: Gradient, held: Floats) -> Floats:
        """Return what to add to the hedge `held`, which leaves this gradient."""
        wanted = self._slopes @ self._slopes_of(left) - self._give @ held
        return self._solve(wanted)

    def less(self, gradient: Gradient, hedge: Floats) -> Gradient:
        for each, amount in zip(self._held, hedge, strict=True):
            gradient -= each.gradient * (amount / each.tolerance)
        return gradient
