"""Each quote as a price in currency, a vol and an interval of vols."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Quotes, Targets

# MERGED preparing.premiums
# Which of a row's values is its price, and of which contract.


def is_unquoted(quotes: Quotes) -> Bools:
    """Return the rows that should have a bid and an ask, and lack one or both.

    Where other rows give a vol or a price beside their bid and ask, those columns are a vendor's
    estimate and a last trade, and stand in for no quote. Otherwise each row may choose its value.
    """
    has_bid, has_ask = np.isfinite(quotes.bid), np.isfinite(quotes.ask)
    is_chain = np.any(has_bid & has_ask & np.isfinite(np.fmax(quotes.price, quotes.vol)))
    return ~(has_bid & has_ask) & (has_bid | has_ask | is_chain)


def premium(quotes: Quotes) -> Floats:
    """Return the mid, or else the price; NaN where the row has neither, or is unquoted."""
    mid = (quotes.bid + quotes.ask) / 2
    return np.where(np.isfinite(mid) | is_unquoted(quotes), mid, quotes.price)


def with_vols_as_sides(quotes: Quotes) -> Quotes:
    """Put bid and ask vols in the place of prices, to see which sides each row is quoted on."""
    if quotes.bid_vol is None or quotes.ask_vol is None:
        return quotes
    by_vol = np.isfinite(np.fmax(quotes.bid_vol, quotes.ask_vol))
    bid, ask = np.where(by_vol, [quotes.bid_vol, quotes.ask_vol], [quotes.bid, quotes.ask])
    return replace(quotes, bid=bid, ask=ask)


def root_numbers(quotes: Quotes) -> Ints:
    """Number the contract roots from 0; all rows have 0 where the file names none."""
    return np.unique(quotes.series or [""] * len(quotes), return_inverse=True)[1].astype(np.int64)


def match_sides(quotes: Quotes, maturity: Floats, usable: Bools) -> tuple[Ints, Ints]:
    """Return the usable puts, and the call of the same maturity, root and strike for each.

    Where a contract is listed twice, the first put goes with the first call, and so on.
    """
    rows = np.flatnonzero(np.isfinite(maturity) & quotes.typed)
    contract = np.array([quotes.strike, root_numbers(quotes), maturity])[:, rows]
    is_call = quotes.is_call[rows]
    order = np.lexsort([is_call, *contract])
    is_new = np.diff(np.vstack([is_call, contract])[:, order], prepend=np.nan).any(axis=0)
    place, turn = np.arange(len(rows)), np.zeros(len(rows))
    turn[order] = place - np.maximum.accumulate(place * is_new)
    order = np.lexsort([is_call, turn, *contract])
    same = ~np.diff(np.vstack([turn, contract])[:, order]).any(axis=0)
    put, call = rows[order[:-1][same]], rows[order[1:][same]]
    both = usable[put] & usable[call]
    return put[both], call[both]


# MERGED preparing.values


@dataclass(frozen=True, eq=False)
class QuoteValues:
    """Arrays have a row for every quote read, with NaN where a row has no such value.

    With cash dividends, `cash.without_cash` makes `k`, `scale` and the vols those of S - D.
    """

    quotes: Quotes  # with premiums in currency, and each untyped vol as its out-of-the-money side
    maturity: Floats  # one value per smile; NaN once expired
    k: Floats  # ln(strike / forward)
    scale: Floats  # discount times forward: what turns `market.black` prices into currency
    intrinsic: Floats  # in currency
    price: Floats  # the mid, or as given, or Black's at the given vol
    vol: Floats  # as given, or implied by that price
    low: Floats  # the bid's vol, or else `vol`, less the room for any noise
    high: Floats  # the ask's
    on_forward: "QuoteValues | None" = None  # what these were before the cash was taken out

    @property
    def quoted(self) -> "QuoteValues":
        """The same rows with Black's vols on the forward: those that the user gives and sees."""
        return self.on_forward or self

    @property
    def has_spread(self) -> Bools:
        return np.isfinite(self.quotes.bid + self.quotes.ask)

    def targets(self, rows: Bools) -> Targets:
        columns = (self.maturity, self.k, self.vol, self.low, self.high)
        return Targets(*(column[rows] for column in columns))


def live_maturities(quotes: Quotes) -> Floats:
    """Give NaN to expired rows, and one value to maturities that differ only in their spelling."""
    maturity = np.where(quotes.maturity > SAME_TIME, quotes.maturity, np.nan)
    distinct, index = np.unique(maturity, return_inverse=True)
    is_new = ~(np.diff(distinct, prepend=-np.inf) <= SAME_TIME)
    merged: Floats = distinct[is_new][np.cumsum(is_new) - 1][index]
    return merged


def value_quotes(quotes: Quotes, maturity: Floats, market: Market) -> QuoteValues:
    """Use each row's bid and ask, as prices or as vols, or else its price, or else its vol."""
    forward = market.forward(maturity)
    k, scale = np.log(quotes.strike / forward), forward * market.discount(maturity)
    if quotes.in_coin:
        coin = np.where(np.isnan(scale), market.spot, scale)
        price, bid, ask = coin * quotes.price, coin * quotes.bid, coin * quotes.ask
        quotes = replace(quotes, price=price, bid=bid, ask=ask, in_coin=False)
    if not quotes.typed:
        quotes = replace(quotes, is_call=~(k < 0))
    intrinsic = scale * black.intrinsic(k, quotes.is_call)

    def implied(price: Floats) -> Floats:
        return black.implied_vol((price - intrinsic) / scale, k, maturity)

    price, has_spread = premium(quotes), np.isfinite(quotes.bid + quotes.ask)
    by_vol = np.isnan(price) & ~is_unquoted(quotes)
    vol = np.where(by_vol, quotes.vol, implied(price))
    time_value = np.where(vol > 0, black.otm_price(k, maturity, vol), np.nan)
    price = np.where(by_vol, intrinsic + scale * time_value, price)
    low = np.where(has_spread, np.fmin(implied(np.maximum(quotes.bid, intrinsic)), vol), vol)
    high = np.where(has_spread, np.maximum(implied(quotes.ask), vol), vol)
    return _with_vol_spreads(
        QuoteValues(quotes, maturity, k, scale, intrinsic, price, vol, low, high)
    )


def _with_vol_spreads(values: QuoteValues) -> QuoteValues:
    """Value the rows that have bid and ask vols by those, and give them Black's bid and ask."""
    quotes = values.quotes
    if (bid := quotes.bid_vol) is None or (ask := quotes.ask_vol) is None:
        return values
    rows = (bid > 0) & (ask >= bid)
    mid = np.where((bid <= quotes.vol) & (quotes.vol <= ask), quotes.vol, (bid + ask) / 2)

    def price(vol: Floats) -> Floats:
        return values.intrinsic + values.scale * black.otm_price(values.k, values.maturity, vol)

    wide = rows & (ask > bid)
    sides = np.where(wide, [price(bid), price(ask)], [quotes.bid, quotes.ask])
    return replace(
        values,
        quotes=replace(quotes, bid=sides[0], ask=sides[1]),
        price=np.where(rows, price(mid), values.price),
        vol=np.where(rows, mid, values.vol),
        low=np.where(rows, bid, values.low),
        high=np.where(rows, ask, values.high),
    )


# MERGED preparing.checks.contradiction
# The refusal of quotes that cannot mean what they were read to mean.


class ContradictionError(InputError):
    """Unlike a gap in the config, this is worth telling before the config is complete."""
