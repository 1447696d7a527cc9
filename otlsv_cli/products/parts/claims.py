"""A product's rule for the PDE engine: the claims to solve, and how they add up."""

import math
from dataclasses import dataclass
from typing import Literal

from otlsv_cli.products.parts.watch import Watch

# A deposit of 1 is made when the watch starts. It pays interest as it is earned, and 1 at maturity.
# What a barrier takes from it is therefore worth 1 at the hit.
Payoff = Literal["option", "digital", "cash", "variance", "deposit"]


@dataclass(frozen=True)
class Claim:
    """What one solve values: a payoff at maturity that is lost when the spot reaches a barrier."""

    payoff: Payoff
    maturity: float
    strike: float = 0.0  # of an option or a digital
    sign: float = 1.0  # 1 for a call, -1 for a put
    lower: float = 0.0
    upper: float = math.inf
    american: bool = False
    watch: Watch | None = None  # of the barriers. None: all the way from today to maturity

    @property
    def watched(self) -> Watch:
        return self.watch or Watch(0.0, self.maturity)

    @property
    def has_barrier(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    @property
    def is_plain(self) -> bool:
        """Whether the law of the spot at maturity is enough to price it."""
        return self.payoff in ("option", "digital") and not (self.has_barrier or self.american)

    @property
    def is_cash(self) -> bool:
        """Whether it is certain to pay 1."""
        return self.payoff == "cash" and not self.has_barrier


@dataclass(frozen=True)
class Leg:
    """A trade is worth the sum of its legs."""

    claim: Claim
    weight: float = 1.0  # negative if it is sold
    knocks_in: bool = False  # if so, it pays exactly when a barrier takes the claim's payoff away

    def __post_init__(self) -> None:
        if self.knocks_in and not self.claim.has_barrier:
            raise ValueError(f"{self.claim} cannot knock in. Give it a barrier.")
