"""Dropping unusable rows. A reason reads "kind: detail", and a kept row has none."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.arbitrage import Violation
from otlsv_cli.cleaning.values import QuoteValues, is_unquoted, mid_price, root_numbers
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.quotes import MIN_TIME_VALUE, Quotes

MAX_STRIKE_DEVIATIONS = 4.0  # from the forward, at the quote's own vol
GROSS_VOL_ERROR = 0.01  # an in-the-money quote that is off by this, and by its spread, is stale
STALE = "stale: in the money, and far from any price that its neighbours allow"

_PARITY_DUPLICATE = "duplicate: the {} at this strike is used"
_REPEAT = "duplicate: a quote on line {} is used for this maturity and strike"
_MIN_SMILE_QUOTES = 8  # before the rest of a smile can show that one quote is stale


class ContradictionError(InputError):
    """The quotes cannot mean what they were read to mean, whatever the config goes on to say."""


class Screen:
    """The rows that are still kept, and for each other row the first reason that it was given."""

    def __init__(self, count: int) -> None:
        self.reasons = [""] * count
        self.kept: Bools = np.ones(count, bool)

    def drop(self, rows: Bools | Ints, reason: str, detail: Floats | Ints | None = None) -> None:
        """Drop these rows. With `detail`, the reason is a format for each row's entry in it."""
        kept = self.kept.copy()
        kept[rows] = False
        for i in np.flatnonzero(self.kept & ~kept).tolist():
            self.reasons[i] = reason if detail is None else reason.format(detail[i])
        self.kept = kept

    def restore(self, rows: list[int]) -> None:
        self.kept = self.kept.copy()
        for i in rows:
            self.kept[i], self.reasons[i] = True, ""


def count_kinds(reasons: Iterable[str]) -> dict[str, int]:
    """Count the reasons of each kind, commonest first."""
    return dict(Counter(reason.partition(":")[0] for reason in reasons if reason).most_common())


def count_parity_duplicates(reasons: Iterable[str]) -> int:
    """Count the calls dropped for the put at their strike, and the reverse. They are no loss."""
    starts = (_PARITY_DUPLICATE.format("call"), _PARITY_DUPLICATE.format("put"))
    return sum(reason.startswith(starts) for reason in reasons)


def screen_quotes(quotes: Quotes, maturity: Floats) -> Screen:
    """Drop the rows that are unusable whatever the forwards."""
    if quotes.bid_vol is not None and quotes.ask_vol is not None:
        # Bid and ask vols go through the same tests as bid and ask prices.
        has_vols = np.isfinite(np.fmax(quotes.bid_vol, quotes.ask_vol))
        bid, ask = np.where(has_vols, [quotes.bid_vol, quotes.ask_vol], [quotes.bid, quotes.ask])
        quotes = replace(quotes, bid=bid, ask=ask)
    screen, by_vol, unquoted = Screen(len(quotes)), np.isnan(mid_price(quotes)), is_unquoted(quotes)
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
    """Drop the rows that imply no vol, or whose vol another row gives more precisely."""
    quotes, intrinsic = values.quotes, values.intrinsic
    below = "out of bounds: the price is below its lower bound of {:.7g}"
    screen.drop(np.fmax(values.price, quotes.ask) < intrinsic, below, intrinsic)
    screen.drop(
        quotes.bid <= intrinsic,
        "swamped: the spread hides the time value, as the bid is not above the intrinsic {:.7g}",
        intrinsic,
    )
    upper_bound = intrinsic + values.scale * np.exp(np.minimum(values.k, 0.0))
    above = "out of bounds: the quote reaches its upper bound of {:.7g}"
    screen.drop(np.isnan(values.high), above, upper_bound)
    time_value = black.otm_price(values.k, values.maturity, values.vol)
    screen.drop(~(time_value > MIN_TIME_VALUE), "no time value: the price implies no vol")
    _drop_duplicates(screen, values)
    _drop_stale_before_repair(screen, values)
    distance = np.abs(values.k) / np.where(screen.kept, values.vol * values.maturity**0.5, np.inf)
    screen.drop(
        distance > MAX_STRIKE_DEVIATIONS,
        "vanishing vega: the strike is {:.2f} standard deviations from the forward, "
        f"and the limit is {MAX_STRIKE_DEVIATIONS:g}",
        distance,
    )


def restore_repeats(screen: Screen, values: QuoteValues) -> bool:
    """Take back the repeats of a contract whose chosen row was later dropped, and screen them.

    Return whether there were any. A smile that was dropped whole stays so.
    """
    quotes, start = values.quotes, _REPEAT.partition("{")[0]
    is_repeat = np.array([reason.startswith(start) for reason in screen.reasons])
    places = list(zip(values.maturity, quotes.strike, strict=True))
    contracts = list(zip(places, quotes.is_call, root_numbers(quotes), strict=True))
    filled = {places[i] for i in np.flatnonzero(screen.kept)}
    judged = [reason.startswith(("outlier", "stale", "vanishing")) for reason in screen.reasons]
    lost = {contracts[i] for i in np.flatnonzero(judged) if places[i] not in filled}
    candidates = np.flatnonzero(is_repeat & np.isin(values.maturity, values.maturity[screen.kept]))
    if rows := [i for i in candidates.tolist() if contracts[i] in lost]:
        screen.restore(rows)
        screen_values(screen, values)
    return bool(rows)


