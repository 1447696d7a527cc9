"""What a model's asset and currencies are called, and the terms of a trade that name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from otlsv_cli.errors import InputError
from otlsv_cli.products.terms import Term, Terms

DOMESTIC, FOREIGN = "domestic", "foreign"

PAYOUT_CURRENCY = Term(
    "payout_currency",
    "name",
    "In which a digital, a touch or a rebate is paid: domestic (default), foreign, or its code.",
    "CCY",
    ("payout ccy", "payoff currency", "payoff ccy", "rebate currency", "rebate ccy"),
)


def pays_foreign(trade: Terms) -> bool:
    """Whether each unit of its payout or rebate is worth the spot when it is paid."""
    return getattr(trade, PAYOUT_CURRENCY.name, None) == FOREIGN


@dataclass(frozen=True)
class Asset:
    """A field is None if the config does not give it."""

    underlying: str | None = None
    currency: str | None = None  # of the spot
    foreign: str | None = None  # the first currency of a pair

    @classmethod
    def from_settings(cls, market: Mapping[str, Any]) -> Self:
        pair, name, currency = (market.get(key) for key in ("pair", "underlying", "currency"))
        if pair:
            return cls(pair, pair[3:], pair[:3])
        # A pair may be named without its calendar, as the underlying EURUSD in USD.
        key = _key(name or "").upper()
        return cls(name, currency, key[:3] if len(key) == 6 and key[3:] == currency else None)

    def is_named(self, name: str) -> bool | None:
        """Return None if the asset has no name to compare."""
        return None if self.underlying is None else _key(name) == _key(self.underlying)

    def side_of(self, currency: str, place: str) -> str:
        """Return `domestic` or `foreign`, given either word or a currency's code."""
        for side, code in ((DOMESTIC, self.currency), (FOREIGN, self.foreign)):
            if _key(currency) in (side, code and _key(code)):
                return side
        if self.foreign:
            raise InputError(
                f"{place}: {currency[:40]!r} is neither {self.foreign} nor {self.currency}, and "
                "the model has no third currency. Give one of those."
            )
        known = f"only its currency, {self.currency}" if self.currency else "no currency"
        raise InputError(
            f"{place}: the surface names {known}, so it does not know {currency[:40]!r}. Write "
            "domestic for the spot's currency or foreign for the one that the spot prices, or "
            "calibrate with market.underlying and market.currency, as in EURUSD and USD."
        )

    def conversion(self, currency: str | None, spot: float) -> tuple[str | None, float]:
        """Return a currency's name, and its units in one of the spot's currency today."""
        if currency is None or self.side_of(currency, "currency") == DOMESTIC:
            return self.currency, 1.0
        return self.foreign or FOREIGN, 1 / spot


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
