"""Results as tables of text. The terminal and the report share `make_table`."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.dates.maturities import schedule_text
from otlsv_cli.io.results.tables import record
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import GREEKS, Valuation
from otlsv_cli.risk.book_vegas import BookVegas

Row = Mapping[str, Any]
Formats = Mapping[str, str]  # each column's key and format specification; "s" is for text

ERROR_FORMATS = {"max_error_bp": ".2f", "rms_error_bp": ".2f"}
EXOTIC_PRICE_FORMATS = {
    **dict.fromkeys(("bid", "ask", "market_price", "price_before"), ".6g"),
    "error_before": "+.2e",
    "model_price": ".6g",
    "price_error": "+.2e",
}
# The maturity stands before the strike, as it does in every table of quotes.
_FIRST_TERMS = dict.fromkeys(("id", "product", "type", "maturity"), "s")
_PRICE_FORMATS = {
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
    _PRICE_FORMATS |= {_greek: "z.5g", _error: ".1e"}
_NOTE_FORMATS = dict.fromkeys(("currency", "price_currency", "extrapolated", "solved"), "s")
_NOTE_FORMATS |= {"solved_error": ".0e", "unread": "s"}
_TERMINAL_HEADINGS = {"error_estimate": "+/-", "error_in_stderr": "error/stderr"}
_TERMINAL_HEADINGS |= {error: f"{greek.partition('_')[0]} +/-" for greek, error in GREEKS.items()}


@dataclass(frozen=True)
class TextTable:
    formats: Formats  # of the columns that are shown
    rows: list[list[str | None]]
    left_out: int  # the number of further rows


def make_table(rows: Sequence[Row], formats: Formats, max_rows: int | None = None) -> TextTable:
    """Format the first rows, in those columns that at least one of them fills."""
    shown = rows[:max_rows]
    used = {key: formats[key] for key in formats if any(r.get(key) is not None for r in shown)}
    cells = [[format_cell(row.get(key), spec) for key, spec in used.items()] for row in shown]
    return TextTable(used, cells, len(rows) - len(shown))


def format_cell(value: object, spec: str) -> str | None:
    if isinstance(value, tuple | list):
        return schedule_text(value)
    if isinstance(value, int | float) and spec != "s":
        return format(value, spec)
    return None if value is None else str(value)


def error_figures(quotes: Sequence[QuoteFit]) -> dict[str, float]:
    """Return the number of these fitted quotes, and their largest and rms errors."""
    errors = [abs(quote.error_bp or 0) for quote in quotes]
    rms = math.hypot(*errors) / math.sqrt(len(errors))
    return {"quotes": len(errors), "max_error_bp": max(errors), "rms_error_bp": rms}


def printable(text: str) -> str:
    """Replace the characters in a user's text that would break a line or control the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def terminal_table(
    rows: Sequence[Row], formats: Formats, headings: Mapping[str, str] = _TERMINAL_HEADINGS
) -> str:
    """Return a table as lines of right-aligned columns."""
    table = make_table(rows, formats)
    lines = [[headings.get(key, key.replace("_", " ")) for key in table.formats]]
    lines += [["-" if cell is None else printable(cell) for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def maturity_table(quotes: Sequence[QuoteFit], tolerance_bp: float, *, from_mid: bool) -> str:
    smiles = defaultdict(list)
    for quote in sorted(quotes, key=lambda quote: quote.maturity):
        if quote.status != "dropped":
            smiles[f"{quote.maturity:.6g}"].append(quote)
    rows = []
    for maturity, smile in smiles.items():
        matched = sum(abs(quote.miss_bp or 0) <= tolerance_bp for quote in smile)
        rows.append({"maturity": maturity, "matched": matched, **error_figures(smile)})
    formats = {"maturity": "s", "quotes": "d", "matched": "d"} | ERROR_FORMATS
    headings = {"max_error_bp": "max bp from mid", "rms_error_bp": "rms bp from mid"}
    return terminal_table(rows, formats, headings if from_mid else {})


def _term_formats() -> dict[str, str]:
    return _FIRST_TERMS | {name: term.format for name, term in TERMS.items()}


def exotic_table(exotics: Sequence[Row]) -> str:
    return terminal_table(exotics, _term_formats() | EXOTIC_PRICE_FORMATS | {"status": "s"})


def price_table(valuations: Sequence[Valuation]) -> str:
    rows = [record(valuation) for valuation in valuations]
    all_live = all(valuation.status == "live" for valuation in valuations)
    for row in rows:
        if all_live:
            del row["status"]
        if row.get("implied_vol") is not None and "market_vol" in row:
            row["error_bp"] = (row["implied_vol"] - row["market_vol"]) / BASIS_POINT
        # A European priced by the PDE has next to no noise, so comparing its vols is enough.
        if "stderr" not in row and row.get("product") != "american":
            row.pop("market_price", None)
        if "extrapolated" in row:
            row["extrapolated"] = "yes"
        if "unread" in row:
            row["unread"] = "; ".join(row["unread"])
    return terminal_table(rows, _term_formats() | _PRICE_FORMATS | _NOTE_FORMATS | {"status": "s"})


def totals_table(totals: Sequence[Row]) -> str:
    rows = []
    for row in totals:
        count = row["trades"] + len(row["left_out"]) + row["failed"]
        covered = f"partial, {row['trades']} of {count}" if row["partial"] else f"all {count}"
        if row["unread"]:
            covered += f", {len(row['unread'])} with unread columns"
        amount = format_cell(row["amount"], "z.9g" if row["total"] == "value" else "z.5g") or "-"
        error = format_cell(row["error"], ".1e") or "-"
        rows.append({**row, "amount": amount, "+/-": error, "trades": covered})
    return terminal_table(
        rows, dict.fromkeys(("total", "amount", "+/-", "currency", "trades"), "s")
    )


def vega_table(vegas: BookVegas) -> str:
    """Show the book's vega to the quotes of each maturity, to all quotes, and to each exotic."""
    book = vegas.book
    sums = [
        *zip(vegas.maturities, book.by_maturity, book.by_maturity_error, strict=True),
        ("all", book.total, book.total_error),
    ]
    unit = f" ({vegas.currency})" if vegas.currency else ""
    formats = {"quoted maturity": ".6g", f"book's vega{unit}": "z.5g", "+/-": ".1e"}
    tables = [_tuple_table(sums, formats)]
    if vegas.exotics:
        each = zip(vegas.exotics, book.by_exotic, book.by_exotic_error, strict=True)
        rows = [(e.trade.id, e.trade.product, e.trade.maturity, *figures) for e, *figures in each]
        formats = {"quoted exotic": "s", "product": "s", "maturity": ".6g"}
        formats |= {f"book's change{unit} per unit of its price": "z.5g", "+/-": ".1e"}
        tables.append(_tuple_table(rows, formats))
    return "\n\n".join(tables)


def clock_lines(summary: Row) -> list[str]:
    """Describe the day weights, if there are any."""
    if not (clock := summary["clock"]):
        return []
    holidays = f"holiday {clock['holiday']:g} ({clock['calendar']})"
    lines = [
        f"Clock: weekend {clock['weekend']:g}, {holidays if clock['calendar'] else 'no holidays'}"
    ]
    for event in clock["events"]:
        text = "the quotes do not determine its weight"
        if event["weight"] is not None:
            source = "from the quotes" if event["implied"] else "as given"
            text = (
                f"weight {event['weight']:.3g} {source}, implied move {event['move_percent']:.2f}%"
            )
        lines.append(f"  Event on {event['date']}: {text}")
    if past := clock["past_events"]:
        lines.append(f"  Past events, which are skipped: {past}")
    if later := clock["later_events"]:
        lines.append(f"  Events after the last quote, which count only within a horizon: {later}")
    return lines


def noise_lines(figures: Row) -> list[str]:
    """Say how wide the intervals for noise are, from a summary or the findings of `check`."""
    if not figures["noise_bp"]:
        return []
    how = "estimated" if figures["noise_bp"] == figures["noise_estimate_bp"] else "given"
    return [
        f"Noise: {figures['noise_bp']:.2f} bp ({how}), so a quote with no bid and ask is matched "
        f"within {figures['noise_half_width_bp']:.2f} bp either side of its vol"
    ]


def _tuple_table(rows: Sequence[Sequence[object]], formats: Formats) -> str:
    return terminal_table([dict(zip(formats, row, strict=True)) for row in rows], formats)
