"""Making the calibrated model price each broker strangle as the broker does.

The spline that first splits a strangle into a call and a put is not the model's smile. So both
vols are moved by what the model misses the strangle by, which keeps ATM and the risk reversal.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from otlsv_cli.calibration.fit import Fit
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.calibration.market.verdict import Verdict
from otlsv_cli.cleaning.prepare import PreparedQuotes, prepare_quotes
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.fx_delta import SmileError
from otlsv_cli.market.fx_strangles import BrokerStrangle, PricedStrangle, pillar_at
from otlsv_cli.market.quotes import Quotes
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import european_prices

_PRICING_ERROR = 0.2  # of the tolerance
_MAX_LISTED = 5


_MIN_MISS = 0.2  # of the tolerance; the calibration would not follow a smaller move
_MAX_STEP = 0.05  # of the strangle's vol, in one round
_SLOPE_RANGE = (0.8, 2.5)  # a strangle's change over its step, unless other steps moved it


def revise_strangles(
    job: Job, prepared: PreparedQuotes, fit: Fit, is_final: bool
) -> PreparedQuotes | None:
    if not prepared.quotes.strangles:
        return None
    tolerance = job.settings.tolerance
    priced = _price_strangles(prepared, fit.surface, tolerance)
    gaps = {p.quote: _gap(p, prepared, fit, tolerance) for p in priced if p.is_kept}
    while not is_final and any(abs(gap) > _MIN_MISS * tolerance for gap in gaps.values()):
        try:
            quotes = _moved(prepared.quotes, gaps)
            moved = prepare_quotes(quotes, job.given, job.settings.noise_bp)
        except (SmileError, InputError):  # no such smile exists, so the miss is reported
            break
        in_arbitrage = (moved.kept != prepared.kept) | (moved.repaired & ~prepared.repaired)
        if not in_arbitrage.any():
            return replace(moved, warnings=prepared.warnings)
        # A move into arbitrage is not made; the other tenors may still be matched.
        others = {s: gap for s, gap in gaps.items() if not in_arbitrage[list(s.rows)].any()}
        gaps = others if len(others) < len(gaps) else {}
    return replace(prepared, strangles=priced)


def judge_strangles(verdict: Verdict, prepared: PreparedQuotes, tolerance_bp: float) -> Verdict:
    """Return the verdict, lowered to `best_fit` if a strangle is missed."""
    kept = [priced for priced in prepared.strangles if priced.is_kept]
    missed = [priced for priced in kept if abs(priced.miss) > tolerance_bp * BASIS_POINT]
    if not missed:
        return verdict
    lines = [
        f"{prepared.quotes.source}: the model misses {len(missed)} of {len(kept)} broker "
        f"strangles by more than {tolerance_bp:g} bp. The worst:",
        *(
            f"  line {prepared.quotes.line[p.quote.rows[0]]}: {p.quote.tenor}, "
            f"{100 * p.quote.delta:g} delta: {p.miss / BASIS_POINT:+.2f} bp, "
            f"{p.price / p.quote.price - 1:+.2%} of its price"
            for p in sorted(missed, key=lambda priced: -abs(priced.miss))[:_MAX_LISTED]
        ),
        "Check those butterflies and quotes.fx.strangle, or allow for it with quotes.noise_bp.",
    ]
    return verdict.with_miss(lines)


def describe_strangle(prepared: PreparedQuotes, priced: PricedStrangle) -> dict[str, Any]:
    """Return the strangle's entry in summary.json."""
    quote, row = priced.quote, priced.quote.rows[0]
    maturity, scale = float(prepared.values.maturity[row]), float(prepared.values.scale[row])
    put, call = (prepared.market.forward(maturity) * np.exp(quote.k)).tolist()
    return {
        "line": int(prepared.quotes.line[row]),
        "tenor": quote.tenor,
        "maturity": maturity,
        "delta": quote.delta,
        "put_strike": put,
        "call_strike": call,
        "market_price": scale * quote.price,
        "model_price": scale * priced.price,
        "error_bp": priced.error / BASIS_POINT,
        "miss_bp": priced.miss / BASIS_POINT if priced.is_kept else None,
        "uncertainty_bp": priced.uncertainty / BASIS_POINT,
        "smile_strangle": float(prepared.quotes.vol[list(quote.rows)].mean()) - quote.atm_vol,
    }


