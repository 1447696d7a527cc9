"""What one solve of the pricing equation values, and its payoff on a grid."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from otlsv_cli.arrays import Floats

Payoff = Literal["option", "digital", "cash", "variance"]


@dataclass(frozen=True)
class Claim:
    """A payoff at maturity that is lost when the spot reaches a barrier."""

    payoff: Payoff
    maturity: float
    strike: float = 0.0  # of an option or a digital
    sign: float = 1.0  # 1 for a call, -1 for a put
    lower: float = 0.0
    upper: float = math.inf
    american: bool = False

    @property
    def has_barrier(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    @property
    def is_plain(self) -> bool:
        """Whether the law of the spot at maturity is enough to price it."""
        return self.payoff in ("option", "digital") and not (self.has_barrier or self.american)

    def gain(self, spots: Floats) -> Floats:
        """Return what exercising the option gives."""
        return np.maximum(self.sign * (spots - self.strike), 0.0)

    def terminal(self, spots: Floats) -> Floats:
        """Return the payoff on increasing nodes.

        Around the strike it is adjusted so that the error is smooth in the step wherever the
        strike falls, which extrapolation needs.
        """
        if self.payoff in ("cash", "variance"):
            return np.full(len(spots), float(self.payoff == "cash"))
        if self.payoff == "digital":
            return _share_above(spots, self.strike) * self.sign + (self.sign < 0)
        values = self.gain(spots)
        if spots[0] < self.strike < spots[-1]:
            # The cubic, in the strike, through the options struck at the four nearest nodes.
            first = min(max(int(np.searchsorted(spots, self.strike)) - 2, 0), len(spots) - 4)
            near = spots[first : first + 4]
            options = np.maximum(self.sign * (near - near[:, None]), 0.0)  # by strike and node
            powers = np.vander((near - self.strike) / (near[-1] - near[0]))
            values[first : first + 4] = np.linalg.solve(powers, options)[-1]
        return values


def _share_above(spots: Floats, strike: float) -> Floats:
    """Return how much of each node's hat function lies above the strike."""
    gaps = np.diff(spots)
    below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    left = 1 - np.clip((strike - spots) / below + 1, 0.0, 1.0) ** 2
    right = np.clip(1 - (strike - spots) / above, 0.0, 1.0) ** 2
    return np.asarray((below * left + above * right) / (below + above))
