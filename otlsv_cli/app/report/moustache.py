"""The moustache chart: touch prices less their Black-Scholes values, against those values."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from otlsv_cli.app.report.plots import at_the_money_vols, rounded
from otlsv_cli.app.tables import Row
from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import ValuationTime, tenor
from otlsv_cli.engines.book import Request, price_book
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Model, Surface
from otlsv_cli.products.schedules import pays_at_hit, watch_of
from otlsv_cli.products.table import QUOTED_TERMS
from otlsv_cli.products.trade import Trade, Valuation

MAX_CURVES = 8  # panels with a curve, each of which takes 14 solves of the saved model
_MAX_PANELS, _MAX_TOUCHES = 24, 120
_TOUCHES = ("one_touch", "no_touch")
_TERMS = ("product", "maturity", *(term.name for term in QUOTED_TERMS))
_PRICES = {
    "market": "market_price",
    "bid": "bid",
    "ask": "ask",
    "before": "price_before",
    "model": "model_price",
}
_CURVE_PROBABILITIES = (0.02, 0.08, 0.18, 0.35, 0.55, 0.75, 0.95)  # of a touch, roughly
_CURVE_ACCURACY = 0.005


def moustache(surface: Surface, rows: Sequence[Row], as_of: ValuationTime | None) -> dict[str, Any]:
    """Return the `panels` for the summary's exotics, and how many touches they leave out."""
    touches = {n: row for n, row in enumerate(rows, 1) if row.get("product") in _TOUCHES}
    try:
        trades = {
            n: Trade(**{term: row[term] for term in _TERMS if term in row})
            for n, row in list(touches.items())[:_MAX_TOUCHES]
        }
        panels = _panels(surface, touches, trades, as_of) if trades else []
    except (InputError, SolverError, TypeError):  # a failed run must still get its page
        panels = []
    shown = sum(len(panel["quotes"]) for panel in panels)
    return {"panels": panels, "left_out": len(touches) - shown}


def _panels(
    surface: Surface,
    rows: Mapping[int, Row],
    trades: Mapping[int, Trade],
    as_of: ValuationTime | None,
) -> list[dict[str, Any]]:
    """Single touches share a panel if only their barriers differ. Double ones all share one."""
    pricer = _Pricer(surface, [trade.maturity for trade in trades.values()], as_of)
    groups: dict[Trade, list[int]] = defaultdict(list)
    doubles = []
    for n, trade in sorted(trades.items(), key=lambda item: item[1].maturity):
        if trade.lower and trade.upper:
            doubles.append(pricer.quote(n, rows[n], trade, trade))
        else:
            groups[_template(trade, surface.spot)].append(n)
    panels: list[dict[str, Any]] = []
    for template in list(groups)[:_MAX_PANELS]:
        quotes = [
            pricer.quote(n, rows[n], trades[n], replace(trades[n], product="one_touch"))
            for n in groups[template]
        ]
        is_cheap = len(panels) < MAX_CURVES and not watch_of(template).dates
        curves = [pricer.curve(template, side, quotes) for side in (-1, 1)] if is_cheap else []
        name, vol = _name(template), pricer.vols[template.maturity]
        panels.append({"name": name, "vol": vol, "quotes": quotes, "curves": curves})
    if doubles:
        panels.append({"name": "Two barriers", "vol": None, "quotes": doubles, "curves": []})
    return panels


def _template(trade: Trade, level: float) -> Trade:
    """Return the one-touch with these terms and a placeholder barrier, as the key of a panel."""
    terms: dict[str, Any] = {"pay": "hit" if pays_at_hit(trade) else None, "knocked": None}
    return replace(trade, product="one_touch", lower=None, upper=level, **terms)


def _name(trade: Trade) -> str:
    watch, words = watch_of(trade), [tenor(trade.maturity)]
    if watch.dates:
        words.append(f"{len(watch.dates)} date{'s' * (len(watch.dates) > 1)}")
    elif watch.start or watch.end < trade.maturity:
        words.append(f"{tenor(watch.start) if watch.start else 'today'} to {tenor(watch.end)}")
    if pays_at_hit(trade):
        words.append("paid at hit")
    elif trade.payment and trade.payment > trade.maturity:
        words.append(f"paid at {tenor(trade.payment)}")
    return ", ".join(words)


