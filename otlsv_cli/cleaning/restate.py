"""Restating market data as vols by strike, with an explicit spot and curves.

A chain of prices cannot be bumped or rolled as it stands: its vols depend on forwards that put-call
parity implies from those same prices. Once restated, each of these is an input of its own.
"""

from dataclasses import replace

import numpy as np

from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.cleaning.values import value_quotes
from otlsv_cli.market.curves import curve_to_delivery
from otlsv_cli.market.data import MarketData

# Stands for the vol of a bid at or below the intrinsic value, since a bid vol of 0 means no bid.
_MIN_BID_VOL = 1e-8


def as_vols(data: MarketData, prepared: PreparedQuotes) -> MarketData:
    """Return the quotes that `prepared` kept of `data`, as European vols before any repair.

    For American quotes and broker strangles, pass the `prepared` that a calibration ended with,
    since it revises their vols.
    """
    market, times = prepared.market, prepared.targets.maturity
    values = value_quotes(prepared.quotes, prepared.values.maturity, market)  # without the noise
    has_spread, absent = values.has_spread, np.full(len(values.vol), np.nan)
    bid_vol = np.where(has_spread, np.maximum(values.low, _MIN_BID_VOL), np.nan)
    quotes = replace(
        values.quotes,
        vol=values.vol,
        bid_vol=bid_vol if has_spread.any() else None,
        ask_vol=np.where(has_spread, values.high, np.nan) if has_spread.any() else None,
        price=absent,
        bid=absent,
        ask=absent,
        last=None,
        spot=None,
        forward=None,
        rate=None,
        dividend=None,
        american=False,
        strangles=(),
    )
    given = replace(
        data.given,
        spot=market.spot,
        rate=data.given.rate or curve_to_delivery(market.rate, data.as_of, times),
        dividend=data.given.dividend or curve_to_delivery(market.dividend, data.as_of, times),
    )
    return replace(data, quotes=quotes.take(prepared.kept), given=given)
