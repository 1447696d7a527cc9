"""How far a surface's prices are from the quoted broker strangles."""

from dataclasses import replace
from typing import Any

import numpy as np

from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.fx_strangles import PricedStrangle
from otlsv_cli.model.surface import Surface
from otlsv_cli.preparing.prepare import Prepared
from otlsv_cli.workflow.judging.result import Status
from otlsv_cli.workflow.judging.verdict import Verdict

_ACCURACY = 0.2  # tolerances
_NAMED = 5


def price_strangles(
    prepared: Prepared, surface: Surface, tolerance: float
) -> tuple[PricedStrangle, ...]:
    """Price those whose maturity the surface reaches."""
    from otlsv_cli.pde.european import european_prices  # late: it loads LLVM

    values, last = prepared.values, prepared.targets.maturity.max()
    quoted = [s for s in prepared.quotes.strangles if values.maturity[s.rows[0]] <= last]
    if not quoted:
        return ()
    rows, k = np.array([s.rows for s in quoted]), np.array([s.k for s in quoted])
    maturity, vol = values.maturity[rows], np.array([[s.vol] for s in quoted])
    found = european_prices(surface, maturity.ravel(), k.ravel(), _ACCURACY * tolerance)
    price, doubt = (legs.reshape(k.shape).sum(axis=1) for legs in (found.price, found.error))
    excess = price - black.otm_price(k, maturity, vol).sum(axis=1)
    vega = black.vega(k, maturity, vol).sum(axis=1)
    room = np.minimum(values.vol - values.low, values.high - values.vol)[rows].mean(axis=1)
    return tuple(
        PricedStrangle(
            quote=strangle,
            price=strangle.price + float(excess[i]),
            error=float(excess[i] / vega[i]),
            uncertainty=float(doubt[i] / vega[i]),
            room=float(room[i]),
            is_kept=bool(prepared.kept[rows[i]].all()),
        )
        for i, strangle in enumerate(quoted)
    )


def judge_strangles(verdict: Verdict, prepared: Prepared, tolerance_bp: float) -> Verdict:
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
            for p in sorted(missed, key=lambda priced: -abs(priced.miss))[:_NAMED]
        ),
        "Check those butterflies and quotes.fx.strangle, or allow for it with quotes.noise_bp.",
    ]
    status: Status = "failed" if verdict.status == "failed" else "best_fit"
    return replace(verdict, status=status, causes=(*verdict.causes, "\n".join(lines)))


def describe_strangle(prepared: Prepared, priced: PricedStrangle) -> dict[str, Any]:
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
