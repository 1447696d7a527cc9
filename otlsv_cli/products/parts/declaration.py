"""All that the rest of the program knows of a product."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from otlsv_cli.products.parts.claims import Leg
from otlsv_cli.products.parts.paths import PathRule
from otlsv_cli.products.parts.terms import MATURITY, POSITION, Term, Terms

Method = Literal["pde", "mc"]


@dataclass(frozen=True, kw_only=True)
class Product:
    name: str
    spellings: tuple[str, ...] = ()  # other names; case, spaces and punctuation do not count
    pays: str  # for the manual's table

    required: tuple[Term, ...] = ()  # beside the maturity
    optional: tuple[Term, ...] = ()
    # Both see only terms that are each valid. A message starts with the names of those at fault.
    check: Callable[[Terms], None] | None = None  # raises InputError
    warning: Callable[[Terms], str | None] | None = None  # of terms that are probably a slip

    # An engine with no rule refuses the product.
    pde: Callable[[Terms], Sequence[Leg]] | None = None
    paths: Callable[[Terms], PathRule] | None = None
    needs_paths: Callable[[Terms], bool] | None = None  # whether its terms rule out the PDE

    # What the price is of the order of: an option on the spot, a payout of 1, or a variance.
    # It sets the error that a price near 0 is held to.
    size: Literal["option", "payout", "variance"]
    least_price: float = -math.inf  # a price below it by more than its error is a failure
    has_implied_vol: bool = False  # it is the plain option of its `type` and `strike`
    # If `exotics` may quote it, what it is never worth more than: 1, or its plain option.
    quoted_against: Literal["payout", "vanilla"] | None = None

    def __post_init__(self) -> None:
        if not self.engines:
            raise ValueError(f"{self.name} has no rule for any engine. Give it `pde` or `paths`.")

    @property
    def is_fair_level(self) -> bool:
        """Whether `price` is a swap's fair strike, and so no amount of money."""
        return self.size == "variance"

    @cached_property
    def terms(self) -> dict[str, Term]:
        return {term.name: term for term in (*self.needed, *self.optional, *POSITION)}

    @cached_property
    def needed(self) -> tuple[Term, ...]:
        return (*self.required, MATURITY)

    @cached_property
    def engines(self) -> tuple[Method, ...]:
        """Those that have a rule, the default first."""
        rules: dict[Method, object] = {"pde": self.pde, "mc": self.paths}
        return tuple(method for method, rule in rules.items() if rule)

    def engines_for(self, trade: Terms) -> tuple[Method, ...]:
        return ("mc",) if self.needs_paths and self.needs_paths(trade) else self.engines
