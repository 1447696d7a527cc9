"""Vegas by quote and their sums, and both as CSV."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.files.results.quote_fits import QuoteFit
from otlsv_cli.files.results.valuations import csv_text

_COLUMNS = ("id", "line", "maturity", "strike", "type", "vega", "error")


@dataclass(frozen=True, eq=False)
class Vegas:
    """Changes per vol point. Each error is three standard errors and the grids' own."""

    by_quote: Floats  # (..., quotes)
    by_quote_error: Floats
    by_maturity: Floats  # (..., maturities) all the quotes of one maturity rise
    by_maturity_error: Floats
    total: Floats  # (...) every quote rises
    total_error: Floats


@dataclass(frozen=True, eq=False)
class BookVegas:
    ids: tuple[str, ...]
    quotes: tuple[QuoteFit, ...]  # those that the calibration kept
    maturities: Floats  # theirs, increasing
    holdings: Floats  # (trades,) the notional, or else 1; negated if sold
    per_unit: Vegas  # of prices, with a first axis of trades
    book: Vegas  # of the sum of the prices times the holdings


def vegas_csv(vegas: BookVegas) -> str:
    """Return a row for each trade and quote, per unit."""
    each = zip(vegas.ids, vegas.per_unit.by_quote, vegas.per_unit.by_quote_error, strict=True)
    return csv_text(_COLUMNS, (row for trade in each for row in _by_quote(vegas, *trade)))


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
    return csv_text(("sum", *_COLUMNS), [*rows, *_by_maturity(vegas, "book", None, values, errors)])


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
