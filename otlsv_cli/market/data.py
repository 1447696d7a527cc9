"""The market data of one day, as quoted, and the bumps and rolls that risk is measured with."""

import math
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal, Self

import numpy as np

from otlsv_cli.arrays import Bools
from otlsv_cli.dates.maturities import SAME_TIME, Expiry, ValuationTime, parse_maturity, years_to
from otlsv_cli.errors import InputError
from otlsv_cli.market.curves import (
    CashDividends,
    Dividend,
    PartialMarket,
    curves_to_expiry,
    rates_to_expiry,
)
from otlsv_cli.market.day_weights import DayWeights
from otlsv_cli.market.fx_smiles import FxSmiles
from otlsv_cli.market.quotes import Quotes
from otlsv_cli.products.trade import Trade, term_sheet

Sticky = Literal["strike", "delta"]

_RESTATE = "Restate the quotes first, with `cleaning.restate.as_vols`."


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
    expiry: Expiry | None = None  # as written, if no other term of the trade depends on the date
    unread: tuple[str, ...] = ()  # the columns of its row that its trade takes no account of

    def rolled(self, as_of: ValuationTime) -> Self | None:
        """Return the same quote at a later valuation time, or None if it has expired."""
        if self.expiry is None:
            raise InputError(
                f"{self.place}: a quoted exotic with a window, a schedule or a payment date cannot "
                "be rolled. Remove it, or read the config again with the later valuation date."
            )
        expiry = as_of.restarted(self.expiry)
        if (maturity := years_to(expiry, as_of)) <= 0:
            return None
        return replace(self, trade=replace(self.trade, maturity=maturity), expiry=expiry)


def describe_quote(exotic: Exotic) -> dict[str, Any]:
    """Return an exotic's terms and its quote, as the summary and `otlsv check` list them."""
    quote = {"market_price": exotic.price, "bid": exotic.bid, "ask": exotic.ask}
    unread = {"unread": list(exotic.unread)} if exotic.unread else {}
    return term_sheet(exotic.trade) | quote | {"weight": exotic.weight} | unread


