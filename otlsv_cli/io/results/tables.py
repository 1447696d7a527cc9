"""Results as rows: for JSON, for CSV files and for DataFrames."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import GREEKS, Trade, Valuation, product_of, term_sheet
from otlsv_cli.risk.book_vegas import BookVegas

COLUMNS = tuple(field.name for field in fields(QuoteFit))  # of errors.csv

# Scripts may count on the places of CSV columns, so a new term's goes after all the others.
_TERMS = ("id", "product", "type", "strike", "maturity", "lower", "upper", "start", "fixings")
_HOLDING = ("payment", "notional", "side", "value")
_OTHER_TERMS = """
    dates rebate pay monitoring window_start window_end knocked past_fixings past_average
    elapsed accrued last_fixing trigger coupon protection past_extreme local_floor local_cap
    global_floor global_cap target gearing
"""
_NOTES = (
    "unread",
    "currency",
    "price_currency",
    "extrapolated",
    "solved",
    "solved_error",
    "status",
)
_RESULTS = ("method", "price", "error_estimate", "stderr", "implied_vol")
_MARKET = ("market_price", "market_vol", "error_in_stderr")

_VEGA_COLUMNS = ("id", "line", "maturity", "strike", "type", "vega", "error")
# An exotic's numbers have another unit, so they keep out of the columns that scripts add up.
_EXOTIC_COLUMNS = ("exotic", "exotic_product", "sensitivity", "sensitivity_error")

_ROWS_AT_A_TIME = 20_000

# Columns that broadcast to one shape. Each cell of it is a row, with the last axis running fastest.
Columns = Mapping[str, Floats]


def to_frame(rows: Iterable[Any]) -> Any:
    """Return a list of result rows, such as those of `price`, as a pandas DataFrame.

    A valuation's row has its trade's terms and then its results. The dict that `totals` returns
    gives a row for each total.
    """
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame needs pandas. Install it with `pip install pandas`.") from None
    if isinstance(rows, Mapping):
        return pd.DataFrame(map(_as_row, rows.values()), index=list(rows))
    if not isinstance(rows, Iterable):
        rows = [rows]
    frame = pd.DataFrame(map(_as_row, rows))
    if "product" not in frame:
        return frame
    terms = [name for name in dict.fromkeys((*_TERMS, *TERMS)) if name in frame]
    return frame[list(dict.fromkeys([*terms, *frame]))]


def _as_row(row: object) -> Mapping[str, Any]:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, Valuation):
        return record(row)
    if isinstance(row, Trade):
        return term_sheet(row)
    if not is_dataclass(row) or any(isinstance(v, np.ndarray) for v in vars(row).values()):
        raise InputError(
            f"to_frame: a {type(row).__name__} is not a row of results. "
            "Pass a list such as `price(...)` or `calibration.quotes`."
        )
    cells = dict(vars(row))
    return (term_sheet(cells.pop("trade")) if "trade" in cells else {}) | cells


def record(valuation: Valuation) -> dict[str, Any]:
    """Return the trade's terms and its results as one object, less what does not apply."""
    results = vars(valuation) | {"error_in_stderr": None, "value": valuation.value}
    if valuation.stderr and valuation.market_price is not None:
        results["error_in_stderr"] = (valuation.price - valuation.market_price) / valuation.stderr
    always = ("implied_vol",) if product_of(valuation.trade).has_implied_vol else ()
    known = (*_RESULTS, "value", *_MARKET, *GREEKS, *GREEKS.values())
    keys = [k for k in known if results[k] is not None or k in (*always, *valuation.withheld)]
    keys += [key for key in _NOTES if results[key]]
    return {"id": valuation.id} | term_sheet(valuation.trade) | {key: results[key] for key in keys}


def prices_csv(valuations: Sequence[Valuation], *, greeks: bool, market: bool) -> str:
    """The columns depend on what was asked for, never on the trades."""
    header = (*_TERMS, *_RESULTS, *(_MARKET if market else ()), *(GREEKS if greeks else ()))
    header += (*_HOLDING, *(GREEKS.values() if greeks else ()), *_OTHER_TERMS.split(), *_NOTES)
    header += tuple(name for name in TERMS if name not in header)
    return csv_text(header, (map(record(valuation).get, header) for valuation in valuations))


def totals_csv(rows: Sequence[Mapping[str, object]]) -> str:
    return csv_text(list(rows[0]), (row.values() for row in rows))


def errors_csv(rows: Sequence[QuoteFit]) -> str:
    return csv_text(COLUMNS, ([getattr(row, column) for column in COLUMNS] for row in rows))


def vegas_csv(vegas: BookVegas) -> str:
    """Return a row for each trade and quote, per unit."""
    unit = vegas.per_unit
    rows: list[tuple[object, ...]] = []
    for n, name in enumerate(vegas.ids):
        rows += _by_quote(vegas, name, unit.by_quote[n], unit.by_quote_error[n])
        rows += _by_exotic(vegas, name, unit.by_exotic[n], unit.by_exotic_error[n])
    return _vegas_csv(vegas, _VEGA_COLUMNS, rows, vegas.price_currency)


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
    return _vegas_csv(vegas, ("sum", *_VEGA_COLUMNS), rows, vegas.currency)


def _vegas_csv(
    vegas: BookVegas, header: tuple[str, ...], rows: list[tuple[object, ...]], currency: str | None
) -> str:
    header += _EXOTIC_COLUMNS if vegas.exotics else ()
    rows = [row + (None,) * (len(header) - len(row)) for row in rows]
    if currency:
        header, rows = (*header, "currency"), [(*row, currency) for row in rows]
    return csv_text(header, rows)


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


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(inert, row) for row in rows)
    return text.getvalue()


def inert(cell: object) -> object:
    """Return what a CSV cell holds, so that no spreadsheet runs its text as a formula."""
    if isinstance(cell, tuple):
        cell = ";".join(map(str, cell))
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def write_numeric_csv(path: Path, columns: Columns) -> int:
    """Replace the file in one step, and return the number of rows."""
    for name, values in columns.items():
        if not np.all(np.isfinite(values)):
            raise SolverError(f"{path}: not written, since {name} is not finite. Calibrate again.")
    arrays = np.broadcast_arrays(*columns.values())
    count, line = arrays[0].size, ",".join(["%.12g"] * len(arrays)) + "\n"

    def write(file: BinaryIO) -> None:
        file.write((",".join(columns) + "\n").encode())
        for start in range(0, count, _ROWS_AT_A_TIME):
            rows = np.column_stack([a.flat[start : start + _ROWS_AT_A_TIME] for a in arrays])
            file.write((line * len(rows) % tuple(rows.ravel().tolist())).encode())

    write_together({path: write})
    return count
