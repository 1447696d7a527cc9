"""What the matching needs to know of the quoted exotics, and what it says of them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.model.gradient import Gradient
from otlsv_cli.model.surface import Surface


@dataclass(frozen=True, eq=False)
class ExoticAims:
    """Each (e,). A price within the tolerance of [low, high] is a match."""

    low: Floats
    high: Floats
    tolerance: Floats
    weight: Floats  # of two that contradict each other, the lighter gives way
    pursued: Bools  # not those that are known to be impossible

    def miss(self, prices: Floats) -> Floats:
        """Return how far each price is outside its interval, in tolerances."""
        return np.asarray((prices - np.clip(prices, self.low, self.high)) / self.tolerance)


class ExoticPricer(Protocol):
    """The pricing engine, which this layer cannot import."""

    def aims(self, unmatched: Surface) -> ExoticAims: ...

    def prices(self, surface: Surface) -> Floats: ...

    def gradient(self, surface: Surface, row: int) -> Gradient: ...

    def portfolio(self, surface: Surface, maturity: Floats, k: Floats, weights: Floats) -> Gradient:
        """Return the gradient of vanillas, on grids as fine as those of `gradient`."""
        ...


@dataclass(frozen=True, eq=False)
class Matching:
    unmatched: Surface  # the model of the vanillas alone
    multipliers: Floats  # (m,) that model's
    coefficients: Floats  # of `Shapes`
    held: Bools  # (e,) the model is where it is because of this quote, and follows it
    given_up: Bools  # (e,) it asks for too far a move, given the vanillas and the others
    exhausted: bool  # it ran out of HJB solves
