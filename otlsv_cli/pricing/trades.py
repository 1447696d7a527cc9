"""What is priced, and the answer."""

import math
from dataclasses import dataclass
from typing import Literal

from otlsv_cli.errors import InputError

OptionType = Literal["call", "put"]


@dataclass(frozen=True, kw_only=True)
class European:
    """A call or put on one unit of the underlying."""

    strike: float
    maturity: float  # years
    type: OptionType = "call"
    id: str | None = None  # None: its position among the trades, from 1

    def __post_init__(self) -> None:
        for name, value in (("strike", self.strike), ("maturity", self.maturity)):
            if not (math.isfinite(value) and value > 0):
                raise InputError(f"{name}: {value:g} cannot be priced. Give a number above 0.")
        if self.type not in ("call", "put"):
            raise InputError(f"type: {self.type!r} is not an option type. Write call or put.")


@dataclass(frozen=True, kw_only=True)
class Valuation:
    """One trade's price. A field that does not apply to the trade is None."""

    id: str
    trade: European
    price: float  # discounted, in the currency of the spot
    error_estimate: float  # of the price, from the numerical solve
    implied_vol: float | None = None  # None where the time value is too small to determine it
    market_vol: float | None = None  # where the trade is one of the calibration's quotes