@dataclass(frozen=True, eq=False)
class MarketData:
    """All that a calibration is told of the market.

    Calibrating the result of `bumped` or `rolled` is the same as making that change in the quote
    file or the config, and calibrating again.
    """

    quotes: Quotes | FxSmiles
    given: PartialMarket  # with a currency pair, its curves run from the spot date to delivery
    exotics: tuple[Exotic, ...] = ()
    dividends: tuple[Dividend, ...] = ()  # from which `options` fills in the market's `cash`
    day_weights: DayWeights | None = None  # None weighs every calendar day the same
    _by_strike: Quotes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        quotes = self.quotes
        by_strike = quotes.options(self.given) if isinstance(quotes, FxSmiles) else quotes
        object.__setattr__(self, "_by_strike", by_strike)
        if self.dividends and self.given.cash:
            raise ValueError("give the cash dividends once: as `dividends`, or in `given`")
        if self.day_weights and quotes.as_of is None:
            raise ValueError("day weights need a valuation date")

    @property
    def as_of(self) -> ValuationTime | None:
        return self.quotes.as_of

    def options(self) -> tuple[Quotes, PartialMarket]:
        """Return the quotes by strike and the market, with rates in the model's time."""
        quotes, as_of = self._by_strike, self.as_of
        given = curves_to_expiry(self.given, as_of, quotes.maturity)
        if self.dividends:
            given = replace(given, cash=CashDividends.from_dividends(self.dividends, as_of))
        rate = rates_to_expiry(quotes.rate, as_of, quotes.maturity)
        dividend = rates_to_expiry(quotes.dividend, as_of, quotes.maturity)
        return replace(quotes, rate=rate, dividend=dividend), given

    def bumped(
        self,
        *,
        spot: float = 0.0,
        sticky: Sticky | None = None,
        rate: float = 0.0,
        dividend: float = 0.0,
        vol: float = 0.0,
        expiry: str | float | None = None,
        quote: str | None = None,
    ) -> Self:
        """Return the market data with some inputs moved, and all others as they are quoted.

        `spot` is relative: 0.01 is 1% up. Under sticky `delta`, the default for FX smiles, the
        smile moves with the spot. Under sticky `strike` each strike keeps its vol.

        `rate` and `dividend` are added to the zero rates of that curve alone, so forwards move.

        `vol` is added to every option's vol, with its bid and ask: 0.01 is one point. `expiry`, a
        tenor, a date or years, limits it to one expiry. `quote`, such as "ATM" or "25RR", limits
        it to that quote of an FX smile.
        """
        if not (spot > -1 and math.isfinite(spot + rate + dividend + vol)):
            raise InputError("a bump must be finite, and leave the spot above 0. Correct it.")
        if sticky not in (None, "strike", "delta"):
            raise InputError(f"sticky: {sticky!r} is unknown. Write strike or delta.")
        if not vol and (expiry is not None or quote is not None) and (spot or rate or dividend):
            raise InputError("expiry and quote apply only to a bump of vols. Remove them.")
        self._require_vols()
        data = self._with_vols_shifted(vol, expiry, quote) if vol else self
        if rate or dividend:
            data = data._with_market_moved(1.0, rate, dividend)
        return data._with_spot_scaled(1 + spot, sticky) if spot else data

    def rolled(self, day: date) -> Self:
        """Return the market data on a later day, with the spot, rates and quoted vols unchanged.

        Whatever is quoted for a tenor or in years keeps that, and whatever has a date keeps the
        date. Expired quotes and past dividends are left out.
        """
        source = self.quotes.source
        if self.as_of is None:
            raise InputError(f"{source}: a roll needs a valuation date. Set market.valuation_date.")
        if day < self.as_of.day:
            raise InputError(
                f"{source}: {day} is before the valuation date, {self.as_of.day}. Give a later day."
            )
        self._require_vols()
        self._require_spot_and_curves()
        as_of = self.as_of.on(day)
        quotes = self.quotes.rolled(as_of)
        if not len(quotes.maturity):
            raise InputError(f"{source}: every quote has expired by {day}. Give an earlier day.")
        return replace(
            self,
            quotes=quotes,
            exotics=tuple(filter(None, (exotic.rolled(as_of) for exotic in self.exotics))),
            dividends=tuple(d for d in self.dividends if d.years_from(as_of) > SAME_TIME),
        )

    def _with_vols_shifted(
        self, shift: float, expiry: str | float | None, quote: str | None
    ) -> Self:
        quotes, chosen = self.quotes, self._at_expiry(expiry)
        if isinstance(quotes, FxSmiles):
            return replace(self, quotes=quotes.with_vols_shifted(shift, chosen, quote))
        if quote is not None:
            raise InputError(
                f"{quotes.source}: its quotes are by strike, so it has no {quote} quote. "
                "Bump all the vols of an expiry."
            )
        return replace(self, quotes=quotes.with_vols_shifted(shift, chosen))

    def _at_expiry(self, expiry: str | float | None) -> Bools:
        """Return which smiles, or which options, have this expiry."""
        quotes = self.quotes
        if expiry is None:
            return np.full(len(quotes.maturity), True)
        own = {s.tenor: s.maturity for s in quotes.smiles} if isinstance(quotes, FxSmiles) else {}
        try:
            years = (
                own.get(expiry) or parse_maturity(expiry, self.as_of)
                if isinstance(expiry, str)
                else expiry
            )
        except ValueError as error:
            raise InputError(f"expiry: {error}.") from None
        chosen: Bools = np.abs(quotes.maturity - years) <= SAME_TIME
        if not chosen.any():
            raise InputError(
                f"{quotes.source}: no quote expires at {expiry}. Name a quoted expiry."
            )
        return chosen

    def _with_spot_scaled(self, factor: float, sticky: Sticky | None) -> Self:
        data, quotes = self, self.quotes
        if isinstance(quotes, Quotes) and sticky == "delta":
            data = replace(self, quotes=replace(quotes, strike=quotes.strike * factor))
        elif isinstance(quotes, FxSmiles) and sticky == "strike":
            data = replace(self, quotes=self._by_strike)
            data._require_vols()
        return data._with_market_moved(factor, 0.0, 0.0)

    def _with_market_moved(self, spot_factor: float, rate: float, dividend: float) -> Self:
        self._require_spot_and_curves()
        return replace(
            self,
            quotes=self.quotes.with_market_moved(spot_factor, rate, dividend),
            given=self.given.moved(spot_factor, rate, dividend),
        )

    def _require_vols(self) -> None:
        if isinstance(quotes := self.quotes, FxSmiles):
            return
        if np.isfinite([quotes.price, quotes.bid, quotes.ask]).any():
            raise InputError(f"{quotes.source}: it quotes prices, and not vols. {_RESTATE}")
        if quotes.strangles:
            raise InputError(
                f"{quotes.source}: only a calibration settles the strikes and vols that its broker "
                f"strangles stand for. {_RESTATE}"
            )

    def _require_spot_and_curves(self) -> None:
        """Refuse a market that cleaning would have to imply from forwards, or to assume."""
        quotes, given = self._by_strike, self.given
        has_rates = (given.rate or quotes.rate is not None) and (
            given.dividend or quotes.dividend is not None
        )
        uses_forwards = quotes.forward is not None and not (given.rate and given.dividend)
        if uses_forwards or not (has_rates and (given.spot or quotes.spot)):
            raise InputError(
                f"{quotes.source}: its forwards do not come from a stated spot, rate and dividend "
                f"yield. {_RESTATE}"
            )