def drop_clashing_roots(
    screen: Screen, values: QuoteValues, violations: Iterable[Violation]
) -> None:
    """Keep only the main contract root at each maturity where two roots form an arbitrage."""
    rows, root = np.flatnonzero(screen.kept), root_numbers(values.quotes)
    spreads = (rows[list(v.rows)] for v in violations if v.kind != "calendar spread")
    times = [values.maturity[legs[0]] for legs in spreads if np.ptp(root[legs]) > 0]
    screen.drop(
        _is_minor_root(values, screen.kept) & np.isin(values.maturity, times),
        "other root: it forms an arbitrage with the main contract root of this maturity",
    )


def drop_stale_after_repair(screen: Screen, values: QuoteValues, repaired_vol: Floats) -> bool:
    """Drop the in-the-money prices that the repair had to move far. Return whether any went."""
    rows = np.flatnonzero(screen.kept)
    _, smile, sizes = np.unique(values.maturity[rows], return_inverse=True, return_counts=True)
    low, high = values.low[rows], values.high[rows]
    move = np.maximum(low - repaired_vol, repaired_vol - high)
    # A bid and ask say how far off a live price can be. A bare price needs a fixed allowance.
    has_width = values.has_spread[rows] & (high > low)
    allowed = np.where(has_width, high - low, np.maximum(high - low, GROSS_VOL_ERROR))
    stale = (move > allowed) & (sizes[smile] >= _MIN_SMILE_QUOTES)
    stale &= values.is_priced_in_the_money[rows]
    screen.drop(rows[stale], STALE)
    return bool(stale.any())


def _drop_duplicates(screen: Screen, values: QuoteValues) -> None:
    """Keep one quote per maturity and strike, since parity gives a call and a put the same vol.

    Out of the money is preferred, then the main contract root, then the tighter spread.
    """
    quotes, rows = values.quotes, np.flatnonzero(screen.kept)
    spread = np.nan_to_num(quotes.ask - quotes.bid, nan=np.inf)
    preference = (spread, _is_minor_root(values, screen.kept), values.intrinsic > 0)
    rows = rows[np.lexsort([key[rows] for key in (*preference, quotes.strike, values.maturity)])]
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (np.diff(values.maturity[rows]) != 0) | (np.diff(quotes.strike[rows]) != 0)
    group = np.cumsum(is_first) - 1
    chosen = np.arange(len(quotes))
    chosen[rows] = rows[is_first][group]
    line = quotes.line[chosen]
    # One row of the other type is normal at each strike. Any further row is a true repeat.
    other_type = quotes.is_call[rows] != quotes.is_call[chosen[rows]]
    normal = rows[other_type][np.unique(group[other_type], return_index=True)[1]]
    for is_call, used in ((True, "put"), (False, "call")):
        side, reason = normal[quotes.is_call[normal] == is_call], _PARITY_DUPLICATE.format(used)
        screen.drop(side[line[side] == quotes.line[side]], reason)
        screen.drop(side, reason + ", from line {}", line)
    screen.drop(rows[~is_first], _REPEAT, line)


def _is_minor_root(values: QuoteValues, rows: Bools) -> Bools:
    """Mark those of these rows whose contract root is not the commonest at their maturity.

    Roots that share a date settle hours apart, so a smile that alternates between them zigzags.
    """
    root = root_numbers(values.quotes)
    minor = np.zeros(len(root), bool)
    for smile in values.smiles(rows):
        minor[smile] = root[smile] != np.bincount(root[smile]).argmax()
    return minor


def _drop_stale_before_repair(screen: Screen, values: QuoteValues) -> None:
    """Drop the in-the-money prices whose time value the out-of-the-money quotes rule out."""
    quotes = values.quotes
    bid, ask = (
        np.where(values.has_spread, side, values.price) - values.intrinsic
        for side in (quotes.bid, quotes.ask)
    )
    tested = screen.kept & values.is_priced_in_the_money
    # An ask with a zero bid is of no use to the fit, but it still caps the time value.
    trusted = (values.intrinsic == 0) & (ask > 0) & (ask >= bid) & (screen.kept | (bid == 0))
    stale = np.zeros_like(tested)
    for time in np.unique(values.maturity[tested]):
        smile = values.maturity == time
        if np.count_nonzero(smile & trusted) < _MIN_SMILE_QUOTES:
            continue
        for sign in (-1.0, 1.0):
            wing = smile & (sign * values.k > 0)
            rows, others = np.flatnonzero(wing & tested), np.flatnonzero(wing & trusted)
            if len(others) == 0:
                continue
            # Time value is convex, and falls away from the money.
            outward = sign * quotes.strike
            others = others[np.argsort(outward[others])]
            upper = np.interp(outward[rows], outward[others], ask[others], left=np.inf)
            lower = np.r_[bid[others], 0.0][np.searchsorted(outward[others], outward[rows])]
            vega = values.scale[rows] * black.vega(values.k[rows], time, values.vol[rows])
            stale[rows] = np.maximum(bid[rows] - upper, lower - ask[rows]) > GROSS_VOL_ERROR * vega
    screen.drop(stale, "stale: in the money, and at odds with the out-of-the-money quotes near it")
