"""All that a calibration is told of the market on one day."""

from dataclasses import dataclass

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.market.curves import PartialMarket, curves_to_expiry
from otlsv_cli.market.quotes import Quotes
from otlsv_cli.products.trade import Trade


@dataclass(frozen=True)
class Exotic:
    """The quote of a touch or a barrier option, for one unit, bought."""

    trade: Trade  # with an id
    price: float  # as given, or else the mid
    bid: float | None
    ask: float | None
    weight: float
    place: str = "exotics"  # what messages call it
    warnings: tuple[str, ...] = ()  # about how it was read


@dataclass(frozen=True, eq=False)
class MarketData:
    quotes: Quotes
    given: PartialMarket
    exotics: tuple[Exotic, ...] = ()

    @property
    def as_of(self) -> ValuationTime | None:
        return self.quotes.as_of

    def options(self) -> tuple[Quotes, PartialMarket]:
        """Return the quotes by strike, and the market with its curves in the model's time."""
        return self.quotes, curves_to_expiry(self.given, self.as_of, self.quotes.maturity)
