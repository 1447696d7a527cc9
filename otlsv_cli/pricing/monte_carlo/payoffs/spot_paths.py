"""With cash dividends, turn paths of X into paths of the spot, which are all that payoffs see."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.monte_carlo.scheme import Paths


class SpotPaths:
    """ln S moves by s = (S - D) / S times X's move, and drops over an ex date's instant step.

    That step has no variance to speak of, so a barrier sees the drop and a variance swap does not.
    """

    def __init__(self, surface: Surface, times: Floats) -> None:
        forward = surface.forward_at(times)
        self._pure = (surface.pure.forward_at(times) / forward)[:, None]
        self._escrow = (surface.escrow_at(times) / forward)[:, None]
        self.cost = len(times) - 1.0  # of a path, in steps

    def __call__(self, paths: Paths) -> Paths:
        """Return the same paths with ln(S / F) for x, and the variance and slope of that."""
        pure = self._pure * np.exp(paths.x)
        spot = pure + self._escrow
        share = pure / spot
        square = share**2
        middle = (share[1:] + share[:-1]) / 2
        # A product of two means over the step has half of the covariance of its factors.
        together = paths.slope * np.diff(paths.x, axis=0) * np.diff(square, axis=0) / 4
        variance = paths.variance * (square[1:] + square[:-1]) / 2
        slope = middle * (paths.slope + 2 * (1 - middle) * paths.variance)
        return Paths(np.log(spot), np.maximum(variance + together, variance / 2), slope)