class _Pricer:
    """Prices touches. Black-Scholes values use the same engine and market, at one flat vol."""

    def __init__(
        self, surface: Surface, maturities: Sequence[float], as_of: ValuationTime | None
    ) -> None:
        self._surface, self._as_of = surface, as_of
        times, which = np.unique(np.minimum(maturities, surface.t[-1]), return_inverse=True)
        vols = at_the_money_vols(surface, times)
        self.vols: dict[float, float] = dict(zip(maturities, vols[which].tolist(), strict=True))

    def quote(self, n: int, row: Row, trade: Trade, drawn: Trade) -> dict[str, Any]:
        """Return a quote's point. `drawn` is the trade, or for a no-touch its one-touch."""
        own = value = float(self._black_scholes([trade])[0])
        prices = np.array([row.get(key) for key in _PRICES.values()], float)  # NaN for none
        gaps = prices - own
        if drawn != trade:
            value, gaps = float(self._black_scholes([drawn])[0]), -gaps
        return {
            "row": n,
            "name": f"{trade.product}, {_name(trade)}",
            "tenor": tenor(trade.maturity),
            "barriers": [level for level in (trade.lower, trade.upper) if level],
            "side": bool(trade.upper) - bool(trade.lower),
            "missed": row.get("status") not in (None, "matched"),
            "value": value,
            "black_scholes": own,
            "prices": dict(zip(_PRICES, rounded(prices), strict=True)),
            "gaps": dict(zip(_PRICES, rounded(gaps), strict=True)),
        }

    def curve(self, template: Trade, side: int, quotes: Sequence[Row]) -> dict[str, Any]:
        """Return the saved model's curve for barriers below the spot (-1) or above it (1)."""
        surface, end = self._surface.pure, min(watch_of(template).end, self._surface.t[-1])
        deviation = self.vols[template.maturity] * math.sqrt(end)
        drift = max(side * math.log(surface.forward_at(end) / surface.spot), 0.0)
        distances = [
            (1 - p) * drift - deviation * NormalDist().inv_cdf(p / 2) for p in _CURVE_PROBABILITIES
        ]
        levels = (self._surface.spot * np.exp(side * np.array(distances))).tolist()
        trades = [
            replace(template, upper=level)
            if side > 0
            else replace(template, lower=level, upper=None)
            for level in levels
        ]
        request = Request(accuracy=_CURVE_ACCURACY)
        values = self._black_scholes(trades, request)
        gaps = self._prices(self._surface, trades, request) - values
        points = dict(zip(levels, zip(values, gaps, strict=True), strict=True))
        for quote in quotes:
            if quote["side"] == side and quote["gaps"]["model"] is not None:
                points[quote["barriers"][0]] = quote["value"], quote["gaps"]["model"]
        columns = np.transpose([(level, *points[level]) for level in sorted(points)])
        named = zip(("barriers", "values", "gaps"), map(rounded, columns), strict=True)
        return {"side": side, **dict(named)}

    def _black_scholes(self, trades: Sequence[Trade], request: Request | None = None) -> Floats:
        """Return the Black-Scholes values of trades that share a maturity."""
        variance = self.vols[trades[0].maturity] ** 2
        v = variance * np.array([0.0, 1.0, 2.0])
        flat = replace(
            Model.of(self._surface, self._as_of),
            x=np.array([-1.0, 1.0]),
            v=v,
            sigma2=np.tile(v, (len(self._surface.t) - 1, 2, 1)),
            heston=Heston(kappa=1.0, theta=variance, xi=0.0, eta_bar=0.0, v0=variance),
            coupling=None,
            clock=None,
        )
        return self._prices(flat, trades, request or Request())

    def _prices(self, surface: Surface, trades: Sequence[Trade], request: Request) -> Floats:
        prices = []
        for value in price_book(Model.of(surface, self._as_of), trades, request):
            if not isinstance(value, Valuation):
                raise value
            prices.append(value.price)
        return np.array(prices)
