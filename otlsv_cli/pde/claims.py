"""A claim's payoff on the nodes of a grid."""

import math

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.products.parts.claims import Claim


def exercise_gain(claim: Claim, spots: Floats) -> Floats:
    """Return what exercising the option gives."""
    return np.maximum(claim.sign * (spots - claim.strike), 0.0)


def terminal_payoff(claim: Claim, spots: Floats) -> Floats:
    """Return the payoff on increasing nodes.

    Around the strike it is adjusted so that the error is smooth in the step wherever the strike
    falls, which extrapolation needs.
    """
    if claim.payoff in ("cash", "deposit", "variance"):
        return np.full(len(spots), float(claim.payoff != "variance"))
    if claim.payoff == "digital":
        return _share_above(spots, claim.strike) * claim.sign + (claim.sign < 0)
    values = exercise_gain(claim, spots)
    if spots[0] < claim.strike < spots[-1]:
        # The cubic, in the strike, through the options struck at the four nearest nodes.
        first = min(max(int(np.searchsorted(spots, claim.strike)) - 2, 0), len(spots) - 4)
        near = spots[first : first + 4]
        options = np.maximum(claim.sign * (near - near[:, None]), 0.0)  # by strike and node
        values[first : first + 4] = cubic_weights(near, claim.strike) @ options
    return values


def cubic_weights(nodes: Floats, point: float) -> Floats:
    """Return Lagrange's weights on four nodes."""
    near = nodes.tolist()
    return np.array([math.prod((point - b) / (a - b) for b in near if b != a) for a in near])


def _share_above(spots: Floats, strike: float) -> Floats:
    """Return how much of each node's hat function lies above the strike."""
    gaps = np.diff(spots)
    below, above = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    left = 1 - np.clip((strike - spots) / below + 1, 0.0, 1.0) ** 2
    right = np.clip(1 - (strike - spots) / above, 0.0, 1.0) ** 2
    return np.asarray((below * left + above * right) / (below + above))