def _price_strangles(
    prepared: PreparedQuotes, surface: Surface, tolerance: float
) -> tuple[PricedStrangle, ...]:
    """Price those whose maturity the surface reaches."""
    values, last = prepared.values, prepared.targets.maturity.max()
    quoted = [s for s in prepared.quotes.strangles if values.maturity[s.rows[0]] <= last]
    if not quoted:
        return ()
    rows, k = np.array([s.rows for s in quoted]), np.array([s.k for s in quoted])
    maturity, vol = values.maturity[rows], np.array([[s.vol] for s in quoted])
    tau = surface.variance_time(maturity)
    accuracy = _PRICING_ERROR * tolerance * float(np.sqrt(maturity / tau).min())
    found = european_prices(surface.in_variance_time, tau.ravel(), k.ravel(), accuracy)
    price, error = (legs.reshape(k.shape).sum(axis=1) for legs in (found.price, found.error))
    excess = price - black.otm_price(k, maturity, vol).sum(axis=1)
    vega = black.vega(k, maturity, vol).sum(axis=1)
    margin = np.minimum(values.vol - values.low, values.high - values.vol)[rows].mean(axis=1)
    return tuple(
        PricedStrangle(
            quote=strangle,
            price=strangle.price + float(excess[i]),
            error=float(excess[i] / vega[i]),
            uncertainty=float(error[i] / vega[i]),
            margin=float(margin[i]),
            is_kept=bool(prepared.kept[rows[i]].all()),
        )
        for i, strangle in enumerate(quoted)
    )


def _gap(priced: PricedStrangle, prepared: PreparedQuotes, fit: Fit, tolerance: float) -> float:
    """Return the vol that the model's strangle is to gain."""
    if priced.margin and not priced.miss:
        return 0.0
    targets = (np.cumsum(prepared.kept) - 1)[list(priced.quote.rows)]
    own_errors = (fit.model_vol - prepared.targets.vol)[targets]
    # What the model misses the call and the put by is not caused by the split.
    is_matched = np.all(np.abs(own_errors) <= tolerance) and not priced.margin
    return (0.0 if is_matched else float(own_errors.mean())) - priced.error


def _step(strangle: BrokerStrangle, gap: float) -> float:
    """Return the vol to add to its call and put. A steep skew magnifies it, so use a secant."""
    slope = 1.0
    if strangle.last_move and (moved := strangle.last_move[0]):
        slope = float(np.clip((strangle.last_move[1] - gap) / moved, *_SLOPE_RANGE))
    largest = _MAX_STEP * strangle.vol
    return float(np.clip(gap / slope, -largest, largest))


def _moved(quotes: Quotes, gaps: Mapping[BrokerStrangle, float]) -> Quotes:
    """Each option keeps its delta, so its strike moves with its vol."""
    strike, shift = quotes.strike.copy(), np.zeros(len(quotes))
    steps = {strangle: _step(strangle, gap) for strangle, gap in gaps.items()}
    for strangle, step in steps.items():
        for row, delta in zip(strangle.rows, (-strangle.delta, strangle.delta), strict=True):
            old, new = (pillar_at(strangle.rule, delta, quotes.vol[row] + s) for s in (0.0, step))
            strike[row] *= np.exp(new.k - old.k)
            shift[row] = step
    bid, ask = (None if vol is None else vol + shift for vol in (quotes.bid_vol, quotes.ask_vol))
    strangles = tuple(
        replace(s, last_move=(steps[s], gaps[s]) if s in gaps else None) for s in quotes.strangles
    )
    quotes = replace(quotes, strike=strike, vol=quotes.vol + shift, strangles=strangles)
    return replace(quotes, bid_vol=bid, ask_vol=ask)
