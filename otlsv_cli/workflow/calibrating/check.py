"""What was read, dropped and repaired, and the forwards: the figures of `otlsv check`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from otlsv_cli.dates.origin import Origin
from otlsv_cli.files.trades.exotics import Exotic
from otlsv_cli.preparing.prepare import Prepared
from otlsv_cli.workflow.calibrating.proposals import propose_dividends
from otlsv_cli.workflow.judging.exotics import describe_quote


def describe(
    prepared: Prepared, exotics: Sequence[Exotic] = (), *, match_exotics: bool = False
) -> dict[str, Any]:
    """Return the document that `otlsv check --json` prints."""
    quotes, maturity = prepared.quotes, prepared.values.maturity
    return {
        "file": quotes.source,
        "notes": list(quotes.notes),
        "valuation_date": quotes.as_of.day.isoformat() if quotes.as_of else None,
        "spot": prepared.market.spot,
        "sources": prepared.resolved.sources,
        "cash_dividends": prepared.market.cash.rows(),
        "proposed_dividends": propose_dividends(prepared.resolved.steps, quotes.as_of),
        "quotes_read": len(quotes),
        "quotes_kept": len(prepared.targets),
        "quotes_dropped": len(quotes) - len(prepared.targets),
        "quotes_repaired": int(prepared.repair.moved.sum()),
        "dropped_by_reason": prepared.dropped,
        **prepared.noise.figures(),
        "maturities": [_smile(prepared, t) for t in np.unique(maturity[maturity > 0]).tolist()],
        "arbitrage": [asdict(arbitrage) for arbitrage in prepared.arbitrage],
        "repaired": [_row(prepared, i) for i in np.flatnonzero(prepared.repaired).tolist()],
        "dropped": [_row(prepared, i) for i in np.flatnonzero(~prepared.kept).tolist()],
        "exotics": [describe_quote(exotic) for exotic in exotics],
        "match_exotics": match_exotics,
        "warnings": list(prepared.warnings),
    }


def _smile(prepared: Prepared, time: float) -> dict[str, Any]:
    market, rows = prepared.market, prepared.values.maturity == time
    smile = prepared.quoted_targets.take(prepared.targets.maturity == time)
    order = np.argsort(smile.k)
    origin, dates, accrual = prepared.quotes.as_of, {}, time
    if isinstance(origin, Origin) and origin.pair:
        dates = {"expiry": str(origin.expiry_day(time)), "delivery": str(origin.delivery(time))}
        accrual = origin.accrual(time)
    return {
        "maturity": time,
        **dates,
        "forward": float(market.forward(time)),
        "parity_forward": prepared.resolved.parity.get(time),
        "discount": float(market.discount(time)),
        "rate": float(market.rate.integral(time) / accrual) if accrual else None,
        "dividend": float(market.dividend.integral(time) / accrual) if accrual else None,
        "atm_vol": float(np.interp(0.0, smile.k[order], smile.vol[order])) if len(smile) else None,
        "read": int(rows.sum()),
        "kept": len(smile),
        "repaired": int(prepared.repaired[rows].sum()),
    }


def _row(prepared: Prepared, i: int) -> dict[str, Any]:
    quotes = prepared.quotes
    return {
        "line": int(quotes.line[i]),
        "maturity": float(quotes.maturity[i]),
        "strike": float(quotes.strike[i]),
        "type": "call" if quotes.is_call[i] else "put",
        "reason": prepared.reasons[i],
    }
