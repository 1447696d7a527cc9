"""A product's rule for the PDE engine: the claims to solve, and how they add up."""

import math
from dataclasses import dataclass
from typing import Literal

from otlsv_cli.products.parts.conditions import Condition, Exercise, touches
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
    conditions: tuple[Condition, ...] = ()  # not beside `american`, or a continuous barrier

    def __post_init__(self) -> None:
        continuous = self.american or (self.has_barrier and not self.watched.dates)
        if self.is_dated and (continuous or self.payoff in ("variance", "deposit")):
            raise ValueError("a claim with dates cannot also act between them. Split it into legs.")

    @property
    def watched(self) -> Watch:
        return self.watch or Watch(0.0, self.maturity)

    @property
    def has_barrier(self) -> bool:
        return self.lower > 0 or self.upper < math.inf

    @property
    def is_dated(self) -> bool:
        return bool(self.conditions or self.watched.dates)

    @property
    def on_dates(self) -> tuple[Condition, ...]:
        """Its step conditions, those of barriers that are watched on dates first."""
        return (*touches(self.watched.dates, self.lower, self.upper), *self.conditions)

    @property
    def is_bermudan(self) -> bool:
        """Whether all that can happen before maturity is exercise on a date."""
        return self.is_dated and all(isinstance(each, Exercise) for each in self.on_dates)

    @property
    def is_plain(self) -> bool:
        """Whether the law of the spot at maturity is enough to price it."""
        ends_early = self.has_barrier or self.american or self.is_dated
        return self.payoff in ("option", "digital") and not ends_early

    @property
    def is_cash(self) -> bool:
        """Whether it is certain to pay 1."""
        return self.payoff == "cash" and not (self.has_barrier or self.is_dated)


@dataclass(frozen=True)
class Leg:
    """A trade is worth the sum of its legs."""

    claim: Claim
    weight: float = 1.0  # negative if it is sold
    knocks_in: bool = False  # if so, it pays exactly when a barrier takes the claim's payoff away

    def __post_init__(self) -> None:
        if self.knocks_in and (self.claim.conditions or not self.claim.has_barrier):
            raise ValueError(f"{self.claim} cannot knock in. Give it a barrier, and no conditions.")
