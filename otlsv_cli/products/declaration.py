"""A product's declaration, and the claims in which it describes itself to the PDE engine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from otlsv_cli.products.paths import PathRule
from otlsv_cli.products.schedules import Watch
from otlsv_cli.products.terms import (
    DATES,
    DATING,
    FIXINGS,
    MATURITY,
    PAYMENT_LAG,
    POSITION,
    Term,
    Terms,
)

Method = Literal["pde", "mc"]
# A deposit of 1 is made when the watch starts. It pays interest as it is earned, and 1 at maturity.
# What a barrier takes from it is therefore worth 1 at the hit.
Payoff = Literal["option", "digital", "cash", "variance", "deposit"]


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
    dates: tuple[float, ...], lower: float, upper: float, cash: float = 0.0, shares: float = 0.0
) -> tuple[Ending, ...]:
    """Return the endings of barriers that are watched on these dates."""
    beyond = [(low, high) for low, high in ((0.0, lower), (upper, math.inf)) if low < high]
    return tuple(Ending(time, low, high, cash, shares) for time in dates for low, high in beyond)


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
    foreign: bool = False  # its cash or deposit is one unit of the asset, and so worth the spot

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


@dataclass(frozen=True, kw_only=True)
class Product:
    name: str
    spellings: tuple[str, ...] = ()  # other names; case, spaces and punctuation do not count
    pays: str  # for the manual's table

    required: tuple[Term, ...] = ()  # beside the maturity
    optional: tuple[Term, ...] = ()
    # These see only terms that are each valid. The two checks raise InputError, with a message that
    # starts with the names of the terms at fault. `check` runs when the trade is made, and must not
    # read a time: tenors and dates are not in years until the trade meets a model.
    check: Callable[[Terms], None] | None = None
    check_times: Callable[[Terms], None] | None = None
    check_spot: Callable[[Terms, float], None] | None = None  # likewise, against today's spot
    warning: Callable[[Terms], str | None] | None = None  # about a probable mistake

    # An engine with no rule refuses the product. Under a clock, a rule is given variance times.
    pde: Callable[[Terms], Sequence[Leg]] | None = None
    paths: Callable[[Terms], PathRule] | None = None
    needs_paths: Callable[[Terms], bool] | None = None  # whether its terms rule out the PDE

    # The order of the price: that of an option on the spot, a payout of 1, or a variance.
    # It sets the error target of a price near 0.
    size: Literal["option", "payout", "variance"]
    # For a swap with a strike: its value is this weight times (price - this level), discounted.
    mark: Callable[[Terms], tuple[float, float] | None] | None = None
    min_price: float = -math.inf  # a price below it by more than its error is a failure
    has_implied_vol: bool = False  # it is the plain option of its `type` and `strike`
    # If `exotics` may quote it, the upper bound on its price: 1, or its plain option.
    quoted_against: Literal["payout", "vanilla"] | None = None

    def __post_init__(self) -> None:
        if not self.engines:
            raise ValueError(f"{self.name} has no rule for any engine. Give it `pde` or `paths`.")

    @cached_property
    def terms(self) -> dict[str, Term]:
        own = (*self.needed, *self.optional, *POSITION)
        if FIXINGS in own:  # a frequency that counts from a trade date becomes dates
            own = (*own, DATES)
        pays_on_fixings = FIXINGS in own and self.paths and self.size != "variance"
        return {term.name: term for term in (*own, *DATING, *[PAYMENT_LAG] * bool(pays_on_fixings))}

    @cached_property
    def needed(self) -> tuple[Term, ...]:
        return (*self.required, MATURITY)

    @cached_property
    def engines(self) -> tuple[Method, ...]:
        """Those that have a rule, the default first."""
        rules: dict[Method, object] = {"pde": self.pde, "mc": self.paths}
        return tuple(method for method, rule in rules.items() if rule)

    def engines_for(self, trade: Terms) -> tuple[Method, ...]:
        if (trade.past and trade.past.spots) or PAYMENT_LAG.of(trade, default=0):
            return ("mc",)  # only a payoff function takes past fixings and late payments
        return ("mc",) if self.needs_paths and self.needs_paths(trade) else self.engines
