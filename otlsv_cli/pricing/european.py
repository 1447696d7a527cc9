"""Prices and implied vols of European options under a saved surface."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.market import black
from otlsv_cli.market.maturities import SAME_TIME
from otlsv_cli.market.quotes import SMALLEST_TIME_VALUE
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.trades import Trade, Valuation


def price_europeans(surface: Surface, trades: Sequence[Trade]) -> list[Valuation]:
    """Price all the trades together, in their order."""
    if not trades:
        return []
    ids = [str(n) if trade.id is None else trade.id for n, trade in enumerate(trades, 1)]
    last = float(surface.t[-1])
    for name, trade in zip(ids, trades, strict=True):
        if trade.maturity > last + SAME_TIME:
            raise InputError(
                f"trade {name}: maturity {trade.maturity:.10g} is beyond the surface, which ends "
                f"at {last:.10g} years. Shorten it, or calibrate to longer-dated quotes."
            )
    from otlsv_cli.pde.european import european_prices  # late: a refusal need not wait for Numba

    maturity = np.minimum([trade.maturity for trade in trades], last)
    forward = surface.forward_at(maturity)
    k = np.log([trade.strike for trade in trades]) - np.log(forward)
    solved = european_prices(surface, maturity, k)
    scale = forward * surface.discount_at(maturity)
    price = scale * (solved.price + black.intrinsic(k, [trade.type == "call" for trade in trades]))
    if not np.all(np.isfinite(price + solved.error)):
        raise SolverError("the pricing equation has no finite solution. Calibrate again.")
    vol = black.implied_vol(solved.price, k, maturity)
    has_vol = np.isfinite(vol) & (solved.price > np.maximum(solved.error, SMALLEST_TIME_VALUE))
    return [
        Valuation(
            id=ids[i],
            trade=trade,
            method="pde",
            price=float(price[i]),
            error_estimate=float(scale[i] * solved.error[i]),
            implied_vol=float(vol[i]) if has_vol[i] else None,
        )
        for i, trade in enumerate(trades)
    ]
