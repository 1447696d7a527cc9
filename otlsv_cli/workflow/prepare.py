"""From quotes as given to the vols that the calibration matches, with a reason for each drop."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.curves import Market
from otlsv_cli.market.maturities import SAME_TIME
from otlsv_cli.market.quotes import SMALLEST_TIME_VALUE, Quotes
from otlsv_cli.market.targets import Targets


@dataclass(frozen=True, eq=False)
class Prepared:
    """Arrays have a row for every quote read, with NaN where a row has no such value."""

    quotes: Quotes
    price: Floats  # as given, or the mid, or Black's at the given vol
    vol: Floats  # as given, or implied by that price
    scale: Floats  # discount times forward: what turns `market.black` prices into currency
    intrinsic: Floats  # in currency
    kept: Bools
    reasons: tuple[str, ...]  # "kind: detail", or empty
    targets: Targets  # the kept rows, in order
    warnings: tuple[str, ...]


def prepare_quotes(quotes: Quotes, market: Market) -> Prepared:
    """Use each row's bid and ask, or else its price, or else its vol."""
    maturity = _merge_close(np.where(quotes.maturity > SAME_TIME, quotes.maturity, np.nan))
    forward = market.forward(maturity)
    k, scale = np.log(quotes.strike / forward), forward * market.discount(maturity)
    intrinsic = scale * black.intrinsic(k, quotes.is_call)
    ceiling = intrinsic + scale * np.exp(np.minimum(k, 0.0))

    def implied(price: Floats) -> Floats:
        return black.implied_vol((price - intrinsic) / scale, k, maturity)

    mid = (quotes.bid + quotes.ask) / 2
    has_spread = np.isfinite(mid)
    price = np.where(has_spread, mid, quotes.price)
    has_price = np.isfinite(price)
    vol = np.where(has_price, implied(price), quotes.vol)
    time_value = np.where(vol > 0, black.otm_price(k, maturity, vol), np.nan)
    price = np.where(has_price, price, intrinsic + scale * time_value)
    # A bid under the intrinsic value rules out no vol, so its interval starts at 0.
    low = np.where(has_spread, np.fmin(implied(np.maximum(quotes.bid, intrinsic)), vol), vol)
    high = np.where(has_spread, np.maximum(implied(quotes.ask), vol), vol)

    tests = [
        (np.isnan(maturity), "expired: the maturity is not after the valuation date"),
        (~has_price & np.isnan(vol), "no value: the row has no vol, price, or bid and ask"),
        (quotes.bid > quotes.ask, "crossed: the bid is above the ask"),
        (has_spread & (quotes.bid <= 0), "zero bid: nobody bids for this option"),
        (~has_price & (vol <= 0), "out of bounds: the vol is not above 0"),
        (price < intrinsic, "out of bounds: the price is below its lower bound of {lower:.7g}"),
        (np.isnan(high), "out of bounds: the quote reaches its upper bound of {upper:.7g}"),
        (~(time_value > SMALLEST_TIME_VALUE), "no time value: the price does not fix a vol"),
    ]
    reasons = [""] * len(quotes)
    for failed, reason in tests:
        for i in np.flatnonzero(failed):
            reasons[i] = reasons[i] or reason.format(lower=intrinsic[i], upper=ceiling[i])
    _mark_duplicates(reasons, quotes, maturity, in_the_money=intrinsic > 0)
    kept = np.array([not reason for reason in reasons])
    if not kept.any():
        raise InputError(
            f"{quotes.source}: no usable quotes ({_count(reasons)}). "
            "Check the file, and the spot, rates and valuation date in the config."
        )
    targets = Targets(maturity[kept], k[kept], vol[kept], low[kept], high[kept])
    warnings = _warnings(quotes, reasons)
    return Prepared(quotes, price, vol, scale, intrinsic, kept, tuple(reasons), targets, warnings)


def _merge_close(maturity: Floats) -> Floats:
    """Give one value to maturities that differ only by how they were written."""
    distinct, index = np.unique(maturity, return_inverse=True)
    is_new = ~(np.diff(distinct, prepend=-np.inf) <= SAME_TIME)
    merged: Floats = distinct[is_new][np.cumsum(is_new) - 1][index]
    return merged


def _mark_duplicates(
    reasons: list[str], quotes: Quotes, maturity: Floats, in_the_money: Bools
) -> None:
    """Keep one quote per maturity and strike, since parity gives a call and a put one vol."""
    chosen: dict[tuple[float, float], int] = {}
    for i in np.argsort(in_the_money, kind="stable").tolist():
        if not reasons[i]:
            first = chosen.setdefault((maturity[i], quotes.strike[i]), i)
            if first != i:
                reasons[i] = f"duplicate: line {quotes.line[first]} has this maturity and strike"


def _warnings(quotes: Quotes, reasons: list[str]) -> tuple[str, ...]:
    warnings = []
    if dropped := sum(map(bool, reasons)):
        warnings.append(
            f"{quotes.source}: dropped {dropped} of {len(quotes)} quotes ({_count(reasons)}). "
            "The errors file gives each one's line and reason."
        )
    given = np.isfinite([quotes.bid + quotes.ask, quotes.price, quotes.vol]).sum(axis=0)
    if np.any(given > 1):
        warnings.append(
            f"{quotes.source}: some rows give more than one value. Bid and ask were used before "
            "price, and price before implied_vol; remove a column to use another."
        )
    return tuple(warnings)


def _count(reasons: list[str]) -> str:
    kinds = Counter(reason.partition(":")[0] for reason in reasons if reason)
    return ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
