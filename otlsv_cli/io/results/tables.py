"""Prices as records, and as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.errors import SolverError
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import GREEKS, Trade, Valuation, product_of, term_sheet

# MERGED files.results.quote_fits
# The table of how each quote was matched, and its CSV form.


COLUMNS = tuple(field.name for field in fields(QuoteFit))


def errors_csv(rows: Sequence[QuoteFit]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows([inert(getattr(row, column)) for column in COLUMNS] for row in rows)
    return text.getvalue()


def inert(cell: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


# MERGED files.results.valuations

# Scripts may count on the places of CSV columns, so a new term's goes after all the others.
_TERMS = ("id", "product", "type", "strike", "maturity", "lower", "upper", "start", "fixings")
_HOLDING = ("payment", "notional", "side", "value")
_OTHER_TERMS = tuple(name for name in TERMS if name not in (*_TERMS, *_HOLDING))
_RESULTS = ("method", "price", "error_estimate", "stderr", "implied_vol")
_MARKET = ("market_price", "market_vol", "error_in_stderr")


def record(valuation: Valuation) -> dict[str, Any]:
    """Return the trade's terms and its results as one object, less what does not apply."""
    results = vars(valuation) | {"error_in_stderr": None, "value": valuation.value}
    if valuation.stderr and valuation.market_price is not None:
        results["error_in_stderr"] = (valuation.price - valuation.market_price) / valuation.stderr
    always = ("implied_vol",) if product_of(valuation.trade).has_implied_vol else ()
    known = (*_RESULTS, "value", *_MARKET, *GREEKS, *GREEKS.values())
    keys = [k for k in known if results[k] is not None or k in (*always, *valuation.withheld)]
    return {"id": valuation.id} | term_sheet(valuation.trade) | {key: results[key] for key in keys}


def prices_csv(valuations: Sequence[Valuation], *, greeks: bool, market: bool) -> str:
    """The columns depend on what was asked for, never on the trades."""
    header = (*_TERMS, *_RESULTS, *(_MARKET if market else ()), *(GREEKS if greeks else ()))
    header += (*_HOLDING, *(GREEKS.values() if greeks else ()), *_OTHER_TERMS)
    return csv_text(header, (map(record(valuation).get, header) for valuation in valuations))


def totals_csv(rows: Sequence[Mapping[str, object]]) -> str:
    return csv_text(list(rows[0]), (row.values() for row in rows))


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    return inert(";".join(map(str, value)) if isinstance(value, tuple) else value)


# MERGED files.results.numeric_csv
# Long-form CSV that holds a header and numbers, and nothing else.

# Columns that broadcast to one shape. Each cell of it is a row, with the last axis running fastest.
Columns = Mapping[str, Floats]

_FORMAT = "%.12g"
_ROWS_AT_A_TIME = 20_000


def write_numeric_csv(path: Path, columns: Columns) -> int:
    """Replace the file in one step, and return the number of rows."""
    for name, values in columns.items():
        if not np.all(np.isfinite(values)):
            raise SolverError(f"{path}: not written, since {name} is not finite. Calibrate again.")
    arrays = np.broadcast_arrays(*columns.values())
    count, line = arrays[0].size, ",".join([_FORMAT] * len(arrays)) + "\n"

    def write(file: BinaryIO) -> None:
        file.write((",".join(columns) + "\n").encode())
        for start in range(0, count, _ROWS_AT_A_TIME):
            rows = np.column_stack([a.flat[start : start + _ROWS_AT_A_TIME] for a in arrays])
            file.write((line * len(rows) % tuple(rows.ravel().tolist())).encode())

    write_together({path: write})
    return count


# MERGED files.results.vegas
# Vegas by quote and their sums, and both as CSV.

_COLUMNS = ("id", "line", "maturity", "strike", "type", "vega", "error")
# An exotic's numbers have another unit, so they keep out of the columns that scripts add up.
_EXOTIC_COLUMNS = ("exotic", "exotic_product", "sensitivity", "sensitivity_error")


