"""Results as aligned text."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.dates.maturities import schedule_text, tenor
from otlsv_cli.io.results.tables import record
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import GREEKS, Valuation
from otlsv_cli.risk.book_vegas import BookVegas

# The maturity stands before the strike, as it does in every table of quotes.
_TERMS = dict.fromkeys(("id", "product", "type", "maturity"), "s")
_TERMS |= {name: term.format for name, term in TERMS.items()}
_PRICES = {
    "method": "s",
    "price": ".7g",
    "error_estimate": ".0e",
    "stderr": ".1e",
    "value": "z.9g",
    "market_price": ".7g",
    "error_in_stderr": "+.1f",
    "implied_vol": ".6f",
    "market_vol": ".6f",
    "error_bp": "+.2f",
}
for _greek, _error in GREEKS.items():
    _PRICES |= {_greek: "z.5g", _error: ".1e"}
_HEADINGS = {"error_estimate": "+/-", "error_in_stderr": "error/stderr"}
_HEADINGS |= {error: f"{greek.partition('_')[0]} +/-" for greek, error in GREEKS.items()}


def maturity_table(quotes: Sequence[QuoteFit], tolerance_bp: float) -> str:
    smiles = defaultdict(list)
    for quote in sorted(quotes, key=lambda quote: quote.maturity):
        if quote.status != "dropped":
            smiles[f"{quote.maturity:.6g}"].append(quote)
    rows = []
    for maturity, smile in smiles.items():
        errors = [abs(quote.error_bp or 0) for quote in smile]
        matched = sum(abs(quote.miss_bp or 0) <= tolerance_bp for quote in smile)
        rms = math.hypot(*errors) / math.sqrt(len(errors))
        rows.append([maturity, str(len(smile)), str(matched), f"{max(errors):.2f}", f"{rms:.2f}"])
    return _align(["maturity", "quotes", "matched", "max error bp", "rms error bp"], rows)


def noise_lines(figures: Mapping[str, Any]) -> list[str]:
    """Say how wide the intervals are, from a summary or the document of `check`."""
    if not figures["noise_bp"]:
        return []
    how = "estimated" if figures["noise_bp"] == figures["noise_estimate_bp"] else "given"
    return [
        f"Noise: {figures['noise_bp']:.2f} bp ({how}), so a quote with no bid and ask is matched "
        f"within {figures['noise_half_width_bp']:.2f} bp either side of its vol"
    ]


def forward_table(maturities: Sequence[Mapping[str, Any]]) -> str:
    dates = [key for key in ("expiry", "delivery") if all(key in row for row in maturities)]
    formats = {"maturity": ".6g"} | dict.fromkeys(dates, "s")
    formats |= {"forward": ".7g", "parity_forward": ".7g", "discount": ".6f"}
    formats |= dict.fromkeys(("rate", "dividend", "atm_vol"), "z.4f")
    formats |= dict.fromkeys(("read", "kept", "repaired"), "d")
    if all(row["parity_forward"] is None for row in maturities):
        del formats["parity_forward"]
    rows = [
        ["-" if row[key] is None else format(row[key], spec) for key, spec in formats.items()]
        for row in maturities
    ]
    return _align([key.replace("_", " ") for key in formats], rows)


def price_table(valuations: Sequence[Valuation]) -> str:
    rows = [record(valuation) for valuation in valuations]
    for row in rows:
        if row.get("implied_vol") is not None and "market_vol" in row:
            row["error_bp"] = (row["implied_vol"] - row["market_vol"]) / BASIS_POINT
        # A solve has next to no noise, so the vols say it all, where there are any.
        if "stderr" not in row and row.get("product") != "american":
            row.pop("market_price", None)
    return _sparse_table(rows, _TERMS | _PRICES)


def totals_table(records: Sequence[Mapping[str, Any]]) -> str:
    rows = []
    for row in records:
        count = row["trades"] + len(row["left_out"]) + row["failed"]
        covered = f"partial, {row['trades']} of {count}" if row["partial"] else f"all {count}"
        amount = _cell(row["amount"], "z.9g" if row["total"] == "value" else "z.5g")
        rows.append([row["total"], amount, _cell(row["error"], ".1e"), covered])
    return _align(["total", "amount", "+/-", "trades"], rows)


def vega_table(vegas: BookVegas) -> str:
    """Show the book's vega to all the quotes of each maturity, to all, and to each exotic."""
    book, names = vegas.book, [*(f"{maturity:.6g}" for maturity in vegas.maturities), "all"]
    sums = zip(
        names,
        [*book.by_maturity, book.total],
        [*book.by_maturity_error, book.total_error],
        strict=True,
    )
    rows = [[name, f"{value:z.5g}", f"{error:.1e}"] for name, value, error in sums]
    table = _align(["quoted maturity", "book's vega", "+/-"], rows)
    if not vegas.exotics:
        return table
    each = zip((e.trade for e in vegas.exotics), book.by_exotic, book.by_exotic_error, strict=True)
    rows = [
        [str(trade.id), trade.product, f"{trade.maturity:.6g}", f"{value:z.5g}", f"{error:.1e}"]
        for trade, value, error in each
    ]
    header = ["quoted exotic", "product", "maturity", "book's change per unit of its price", "+/-"]
    return f"{table}\n\n{_align(header, rows)}"


def exotic_table(exotics: Sequence[Mapping[str, Any]]) -> str:
    formats = dict.fromkeys(("bid", "ask", "market_price", "price_before"), ".6g")
    formats |= {"error_before": "+.2e", "model_price": ".6g", "price_error": "+.2e", "status": "s"}
    return _sparse_table(exotics, _TERMS | formats)


def dynamics_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return a line each for the summary's effective correlation and its forward smile."""
    lines = []
    if rows := summary["effective_correlation"]:
        values = (f"{_cell(r['correlation'], 'z.2f')} to {tenor(r['maturity'])}" for r in rows)
        lines.append(f"Effective correlation: {', '.join(values)}")
    if rows := summary["forward_smile"]:
        vols = (f"{_cell(r['implied_vol'], '.2%')} at {r['strike']:.4g}" for r in rows)
        error = max(row["uncertainty_bp"] or 0 for row in rows)
        lines.append(
            f"Forward smile, {tenor(rows[0]['start'])} to {tenor(rows[0]['maturity'])}: "
            f"{', '.join(vols)}, measured to {math.ceil(error)} bp"
        )
    return lines


def batch_table(jobs: Sequence[Mapping[str, Any]]) -> str:
    formats = {"name": "s", "status": "s", "quotes_fitted": "d"}
    formats |= dict.fromkeys(("max_error_bp", "rms_error_bp", "seconds"), ".2f")
    return _sparse_table(jobs, formats | {"note": "s", "exotics_missed": "d"})


def _sparse_table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str]) -> str:
    """Show only the columns that some row fills."""
    keys = [key for key in formats if any(row.get(key) is not None for row in rows)]
    header = [_HEADINGS.get(key, key.replace("_", " ")) for key in keys]
    return _align(header, [[_cell(row.get(key), formats[key]) for key in keys] for row in rows])


def _cell(value: object, spec: str) -> str:
    if isinstance(value, tuple | list):
        return schedule_text(value)
    text = "-" if value is None else format(value, spec)
    return printable(text)


def printable(text: str) -> str:
    """Keep the user's text from breaking the line or steering the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def _align(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))
