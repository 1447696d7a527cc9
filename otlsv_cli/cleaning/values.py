"""Each quote as a price in currency, an implied vol, and an interval of vols.

Throughout this package, a `maturity` array has one entry for each row of the quotes. Rows of one
smile share exactly the same value, and NaN marks a row that is to be left out.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.market import black
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Quotes, Targets


@dataclass(frozen=True, eq=False)
class QuoteValues:
    """Arrays have a row for every quote read, with NaN where a row has no such value.

    After `cash_dividends.without_cash`, `k`, `scale` and the vols are those of the spot less the
    value of its future cash dividends.
    """

    quotes: Quotes  # with prices in currency, and each untyped vol as its out-of-the-money side
    maturity: Floats
    k: Floats  # ln(strike / forward)
    scale: Floats  # discount times forward, which turns `market.black` prices into currency
    intrinsic: Floats  # in currency
    price: Floats  # the mid, or the given price, or Black's price at the given vol
    vol: Floats  # as given, or implied by that price
    low: Floats  # the bid's vol, or else `vol` less any allowance for noise
    high: Floats  # the ask's vol, or else `vol` plus that allowance
    on_forward: "QuoteValues | None" = None  # the values before cash dividends were taken out

    @property
    def quoted(self) -> "QuoteValues":
        """The same rows with Black's vols on the forward, which the user gives and sees."""
        return self.on_forward or self

    @property
    def has_spread(self) -> Bools:
        return np.isfinite(self.quotes.bid + self.quotes.ask)

    @property
    def is_priced_in_the_money(self) -> Bools:
        """The rows in the money that were given as prices, and not as vols."""
        return (self.intrinsic > 0) & np.isfinite(mid_price(self.quotes))

    def targets(self, rows: Bools) -> Targets:
        columns = (self.maturity, self.k, self.vol, self.low, self.high)
        return Targets(*(column[rows] for column in columns))

    def smiles(self, rows: Bools) -> list[Ints]:
        """Split these rows by maturity, earliest first, each part in order of strike."""
        order = np.flatnonzero(rows)
        order = order[np.lexsort((self.k[order], self.maturity[order]))]
        smiles = np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1)
        return smiles if len(order) else []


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

    price, has_spread = mid_price(quotes), np.isfinite(quotes.bid + quotes.ask)
    by_vol = np.isnan(price) & ~is_unquoted(quotes)
    vol = np.where(by_vol, quotes.vol, implied(price))
    time_value = np.where(vol > 0, black.otm_price(k, maturity, vol), np.nan)
    price = np.where(by_vol, intrinsic + scale * time_value, price)
    low = np.where(has_spread, np.fmin(implied(np.maximum(quotes.bid, intrinsic)), vol), vol)
    high = np.where(has_spread, np.maximum(implied(quotes.ask), vol), vol)
    values = QuoteValues(quotes, maturity, k, scale, intrinsic, price, vol, low, high)
    return _with_vol_spreads(values)


def _with_vol_spreads(values: QuoteValues) -> QuoteValues:
    """Value the rows that have bid and ask vols by those, and give them Black's bid and ask."""
    quotes = values.quotes
    if (bid := quotes.bid_vol) is None or (ask := quotes.ask_vol) is None:
        return values
    rows = (bid > 0) & (ask >= bid)
    mid = np.where((bid <= quotes.vol) & (quotes.vol <= ask), quotes.vol, (bid + ask) / 2)

    def price(vol: Floats) -> Floats:
        return values.intrinsic + values.scale * black.otm_price(values.k, values.maturity, vol)

    sides = np.where(rows & (ask > bid), [price(bid), price(ask)], [quotes.bid, quotes.ask])
    return replace(
        values,
        quotes=replace(quotes, bid=sides[0], ask=sides[1]),
        price=np.where(rows, price(mid), values.price),
        vol=np.where(rows, mid, values.vol),
        low=np.where(rows, bid, values.low),
        high=np.where(rows, ask, values.high),
    )


def live_maturities(quotes: Quotes) -> Floats:
    """Give NaN to expired rows, and one value to maturities that differ only by rounding."""
    maturity = np.where(quotes.maturity > SAME_TIME, quotes.maturity, np.nan)
    distinct, index = np.unique(maturity, return_inverse=True)
    is_new = ~(np.diff(distinct, prepend=-np.inf) <= SAME_TIME)
    merged: Floats = distinct[is_new][np.cumsum(is_new) - 1][index]
    return merged


def median_by_maturity(column: Floats | None, maturity: Floats) -> dict[float, float]:
    """Return a column's median at each maturity, since a live snapshot differs from row to row."""
    if column is None:
        return {}
    known = np.isfinite(column + maturity)
    times = np.unique(maturity[known]).tolist()
    return {time: float(np.median(column[known & (maturity == time)])) for time in times}


def is_unquoted(quotes: Quotes) -> Bools:
    """Mark the rows that should have a bid and an ask, and lack one or both.

    Where other rows give a vol or a price beside their bid and ask, those columns are a vendor's
    estimate and a last trade, and cannot replace a quote. Otherwise a row may give any one value.
    """
    has_bid, has_ask = np.isfinite(quotes.bid), np.isfinite(quotes.ask)
    is_chain = np.any(has_bid & has_ask & np.isfinite(np.fmax(quotes.price, quotes.vol)))
    return ~(has_bid & has_ask) & (has_bid | has_ask | is_chain)


def mid_price(quotes: Quotes) -> Floats:
    """Return the mid, or else the price; NaN where the row has neither, or is unquoted."""
    mid = (quotes.bid + quotes.ask) / 2
    return np.where(np.isfinite(mid) | is_unquoted(quotes), mid, quotes.price)


def half_spread(quotes: Quotes, default: float = 0.0) -> Floats:
    """Return half of the ask less the bid, or the default where a row lacks either."""
    return np.nan_to_num((quotes.ask - quotes.bid) / 2, nan=default)


def root_numbers(quotes: Quotes) -> Ints:
    """Number the contract roots from 0; all rows have 0 where the file names none."""
    return np.unique(quotes.series or [""] * len(quotes), return_inverse=True)[1].astype(np.int64)


def pair_puts_with_calls(quotes: Quotes, maturity: Floats, usable: Bools) -> tuple[Ints, Ints]:
    """Return the rows of the usable puts, and of their calls of one maturity, root and strike.

    Where a contract is listed twice, the first put goes with the first call, and so on.
    """
    rows = np.flatnonzero(np.isfinite(maturity) & quotes.typed)
    contract = np.array([quotes.strike, root_numbers(quotes), maturity])[:, rows]
    is_call = quotes.is_call[rows]
    order = np.lexsort([is_call, *contract])
    is_new = np.diff(np.vstack([is_call, contract])[:, order], prepend=np.nan).any(axis=0)
    place, repeat = np.arange(len(rows)), np.zeros(len(rows))
    repeat[order] = place - np.maximum.accumulate(place * is_new)
    order = np.lexsort([is_call, repeat, *contract])
    same = ~np.diff(np.vstack([repeat, contract])[:, order]).any(axis=0)
    put, call = rows[order[:-1][same]], rows[order[1:][same]]
    both = usable[put] & usable[call]
    return put[both], call[both]