@dataclass(frozen=True)
class ExoticQuote:
    """A touch or barrier that the calibration was to match."""

    trade: Trade
    tolerance: float
    status: str  # as in summary.json
    held: bool  # the model follows its quote; prices have no sensitivity to the others


@dataclass(frozen=True, eq=False)
class Vegas:
    """Changes per vol point. Each error is three standard errors and the grids' own."""

    by_quote: Floats  # (..., quotes)
    by_quote_error: Floats
    by_maturity: Floats  # (..., maturities) all the quotes of one maturity rise
    by_maturity_error: Floats
    total: Floats  # (...) every quote rises
    total_error: Floats
    by_exotic: Floats  # (..., exotics) per unit of its quoted price instead, and in no sum
    by_exotic_error: Floats


@dataclass(frozen=True, eq=False)
class BookVegas:
    ids: tuple[str, ...]
    quotes: tuple[QuoteFit, ...]  # those that the calibration kept
    maturities: Floats  # theirs, increasing
    holdings: Floats  # (trades,) the notional, or else 1; negated if sold
    per_unit: Vegas  # of prices, with a first axis of trades
    book: Vegas  # of the sum of the prices times the holdings
    exotics: tuple[ExoticQuote, ...] = ()  # with `match_exotics`, all that were quoted


def vegas_csv(vegas: BookVegas) -> str:
    """Return a row for each trade and quote, per unit."""
    unit = vegas.per_unit
    rows: list[tuple[object, ...]] = []
    for n, name in enumerate(vegas.ids):
        rows += _by_quote(vegas, name, unit.by_quote[n], unit.by_quote_error[n])
        rows += _by_exotic(vegas, name, unit.by_exotic[n], unit.by_exotic_error[n])
    return _csv(vegas, _COLUMNS, rows)


def vega_sums_csv(vegas: BookVegas) -> str:
    """Return each trade's sums and then the book's, with the holdings applied."""
    unit, book = vegas.per_unit, vegas.book
    rows: list[tuple[object, ...]] = []
    for n, (name, holding) in enumerate(zip(vegas.ids, vegas.holdings, strict=True)):
        values = holding * np.append(unit.by_maturity[n], unit.total[n]) + 0.0  # never -0
        errors = abs(holding) * np.append(unit.by_maturity_error[n], unit.total_error[n])
        rows += _by_maturity(vegas, "trade", name, values, errors)
    by_quote = _by_quote(vegas, None, book.by_quote, book.by_quote_error)
    rows += (("book_quote", *row) for row in by_quote)
    values = np.append(book.by_maturity, book.total)
    errors = np.append(book.by_maturity_error, book.total_error)
    rows += _by_maturity(vegas, "book", None, values, errors)
    by_exotic = _by_exotic(vegas, None, book.by_exotic, book.by_exotic_error)
    rows += (("book_exotic", *row) for row in by_exotic)
    return _csv(vegas, ("sum", *_COLUMNS), rows)


def _csv(vegas: BookVegas, header: tuple[str, ...], rows: list[tuple[object, ...]]) -> str:
    header += _EXOTIC_COLUMNS if vegas.exotics else ()
    return csv_text(header, (row + (None,) * (len(header) - len(row)) for row in rows))


def _by_exotic(
    vegas: BookVegas, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    for exotic, *numbers in zip(vegas.exotics, values.tolist(), errors.tolist(), strict=True):
        trade = exotic.trade
        yield name, None, trade.maturity, None, None, None, None, trade.id, trade.product, *numbers


def _by_quote(
    vegas: BookVegas, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    for quote, value, error in zip(vegas.quotes, values.tolist(), errors.tolist(), strict=True):
        yield name, quote.line, quote.maturity, quote.strike, quote.type, value, error


def _by_maturity(
    vegas: BookVegas, scope: str, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    """The last of the values is the total."""
    maturities = [*vegas.maturities.tolist(), None]
    for maturity, value, error in zip(maturities, values.tolist(), errors.tolist(), strict=True):
        kind = "total" if maturity is None else "maturity"
        yield f"{scope}_{kind}", name, None, maturity, None, None, value, error
