"""The findings of `otlsv check`: the forwards, and what was read, dropped and repaired."""

from dataclasses import asdict
from datetime import timedelta
from typing import Any

import numpy as np

from otlsv_cli.app.tables import Row, clock_lines, exotic_table, noise_lines, terminal_table
from otlsv_cli.calibration.market.job import Job
from otlsv_cli.cleaning.cash_dividends import ImpliedDividend
from otlsv_cli.cleaning.prepare import PreparedQuotes
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.market.data import describe_quote
from otlsv_cli.market.day_weights import DayWeights, unlisted_events

_MAX_REPAIRS_SHOWN = 10
_FORWARD_FORMATS = {
    "maturity": ".6g",
    **dict.fromkeys(("expiry", "delivery"), "s"),
    **dict.fromkeys(("forward", "parity_forward"), ".7g"),
    "discount": ".6f",
    **dict.fromkeys(("rate", "dividend", "atm_vol"), "z.4f"),
    **dict.fromkeys(("read", "kept", "repaired"), "d"),
}


def findings(job: Job) -> dict[str, Any]:
    """Return the document that `otlsv check --json` prints."""
    prepared = job.prepared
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
        "exotics": [describe_quote(exotic) for exotic in job.exotics],
        "match_exotics": job.settings.matches_exotics,
        "warnings": list(prepared.warnings),
        "clock": job.daily and job.daily.summary,
        "proposed_events": _proposed_events(job),
    }


def findings_text(job: Job) -> str:
    """Return the findings as `otlsv check` prints them."""
    found = findings(job)
    as_of = f", as of {found['valuation_date']}" if found["valuation_date"] else ""
    read = f"Read {found['quotes_read']} quotes from {found['file']}{as_of}"
    sources = found["sources"]
    market = (
        f"Spot {found['spot']:.7g} from {sources['spot']}, forwards from {sources['forwards']}, "
        f"discount factors from {sources['discounts']}"
    )
    exotics = "Exotics, to be matched" if found["match_exotics"] else "Exotics"
    which = ", one at every strike" if job.prepared.drops_only_parity_duplicates else ""
    total = (
        f"{found['quotes_kept']} of {found['quotes_read']} quotes kept{which}, "
        f"{found['quotes_repaired']} of them repaired."
    )
    sections = [
        [read, *(f"  {note}" for note in found["notes"])],
        [market, terminal_table(found["maturities"], _FORWARD_FORMATS)],
        _dividend_lines(found),
        clock_lines(found),
        _event_lines(found),
        _dropped_lines(found),
        noise_lines(found),
        _repaired_lines(found["repaired"]),
        [exotics, exotic_table(found["exotics"])] if found["exotics"] else [],
        [total],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def propose_dividends(
    dividends: tuple[ImpliedDividend, ...], as_of: ValuationTime | None
) -> list[Row]:
    """Return each missing dividend's amount, and the period in which it goes ex."""

    def day(years: float) -> str | None:
        return (as_of.day + timedelta(round(365 * years))).isoformat() if as_of else None

    return [
        {
            "amount": dividend.amount,
            "ex_after": dividend.after,
            "ex_by": dividend.by,
            "ex_after_date": day(dividend.after),
            "ex_by_date": day(dividend.by),
        }
        for dividend in dividends
        if dividend.amount > 0
    ]


def dividend_yaml(proposals: list[Row]) -> list[str]:
    """Return lines to go under `market`. Parity shows only a period, so `ex` is its middle."""
    lines = ["cash_dividends:"]
    for row in proposals:
        ex, amount = (row["ex_after"] + row["ex_by"]) / 2, row["amount"]
        period = f"after {row['ex_after']:.4g} and by {row['ex_by']:.4g} years"
        if row["ex_by_date"]:
            period = f"after {row['ex_after_date']} and by {row['ex_by_date']}"
        lines.append(f"  - {{ex: {ex:.5g}, amount: {amount:.4g}}}   # ex is {period}")
    return lines


def _proposed_events(job: Job) -> list[Row]:
    """With no clock, the default weights are used, so that a weekend is not taken for a jump."""
    if job.as_of is None:
        return []
    weights = job.data.day_weights or DayWeights()
    return [
        {"after": jump.after.isoformat(), "by": jump.by.isoformat(), "weight": jump.weight}
        for jump in unlisted_events(weights, job.as_of, job.prepared.repair.targets)
    ]


def _smile(prepared: PreparedQuotes, time: float) -> Row:
    market, rows = prepared.market, prepared.values.maturity == time
    smile = prepared.quoted_targets.take(prepared.targets.maturity == time)
    order = np.argsort(smile.k)
    as_of, dates, accrual = prepared.quotes.as_of, {}, time
    if as_of and as_of.pair:
        dates = {"expiry": str(as_of.expiry_day(time)), "delivery": str(as_of.delivery(time))}
        accrual = as_of.accrual(time)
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


def _row(prepared: PreparedQuotes, i: int) -> Row:
    quotes = prepared.quotes
    return {
        "line": int(quotes.line[i]),
        "maturity": float(quotes.maturity[i]),
        "strike": float(quotes.strike[i]),
        "type": "call" if quotes.is_call[i] else "put",
        "reason": prepared.reasons[i],
    }


def _dividend_lines(found: Row) -> list[str]:
    paid = [f"{row['amount']:.7g} at {row['ex']:.4g}" for row in found["cash_dividends"]]
    lines = [f"Cash dividends, beside the yield above: {', '.join(paid)} years"] if paid else []
    if proposals := found["proposed_dividends"]:
        lines.append("Parity shows these dividends. Add them under `market`, with their ex dates:")
        lines += [f"  {line}" for line in dividend_yaml(proposals)]
    return lines


def _event_lines(found: Row) -> list[str]:
    lines = [
        f"  after {row['after']} and by {row['by']}: one day with a weight of {row['weight']:.1f}"
        for row in found["proposed_events"]
    ]
    heading = "The forward variance jumps as it would for an event. List each under clock.events:"
    return [heading, *lines] if lines else []


def _dropped_lines(found: Row) -> list[str]:
    first: dict[str, Row] = {}
    for row in found["dropped"]:
        first.setdefault(row["reason"].partition(":")[0], row)
    lines = [
        f"{count:7} {kind}; the first is {_row_text(first[kind])}"
        for kind, count in found["dropped_by_reason"].items()
    ]
    return [f"Dropped {found['quotes_dropped']}", *lines] if lines else []


def _repaired_lines(rows: list[Row]) -> list[str]:
    lines = [f"  {_row_text(row)}" for row in rows[:_MAX_REPAIRS_SHOWN]]
    if len(rows) > len(lines):
        lines.append(f"  ... and {len(rows) - len(lines)} more, which --json lists.")
    return [f"Repaired {len(rows)}", *lines] if rows else []


def _row_text(row: Row) -> str:
    detail = row["reason"].partition(": ")[2]
    return f"line {row['line']} ({row['strike']:.7g} {row['type']}): {detail}"
