"""Which rows to drop, and why. A reason reads "kind: detail", and a kept row has none."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.arbitrage import Violation
from otlsv_cli.cleaning.values import (
    QuoteValues,
    is_unquoted,
    premium,
    root_numbers,
    with_vols_as_sides,
)
from otlsv_cli.market import black
from otlsv_cli.market.quotes import MIN_TIME_VALUE, Quotes

MAX_STRIKE_DEVIATIONS = 4.0  # standard deviations from the forward, at the quote's own vol
GROSS = 0.01  # in vol: an in-the-money quote this far off, and by its own spread, is stale
STALE = "stale: in the money, and far from any price that its neighbours allow"
_TWIN = "duplicate: the {} at this strike is used"

_NEIGHBOURS = 8  # the quotes that a smile needs before they can outvote one


class Screen:
    """The reasons so far. Each row keeps the first that it is given."""

    def __init__(self, count: int) -> None:
        self.reasons = [""] * count
        self.kept: Bools = np.ones(count, bool)

    def drop(self, failed: Bools, reason: str, detail: Floats | Ints | None = None) -> None:
        for i in np.flatnonzero(failed & self.kept).tolist():
            self.reasons[i] = reason if detail is None else reason.format(detail[i])
        self.kept = self.kept & ~failed


def count_kinds(reasons: Iterable[str]) -> dict[str, int]:
    return dict(Counter(reason.partition(":")[0] for reason in reasons if reason).most_common())


def count_twins(reasons: Iterable[str]) -> int:
    """Count the calls left out for their put, and the reverse, which is no loss."""
    twins = (_TWIN.format("call"), _TWIN.format("put"))
    return sum(reason.startswith(twins) for reason in reasons)


def screen_quotes(quotes: Quotes, maturity: Floats) -> Screen:
    """Drop the rows that are unusable whatever the forwards."""
    quotes = with_vols_as_sides(quotes)
    screen, by_vol = Screen(len(quotes)), np.isnan(premium(quotes))
    unquoted = is_unquoted(quotes)
    screen.drop(np.isnan(maturity), "expired: the maturity is not after the valuation date")
    no_bid = (np.isfinite(quotes.ask) & (quotes.bid <= 0)) | (
        unquoted & ~(quotes.bid > 0) & np.isfinite(np.fmax(quotes.bid, quotes.ask))
    )
    screen.drop(no_bid, "zero bid: nobody bids for this option")
    screen.drop((quotes.bid > 0) & (unquoted | (quotes.ask == 0)), "no ask: nobody offers it")
    screen.drop(unquoted, "no quote: the row has no bid and ask, in a chain that has them")
    screen.drop(
        by_vol & np.isnan(quotes.vol), "no value: the row has no vol, price, or bid and ask"
    )
    screen.drop(quotes.bid > quotes.ask, "crossed: the bid is above the ask")
    screen.drop(by_vol & (quotes.vol <= 0), "out of bounds: the vol is not above 0")
    return screen


def screen_values(screen: Screen, values: QuoteValues) -> None:
    """Drop the rows that fix no vol, or that another row fixes better."""
    quotes, intrinsic = values.quotes, values.intrinsic
    below = "out of bounds: the price is below its lower bound of {:.7g}"
    screen.drop(np.fmax(values.price, quotes.ask) < intrinsic, below, intrinsic)
    screen.drop(
        quotes.bid <= intrinsic,
        "swamped: the spread hides the time value, as the bid is not above the intrinsic {:.7g}",
        intrinsic,
    )
    ceiling = intrinsic + values.scale * np.exp(np.minimum(values.k, 0.0))
    above = "out of bounds: the quote reaches its upper bound of {:.7g}"
    screen.drop(np.isnan(values.high), above, ceiling)
    time_value = black.otm_price(values.k, values.maturity, values.vol)
    screen.drop(~(time_value > MIN_TIME_VALUE), "no time value: the price does not fix a vol")
    _drop_duplicates(screen, values)
    _drop_contradicted(screen, values)
    distance = np.abs(values.k) / np.where(screen.kept, values.vol * values.maturity**0.5, np.inf)
    screen.drop(
        distance > MAX_STRIKE_DEVIATIONS,
        "vanishing vega: the strike is {:.2f} standard deviations from the forward, "
        f"and the limit is {MAX_STRIKE_DEVIATIONS:g}",
        distance,
    )


def drop_clashing_roots(
    screen: Screen, values: QuoteValues, violations: Iterable[Violation]
) -> None:
    """Keep one root at each maturity where two form an arbitrage."""
    rows, root = np.flatnonzero(screen.kept), root_numbers(values.quotes)
    spreads = (rows[list(v.rows)] for v in violations if v.kind != "calendar spread")
    times = [values.maturity[legs[0]] for legs in spreads if np.ptp(root[legs]) > 0]
    clashing = _is_minor_root(values, rows) & np.isin(values.maturity, times)
    screen.drop(clashing, "other root: it is at odds with the main contract root of this maturity")


def drop_outvoted(screen: Screen, values: QuoteValues, consistent_vol: Floats) -> bool:
    """Drop in-the-money prices far from the arbitrage-free vols of the kept rows; say if any."""
    rows = np.flatnonzero(screen.kept)
    _, smile, sizes = np.unique(values.maturity[rows], return_inverse=True, return_counts=True)
    low, high = values.low[rows], values.high[rows]
    gap = np.maximum(low - consistent_vol, consistent_vol - high)
    stale = np.zeros_like(screen.kept)
    # A live bid and ask say how far off a price can be; only a bare price needs a guess at that.
    reach = np.where(
        values.has_spread[rows] & (high > low), high - low, np.maximum(high - low, GROSS)
    )
    stale[rows] = (gap > reach) & (sizes[smile] >= _NEIGHBOURS)
    stale &= (values.intrinsic > 0) & np.isfinite(premium(values.quotes))
    screen.drop(stale, STALE)
    return bool(stale.any())


def _drop_duplicates(screen: Screen, values: QuoteValues) -> None:
    """Keep one quote per maturity and strike, since parity gives a call and a put one vol."""
    quotes, rows = values.quotes, np.flatnonzero(screen.kept)
    spread = np.nan_to_num(quotes.ask - quotes.bid, nan=np.inf)
    keys = (
        spread,
        _is_minor_root(values, rows),
        values.intrinsic > 0,
        quotes.strike,
        values.maturity,
    )
    rows = rows[np.lexsort([key[rows] for key in keys])]
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (np.diff(values.maturity[rows]) != 0) | (np.diff(quotes.strike[rows]) != 0)
    group = np.cumsum(is_first) - 1
    repeated, chosen = np.zeros_like(screen.kept), np.arange(len(quotes))
    repeated[rows], chosen[rows] = ~is_first, rows[is_first][group]
    # A strike has one twin. Any further row is a true repeat.
    other = quotes.is_call[rows] != quotes.is_call[chosen[rows]]
    twin = np.zeros_like(repeated)
    twin[rows[other][np.unique(group[other], return_index=True)[1]]] = True
    line = quotes.line[chosen]
    for is_call, used in ((True, "put"), (False, "call")):
        side = twin & (quotes.is_call == is_call)
        screen.drop(side & (line == quotes.line), _TWIN.format(used))
        screen.drop(side, _TWIN.format(used) + ", from line {}", line)
    screen.drop(
        repeated, "duplicate: a quote on line {} is used for this maturity and strike", line
    )


def _is_minor_root(values: QuoteValues, rows: Ints) -> Bools:
    """Mark the roots outnumbered at their maturity, among these rows.

    Roots that share a date settle hours apart, so a smile that alternates between them zigzags.
    """
    root = root_numbers(values.quotes)
    smile = np.unique(values.maturity, return_inverse=True)[1]
    minor = np.zeros(len(root), bool)
    if root.any():
        for number in np.unique(smile[rows]):
            own = rows[smile[rows] == number]
            minor[own] = root[own] != np.bincount(root[own]).argmax()
    return minor


def _drop_contradicted(screen: Screen, values: QuoteValues) -> None:
    """Drop in-the-money prices whose time value the out-of-the-money quotes rule out."""
    quotes = values.quotes
    bid, ask = (
        np.where(np.isfinite(quotes.bid + quotes.ask), side, values.price) - values.intrinsic
        for side in (quotes.bid, quotes.ask)
    )
    suspect = screen.kept & (values.intrinsic > 0) & np.isfinite(premium(quotes))
    # An ask with a zero bid is no use to the fit, but it still caps the time value.
    witness = (values.intrinsic == 0) & (ask > 0) & (ask >= bid) & (screen.kept | (bid == 0))
    stale = np.zeros_like(suspect)
    for time in np.unique(values.maturity[suspect]):
        smile = values.maturity == time
        if np.count_nonzero(smile & witness) < _NEIGHBOURS:
            continue
        for sign in (-1.0, 1.0):
            wing = smile & (sign * values.k > 0)
            rows, others = np.flatnonzero(wing & suspect), np.flatnonzero(wing & witness)
            if len(others) == 0:
                continue
            # Time value is convex, and falls away from the money.
            outward = sign * quotes.strike
            others = others[np.argsort(outward[others])]
            most = np.interp(outward[rows], outward[others], ask[others], left=np.inf)
            least = np.r_[bid[others], 0.0][np.searchsorted(outward[others], outward[rows])]
            vega = values.scale[rows] * black.vega(values.k[rows], time, values.vol[rows])
            stale[rows] = np.maximum(bid[rows] - most, least - ask[rows]) > GROSS * vega
    screen.drop(stale, "stale: in the money, and at odds with the out-of-the-money quotes near it")
