"""What was read, dropped and repaired, and the forwards: the figures of `otlsv check`."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import Any

import numpy as np

from otlsv_cli.calibration.market.exotics import describe_quote
from otlsv_cli.cleaning.cash_dividends import ImpliedDividend
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.market.data import Exotic

# MERGED workflow.calibrating.proposals
# The cash dividends that parity shows, as `check` and `init` propose them.


def propose_dividends(
    steps: tuple[ImpliedDividend, ...], as_of: ValuationTime | None
) -> list[dict[str, Any]]:
    """Return each amount, and the window for its ex date: in years, and as dates if known."""

    def day(years: float) -> str | None:
        return (as_of.day + timedelta(round(365 * years))).isoformat() if as_of else None

    return [
        {
            "amount": step.amount,
            "ex_after": step.after,
            "ex_by": step.by,
            "ex_after_date": day(step.after),
            "ex_by_date": day(step.by),
        }
        for step in steps
        if step.amount > 0
    ]


def proposal_lines(proposals: list[dict[str, Any]]) -> list[str]:
    """Return YAML for under `market`. Parity tells only a window, so each `ex` is its middle."""
    lines = ["cash_dividends:"]
    for row in proposals:
        ex, amount = (row["ex_after"] + row["ex_by"]) / 2, row["amount"]
        window = f"after {row['ex_after']:.4g} and by {row['ex_by']:.4g} years"
        if row["ex_by_date"]:
            window = f"after {row['ex_after_date']} and by {row['ex_by_date']}"
        lines.append(f"  - {{ex: {ex:.5g}, amount: {amount:.4g}}}   # ex is {window}")
    return lines


# MERGED workflow.calibrating.check


def describe(
    prepared: PreparedQuotes, exotics: Sequence[Exotic] = (), *, match_exotics: bool = False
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
        "proposed_dividends": propose_dividends(prepared.resolved.implied_dividends, quotes.as_of),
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


def _smile(prepared: PreparedQuotes, time: float) -> dict[str, Any]:
    market, rows = prepared.market, prepared.values.maturity == time
    smile = prepared.quoted_targets.take(prepared.targets.maturity == time)
    order = np.argsort(smile.k)
    origin, dates, accrual = prepared.quotes.as_of, {}, time
    if origin and origin.pair:
        dates = {"expiry": str(origin.expiry_day(time)), "delivery": str(origin.delivery(time))}
        accrual = origin.accrual(time)
    return {
        "maturity": time,
        **dates,
        "forward": float(market.forward(time)),
        "parity_forward": prepared.resolved.parity_forwards.get(time),
        "discount": float(market.discount(time)),
        "rate": float(market.rate.integral(time) / accrual) if accrual else None,
        "dividend": float(market.dividend.integral(time) / accrual) if accrual else None,
        "atm_vol": float(np.interp(0.0, smile.k[order], smile.vol[order])) if len(smile) else None,
        "read": int(rows.sum()),
        "kept": len(smile),
        "repaired": int(prepared.repaired[rows].sum()),
    }


def _row(prepared: PreparedQuotes, i: int) -> dict[str, Any]:
    quotes = prepared.quotes
    return {
        "line": int(quotes.line[i]),
        "maturity": float(quotes.maturity[i]),
        "strike": float(quotes.strike[i]),
        "type": "call" if quotes.is_call[i] else "put",
        "reason": prepared.reasons[i],
    }
