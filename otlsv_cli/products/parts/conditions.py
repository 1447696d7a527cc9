"""What can happen to a claim on a date, as the PDE engine is told it."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Ending:
    """If the spot is from `low` to `high`, the claim pays `cash` + `shares` spots then, and ends.

    Where those of one date overlap, the first in the claim's list counts.
    """

    time: float
    low: float = 0.0
    high: float = math.inf
    cash: float = 0.0
    shares: float = 0.0


@dataclass(frozen=True)
class Exercise:
    """The holder may take the claim's option, unless an `Ending` of the same date applies."""

    time: float


Condition = Ending | Exercise


def touches(
    dates: tuple[float, ...], lower: float, upper: float, cash: float = 0.0
) -> tuple[Ending, ...]:
    """Return the endings of barriers that are watched on these dates."""
    beyond = [(low, high) for low, high in ((0.0, lower), (upper, math.inf)) if low < high]
    return tuple(Ending(time, low, high, cash) for time in dates for low, high in beyond)
